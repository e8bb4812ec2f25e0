"""This module gives GDAL a path that it takes literally. pyogrio reads every path as a URL."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MISREAD = re.compile(r"[!;#?]")


@contextmanager
def readable_path(path: Path) -> Iterator[Path]:
    """Yield the path, or another under which its file and those of the same stem can be read."""
    if not _MISREAD.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="capclust-") as scratch:
        for file in path.parent.iterdir():
            if file.name.startswith(f"{path.stem}.") and file.is_file():
                link = Path(scratch, _MISREAD.sub("_", file.name))
                try:
                    link.symlink_to(file.resolve())
                except OSError:  # Windows lets few users make links
                    shutil.copyfile(file, link)
        yield Path(scratch, _MISREAD.sub("_", path.name))


@contextmanager
def writable_path(path: Path) -> Iterator[Path]:
    """Yield the path, or another whose file is moved there when the block ends."""
    if not _MISREAD.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="capclust-") as scratch:
        spare = Path(scratch, _MISREAD.sub("_", path.name))
        if path.exists():  # rows are to be appended to it
            shutil.copyfile(path, spare)
        yield spare
        shutil.move(spare, path)
