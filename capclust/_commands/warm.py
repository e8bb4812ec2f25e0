"""This is `capclust warm`, which compiles the solver ahead of time. Installing runs it too.

Numba fixes its target when it is imported, so the compiling is done by processes of their own.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from capclust._commands.context import Context
from capclust._solve import prebuilt
from capclust._support.errors import StorageError
from capclust._support.progress import log
from capclust._support.threads import map_in_threads

# Marks a folder in which all exercises have ended.
COMPLETE = "complete"


def run(args: Namespace, context: Context) -> None:
    folders = [home / prebuilt.compute_build_name() for home in prebuilt.list_cache_folders()]
    folder = next((folder for folder in folders if (folder / COMPLETE).exists()), None)
    if folder is None:
        folder = _find_writable(folders)
        with context.progress.stage("compile"):
            _compile_into(folder)
        (folder / COMPLETE).touch()
    log.info("The compiled solver is in %s", folder)


def _compile_into(folder: Path) -> None:
    """Compile into a folder.

    Two processes take the exercises from either end. More would compile much twice.
    """
    environment = os.environ | {
        prebuilt.RECORD_FOLDER_VARIABLE: str(folder),
        "NUMBA_CPU_NAME": prebuilt.detect_processor_family(),
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_BOUNDSCHECK": "0",
        "NUMBA_DISABLE_JIT": "0",
        "PYTHONPATH": os.pathsep.join([str(prebuilt.PACKAGE.parent), *filter(None, sys.path)]),
    }

    def work(step: int) -> None:
        command = [sys.executable, "-m", __name__, claims, str(step)]
        done = subprocess.run(command, env=environment, stderr=subprocess.PIPE, text=True)
        if done.returncode:
            raise OSError(f"Compiling into {folder} failed:\n{done.stderr}")

    with tempfile.TemporaryDirectory(prefix="capclust-") as claims:
        list(map_in_threads(work, [1, -1]))


def _run_exercises(claims: Path, step: int) -> None:
    from capclust._commands.exercises import list_exercises

    logging.disable(logging.WARNING)
    for number, exercise in list(enumerate(list_exercises()))[::step]:
        try:
            (claims / str(number)).mkdir()
        except FileExistsError:
            return
        exercise()


def _find_writable(folders: list[Path]) -> Path:
    if not prebuilt.PACKAGE.is_dir():
        raise StorageError("A package in a zip cannot keep compiled code. Install it with pip.")
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if folder.is_relative_to(prebuilt.PACKAGE):  # elsewhere, other installations keep theirs
            for other in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(other, ignore_errors=True)
        return folder
    raise StorageError("No folder for compiled code is writable. Name one in NUMBA_CACHE_DIR.")


if __name__ == "__main__":
    _run_exercises(Path(sys.argv[1]), int(sys.argv[2]))
