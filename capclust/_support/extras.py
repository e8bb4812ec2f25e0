"""Libraries that only some inputs and outputs need."""

from importlib import import_module
from typing import Any

from capclust._support.errors import InputError


def optional(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}. Install it with `pip install {package}`."
        ) from None
