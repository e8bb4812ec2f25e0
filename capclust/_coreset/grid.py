"""This module defines the randomly shifted hierarchy of grids.

Each level halves the side of the cells above it.
"""

from dataclasses import dataclass

import numpy as np

from capclust._problem.metric import Space
from capclust._support.arrays import Array
from capclust._support.hashing import make_multipliers, mix, to_uniform

# In more dimensions than this, every cell holds one row after a level or two.
MOST_AXES = 8
# Cells are heavy down to this level. Coordinates have FINER more bits, to order rows within a cell.
LEVELS, FINER = 40, 8
# A row's position has its part above this many bits, and its place in that order below.
ORDER_BITS = 40
# The top cell is twice the box, so that any shift holds it, and a little more for rounding.
SIDE_OVER_REACH = 4.001


@dataclass(frozen=True, eq=False)
class Grid:
    """Level 0 is one cell, of side `side`, whose lowest corner is `corner`."""

    space: Space
    middle: Array
    projection: Array | None
    corner: Array
    side: float

    @classmethod
    def from_box(cls, space: Space, low: Array, high: Array, seed: int) -> "Grid":
        """Return a grid whose top cell holds all rows of the box from `low` to `high`."""
        if space.metric == "euclidean":
            middle, half = space.embed((low + high) / 2), space.embed((high - low) / 2)
        else:
            middle = np.zeros(3 if space.globe else len(low))
            half = middle + (space.globe or 1.0)
        projection = draw_projection(len(middle), MOST_AXES, seed)
        reach = (half if projection is None else half @ np.abs(projection)).max() or 1.0
        shift = to_uniform(mix(np.arange(min(len(middle), MOST_AXES)), seed))
        corner = -reach * (1 + 2 * shift)
        return cls(space, middle, projection, corner, SIDE_OVER_REACH * reach)

    def compute_coordinates(self, x: Array) -> Array:
        """Return the cells (axes, n) of the rows at level LEVELS + FINER, as integers."""
        points = self.space.embed(x) - self.middle
        if self.projection is not None:
            points = points @ self.projection
        points = np.ascontiguousarray(points.T)
        points -= self.corner[:, None]
        points *= 2.0 ** (LEVELS + FINER) / self.side
        return points.astype(np.int64)


def draw_projection(d: int, axes: int, seed: int) -> Array | None:
    """Return a matrix (d, axes) that keeps lengths on average, or None if d is small enough."""
    if d <= axes:
        return None
    signed = 2 * to_uniform(mix(np.arange(d * axes), seed + 2)).reshape(d, axes) - 1
    return signed * np.sqrt(3 / axes)  # a uniform number from −1 to 1 has the variance 1/3


def hash_cells(coordinates: Array, level: Array | int) -> Array:
    """Return a hash of each row's cell at its level."""
    shift = LEVELS + FINER - level
    total = np.zeros(coordinates.shape[1], np.int64) + level
    for axis, factor in zip(
        coordinates, make_multipliers(len(coordinates), 3).view(np.int64), strict=True
    ):
        total += (axis >> shift) * factor
    return mix(total)


def compute_z_order_in_cell(coordinates: Array, level: Array) -> Array:
    """Return each row's place on the Z-order curve through its cell at that level, in ORDER_BITS
    bits.
    """
    axes = len(coordinates)
    bits = min(FINER, ORDER_BITS // axes)
    values = np.arange(1 << bits)
    spread = np.zeros_like(values)  # each value's bits, `axes` places apart
    for bit in range(bits):
        spread |= (values >> bit & 1) << bit * axes
    order = np.zeros(coordinates.shape[1], np.int64)
    shift = LEVELS + FINER - bits - level
    for turn, axis in enumerate(coordinates):
        order |= (spread << turn)[(axis >> shift) & ((1 << bits) - 1)]
    return order
