"""This pass finds how far each written cluster extends in each direction.

It runs next to the rows.
"""

from dataclasses import dataclass

import numpy as np

from capclust._engine.tally import Summary, Tally
from capclust._problem.rows import Rows
from capclust._support.arrays import Array

# A polygon with so many sides overshoots a straight border by at most 2.5% of its length.
SIDES = 64
_ANGLES = 2 * np.pi * np.arange(SIDES) / SIDES
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def compute_offsets(xy: Array, origins: Array, wraps: bool) -> Array:
    """Return the offsets from the origins.

    If the plane `wraps`, x is a longitude, and the shorter way round counts.
    """
    apart = xy - origins
    if wraps:
        apart[:, 0] -= 360 * np.rint(apart[:, 0] / 360)
    return apart


@dataclass(frozen=True, eq=False)
class SupportFunctionPass:
    """The support function of each cluster about its centre: `centers` (k, 2) have x first."""

    centers: Array
    wraps: bool

    def __call__(self, rows: Rows) -> Summary:
        labels = rows.given_labels
        order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
        if not len(order):
            return {}
        labels, xy = labels[order], rows.x[order, :: -1 if self.wraps else 1]
        across, up = np.ascontiguousarray(compute_offsets(xy, self.centers[labels], self.wraps).T)
        first = np.flatnonzero(np.diff(labels, prepend=-1))
        reach = [np.maximum.reduceat(across * x + up * y, first) for x, y in DIRECTIONS]
        keys = (labels[first] * SIDES + np.arange(SIDES)[:, None]).ravel()
        return {"reach": Tally.of(keys, np.empty((len(keys), 0)), -np.ravel(reach))}


def find_corners(found: Summary) -> tuple[Array, Array]:
    """Return, for each cluster with rows, SIDES times: its number, and a corner seen from its
    centre.
    """
    if "reach" not in found:
        return np.zeros(0, np.intp), np.zeros((0, 2))
    tally = found["reach"]
    reach = -tally.rank.reshape(-1, SIDES)
    lines = np.stack([DIRECTIONS, np.roll(DIRECTIONS, -1, axis=0)], axis=1)
    both = np.stack([reach, np.roll(reach, -1, axis=1)], axis=2)
    corners = np.einsum("sij,ksj->ksi", np.linalg.inv(lines), both)
    return tally.keys.astype(np.intp) // SIDES, corners.reshape(-1, 2)
