"""Stages: their seconds, a log line each, and a progress bar where someone is watching."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("capclust")

QUIET_SECONDS = 1.5


def _watched() -> bool:
    """Whether this is a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Times the stages of one run. A stage that knows its rows adds them to `done`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.done = 0
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        """Something about the result that the user should know: for the log and for the report."""
        log.warning("%s", text)
        self.notes.append(text)

    @contextmanager
    def stage(self, name: str, rows: int | None = None) -> Iterator[None]:
        started, self.done, over = time.perf_counter(), 0, threading.Event()
        bar = threading.Thread(target=self._show, args=(name, rows, over), daemon=True)
        watched = _watched()
        if watched:
            bar.start()
        else:
            log.info("%s ...", name)
        try:
            yield
        finally:
            over.set()
            if watched:
                bar.join()
        seconds = time.perf_counter() - started
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        log.info("%s: %.1f s", name, seconds)

    def _show(self, name: str, rows: int | None, over: threading.Event) -> None:
        if over.wait(QUIET_SECONDS):
            return
        from tqdm import tqdm

        layout = None if rows else "{desc}: {elapsed}"
        with tqdm(
            desc=f"capclust: {name}",
            total=rows,
            unit=" rows",
            unit_scale=True,
            leave=False,
            bar_format=layout,
        ) as bar:
            bar.start_t -= QUIET_SECONDS
            while not over.wait(0.25):
                bar.n = self.done
                bar.refresh()
