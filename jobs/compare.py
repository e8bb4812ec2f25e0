"""`spark-submit jobs/compare.py ARGS` is `capclust compare ARGS`, always on Spark."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).resolve().parents[1]))  # a checkout needs no install
    from capclust.cli import main

    sys.exit(main(["compare", *sys.argv[1:]], spark=True))
