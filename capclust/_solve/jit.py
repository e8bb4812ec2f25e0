"""These decorators compile kernels. With NUMBA_DISABLE_JIT=1 the kernels run as plain Python."""

import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from capclust._compat.numba_internals import IS_INTERPRETED, attach_store, get_uncounted_options
from capclust._solve.prebuilt import PrebuiltStore

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function to run without the GIL. Unless it is prebuilt, that is done on first
    use.
    """
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Compile a kernel for SIMD. Its sums may be reordered, and it must never see NaN."""
    return _compile(function, fastmath={"reassoc", "contract", "nnan", "nsz"})


def inlined(function: F) -> F:
    """Inline a helper of a hot loop. A real call would count references to each of its arrays."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def uncounted(function: F) -> F:
    """Inline a helper that takes tuples of arrays, with no counting. It must make no array."""
    return cast(F, numba.njit(error_model="numpy", **get_uncounted_options())(function))


def _compile(function: F, **options: Any) -> F:
    if IS_INTERPRETED:
        return function
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        # For a package in a zip, Numba would find out only on the first call, and then fail.
        _check_writable(compiled.stats.cache_path)
    except (RuntimeError, OSError):  # no cache folder is writable
        compiled = numba.njit(**options)(function)
    attach_store(compiled, PrebuiltStore(f"{function.__module__}.{function.__qualname__}"))
    return cast(F, compiled)


@cache
def _check_writable(folder: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
