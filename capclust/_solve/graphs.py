"""This module finds connected components, with SciPy."""

import numpy as np

from capclust._support.arrays import Array


def find_components(tails: Array, heads: Array, nodes: int) -> Array:
    """Return, for each node, the number of its connected component."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and small problems do without

    ends = tails.astype(np.int32), heads.astype(np.int32)  # SciPy 1.11 takes no wider ones
    graph = coo_array((np.ones(len(tails)), ends), (nodes, nodes))
    return csgraph.connected_components(graph, directed=False)[1]
