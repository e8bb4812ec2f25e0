"""Compiles the solver's kernels while the package is built. All else is in pyproject.toml.

Numba needs no compiler on the system. If this step fails, or CAPCLUST_COMPILE=0 skips it, the
package still works, and compiles on first use.
"""

import os
import subprocess
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        if os.environ.get("CAPCLUST_COMPILE") == "0":
            return
        root = Path(__file__).parent if self.editable_mode else Path(self.build_lib)
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        # Kernels that are found in a cache of this machine would be missing from the package.
        environment |= {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": "."}
        command = [sys.executable, "-m", "capclust", "warm"]
        if subprocess.run(command, cwd=root, env=environment).returncode:
            self.warn("The solver was not compiled. Run `capclust warm` after installing.")


setup(cmdclass={"build_py": BuildWithKernels})
