"""Seeded inputs, among them the kinds that trouble exact labelling."""

import numpy as np


def blobs(sizes, d=2, apart=10.0, seed=0):
    rng = np.random.default_rng(seed)
    means = rng.normal(0, apart, (len(sizes), d))
    return np.repeat(means, sizes, axis=0) + rng.standard_normal((sum(sizes), d))


def awkward(name, n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 2))
    if name == "integers":
        return np.rint(3 * x)
    if name == "origin":
        x[rng.random(n) < 0.3] = 0
    elif name == "identical":
        x[:] = 7.5
    elif name == "islands":
        sizes = [n - n // 5 - n // 20 - n // 200, n // 5, n // 20, n // 200]
        return blobs(sizes, apart=1000, seed=seed)
    elif name == "sorted":
        return np.sort(rng.lognormal(0, 1.5, (n, 2)), axis=0)
    elif name == "offset":
        return x + 1e9
    elif name == "outliers":
        x[:5] *= 1e6
    elif name == "line":
        return np.repeat(np.rint(100 * x[:, :1]), 2, axis=1)
    return x


AWKWARD = ["integers", "origin", "identical", "islands", "sorted", "offset", "outliers", "line"]
