"""A batch of rows as every pass sees it, and what makes a row unusable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
    "neither the number of a cluster, nor -1 or null",
    "not a travel cost, which is a number from 0, or infinity",
)
# The last columns of `extra`. Before them come the demands after the first.
PREVIOUS, PINNED, STRATUM = -3, -2, -1
MOST_CLUSTER = 2**31
# The role of each demand after the first is this and a number.
MORE_DEMAND = "demand_"


@dataclass(frozen=True, eq=False)
class Rows:
    """Features `x` (n, d) in the input's units, with a weight and a demand for each row.

    `ids` are the id column, as Arrow has it. `position` differs from row to row and is the same in
    every pass; in files it counts the rows from 0. `sign` is +1 for an insert and −1 for a delete.
    Each is there only for the passes that ask for it.

    `extra` (n, m + 2) is what a plan's rows bring besides, with −1 for none. A stratum is a code,
    and `categories` has the text of each.
    """

    x: Array
    weight: Array
    demand: Array
    ids: Any = None
    position: Array | None = None
    sign: Array | None = None
    extra: Array | None = None
    categories: dict[float, bytes] | None = None

    @classmethod
    def unpack(cls, values: Array, width: int | None = None) -> "Rows":
        """The `width` of the features is needed if there may be an `extra`."""
        d = width or values.shape[1] - 2
        x, extra = np.ascontiguousarray(values[:, :d]), values[:, d + 2 :]
        weight, demand = values[:, d].copy(), values[:, d + 1].copy()
        return cls(x, weight, demand, extra=extra.copy() if extra.shape[1] else None)

    @classmethod
    def joined(cls, parts: list["Rows"], width: int) -> "Rows":
        rows = cls.unpack(np.vstack([part.pack() for part in parts]), width)
        if parts[0].categories is None:
            return rows
        named = (pair for part in parts for pair in (part.categories or {}).items())
        return replace(rows, categories=dict(named))

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: Array | slice) -> "Rows":
        ids = self.ids
        if ids is not None:
            ids = ids.take(to_arrow(np.arange(len(self))[index]))
        position, sign, extra = (
            None if more is None else more[index] for more in (self.position, self.sign, self.extra)
        )
        amounts = self.weight[index], self.demand[index]
        return Rows(self.x[index], *amounts, ids, position, sign, extra, self.categories)

    @cached_property
    def tie_breaker(self) -> Array | None:
        """What tells identical rows apart: a hash of the id, or else of the position."""
        if self.ids is not None:
            return hash_ids(self.ids)
        return None if self.position is None else mix(self.position)

    @cached_property
    def key(self) -> Array:
        """A hash of all that the clustering knows of a row."""
        extra = () if self.extra is None else self.extra.T
        return hash_rows(self.x, self.weight, self.demand, *extra)

    @property
    def mark(self) -> Array:
        """A few bits of `key`. Their sum is a fingerprint of a set of rows."""
        return (self.key >> np.uint64(44)).view(np.int64)

    @property
    def fills_without_weight(self) -> Array:
        """A mask of the rows of weight 0 that count against some limit."""
        takes_room = self.demand > 0
        if self.extra is not None:
            takes_room |= self.extra[:, :PREVIOUS].any(axis=1) | (self.extra[:, STRATUM] != -1)
        return (self.weight == 0) & takes_room

    def with_unit_weights(self) -> "Rows":
        return replace(self, weight=np.ones(len(self)))

    def pack(self, index: Array | None = None) -> Array:
        """Features, weight, demand and any `extra`, side by side."""
        parts = [self.x, self.weight[:, None], self.demand[:, None]]
        parts += [] if self.extra is None else [self.extra]
        return np.hstack([part if index is None else part.take(index, axis=0) for part in parts])

    def problems(self, metric: str) -> Iterator[tuple[int, int, Array]]:
        """(column of `pack`, index into PROBLEMS, mask of rows) for each problem present."""
        x, d = self.x, self.x.shape[1]
        found: list[tuple[int, int, Any]] = []
        if metric == "precomputed":
            broken = ~(x >= 0)
            found += [(int(j), 6, broken[:, j]) for j in np.flatnonzero(broken.any(axis=0))]
        elif len(x) and not -LARGEST < x.min() <= x.max() < LARGEST:
            broken = ~(np.abs(x) < LARGEST)
            found += [(int(j), 0, broken[:, j]) for j in np.flatnonzero(broken.any(axis=0))]
        extra = [] if self.extra is None else list(self.extra.T)
        amounts = [self.weight, self.demand, *extra[:PREVIOUS]]
        for column, values in enumerate(amounts, d):
            found += [(column, 0, ~(np.abs(values) < LARGEST)), (column, 1, values < 0)]
        for column, values in enumerate(extra[PREVIOUS:STRATUM], d + len(amounts)):
            found.append((column, 5, values != np.rint(values).clip(-1, MOST_CLUSTER)))
        if metric == "haversine":
            found += [(0, 2, np.abs(x[:, 0]) > 90), (1, 3, (x[:, 1] < -180) | (x[:, 1] > 360))]
        if metric == "cosine":
            found.append((0, 4, ~x.any(axis=1)))
        return (problem for problem in found if problem[2].any())

    def usable(self, metric: str) -> Array | None:
        """A mask of the rows with no problem; None if that is all of them."""
        masks = [mask for _, _, mask in self.problems(metric)]
        return ~np.logical_or.reduce(masks) if masks else None
