"""How kernels are compiled. With NUMBA_DISABLE_JIT=1 they run as plain Python."""

import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.ir
import numba
from numba.extending import intrinsic

from capclust._solve.prebuilt import KernelCache, can_load_prebuilt

F = TypeVar("F", bound=Callable[..., Any])

_INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]


def kernel(function: F) -> F:
    """Runs without the GIL. Unless it is prebuilt, it is compiled on first use and then cached."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, and which sees no NaN: what SIMD needs."""
    return _compile(function, fastmath={"reassoc", "contract", "nnan", "nsz"})


def inlined(function: F) -> F:
    """A helper of a hot loop. A real call would count references to each array it is passed."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def uncounted(function: F) -> F:
    """The same, with no counting at all, as tuples of arrays need. It must make no array."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
    return cast(F, numba.njit(**options)(function))


def _minimum(_typing: Any, a: Any, b: Any) -> Any:
    """`min` as one instruction. LLVM turns the built-in into a masked store, which is slow."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        signature = llvmlite.ir.FunctionType(kind, [kind, kind])
        minimum = builder.module.declare_intrinsic("llvm.minnum", [kind], signature)
        return builder.call(minimum, args, fastmath=("nnan", "nsz"))

    return a(a, b), emit


smaller = cast(Callable[[float, float], float], min if _INTERPRETED else intrinsic(_minimum))


def _prefetch(_typing: Any, address: Any) -> Any:
    """Ask for the cache line at an address, without waiting for it."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        pointer, word = llvmlite.ir.IntType(8).as_pointer(), llvmlite.ir.IntType(32)
        signature = llvmlite.ir.FunctionType(llvmlite.ir.VoidType(), [pointer, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
        builder.call(fetch, [builder.inttoptr(args[0], pointer), word(0), word(3), word(1)])

    return numba.void(address), emit


prefetch = cast(Callable[[int], None], (lambda _: None) if _INTERPRETED else intrinsic(_prefetch))


def _compile(function: F, **options: Any) -> F:
    if _INTERPRETED:
        return function
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        # For a package in a zip, Numba would find out only on the first call, and then fail.
        _check_writable(compiled.stats.cache_path)
    except (RuntimeError, OSError):  # no cache folder is writable
        compiled = numba.njit(**options)(function)
    if can_load_prebuilt(compiled):
        compiled._cache = KernelCache(function, compiled._cache)
    return cast(F, compiled)


@cache
def _check_writable(folder: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
