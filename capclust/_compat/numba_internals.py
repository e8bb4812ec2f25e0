"""This module holds every use of Numba's internals. Each has a fallback that is only slower.

internal                         what it gives                     fallback
a kernel's `_cache`, and         kernels that were compiled at     Numba's own cache
`CompileResult._rebuild`         installation
the option `_nrt`                no reference counting in helpers  ordinary inlining
LLVM's intrinsics                a quicker `min`, and prefetching  `min`, and no prefetching
"""

import pickle
from collections.abc import Callable
from importlib import import_module
from typing import Any, Protocol

import numba

IS_INTERPRETED = bool(getattr(numba.config, "DISABLE_JIT", False))
CHECKS_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))


def _look_up(module: str, name: str) -> Any:
    """Return a dotted name of a module, or None if this version lacks it."""
    try:
        found = import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        return None
    return found


_rebuild = _look_up("numba.core.compiler", "CompileResult._rebuild")
_reduce = _look_up("numba.core.compiler", "CompileResult._reduce")
_dumps = _look_up("numba.core.serialize", "dumps")


class KernelStore(Protocol):
    """This keeps the compiled forms of one kernel as bytes, by their signatures."""

    @property
    def is_recording(self) -> bool:
        """Whether new forms go into this store, and Numba's own cache is passed over."""

    def read(self, signature: str) -> bytes | None: ...

    def write(self, signature: str, data: bytes) -> None: ...

    def announce_compiling(self) -> None: ...


def attach_store(kernel: Any, store: KernelStore) -> None:
    """Make a kernel look in the store before it looks in Numba's cache, if Numba allows that."""
    usual = getattr(kernel, "_cache", None)
    if _rebuild and _reduce and _dumps and hasattr(usual, "load_overload"):
        kernel._cache = _KernelCache(store, usual)


class _KernelCache:
    """This stands in for the cache of one kernel, and passes on what it lacks to the `usual`
    one.
    """

    def __init__(self, store: KernelStore, usual: Any) -> None:
        self._store, self._usual = store, usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (data := self._store.read(str(signature))) is not None:
            try:
                context.refresh()
                return _rebuild(context, *pickle.loads(data))
            except (EOFError, pickle.UnpicklingError, AttributeError, TypeError):
                pass  # the file is damaged, or the internals take other arguments
        if self._store.is_recording:
            return None
        if (found := self._usual.load_overload(signature, context)) is None:
            self._store.announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._store.is_recording:
            self._usual.save_overload(signature, compiled)
        elif not compiled.library.has_dynamic_globals:
            self._store.write(str(signature), _dumps(_reduce(compiled)))


def get_uncounted_options() -> dict[str, Any]:
    """Return the options that inline a function without counting references to its arrays."""
    names = "CPUTargetOptions._nrt", "CPUTargetOptions.forceinline"
    if all(_look_up("numba.core.cpu", name) for name in names):
        return {"_nrt": False, "forceinline": True}
    return {"inline": "always"}


def _define_minimum(_typing: Any, a: Any, b: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        signature = _ir.FunctionType(kind, [kind, kind])
        minimum = builder.module.declare_intrinsic("llvm.minnum", [kind], signature)
        return builder.call(minimum, args, fastmath=("nnan", "nsz"))

    return a(a, b), emit


def _define_prefetch(_typing: Any, address: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        pointer, word = _ir.IntType(8).as_pointer(), _ir.IntType(32)
        signature = _ir.FunctionType(_ir.VoidType(), [pointer, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
        builder.call(fetch, [builder.inttoptr(args[0], pointer), word(0), word(3), word(1)])

    return numba.void(address), emit


def _skip_prefetch(address: int) -> None:
    pass


_ir = import_module("llvmlite.ir")
_intrinsic = _look_up("numba.extending", "intrinsic")
_has_intrinsics = (
    not IS_INTERPRETED
    and _intrinsic
    and all(
        _look_up("llvmlite.ir", name) for name in ("Module.declare_intrinsic", "IntType.as_pointer")
    )
)

# This is `min` as one instruction. LLVM turns the built-in into a masked store, which is slow.
smaller: Callable[[float, float], float] = _intrinsic(_define_minimum) if _has_intrinsics else min
# This asks for the cache line at an address, without waiting for it.
prefetch: Callable[[int], None] = (
    _intrinsic(_define_prefetch) if _has_intrinsics else numba.njit(_skip_prefetch)
)
