"""Clustering with size limits that hold.

The names listed here, those of `capclust.spark`, `capclust.cli.main` and the command line are the
public surface. Modules whose names start with an underscore are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from capclust._installed import find_installed_twin as _find_installed_twin

# On Spark's executors this is a zip. An installed copy of the same code has its compiled solver.
if _twin := _find_installed_twin(globals().get("__loader__")):
    __path__[:] = [_twin]

from capclust._compat.former_modules import install_finder as _install_finder
from capclust._support.errors import (
    CapclustError,
    InfeasibleError,
    InputError,
    SketchError,
    StorageError,
)
from capclust._support.extras import check_pyarrow as _check_pyarrow
from capclust._support.version import __version__

_install_finder()

if TYPE_CHECKING:
    from capclust._api.estimators import CapacitatedKMeans, CapacitatedKMedians, KMeansConstrained
    from capclust._api.functions import AssignResult, assign, build_coreset, evaluate
    from capclust._coreset.result import Coreset
    from capclust._sketch.sketch import Sketch

__all__ = [
    "AssignResult",
    "CapacitatedKMeans",
    "CapacitatedKMedians",
    "CapclustError",
    "Coreset",
    "InfeasibleError",
    "InputError",
    "KMeansConstrained",
    "Sketch",
    "SketchError",
    "StorageError",
    "__version__",
    "assign",
    "build_coreset",
    "evaluate",
]

# Loaded on first use: executors lack the solver's libraries, and --help should not wait for them.
_MODULE_OF = {
    "AssignResult": "_api.functions",
    "CapacitatedKMeans": "_api.estimators",
    "CapacitatedKMedians": "_api.estimators",
    "Coreset": "_coreset.result",
    "KMeansConstrained": "_api.estimators",
    "Sketch": "_sketch.sketch",
    "assign": "_api.functions",
    "build_coreset": "_api.functions",
    "evaluate": "_api.functions",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'capclust' has no attribute {name!r}")
    _check_pyarrow()
    return getattr(import_module(f"capclust.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
