"""This module finds an installed capclust that a zip of the same code hides.

This imports none of ours.
"""

import sys
import zipfile
import zlib
from importlib.machinery import PathFinder
from pathlib import Path
from zipimport import zipimporter


def find_installed_twin(loader: object) -> str | None:
    """Return the folder of a package with the very sources that this loader reads from a zip."""
    if not isinstance(loader, zipimporter):
        return None
    folders = [entry for entry in sys.path if Path(entry).is_dir()]
    for finder in sys.meta_path:  # an editable installation has a finder of its own
        spec = finder.find_spec("capclust", folders if finder is PathFinder else None)
        if spec and spec.origin and _has_sources_of(loader.archive, Path(spec.origin).parent):
            return str(Path(spec.origin).parent)
    return None


def _has_sources_of(archive: str, package: Path) -> bool:
    with zipfile.ZipFile(archive) as opened:
        names = {one.filename: one.CRC for one in opened.infolist()}
    try:
        return all(
            zlib.crc32((package.parent / name).read_bytes()) == checksum
            for name, checksum in names.items()
            if name.startswith("capclust/") and name.endswith(".py")
        )
    except OSError:
        return False
