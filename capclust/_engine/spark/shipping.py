"""This module sends this package to the executors as a zip, so that nobody has to install it
there.
"""

import atexit
import hashlib
import io
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from capclust._compat.spark_internals import is_connect

_shipped_to: "weakref.WeakSet[Any]" = weakref.WeakSet()


def ship(spark: Any) -> None:
    owner = spark if is_connect(spark) else spark.sparkContext
    if owner not in _shipped_to:
        if is_connect(spark):
            spark.addArtifacts(str(_build_archive()), pyfile=True)
        else:
            owner.addPyFile(_build_archive().as_uri())
        _shipped_to.add(owner)


@cache
def _build_archive() -> Path:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, source in _iterate_sources(files("capclust"), "capclust"):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    folder = tempfile.mkdtemp(prefix="capclust-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"capclust-{hashlib.sha256(content.getvalue()).hexdigest()[:12]}.zip")
    path.write_bytes(content.getvalue())
    return path


def _iterate_sources(folder: Any, prefix: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _iterate_sources(entry, f"{prefix}/{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{prefix}/{entry.name}", entry.read_bytes()
