"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.ir
import numba
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and keep the result on disk if that is possible."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, and which sees no NaN: what SIMD needs."""
    return _compile(function, fastmath={"reassoc", "contract", "nnan", "nsz"})


def inlined(function: F) -> F:
    """A helper of a hot loop. A real call would count references to each array it is passed."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def _minimum(_typing: Any, a: Any, b: Any) -> Any:
    """`min` as one instruction. LLVM turns the built-in into a masked store, which is slow."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        signature = llvmlite.ir.FunctionType(kind, [kind, kind])
        minimum = builder.module.declare_intrinsic("llvm.minnum", [kind], signature)
        return builder.call(minimum, args, fastmath=("nnan", "nsz"))

    return a(a, b), emit


smaller = cast(Callable[[float, float], float], intrinsic(_minimum))


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(**options)(function))
