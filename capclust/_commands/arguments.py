"""This module parses flags and the config file.

Nothing heavy is imported, so that --help is quick.
"""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from capclust._commands.flags import COMMANDS, FLAGS, POSITIONALS, list_flags
from capclust._support.errors import InputError
from capclust._support.names import suggest
from capclust._support.option_names import as_flag
from capclust._support.progress import log
from capclust._support.version import __version__

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_BY_DEMAND = "min-size", "max-size", "tolerance"
# A command that takes one of these flags needs it.
_REQUIRED = "labels", "output"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _ByDemand(argparse.Action):
    """Limits that name their demands add up. Of others, the last counts."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, _: Any = None
    ) -> None:  # type: ignore[override]
        before = getattr(namespace, self.dest, None)
        if before is not None and isinstance(before, dict) != isinstance(values, dict):
            parser.error(
                f"{self.option_strings[0]} names its demand in one place, and not in another"
            )
        setattr(namespace, self.dest, before | values if isinstance(before, dict) else values)


def parse(argv: list[str]) -> argparse.Namespace:
    """Parse a command line. Every flag of every command is an attribute of the result, with its
    default if not given. `stated` has only those that the flags or the config file gave.
    """
    parser = _build_parser()
    # argparse would take a list of negative numbers for a flag.
    for at in range(len(argv) - 2, -1, -1):
        if argv[at] in ("--low", "--high"):
            argv[at : at + 2] = ["=".join(argv[at : at + 2])]
    namespace, unknown = parser.parse_known_args(argv)
    given, command = vars(namespace), namespace.command
    if unknown:
        hint = suggest(unknown[0], [f"--{name}" for name in list_flags(command)])
        raise InputError(f"`capclust {command}` does not take {unknown[0]!r}. {hint}")
    _warn_of_likely_slips(argv, given)
    configured = _read_config(parser, command, given["config"]) if "config" in given else {}
    _combine_limits(configured, given)

    values = list_defaults() | configured | given | {"stated": configured | given}
    required = _list_required(command)
    for name in (*COMMANDS[command].positionals.split(), *required):
        if not values.get(name):
            shown = f"--{name}" if name in required else name.upper()
            raise InputError(f"{shown} is missing. See `capclust {command} --help`.")
    return argparse.Namespace(**values)


def list_defaults() -> dict[str, Any]:
    """Return each flag's default. `carried` are the keys that are taken from an earlier result."""
    flags = {name.replace("-", "_"): flag["default"] for name, flag in FLAGS.items()}
    return flags | {"carried": frozenset()}


def parse_stored(options: dict[str, Any], source: str) -> dict[str, Any]:
    """Return the values of options of `fit` that are spelled as in a config file."""
    values = _parse_document(_build_parser(), "fit", options, source)
    return {key: value for key, value in values.items() if key != "command"}


def _list_required(command: str) -> list[str]:
    """Return the flags that must be given. Only `add` has an output without being told."""
    return [name for name in _REQUIRED if name in list_flags(command) and command != "add"]


def _combine_limits(configured: dict[str, Any], given: dict[str, Any]) -> None:
    """Settle in place the limits that both the config file and the flags state.

    A flag for one demand leaves the file's limits on the others. A tolerance and explicit sizes
    exclude each other, so there the flag displaces the file's key.
    """
    for key in ("min_size", "max_size", "tolerance"):
        if isinstance(given.get(key), dict) and isinstance(configured.get(key), dict):
            given[key] = configured[key] | given[key]
        elif isinstance(given.get(key), dict) and key in configured:
            log.warning("%s replaces the config file's value for all demands.", as_flag(key))
    for size in ("min_size", "max_size"):
        for flag, key in ((size, "tolerance"), ("tolerance", size)):
            if flag not in given or (displaced := configured.pop(key, None)) is None:
                continue
            if rest := keep_other_demands(displaced, given[flag]):
                configured[key] = rest
            if rest != displaced:
                log.warning(
                    "The config file's %s is not used%s, since %s is given.",
                    *(key.replace("_", "-"), " for the same demand" * bool(rest), as_flag(flag)),
                )


def keep_other_demands(earlier: Any, given: Any) -> dict[str, Any]:
    """Return what is left of earlier limits, where both they and the given ones name demands."""
    if not (isinstance(earlier, dict) and isinstance(given, dict)):
        return {}
    return {name: limits for name, limits in earlier.items() if name not in given}


def _warn_of_likely_slips(argv: list[str], given: dict[str, Any]) -> None:
    """Say how we read flags that people often mean otherwise."""
    texts: dict[str, list[str]] = {}
    for argument, following in zip(argv, [*argv[1:], ""], strict=True):
        flag, equals, text = argument.partition("=")
        if flag.startswith("--") and flag[2:] in FLAGS and "action" not in FLAGS[flag[2:]]:
            text = text if equals else following
            demand, is_named, sizes = text.rpartition("=")
            if is_named and flag[2:] in _BY_DEMAND:
                flag, text = f"{flag} {demand}", sizes
            texts.setdefault(flag, []).append(text)
    for flag, (*dropped, text) in texts.items():
        if dropped := [other for other in dropped if other != text]:
            log.warning(
                "%s is given more than once. Only the last, %s, counts; not %s.",
                flag,
                text,
                " or ".join(dropped),
            )
        if not flag.startswith(("--min-size", "--max-size")):
            continue
        parts = text.split(",")
        one_each = len(parts) == given.get("k") and all(re.match(r"[1-9]\d\d", p) for p in parts)
        if re.fullmatch(r"[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d+)?", text) and not one_each:
            sizes = " and ".join(f"{float(part):g}" for part in parts)
            log.warning(
                "%s %s is read as %d limits, one for each cluster: %s. For one limit, write %s.",
                *(flag, text, len(parts), sizes, text.replace(",", "")),
            )
        elif re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", text):
            log.warning(
                "%s %s is read as %g. If the point marks thousands, write %s.",
                *(flag, text, float(text), text.replace(".", "")),
            )


def _build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        "capclust",
        description="Clustering with size limits that hold.",
        epilog=f"examples:\n  {COMMANDS['fit'].examples}\n\n"
        "`capclust COMMAND --help` lists a command's options.",
        **style,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (purpose, positionals, examples) in COMMANDS.items():
        required = _list_required(name)
        output = "".join(f" --{flag} {FLAGS[flag]['metavar']}" for flag in required)
        usage = f"{f'capclust {name} {positionals.upper()}'.strip()}{output} [options]"
        description = f"{purpose.capitalize()}.\n\nexamples:\n  {examples}"
        command = commands.add_parser(
            name, help=purpose, usage=usage, description=description, **style
        )
        for positional in positionals.split():
            command.add_argument(
                positional,
                nargs="*" if positional == "results" else "?",
                default=argparse.SUPPRESS,
                metavar=positional.upper(),
                help=POSITIONALS[positional],
            )
        for flag in list_flags(name):
            settings: dict[str, Any] = FLAGS[flag] | {"default": argparse.SUPPRESS}
            if flag in _BY_DEMAND:
                settings["action"] = _ByDemand
            command.add_argument(f"--{flag}", **settings)
    return parser


def _read_config(parser: argparse.ArgumentParser, command: str, path: str) -> dict[str, Any]:
    """Return a config file's options. Keys that only other commands take get a warning."""
    try:
        document = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}") from None
    return _parse_document(parser, command, document, path)


def _parse_document(
    parser: argparse.ArgumentParser, command: str, document: dict[str, Any], path: str
) -> dict[str, Any]:
    argv, direct, unused = [command], {}, []
    for key, value in document.items():
        name = key.replace("_", "-")
        if name not in FLAGS and name not in POSITIONALS:
            raise InputError(
                f"{path} has an unknown key {key!r}. {suggest(name, [*FLAGS, *POSITIONALS])}"
            )
        if name not in (*list_flags(command), *COMMANDS[command].positionals.split()):
            unused.append(name)
        elif name in POSITIONALS:
            direct[name] = str(value)
        elif name == "features" and isinstance(value, list):
            direct[name] = [str(item) for item in value]  # type: ignore[assignment]
        else:
            if isinstance(value, bool) and "action" in FLAGS[name]:
                argv.append(f"--{name}" if value else f"--no-{name}")
            elif isinstance(value, dict) and name in _BY_DEMAND:
                argv += [f"--{name}={demand}={_join_values(one)}" for demand, one in value.items()]
            else:
                argv.append(f"--{name}={_join_values(value)}")
    if unused:
        log.warning(
            "`capclust %s` does not use these keys of %s: %s.", command, path, ", ".join(unused)
        )
    try:
        return vars(parser.parse_args(argv)) | direct
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _join_values(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
