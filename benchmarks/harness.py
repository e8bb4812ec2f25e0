"""Measuring: each contender runs in a process of its own, whose peak memory is its own."""

import argparse
import json
import multiprocessing
import os
import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil

os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
os.environ.setdefault("PYSPARK_PYTHON", sys.executable)


def arguments(description: str | None, **more: dict[str, Any]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--work", type=Path, default=Path("out/bench"), help="for generated data and results"
    )
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    args = parser.parse_args()
    args.work = args.work.resolve()
    args.work.mkdir(parents=True, exist_ok=True)
    return args


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def isolated(work: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    """The row that `work(*args)` returns in a new process, with that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, work, args).result()


def _with_memory(work: Callable[..., dict[str, Any]], args: tuple[Any, ...]) -> dict[str, Any]:
    row = work(*args) | {"peak MB": measure_peak(os.getpid())}
    helpers = [child.pid for child in psutil.Process().children(recursive=True)]
    return row | {"JVM and workers, MB": sum(map(measure_peak, helpers))} if helpers else row


def measure_peak(process: int) -> int:
    """A process's peak resident memory in MB; where the system keeps none, its present one."""
    status = Path(f"/proc/{process}/status")
    if not status.exists():
        return round(psutil.Process(process).memory_info().rss / 1e6)
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return round(int(peak[1]) * 1024 / 1e6) if peak else 0


class Table:
    """Prints rows as they come, as Markdown, and keeps them as JSON for the plot."""

    def __init__(self, title: str, folder: Path | None = None) -> None:
        self.rows: list[dict[str, Any]] = []
        self._title, self._folder = title, folder
        print(f"\n## {title}\n", flush=True)

    def add(self, row: dict[str, Any]) -> dict[str, Any]:
        if not self.rows or list(row) != list(self.rows[-1]):
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(_shown, row.values()))} |", flush=True)
        self.rows.append(row)
        if self._folder is not None:
            name = "-".join(re.findall(r"\w+", self._title))
            (self._folder / f"contest-{name}.json").write_text(
                json.dumps({"title": self._title, "rows": self.rows})
            )
        return row


def verdict(
    claim: str, value: float, at_most: float | None = None, at_least: float | None = None
) -> None:
    met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
    target = f"at most {at_most:g}" if at_least is None else f"at least {at_least:g}"
    print(f"- {'met' if met else 'MISSED'}: {claim} = {value:.6g} (target: {target})", flush=True)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    return f"{value:,}" if type(value) is int else str(value)
