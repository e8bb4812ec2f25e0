"""This module finds heavy cells, and the parts into which they divide the rows (Algorithm 1)."""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.grid import LEVELS, ORDER_BITS, Grid, compute_z_order_in_cell, hash_cells
from capclust._support.arrays import Array

# A lookup table has 2^SPARE_BITS slots to a key, so few collide, but at most 2^MOST_BITS in all.
SPARE_BITS, MOST_BITS = 5, 24


@dataclass(frozen=True, eq=False)
class Parts:
    """A part is the rows of a heavy cell that lie in none of its heavy children.

    Part p belongs to the cell `heavy[p]`, of `level[p]`. Part 0 belongs to the top cell.
    """

    grid: Grid
    heavy: Array
    level: Array

    @property
    def cost_scale(self) -> Array:
        """side^power of each part, relative to the top cell's."""
        return np.maximum(0.5 ** (self.level * self.grid.space.power), 1e-300)

    def compute_positions(self, x: Array) -> Array:
        """Return, for each row, its part in the high bits and its place in the grid order in the
        low.
        """
        coordinates = self.grid.compute_coordinates(x)
        table = _Lookup(self.heavy)
        # A heavy cell's ancestors are heavy, so the deepest one is found by bisection.
        part, level = np.zeros(len(x), np.int64), np.zeros(len(x), np.int64)
        for step in reversed(range(int(self.level.max()).bit_length())):
            deeper = np.minimum(level + (1 << step), LEVELS)
            found = table.find(hash_cells(coordinates, deeper))
            part, level = np.where(found < 0, part, found), np.where(found < 0, level, deeper)
        return part << ORDER_BITS | compute_z_order_in_cell(coordinates, level)


def find_parts(grid: Grid, x: Array, weight: Array, most: int) -> Parts:
    """Return the parts of a weighted subsample, for the least guess o that leaves `most` heavy
    cells.

    A cell is heavy if its weight passes o / side^power. A child has no more weight and a shorter
    side than its parent, so the heavy cells are simply the `most` of greatest weight × side^power.
    """
    coordinates = grid.compute_coordinates(x)
    heavy, level, score = np.zeros(1, np.uint64), np.zeros(1, np.int64), np.array([np.inf])
    for depth in range(1, LEVELS + 1):
        ids, cell, rows = np.unique(
            hash_cells(coordinates, depth), return_inverse=True, return_counts=True
        )
        scores = np.log2(np.bincount(cell, weight) + 1e-300) - depth * grid.space.power
        scores[rows < 2] = -np.inf  # one row of a subsample says nothing of a cell's weight
        heavy, level = np.append(heavy, ids), np.append(level, np.full(len(ids), depth))
        score = np.append(score, scores)
        best = np.argsort(-score, kind="stable")[:most]
        best = np.sort(best[score[best] > -np.inf])
        heavy, level, score = heavy[best], level[best], score[best]
        inside = np.isin(ids, heavy[level == depth])[cell]
        if not inside.any():
            break
        coordinates, weight = coordinates[:, inside], weight[inside]
    return Parts(grid, heavy, level)


class _Lookup:
    """Finds hashes in a small set: by their low bits, and by search where those collide."""

    def __init__(self, keys: Array) -> None:
        self._keys, self._order = keys, np.argsort(keys)
        self._mask = (1 << min(len(keys).bit_length() + SPARE_BITS, MOST_BITS)) - 1
        slots = keys.view(np.int64) & self._mask
        self._table = np.zeros(self._mask + 1, np.int32)
        self._table[slots] = np.arange(len(keys))
        self._table[slots[np.bincount(slots)[slots] > 1]] = -1

    def find(self, keys: Array) -> Array:
        """Return the index of each key, or −1."""
        index = self._table[keys.view(np.int64) & self._mask]
        shared = np.flatnonzero(index < 0)
        at = np.searchsorted(self._keys, keys[shared], sorter=self._order)
        index[shared] = self._order[np.minimum(at, len(self._keys) - 1)]
        return np.where(self._keys[index] == keys, index, -1)
