"""deltalake, where Python is recent enough for the version that we need."""

import sys

import pytest

HAS_DELTA = sys.version_info >= (3, 11)
needs_delta = pytest.mark.skipif(not HAS_DELTA, reason="deltalake 1.7 needs Python 3.11")

DeltaTable = write_deltalake = None
if HAS_DELTA:
    from deltalake import DeltaTable, write_deltalake  # noqa: F401
