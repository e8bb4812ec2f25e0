"""This module defines the `capclust` command."""

import logging
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from capclust._commands.arguments import parse
from capclust._support.errors import CapclustError, InputError
from capclust._support.extras import check_pyarrow
from capclust._support.option_names import as_flag, spelling_options
from capclust._support.progress import log
from capclust._support.threads import INTERRUPTED, exit_as_interrupted

__all__ = ["main"]

LIMITS_BROKEN = 3


def main(argv: Sequence[str] | None = None, *, spark: bool = False) -> int:
    """Run a command, such as `["fit", "rows.csv", "--k", "5", "--output", "out"]`.

    Return the exit status: 0, 2 for a mistake in input or options, 1 if the machine or the cluster
    failed, or 3 if `--check` finds a broken limit. `spark=True` runs on Spark whatever `--engine`
    says.
    """
    handler, level = logging.StreamHandler(sys.stderr), log.level
    handler.setFormatter(_Lines())
    log.addHandler(handler)
    try:
        args = parse(sys.argv[1:] if argv is None else list(argv))
        log.setLevel(logging.WARNING if args.quiet else logging.INFO)
        # These load NumPy and Arrow, so --help has its turn first.
        check_pyarrow(InputError)
        from capclust._commands.context import Context
        from capclust._commands.converting import warn_of_unused_options

        engine = "spark" if spark else args.engine
        with Context(engine) as context, spelling_options(as_flag):
            import_module(f"capclust._commands.{args.command}").run(args, context)
            if context.progress.seconds:  # a stream may have found nothing new to read
                warn_of_unused_options(context, args)
        return LIMITS_BROKEN if args.check and context.has_broken_limits else 0
    except CapclustError as error:
        log.error("%s", error)
        return 2
    except KeyboardInterrupt:
        log.error("Interrupted. Earlier output is untouched.")
        if argv is None or spark:  # as a program or as the job, and so about to end
            exit_as_interrupted()
        return INTERRUPTED
    except Exception as error:
        from_spark = type(error).__module__.startswith(("pyspark", "py4j"))
        if not from_spark and not isinstance(error, OSError | MemoryError):
            raise
        log.error(
            "%s\nEarlier output is untouched. Remove the cause and run again.",
            _describe_cause(error),
        )
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        kind = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        return f"capclust: {kind}{record.getMessage()}"


def _describe_cause(error: Exception) -> str:
    """Return the first and the deepest line of an error, without Java's stack."""
    lines = [
        line
        for line in str(error).splitlines()
        if line.strip() and not re.match(r"\s|Traceback|Driver stack", line)
    ]
    return "\n".join(dict.fromkeys(lines[:2] + lines[-1:])) or type(error).__name__
