"""This module imports libraries that may be absent or broken, with a message that names the fix."""

import os
import sys
from importlib import import_module
from typing import Any

from capclust._support.errors import InputError

# Spark sets this for the Python processes of its executors.
_ON_EXECUTOR = "PYTHON_WORKER_FACTORY_SECRET"


def import_optional(module: str, purpose: str, alternative: str = "") -> Any:
    """Import a library that only some inputs need. `alternative` is a sentence on another fix."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        where = ""
        if _ON_EXECUTOR in os.environ:
            where = f" on Spark's executors, whose Python ({sys.executable}) lacks it"
        message = f"{purpose} needs {package}{where}. Install it with `pip install {package}`."
        raise InputError(f"{message} {alternative}".rstrip()) from None


def check_pyarrow(refusal: type[Exception] = ImportError) -> None:
    """Raise if PyArrow does not suit NumPy. It declares no version of that, so pip cannot know."""
    try:
        import_module("pyarrow")
    except ImportError as error:
        if "numpy" not in str(error).lower():
            raise
        raise refusal(
            f"The installed PyArrow and NumPy do not work together ({error}). Run `pip install -U "
            'numpy pyarrow`, or, to stay with NumPy 1, `pip install "pyarrow<23"`.'
        ) from None
