"""Independent work on several cores, with results that do not depend on how many there are."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_inside = threading.local()


def cores() -> int:
    """The cores we may use: those of the process, or fewer if OMP_NUM_THREADS says so."""
    have = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(have or 1, int(asked) if asked.isdigit() else 16))


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Like `map`, in order, holding only a few items at a time. Nested calls run serially."""
    count = cores()
    if (
        count == 1
        or getattr(_inside, "pool", False)
        or (isinstance(items, list) and len(items) < 2)
    ):
        yield from map(work, items)
        return
    pending: deque[Future[R]] = deque()
    with single_threaded_blas(), ThreadPoolExecutor(count, initializer=_mark) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def single_threaded_blas() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _mark() -> None:
    _inside.pool = True
