"""This times `add` and `fit --from` beside the full job that they build on."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.contenders import Row
from benchmarks.harness import Table, arguments, isolated, timed, verdict
from capclust.cli import main

K, WIDTH, FILES = 64, 8, 10


def run_command(result: Path, *command: Any) -> Row:
    """Time a command in a new process. That includes its imports, and any start of Spark."""
    seconds, status = timed(lambda: main([*map(str, command), "--quiet"]))
    assert status == 0
    summary = json.loads((result / "summary.json").read_text())
    return {"seconds": round(seconds, 1), "moved rows": summary["moved_rows"]}


def write_rows(folder: Path, rows: int) -> None:
    """Write the table, and 1% more rows as its last file."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for part, count in enumerate([rows // FILES] * FILES + [rows // 100]):
        name, first = "new" if part == FILES else f"old-{part}", part * rows // FILES
        x = datasets.mixture(count, WIDTH, part)
        datasets.write_table(x, folder / f"{name}.parquet", id=np.arange(first, first + count))


def measure(work: Path, rows: int, engine: str) -> None:
    folder, out, most = work / "nights", work / "result", round(1.05 * rows / K)
    write_rows(folder, rows)
    table, on = Table(f"{rows:,} rows and 1% more, k={K}, {engine}"), ("--engine", engine)
    output, limits = ("--output", out, "--overwrite"), ("--k", K, "--max-size", most)
    commands = {
        "the full job": ("fit", folder / "old-*", "--id", "id", *limits, *output),
        "add": ("add", out, folder / "new.parquet"),
        "fit --from": ("fit", folder, "--from", out, *output),
        "fit --from, with a move cost": ("fit", folder, "--from", out, "--move-cost", 1, *output),
    }
    for name, command in commands.items():
        table.add({"work": name} | isolated(run_command, out, *command, *on))
        sizes = np.bincount(pq.read_table(out / "labels", columns=["cluster"])["cluster"])
        assert sizes.max() <= most and sizes.sum() == rows + (name != "the full job") * rows // 100
    full, added = (row["seconds"] for row in table.rows[:2])
    verdict("time of add over the full job", added / full, at_most=0.2)


if __name__ == "__main__":
    engines = ["local", "spark"]
    args = arguments(
        __doc__,
        rows={"type": int, "default": 10_000_000},
        engines={"nargs": "+", "choices": engines, "default": engines},
    )
    for engine in args.engines:
        measure(args.work, args.rows, engine)
