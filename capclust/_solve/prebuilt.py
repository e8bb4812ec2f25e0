"""This module stores the kernels that were compiled at installation, or by `capclust warm`.

Numba's own cache is valid only for one model of processor and for the sources' modification times,
so it seldom survives the way into a wheel or an image. These files are valid for the sources' text,
the versions of Python and Numba, and a whole family of processors. Whatever they lack, Numba
compiles as usual. Like `.pyc` files, they carry no promise of compatibility.
"""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba

from capclust._compat.numba_internals import CHECKS_BOUNDS
from capclust._support.progress import log

PACKAGE = Path(__file__).parents[1]
# These hold the kernels, and all functions, constants and named tuples that kernels use.
SOURCES = "_compat", "_sketch", "_solve", "_problem", "_support"
# No kernel reads the table of options, so adding an option needs no new build.
OPTIONS_SOURCE = PACKAGE / "_problem" / "options.py"
# What x86-64-v3 adds to baseline x86-64, as LLVM names it. Servers have it since 2015.
V3_FEATURES = "avx", "avx2", "bmi", "bmi2", "cx16", "f16c", "fma", "lzcnt", "movbe", "popcnt"
# This environment variable names the folder in which a process keeps all that it compiles.
RECORD_FOLDER_VARIABLE = "CAPCLUST_RECORD_KERNELS"


def detect_processor_family() -> str:
    """Return the target, for LLVM, that this machine shares with most others."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return "generic"
    features = llvmlite.binding.get_host_cpu_features()
    return "x86-64-v3" if all(features.get(name) for name in V3_FEATURES) else "x86-64"


def list_cache_folders() -> list[Path]:
    """Return the folders that may hold prebuilt kernels.

    `capclust warm` writes to the first one that is writable.
    """
    found = [PACKAGE / "_solve" / "compiled"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        found.insert(0, Path(chosen, "capclust"))
    own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return [*found, Path(own, "capclust")] if Path(own).is_absolute() else found


@cache
def compute_build_name() -> str:
    """Return the name, within a cache folder, of the build that suits this process."""
    digest = hashlib.sha256()
    for path in sorted(path for name in SOURCES for path in (PACKAGE / name).rglob("*.py")):
        if path != OPTIONS_SOURCE:
            digest.update(path.read_bytes())
    parts = (
        sys.implementation.cache_tag,
        sys.platform,
        platform.machine(),
        detect_processor_family(),
    )
    versions = f"numba{numba.__version__}", f"llvmlite{llvmlite.__version__}"
    return "-".join([*parts, *versions, digest.hexdigest()[:12]])


class PrebuiltStore:
    """This keeps the compiled forms of the kernel with this qualified name, one to a file."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def is_recording(self) -> bool:
        return RECORD_FOLDER_VARIABLE in os.environ

    def read(self, signature: str) -> bytes | None:
        for folder in _find_builds():
            with suppress(OSError):
                return (folder / self._name_file(signature)).read_bytes()
        return None

    def write(self, signature: str, data: bytes) -> None:
        path = Path(os.environ[RECORD_FOLDER_VARIABLE], self._name_file(signature))
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(data)
        partial.replace(path)

    def announce_compiling(self) -> None:
        _log_compiling_once()

    def _name_file(self, signature: str) -> str:
        digest = hashlib.sha256(f"{self._name}{signature}".encode()).hexdigest()[:16]
        return f"{self._name.rpartition('.')[2]}-{digest}.kernel"


@cache
def _find_builds() -> list[Path]:
    """Return the folders of prebuilt kernels.

    There are none for a zip, or when bounds are checked.
    """
    if not PACKAGE.is_dir() or CHECKS_BOUNDS:
        return []
    builds = (folder / compute_build_name() for folder in list_cache_folders() if folder.is_dir())
    return [build for build in builds if build.is_dir()]


@cache
def _log_compiling_once() -> None:
    if _find_builds():
        log.info("Compiling a part of the solver that this problem is the first to need")
    else:
        log.warning(
            "Compiling the solver, which takes up to a minute, once. To do that ahead of time, "
            "as for an image, run `capclust warm`."
        )
