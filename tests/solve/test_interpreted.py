import os
import subprocess
import sys

FITS = """
import numpy as np
from capclust import CapacitatedKMeans, assign
rng = np.random.default_rng(0)
x, demand = rng.random((64, 30)), rng.integers(1, 9, 64)
print(assign(x, x[:32]).cost)
print(CapacitatedKMeans(4, effort="low").fit(x[:, :2]).inertia_)
print(assign(x[:8], x[:2], demand=demand[:8], tolerance=0.1, effort="low").cost)
"""


def test_kernels_give_the_same_costs_as_plain_python():
    def costs(**settings):
        printed = subprocess.check_output([sys.executable, "-c", FITS], env=os.environ | settings)
        return [round(float(line), 9) for line in printed.split()]

    assert costs(NUMBA_DISABLE_JIT="1") == costs()
