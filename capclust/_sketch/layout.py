"""This module says where each row goes in the sketch's tables.

Stored sketches depend on every constant here.

A row falls in one *class*: class c with probability about mass / 2^(c + 1). The classes stand for
the paper's sampling rates and guesses of o. The row is added to three buckets of its class's
shared table, and at each of a few grid levels to two slots picked by its cell and class. A heavy
cell overfills only its own slots, so the rows of sparse cells stay readable.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capclust._coreset.grid import draw_projection
from capclust._support.arrays import Array
from capclust._support.hashing import make_multipliers, mix, to_uniform

# Enough classes for 4 billion times the rows that one table can give back.
CLASSES = 32
# The grid levels that have slots, on a projection to at most AXES axes. A slot has SLOT buckets.
LEVELS, AXES = (1, 2, 4, 7, 10), 4
SLOT_BITS = 5
SLOT = 1 << SLOT_BITS
# Buckets, as multiples of the coreset's size: a third of a class's table, and half of a level's.
# With a bucket and a half to a row, three hashes peel; the levels take the rest of 64 MB at d = 8.
THIRD_PER_POINT, HALF_LEVEL_PER_POINT, LEAST_PLACES = 0.5, 5.5, 64
# The places in a row of the count-min sketch of cells, and in the table of repeated rows.
COUNTERS, REPEATS = 1 << 13, 1 << 13
# Every binary exponent of a float, from LEAST_EXPONENT up.
EXPONENTS, LEAST_EXPONENT = 2100, -1074
# Coordinates beyond this many box sides share the last cell. A row without mass has LEAST_MASS.
FARTHEST, LEAST_MASS = 2.0**40, 1e-290
# A value's 64 bits are split at LIMB, which leaves room to divide a word by its count.
LIMB = 44
# Weights in the counters and places in the repeats table are in these fractions of a unit.
WEIGHT_STEP = 2.0**-16
PLACE_STEP = 2.0**-20


@dataclass(frozen=True)
class Layout:
    low: tuple[float, ...]
    high: tuple[float, ...]
    size: int
    seed: int

    @property
    def width(self) -> int:
        return len(self.low)

    @property
    def words(self) -> int:
        return count_words(self.width)

    @property
    def buckets_per_hash(self) -> int:
        """A third of the buckets of one class's shared table."""
        return max(int(THIRD_PER_POINT * self.size), LEAST_PLACES)

    @property
    def slots_per_hash(self) -> int:
        """Half of the slots of one level."""
        return max(int(HALF_LEVEL_PER_POINT * self.size) // SLOT, LEAST_PLACES)

    @property
    def shared_buckets(self) -> int:
        return CLASSES * 3 * self.buckets_per_hash

    @property
    def buckets(self) -> int:
        return self.shared_buckets + len(LEVELS) * 2 * self.slots_per_hash * SLOT

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        """The tables of 64-bit words, as (words, places)."""
        return {
            "buckets": (self.words, self.buckets),
            "counters": (1, len(LEVELS) * 2 * COUNTERS),
            "repeats": (self.width + 3, REPEATS),
            "totals": (2, 2 * EXPONENTS),
        }

    @cached_property
    def middle(self) -> Array:
        return np.add(self.low, self.high) / 2

    @cached_property
    def side(self) -> float:
        return float(np.subtract(self.high, self.low).max()) or 1.0

    def hash_rows(self, keys: Array) -> Array:
        """Return the LIMB bits by which the sketch knows a row, given `Rows.key` plus any id's
        hash.
        """
        return mix(keys, self.seed) & np.uint64((1 << LIMB) - 1)

    def draw_classes(self, row: Array, mass: Array) -> Array:
        return np.frexp(np.maximum(mass, LEAST_MASS) / to_uniform(mix(row, 1)))[1] % CLASSES

    def compute_class_chances(self, mass: Array) -> Array:
        """Return the probability of each class for rows of this mass, with the shape (n,
        CLASSES).
        """
        fraction, least = np.frexp(np.maximum(mass, LEAST_MASS))
        above = (np.arange(CLASSES) - least[:, None]) % CLASSES
        return np.where(above == 0, 1 - fraction[:, None], np.ldexp(fraction[:, None], -above))

    def hash_cells(self, x: Array) -> Array:
        """Return hashes (levels, n). The grid goes on beyond the box, which only sets its scale."""
        points = np.ascontiguousarray(((x - self.middle) / self.side).T)
        projection = draw_projection(self.width, AXES, self.seed)
        if projection is not None:
            # Not a matrix product, whose rounding may differ between an insert and its delete.
            projected = np.zeros((AXES, len(x)))
            for column, factors in zip(points, projection, strict=True):
                projected += factors[:, None] * column
            points = projected
        points += to_uniform(mix(np.arange(len(points)), self.seed))[:, None]
        finest = np.floor(np.clip(points, -FARTHEST, FARTHEST) * 2.0 ** LEVELS[-1]).astype(np.int64)
        factors = make_multipliers(len(points), 4).view(np.int64)[:, None]
        return np.array(
            [
                mix(((finest >> LEVELS[-1] - level) * factors).sum(axis=0), self.seed + level)
                for level in LEVELS
            ]
        )

    def find_slots(self, cells: Array, classes: Array | int) -> Array:
        """Return the two slots of each cell and class, numbered over all levels, with the shape
        (levels × 2, n).
        """
        keys = mix(cells + np.asarray(classes).astype(np.uint64))
        slots = np.stack(
            [
                _scale_below(keys >> np.uint64(32), self.slots_per_hash),
                _scale_below(keys, self.slots_per_hash),
            ],
            axis=1,
        )
        return (
            slots.reshape(2 * len(LEVELS), -1)
            + np.arange(2 * len(LEVELS))[:, None] * self.slots_per_hash
        )

    def find_buckets(self, row: Array, classes: Array, cells: Array) -> Array:
        """Return every bucket that each row is added to, with the shape (3 + levels × 2, n)."""
        shared = [
            (classes * 3 + turn) * self.buckets_per_hash
            + _scale_below(mix(row, 2 + turn), self.buckets_per_hash)
            for turn in range(3)
        ]
        places = (
            mix(row, 5).view(np.int64) >> SLOT_BITS * np.arange(2 * len(LEVELS))[:, None] & SLOT - 1
        )
        return np.vstack(
            [shared, self.shared_buckets + self.find_slots(cells, classes) * SLOT + places]
        )

    def find_counters(self, cells: Array) -> Array:
        """Return the two count-min counters of each cell, with the shape (levels, 2, n)."""
        places = np.stack([cells.view(np.int64), cells.view(np.int64) >> 32], axis=1) & COUNTERS - 1
        return places + np.arange(2 * len(LEVELS)).reshape(-1, 2, 1) * COUNTERS

    def find_repeat_buckets(self, row: Array) -> Array:
        return _scale_below(mix(row, 6), REPEATS)


def _scale_below(keys: Array, limit: int) -> Array:
    """Return the low 32 bits of hashes, scaled to the range 0 to `limit` − 1."""
    return (keys.view(np.int64) & 0xFFFFFFFF) * limit >> 32


def count_words(width: int) -> int:
    """Return a bucket's words: a count, a checksum, a hash, and the features, weight and demand."""
    return 3 + (width + 2) + (width + 3) // 2
