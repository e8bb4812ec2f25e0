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
    """The state of one solve.

    Attributes:
        cut_short: Whether the deadline has stopped any search.
        may_fail: Whether the present attempt is better failed than finished after the deadline.
        status: How far the solve has come, for the user.
    """

    deadline: float = math.inf
    cut_short: bool = False
    may_fail: bool = False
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
def watching() -> Iterator[Watch]:
    """Keep watch over a solve. If an enclosing solve has a deadline, this one shares it."""
    if (outer := get_watch()).deadline < math.inf:
        yield outer
        return
    watch = Watch()
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        _watch.reset(token)


def start_clock(seconds: float | None) -> Watch:
    """Give the solve that is being watched a deadline, unless an earlier step of it has done so."""
    watch = get_watch()
    if seconds is not None and watch.deadline == math.inf:
        watch.deadline = time.monotonic() + seconds
    return watch


@contextmanager
def allowing_failure(share: float = 1.0) -> Iterator[None]:
    """Give attempts this share of the time that is left. After that they may fail, to end soon."""
    watch, now = get_watch(), time.monotonic()
    deadline, may_fail = watch.deadline, watch.may_fail
    watch.deadline, watch.may_fail = now + share * (deadline - now), True
    try:
        yield
    finally:
        watch.deadline, watch.may_fail = deadline, may_fail


def get_watch() -> Watch:
    return _watch.get() or Watch()


def check_interrupt() -> None:
    if any(scope.abandoned for scope in _scopes.get()):
        raise WorkAbandoned


def is_out_of_time() -> bool:
    """Ask this before any step that only improves the result. It also checks for an interrupt."""
    check_interrupt()
    watch = get_watch()
    is_late = time.monotonic() >= watch.deadline
    watch.cut_short |= is_late
    return is_late


def must_give_up() -> bool:
    """Ask this before any long step towards keeping the limits."""
    return get_watch().may_fail and is_out_of_time()


def count_seconds_to_give_up() -> float:
    """Return the seconds until `must_give_up` is true, as a time limit for a library's solver."""
    watch = get_watch()
    return max(watch.deadline - time.monotonic(), 0.0) if watch.may_fail else math.inf


def report_status(status: str) -> None:
    get_watch().status = status
