"""A batch of rows as every pass sees it, and what makes a row unusable."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow
from capclust._support.hashing import hash_rows, mix
from capclust._support.ids import hash_ids

# Squares of larger values overflow.
LARGEST = np.float64(1e150)
PROBLEMS = (
    "null, NaN or infinite (or beyond 1e150)",
    "negative",
    "not a latitude from -90 to 90 (are latitude and longitude swapped?)",
    "not a longitude from -180 to 360",
    "all zero, which has no direction for the cosine metric",
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Features `x` (n, d) in the input's units, with a weight and a demand for each row.

    `ids` are the id column, as Arrow has it. `position` differs from row to row and is the same in
    every pass; in files it counts the rows from 0. `sign` is +1 for an insert and −1 for a delete.
    Each is there only for the passes that ask for it.
    """

    x: Array
    weight: Array
    demand: Array
    ids: Any = None
    position: Array | None = None
    sign: Array | None = None

    @classmethod
    def unpack(cls, values: Array) -> "Rows":
        return cls(np.ascontiguousarray(values[:, :-2]), values[:, -2].copy(), values[:, -1].copy())

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: Array | slice) -> "Rows":
        ids = self.ids
        if ids is not None:
            ids = ids.take(to_arrow(np.arange(len(self))[index]))
        position, sign = (
            None if extra is None else extra[index] for extra in (self.position, self.sign)
        )
        return Rows(self.x[index], self.weight[index], self.demand[index], ids, position, sign)

    @cached_property
    def tie_breaker(self) -> Array | None:
        """What tells identical rows apart: a hash of the id, or else of the position."""
        if self.ids is not None:
            return hash_ids(self.ids)
        return None if self.position is None else mix(self.position)

    @cached_property
    def key(self) -> Array:
        """A hash of all that the clustering knows of a row."""
        return hash_rows(self.x, self.weight, self.demand)

    @property
    def mark(self) -> Array:
        """A few bits of `key`. Their sum is a fingerprint of a set of rows."""
        return (self.key >> np.uint64(44)).view(np.int64)

    def pack(self, index: Array | None = None) -> Array:
        """Features, weight and demand side by side, (n, d + 2)."""
        parts = self.x, self.weight[:, None], self.demand[:, None]
        return np.hstack([part if index is None else part.take(index, axis=0) for part in parts])

    def problems(self, metric: str) -> Iterator[tuple[int, int, Array]]:
        """(column of `pack`, index into PROBLEMS, mask of rows) for each problem present."""
        x, d = self.x, self.x.shape[1]
        found: list[tuple[int, int, Any]] = []
        if len(x) and not -LARGEST < x.min() <= x.max() < LARGEST:
            broken = ~(np.abs(x) < LARGEST)
            found += [(int(j), 0, broken[:, j]) for j in np.flatnonzero(broken.any(axis=0))]
        for column, values in ((d, self.weight), (d + 1, self.demand)):
            found += [(column, 0, ~(np.abs(values) < LARGEST)), (column, 1, values < 0)]
        if metric == "haversine":
            found += [(0, 2, np.abs(x[:, 0]) > 90), (1, 3, (x[:, 1] < -180) | (x[:, 1] > 360))]
        if metric == "cosine":
            found.append((0, 4, ~x.any(axis=1)))
        return (problem for problem in found if problem[2].any())

    def usable(self, metric: str) -> Array | None:
        """A mask of the rows with no problem; None if that is all of them."""
        masks = [mask for _, _, mask in self.problems(metric)]
        return ~np.logical_or.reduce(masks) if masks else None
