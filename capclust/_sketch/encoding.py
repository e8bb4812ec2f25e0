"""This module encodes rows as exact integers, and adds them to the tables.

All sums wrap modulo 2^64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from capclust._engine.tally import Summary, Tally
from capclust._problem.rows import Rows
from capclust._sketch.layout import (
    EXPONENTS,
    LEAST_EXPONENT,
    LIMB,
    PLACE_STEP,
    WEIGHT_STEP,
    Layout,
    count_words,
)
from capclust._sketch.spelling import hash_spelled_ids
from capclust._support.arrays import Array, split_rows
from capclust._support.hashing import mix

Tables: TypeAlias = dict[str, Array]
TableUpdates: TypeAlias = tuple[Array, Array]  # places (p, n), and the words (w, n) to add at each

# The words of a bucket: a count, a checksum, the row's hash, and from there on its values.
COUNT, CHECK, ROW, VALUES = range(4)
# In fixed point, amounts and places are cut off here, so that one row cannot overflow a word.
MOST_AMOUNT, MOST_PLACE = 2.0**46, 1024
# A float's digits are added up in two halves, each of which has room for billions of rows.
DIGITS, HALF = 53, 26
# Rows are encoded in blocks that stay in the cache.
BLOCK_WORDS, LEAST_BLOCK_ROWS = 1 << 19, 256
_LIMB, _HIGH = np.uint64(LIMB), np.uint64(64 - LIMB)
_LOW_BITS, _HIGH_BITS = np.uint64((1 << LIMB) - 1), np.uint64((1 << 64 - LIMB) - 1)


def make_empty_tables(layout: Layout) -> Tables:
    return {name: np.zeros(shape, np.uint64) for name, shape in layout.shapes.items()}


def compute_checksum(rows: Rows, row: Array) -> Array:
    return mix(rows.key + mix(row, 7))


def encode(rows: Rows, row: Array, times: Array) -> Array:
    """Return the words (words, n) for so many `times` each of the rows, whose hashes are `row`."""
    bits = np.add(rows.pack().T, 0.0, order="C").view(np.uint64)
    words = np.empty((count_words(rows.x.shape[1]), len(rows)), np.uint64)
    words[COUNT], words[CHECK], words[ROW] = 1, compute_checksum(rows, row), row
    low, pairs = words[VALUES : VALUES + len(bits)], words[VALUES + len(bits) :]
    np.bitwise_and(bits, _LOW_BITS, out=low)
    bits >>= _LIMB
    pairs[:] = bits[::2]
    pairs[: len(bits) // 2] |= bits[1::2] << _HIGH
    words *= times.view(np.uint64)
    return words


def decode_words(words: Array, width: int) -> tuple[Rows, Array]:
    """Return the rows and hashes that `encode` would turn into `words`."""
    low, pairs = words[VALUES : VALUES + width + 2], words[VALUES + width + 2 :]
    high = np.stack([pairs & _HIGH_BITS, pairs >> _HIGH], axis=1).reshape(2 * len(pairs), -1)[
        : width + 2
    ]
    return Rows.unpack((low | high << _LIMB).view(np.float64).T), words[ROW]


def scatter(table: Array, places: Array, words: Array) -> None:
    """Add each column of `words` to the table's columns at its `places`."""
    for line, values in zip(table, words, strict=True):
        if values.any():
            for index in places:
                np.add.at(line, index, values)


def add_rows(
    tables: Tables,
    layout: Layout,
    rows: Rows,
    spelling: str,
    add: Callable[[Array, Array, Array], None] = scatter,
) -> None:
    """Add each row, times its sign, to every table."""
    for span in split_rows(len(rows), 1, max(LEAST_BLOCK_ROWS, BLOCK_WORDS // layout.words)):
        for name, (places, words) in _build_entries(layout, rows[span], spelling).items():
            add(tables[name], places, words.view(np.uint64))


def _build_entries(layout: Layout, rows: Rows, spelling: str) -> dict[str, TableUpdates]:
    sign = np.ones(len(rows), np.int64) if rows.sign is None else rows.sign
    id_hash = hash_spelled_ids(rows.ids, spelling)
    row = layout.hash_rows(rows.key if id_hash is None else rows.key + id_hash)
    cells, both = layout.hash_cells(rows.x), np.array([rows.weight, rows.demand])
    amounts = np.rint(np.minimum(both, MOST_AMOUNT) / WEIGHT_STEP).astype(np.int64)
    place = np.rint(
        np.clip((rows.x - layout.middle) / layout.side, -MOST_PLACE, MOST_PLACE) / PLACE_STEP
    )
    # Totals are exact at any scale: each binary exponent has its own sum, in two halves.
    fraction, exponent = np.frexp(both)
    digits = np.ldexp(fraction, DIGITS).astype(np.int64)
    buckets = layout.find_buckets(row, layout.draw_classes(row, rows.weight + rows.demand), cells)
    return {
        "buckets": (buckets, encode(rows, row, sign)),
        "counters": (layout.find_counters(cells).reshape(-1, len(rows)), amounts[:1] * sign),
        "repeats": (
            layout.find_repeat_buckets(row)[None],
            np.vstack(
                [sign, np.multiply(place.T.astype(np.int64), sign, order="C"), amounts * sign]
            ),
        ),
        "totals": (
            (exponent - LEAST_EXPONENT + np.array([[0], [EXPONENTS]])).reshape(1, -1),
            (np.array([digits >> HALF, digits & (1 << HALF) - 1]) * sign).reshape(2, -1),
        ),
    }


def read_totals(tables: Tables) -> tuple[int, float, float]:
    """Return the number of rows, their weight and their demand."""
    high, low = tables["totals"].view(np.int64).astype(np.float64).reshape(2, 2, EXPONENTS)
    weight, demand = np.ldexp(
        high * 2.0**HALF + low, np.arange(EXPONENTS) + LEAST_EXPONENT - DIGITS
    ).sum(axis=1)
    return int(tables["repeats"][COUNT].view(np.int64).sum()), float(weight), float(demand)


@dataclass(frozen=True)
class SketchPass:
    """The distributed protocol: each partition sketches its rows, and the sketches are added."""

    layout: Layout
    spelling: str

    def __call__(self, rows: Rows) -> Summary:
        tables, summary = make_empty_tables(self.layout), {}
        add_rows(tables, self.layout, rows, self.spelling)
        for name, table in tables.items():
            used = np.flatnonzero(table.any(axis=0))
            summary[name] = Tally(
                used.astype(np.uint64), table.T[used], np.zeros(len(used)), np.empty((len(used), 0))
            )
        return summary


def build_tables(summary: Summary, layout: Layout) -> Tables:
    tables = make_empty_tables(layout)
    for name in tables.keys() & summary.keys():
        tables[name][:, summary[name].keys] = summary[name].sums.T
    return tables
