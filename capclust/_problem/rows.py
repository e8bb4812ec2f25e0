"""`Rows` is a batch of the input as every pass sees it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from capclust._problem.group_keys import GroupColumn
from capclust._problem.options import PRECOMPUTED
from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow
from capclust._support.hashing import hash_rows, mix
from capclust._support.ids import hash_ids

# This stands for no cluster and for no category.
NONE = -1
# Squares of larger values overflow.
LARGEST = np.float64(1e150)
# This is the highest number that a row may bring. It stands for a cluster that no longer exists.
CLOSED = 2**31
# These are the faults that make a row unusable, in the words of an error message.
FAULTS = (
    "null, NaN or infinite (or beyond 1e150)",
    "negative",
    "not a latitude from -90 to 90 (are latitude and longitude swapped?)",
    "not a longitude from -180 to 360",
    "all zero, which has no direction for the cosine metric",
    "neither the number of a cluster, nor -1 or null",
    "not a travel cost, which is a number from 0, or infinity",
)
NOT_FINITE, NEGATIVE, NOT_LATITUDE, NOT_LONGITUDE, ALL_ZERO, NOT_CLUSTER, NOT_COST = range(7)


@dataclass(frozen=True, eq=False)
class SideColumns:
    """What n rows may bring besides features, a weight and one demand. All values are floats.

    Attributes:
        more_demands: (n, m − 1), the demands after the first.
        previous, pinned: (n,), the number of a cluster, or NONE.
        label: (n,), the cluster that is to be evaluated, or NONE.
        stratum: (n,), the code of a category, or NONE.
        together: (n,), a code that is equal for rows that stay together, or NONE.
        categories: The text of each code.
    """

    more_demands: Array
    previous: Array
    pinned: Array
    label: Array
    stratum: Array
    together: Array
    categories: dict[float, bytes] | None = None

    @classmethod
    def make_empty(cls, rows: int) -> "SideColumns":
        none = np.full(rows, float(NONE))
        return cls(np.empty((rows, 0)), none, none, none, none, none)

    @classmethod
    def unpack(cls, values: Array) -> "SideColumns":
        previous, pinned, label, stratum, together = values[:, -5:].T.copy()
        return cls(values[:, :-5].copy(), previous, pinned, label, stratum, together)

    @property
    def arrays(self) -> list[Array]:
        """The columns in the order of `Rows.pack`."""
        return [
            self.more_demands,
            self.previous,
            self.pinned,
            self.label,
            self.stratum,
            self.together,
        ]

    def __getitem__(self, index: Array | slice) -> "SideColumns":
        more, previous, pinned, label, stratum, together = (one[index] for one in self.arrays)
        return SideColumns(more, previous, pinned, label, stratum, together, self.categories)


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of the input. The last five attributes are None unless a pass needs them.

    Attributes:
        x: (n, d), the features in the input's units.
        weight, demand: (n,).
        ids: The id column, as an Arrow array.
        position: (n,), a number that differs between rows and is the same in every pass. In files
            it counts the rows from 0.
        sign: (n,), +1 for an insert and −1 for a delete.
        side: Any further columns.
        group: Their groups, if each of those is clustered by itself.
    """

    x: Array
    weight: Array
    demand: Array
    ids: Any = None
    position: Array | None = None
    sign: Array | None = None
    side: SideColumns | None = None
    group: GroupColumn | None = None

    @classmethod
    def unpack(cls, values: Array, width: int | None = None) -> "Rows":
        """Undo `pack`. The `width` of the features is needed if there may be side columns."""
        d = width or values.shape[1] - 2
        side = SideColumns.unpack(values[:, d + 2 :]) if values.shape[1] > d + 2 else None
        x = np.ascontiguousarray(values[:, :d])
        return cls(x, values[:, d].copy(), values[:, d + 1].copy(), side=side)

    @classmethod
    def concatenate(cls, parts: list["Rows"]) -> "Rows":
        rows = cls.unpack(np.vstack([part.pack() for part in parts]), parts[0].x.shape[1])
        if groups := [part.group for part in parts if part.group is not None]:
            rows = replace(rows, group=GroupColumn.concatenate(groups))
        categories = {
            code: text
            for part in parts
            if part.side is not None
            for code, text in (part.side.categories or {}).items()
        }
        if rows.side is None or not categories:
            return rows
        return replace(rows, side=replace(rows.side, categories=categories))

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: Array | slice) -> "Rows":
        return Rows(
            self.x[index],
            self.weight[index],
            self.demand[index],
            None if self.ids is None else self.ids.take(to_arrow(np.arange(len(self))[index])),
            None if self.position is None else self.position[index],
            None if self.sign is None else self.sign[index],
            None if self.side is None else self.side[index],
            None if self.group is None else self.group[index],
        )

    @property
    def side_or_empty(self) -> SideColumns:
        return self.side or SideColumns.make_empty(len(self))

    @property
    def demands(self) -> Array:
        """All demands, (n, m)."""
        if self.side is None:
            return self.demand[:, None]
        return np.column_stack([self.demand, self.side.more_demands])

    @property
    def given_labels(self) -> Array:
        """The labels (n,) that the rows bring for an evaluation."""
        return self.side_or_empty.label.astype(np.intp)

    @cached_property
    def tie_breaker(self) -> Array | None:
        """A hash that tells identical rows apart, made from the id or else from the position."""
        if self.ids is not None:
            return hash_ids(self.ids)
        return None if self.position is None else mix(self.position)

    @cached_property
    def key(self) -> Array:
        """A hash of the values that could affect a row's cluster, apart from `together`."""
        columns = [self.weight, self.demand]
        if (side := self.side) is not None:
            columns += [*side.more_demands.T, side.previous, side.pinned, side.stratum]
        key = hash_rows(self.x, *columns)
        return key if self.group is None else mix(key + self.group.codes)

    @property
    def short_hash(self) -> Array:
        """The first bits of `key`. Their sum is a checksum of a set of rows."""
        return (self.key >> np.uint64(44)).view(np.int64)

    @property
    def fills_without_weight(self) -> Array:
        """A mask of the rows of weight 0 that count against some limit."""
        takes_room = self.demand > 0
        if self.side is not None:
            takes_room |= self.side.more_demands.any(axis=1) | (self.side.stratum != NONE)
        return (self.weight == 0) & takes_room

    def with_unit_weights(self) -> "Rows":
        return replace(self, weight=np.ones(len(self)))

    def pack(self, index: Array | None = None) -> Array:
        """Return the features, the weight, the demand and any side columns as one matrix."""
        parts = [self.x, self.weight, self.demand, *(self.side.arrays if self.side else ())]
        taken = [part if index is None else part.take(index, axis=0) for part in parts]
        return np.column_stack(taken)

    def find_faults(self, metric: str) -> Iterator[tuple[int, int, Array]]:
        """Yield each fault present as its column of `pack`, its index in FAULTS and a row mask."""
        x, d = self.x, self.x.shape[1]
        found: list[tuple[int, int, Any]] = []
        if metric == PRECOMPUTED:
            is_bad = ~(x >= 0)
            found += [(int(j), NOT_COST, is_bad[:, j]) for j in np.flatnonzero(is_bad.any(axis=0))]
        elif len(x) and not -LARGEST < x.min() <= x.max() < LARGEST:
            is_bad = ~(np.abs(x) < LARGEST)
            columns = np.flatnonzero(is_bad.any(axis=0))
            found += [(int(j), NOT_FINITE, is_bad[:, j]) for j in columns]
        amounts = [self.weight, self.demand, *(self.side.more_demands.T if self.side else ())]
        for column, values in enumerate(amounts, d):
            found.append((column, NOT_FINITE, ~(np.abs(values) < LARGEST)))
            found.append((column, NEGATIVE, values < 0))
        clusters = [self.side.previous, self.side.pinned, self.side.label] if self.side else []
        for column, values in enumerate(clusters, d + len(amounts)):
            found.append((column, NOT_CLUSTER, mark_non_clusters(values)))
        if metric == "haversine":
            found.append((0, NOT_LATITUDE, np.abs(x[:, 0]) > 90))
            found.append((1, NOT_LONGITUDE, (x[:, 1] < -180) | (x[:, 1] > 360)))
        if metric == "cosine":
            found.append((0, ALL_ZERO, ~x.any(axis=1)))
        return (fault for fault in found if fault[2].any())

    def find_usable(self, metric: str) -> Array | None:
        """Return a mask of the rows that have no fault, or None if that is all of them."""
        masks = [mask for _, _, mask in self.find_faults(metric)]
        return ~np.logical_or.reduce(masks) if masks else None


def mark_non_clusters(values: Array) -> Array:
    """Return a mask of the values that are neither the number of a cluster nor NONE."""
    return np.asarray(values != np.rint(values).clip(NONE, CLOSED))
