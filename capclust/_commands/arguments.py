"""Flags, help and the config file. Nothing heavy is imported here, so that --help is quick."""

import argparse
import sys
from pathlib import Path
from typing import Any, NoReturn

from capclust._errors import InputError
from capclust._names import suggestion
from capclust._version import __version__

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _value(metavar: str, help: str, type: Any = str, default: Any = None) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": type, "default": default}


def _choice(choices: str, help: str, default: str | None = None) -> dict[str, Any]:
    return {"choices": choices.split(), "help": help, "default": default}


def _switch(help: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": help, "default": False}


FLAGS = {
    "output": _value("PATH", "where the result goes"),
    "features": _value(
        "a,b,c",
        "numeric columns, or one array or vector column (default: "
        "every numeric column with no other role)",
    ),
    "weight": _value("COL", "multiplies a row's cost"),
    "demand": _value("COL", "what a row adds to its cluster's size (default: its weight)"),
    "id": _value("COL", "tells identical rows apart, so that each keeps its label in any order"),
    "op": _value(
        "COL", "+1 or -1, insert or delete, or Delta's _change_type (default: all rows are inserts)"
    ),
    "k": _value("K", "number of clusters (default: the fewest that fit under --max-size)", int),
    "min-size": _value("N[,N...]", "least size: one number, or one per cluster", numbers),
    "max-size": _value("N[,N...]", "greatest size: one number, or one per cluster", numbers),
    "tolerance": _value("T", "sizes within this fraction of the mean, such as 0.05", float),
    "power": _value("R", "cost is distance^R: 2 is k-means (default), 1 is k-median", float),
    "metric": _choice(
        "euclidean haversine cosine", "haversine takes lat,lon in degrees and gives kilometres"
    ),
    "standardize": _switch("divide each feature by its standard deviation"),
    "medoids": _switch("each centre is one of the rows"),
    "centers": _value(
        "FILE", "fixed centres, from a CSV or Parquet file with the feature columns: only assign"
    ),
    "init": _value("MODEL", "start from this model's centres, and keep its cluster numbers"),
    "cold": _switch("do not start from the last solve's centres"),
    "effort": _choice("low medium high", "how hard to search (default: medium)", "medium"),
    "seed": _value("S", "default: 0", int),
    "coreset-size": _value(
        "M",
        "most points in the coreset (default: from k and the dimension; 4000 for a sketch)",
        int,
    ),
    "approximate": _switch(
        "label by prices alone: fewer passes, but sizes miss the limits a little"
    ),
    "exact": _switch("keep the model's limits, scaled to these rows"),
    "low": _value(
        "N,N,...",
        "lowest corner of the box rows are expected in (default: from the first input)",
        numbers,
    ),
    "high": _value("N,N,...", "highest corner of that box", numbers),
    "batch-id": _value(
        "NAME", "changes of one name are applied once (default: the input's path and content)"
    ),
    "checkpoint": _value("DIR", "where Spark notes the files it has read (default: inside STATE)"),
    "available-now": _switch("take in the files that are there, then stop"),
    "every": _value("SECONDS", "how often to look for new files (default: 10)", float, 10.0),
    "max-files": _value("N", "most files in one batch", int),
    "bad-rows": _choice(
        "error skip", "skip keeps rows with null or invalid values, with no cluster", "error"
    ),
    "format": _choice("parquet csv", "of the labels (default: parquet)", "parquet"),
    "encoding": _value("NAME", "of a CSV input, such as cp1252 (default: detected)"),
    "delimiter": _value("CHAR", "of a CSV input, such as ; or tab (default: detected)"),
    "decimal": _value("CHAR", "decimal mark of a CSV input (default: detected)"),
    "header-row": _value(
        "LINE", "line of a CSV input that holds the column names (default: detected)", int
    ),
    "engine": _choice(
        "auto spark local", "auto needs no Java for local files, and uses Spark for others", "auto"
    ),
    "config": _value("FILE.toml", "options as keys, such as max-size = 500; flags win over it"),
    "overwrite": _switch("replace an earlier result of capclust"),
    "quiet": _switch("print only warnings and errors"),
}

_COLUMNS = "features weight demand id"
_LIMITS = "k min-size max-size tolerance"
_SOLVER = "standardize medoids init effort"
_READING = "bad-rows encoding delimiter decimal header-row"
_SKETCH = f"{_COLUMNS} op power metric seed coreset-size low high"

# name: (what it does, positionals, flags, examples)
COMMANDS = {
    "fit": (
        "cluster rows within size limits, and label them",
        "input",
        f"output {_COLUMNS} {_LIMITS} power metric {_SOLVER} centers seed coreset-size "
        f"approximate format overwrite {_READING}",
        """20 clusters of equal size:
    capclust fit rows.parquet --k 20 --output out
  territories of about equal revenue:
    capclust fit shops.csv --features lat,lon --metric haversine --k 12 \\
        --demand revenue --tolerance 0.05 --format csv --output out
  as few vans as carry at most 120 parcels each:
    capclust fit stops.csv --features x,y --demand parcels --max-size 120 --output out""",
    ),
    "assign": (
        "label new rows by a model's prices",
        "model input",
        f"output {_COLUMNS} exact format overwrite {_READING}",
        "capclust assign out/model new.parquet --output new-labels",
    ),
    "coreset": (
        "write a small weighted sample that stands for all rows",
        "input",
        f"output {_COLUMNS} {_LIMITS} power metric standardize seed coreset-size overwrite "
        f"{_READING}",
        "capclust coreset rows.parquet --k 20 --coreset-size 4000 --output coreset.parquet",
    ),
    "update": (
        "fold inserts and deletes into a stored sketch",
        "state input",
        f"{_SKETCH} k batch-id {_READING}",
        """capclust update state monday.parquet --features x,y --id order --k 20
  capclust update state tuesday.parquet --op change""",
    ),
    "solve": (
        "get centres and prices from a stored sketch",
        "state",
        f"output {_LIMITS} power {_SOLVER} cold seed overwrite",
        "capclust solve state --k 20 --tolerance 0.05 --output today --overwrite",
    ),
    "stream": (
        "watch a folder of changes, and publish fresh centres and prices",
        "state input",
        f"output {_SKETCH} {_LIMITS} {_SOLVER} checkpoint available-now every max-files {_READING}",
        "capclust stream state incoming/ --features x,y --op change --k 20 --output current",
    ),
}
_POSITIONALS = {
    "input": "a Parquet or CSV file, folder or glob",
    "model": "the model/ folder of a fit",
    "state": "the folder that holds the sketch",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(argv: list[str]) -> argparse.Namespace:
    """Every flag of every command is an attribute of the result, with its default if not given."""
    parser = _parser()
    # argparse would take a list of negative numbers for a flag.
    for at in range(len(argv) - 2, -1, -1):
        if argv[at] in ("--low", "--high"):
            argv[at : at + 2] = ["=".join(argv[at : at + 2])]
    namespace, unknown = parser.parse_known_args(argv)
    given, command = vars(namespace), namespace.command
    if unknown:
        hint = suggestion(unknown[0], [f"--{name}" for name in _flags_of(command)])
        raise InputError(f"`capclust {command}` does not take {unknown[0]!r}. {hint}")
    configured = _from_config(parser, command, given["config"]) if "config" in given else {}
    if "tolerance" in given:
        configured = {
            key: value for key, value in configured.items() if key not in ("min_size", "max_size")
        }
    if given.keys() & {"min_size", "max_size"}:
        configured.pop("tolerance", None)

    values = (
        {name.replace("-", "_"): flag["default"] for name, flag in FLAGS.items()}
        | configured
        | given
    )
    for name in (
        *COMMANDS[command][1].split(),
        *(["output"] if "output" in _flags_of(command) else []),
    ):
        if not values.get(name):
            shown = "--output" if name == "output" else name.upper()
            raise InputError(f"{shown} is missing. See `capclust {command} --help`.")
    return argparse.Namespace(**values)


def _flags_of(command: str) -> list[str]:
    return [*COMMANDS[command][2].split(), "engine", "config", "quiet"]


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        "capclust",
        description="Clustering with size limits that hold.",
        epilog=f"examples:\n  {COMMANDS['fit'][3]}\n\n"
        "`capclust COMMAND --help` lists a command's options.",
        **style,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (purpose, positionals, _, examples) in COMMANDS.items():
        output = " --output PATH" if "output" in _flags_of(name) else ""
        usage = f"capclust {name} {positionals.upper()}{output} [options]"
        description = f"{purpose.capitalize()}.\n\nexamples:\n  {examples}"
        command = commands.add_parser(
            name, help=purpose, usage=usage, description=description, **style
        )
        for positional in positionals.split():
            command.add_argument(
                positional,
                nargs="?",
                default=argparse.SUPPRESS,
                metavar=positional.upper(),
                help=_POSITIONALS[positional],
            )
        for flag in _flags_of(name):
            settings: dict[str, Any] = FLAGS[flag] | {"default": argparse.SUPPRESS}
            command.add_argument(f"--{flag}", **settings)
    return parser


def _from_config(parser: argparse.ArgumentParser, command: str, path: str) -> dict[str, Any]:
    """A config file's options. Keys that only other commands take are passed over."""
    try:
        document = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}") from None
    argv, direct = [command], {}
    for key, value in document.items():
        name = key.replace("_", "-")
        if name not in FLAGS and name not in _POSITIONALS:
            raise InputError(
                f"{path} has an unknown key {key!r}. {suggestion(name, [*FLAGS, *_POSITIONALS])}"
            )
        if name in _POSITIONALS:
            direct[name] = str(value)
        elif name == "features" and isinstance(value, list):
            direct[name] = [str(item) for item in value]  # type: ignore[assignment]
        elif name in _flags_of(command):
            if isinstance(value, bool) and "action" in FLAGS[name]:
                argv.append(f"--{name}" if value else f"--no-{name}")
            else:
                argv.append(
                    f"--{name}={','.join(map(str, value)) if isinstance(value, list) else value}"
                )
    try:
        return vars(parser.parse_args(argv)) | direct
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
