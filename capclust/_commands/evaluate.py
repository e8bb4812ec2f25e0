"""This is `capclust evaluate`."""

from argparse import Namespace

from capclust._commands.context import Context
from capclust._commands.fit import run_on_input
from capclust._pipeline.given_labels import adopt_labels

# The best centres take several passes, so the driver holds an input of up to so many values.
MOST_HELD = 1 << 22


def run(args: Namespace, context: Context) -> None:
    run_on_input(args, context, adopt_labels, 0 if args.centers else MOST_HELD)
