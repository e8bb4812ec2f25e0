"""This module imports deltalake, and checks that its version can be trusted."""

import re
from typing import Any

from capclust._support.errors import InputError
from capclust._support.extras import import_optional

# With 1.6, deletion vectors go unnoticed and mapped columns read as null.
OLDEST = 1, 7


def import_deltalake(purpose: str) -> Any:
    deltalake = import_optional("deltalake", purpose)
    if tuple(map(int, re.findall(r"\d+", deltalake.__version__))) < OLDEST:
        raise InputError(
            f"{purpose} needs deltalake {OLDEST[0]}.{OLDEST[1]} or later, and this is "
            f"{deltalake.__version__}. Run `pip install -U deltalake`, on Python 3.11 or later."
        )
    return deltalake
