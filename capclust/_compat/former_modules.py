"""This module lets the pickles of earlier releases find the classes that they name.

People pickle fitted estimators, and a pickle names the module of every class in it. When Python is
asked for a module that is gone, the finder here makes one. It is imported with the package, so it
loads nothing until then.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module shows the names of another one.
_REPLACEMENTS = {
    "capclust._estimator": "capclust._api.estimators",
    "capclust._functions": "capclust._api.functions",
    "capclust._metric": "capclust._problem.metric",
    **dict.fromkeys(
        [
            "capclust._limits",
            "capclust._model",
            "capclust._pricing",
            "capclust._problem.conditions",
        ],
        "capclust._compat.old_pickles",
    ),
}


class _FormerModuleFinder:
    """This is both a finder and a loader, in the sense of importlib."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _REPLACEMENTS else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(_REPLACEMENTS[module.__name__]))
        vars(module).update({key: value for key, value in names.items() if key[:2] != "__"})


def install_finder() -> None:
    sys.meta_path.append(_FormerModuleFinder())
