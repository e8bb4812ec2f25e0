"""This module keeps watch over a long solve: an interrupt, the time limit, and how far it has come.

Python hears Ctrl-C only in its main thread, and only between kernels. So a kernel does a bounded
amount of work in each call, and every loop over such calls calls `check_interrupt`.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


class WorkAbandoned(BaseException):
    """Ends work on another thread, for which nobody waits any longer."""


@dataclass
class Watch:
    """`cut_short` says whether the deadline has stopped any search. `status` is for the user."""

    deadline: float = math.inf
    cut_short: bool = False
    status: str = ""


@dataclass
class Scope:
    """Work that is handed to other threads, inside that of the scopes `above`."""

    above: tuple["Scope", ...] = field(default_factory=lambda: _scopes.get())
    abandoned: bool = False

    def enter(self) -> None:
        _scopes.set((*self.above, self))


_watch: ContextVar[Watch | None] = ContextVar("capclust_watch", default=None)
_scopes: ContextVar[tuple[Scope, ...]] = ContextVar("capclust_scopes", default=())


@contextmanager
def watching(seconds: float | None) -> Iterator[Watch]:
    watch = Watch(time.monotonic() + (math.inf if seconds is None else seconds))
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        _watch.reset(token)


def get_watch() -> Watch:
    return _watch.get() or Watch()


def check_interrupt() -> None:
    if any(scope.abandoned for scope in _scopes.get()):
        raise WorkAbandoned


def is_out_of_time() -> bool:
    """Ask this before any step that only improves the result. It also checks for an interrupt."""
    check_interrupt()
    watch = get_watch()
    if time.monotonic() >= watch.deadline:
        watch.cut_short = True
    return watch.cut_short


def report_status(status: str) -> None:
    get_watch().status = status
