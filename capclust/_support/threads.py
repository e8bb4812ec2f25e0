"""This module runs independent work on several cores.

Results do not depend on how many there are.
"""

import atexit
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from capclust._support.watch import Scope, check_interrupt

T = TypeVar("T")
R = TypeVar("R")

POLL_SECONDS = 0.05
# After an interrupt, work that has not checked for it in this time is left to end alone.
PARTING_SECONDS = 0.5

INTERRUPTED = 130

_inside = threading.local()
# The threads that were left to end alone.
MOST_CORES = 16

_abandoned: list[threading.Thread] = []


def count_cores() -> int:
    """Return the cores of the process, but at most OMP_NUM_THREADS, or else MOST_CORES."""
    have = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(have or 1, int(asked) if asked.isdigit() else MOST_CORES))


def map_in_threads(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map on threads, in order, holding only a few items at a time. Nested calls run serially."""
    count = count_cores()
    if (
        count == 1
        or getattr(_inside, "pool", False)
        or (isinstance(items, list) and len(items) < 2)
    ):
        for item in items:
            check_interrupt()
            yield work(item)
        return
    pending: deque[Future[R]] = deque()
    scope = Scope()

    def task(item: T) -> R:
        scope.enter()
        check_interrupt()
        return work(item)

    with single_threaded_blas(), ThreadPoolExecutor(count, initializer=_mark) as pool:
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, task, item))
                if len(pending) > count + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:  # after an interrupt or an error, the pool would wait for all its tasks
            scope.abandoned = True


def run_interruptibly(work: Callable[[], R]) -> R:
    """Run compiled code off the main thread, which stays free to hear Ctrl-C.

    Numba also does not survive an interrupt that comes while it hands a result back to Python.
    """
    with single_threaded_blas():  # its own threads would change the rounding
        if threading.current_thread() is not threading.main_thread() or sys.getprofile():
            return work()
        return _run_on_own_thread(work)


def _run_on_own_thread(work: Callable[[], R]) -> R:
    scope, future = Scope(), Future[R]()

    def task() -> None:
        scope.enter()
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(task,), daemon=True)
    thread.start()
    try:
        while not wait([future], POLL_SECONDS).done:  # on Windows, one long wait would be deaf
            pass
    finally:
        scope.abandoned = True
        if not future.done():
            _abandoned.append(thread)
            thread.join(PARTING_SECONDS)
    return future.result()


def exit_as_interrupted() -> None:
    """Let the process end with status 130, without waiting for work that was left to end alone."""
    atexit.unregister(_end_abandoned_work)
    atexit.register(_end_abandoned_work, is_interrupted=True)


@atexit.register
def _end_abandoned_work(is_interrupted: bool = False) -> None:
    """Wait for abandoned threads, or exit at once.

    Shutting down with one in C++ code would abort.
    """
    if not any(thread.is_alive() for thread in _abandoned):
        return
    if is_interrupted or isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(INTERRUPTED)
    for thread in _abandoned:
        thread.join()


def run_stoppably(work: Callable[[], R], stop: Callable[[], object]) -> R:
    """Run one long call of a library on another thread, and `stop` it on Ctrl-C."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        try:
            while not wait([future], POLL_SECONDS).done:
                check_interrupt()
        finally:
            while not future.done():  # it may not have begun to listen yet
                stop()
                wait([future], POLL_SECONDS)
    return future.result()


def single_threaded_blas() -> AbstractContextManager[Any]:
    return _get_controller().limit(limits=1, user_api="blas")


@cache
def _get_controller() -> ThreadpoolController:
    return ThreadpoolController()


def _mark() -> None:
    _inside.pool = True
