"""Rows as exact integers, and adding them to the tables. All sums wrap modulo 2^64."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from capclust._arrays import Array, spans
from capclust._hashing import hash_rows, mix
from capclust._rows import Rows
from capclust._sketch.layout import EXPONENTS, LIMB, PLACE_STEP, WEIGHT_STEP, Layout
from capclust._tally import Summary, Tally

Tables: TypeAlias = dict[str, Array]

COUNT, CHECK, ROW, VALUES = range(4)
_LIMB, _HIGH = np.uint64(LIMB), np.uint64(64 - LIMB)
_LOW_BITS, _HIGH_BITS = np.uint64((1 << LIMB) - 1), np.uint64((1 << 64 - LIMB) - 1)


def empty_tables(layout: Layout) -> Tables:
    return {name: np.zeros(shape, np.uint64) for name, shape in layout.shapes.items()}


def checksum(rows: Rows, row: Array) -> Array:
    return mix(rows.key + mix(row, 7))


def encode(rows: Rows, row: Array) -> Array:
    """(words, n) for rows whose hashes are `row`."""
    bits = np.add(rows.pack().T, 0.0, order="C").view(np.uint64)
    high = np.zeros((len(bits) + len(bits) % 2, len(rows)), np.uint64)
    high[: len(bits)] = bits >> _LIMB
    return np.vstack(
        [
            np.ones(len(rows), np.uint64),
            checksum(rows, row),
            row,
            bits & _LOW_BITS,
            high[::2] | high[1::2] << _HIGH,
        ]
    )


def decode_words(words: Array, width: int) -> tuple[Rows, Array]:
    """The rows and hashes that `encode` would turn into `words`."""
    low, pairs = words[VALUES : VALUES + width + 2], words[VALUES + width + 2 :]
    high = np.stack([pairs & _HIGH_BITS, pairs >> _HIGH], axis=1).reshape(2 * len(pairs), -1)[
        : width + 2
    ]
    return Rows.unpack((low | high << _LIMB).view(np.float64).T), words[ROW]


def add_rows(tables: Tables, layout: Layout, rows: Rows) -> None:
    """Add each row, times its sign, to every table."""
    for span in spans(len(rows), 1, max(256, (1 << 19) // layout.words)):
        part = rows[span]
        sign = np.ones(len(part), np.int64) if part.sign is None else part.sign
        key = hash_rows(part.x, part.weight, part.demand)
        row = mix(key if part.ticket is None else key + part.ticket, layout.seed) & _LOW_BITS
        cells = layout.cells(part.x)
        places = layout.buckets_of(row, layout.classes(row, part.weight + part.demand), cells)
        scatter(tables["buckets"], places, encode(part, row), sign)

        amounts = np.rint(np.minimum([part.weight, part.demand], 2.0**46) / WEIGHT_STEP).astype(
            np.int64
        )
        scatter(
            tables["counters"], layout.counters_of(cells).reshape(-1, len(part)), amounts[:1], sign
        )
        place = np.rint(
            np.clip((part.x - layout.middle).T / layout.side, -1024, 1024) / PLACE_STEP
        ).astype(np.int64)
        scatter(
            tables["repeats"],
            layout.repeats_of(row)[None],
            np.vstack([np.ones_like(sign), place, amounts]),
            sign,
        )
        # Totals are exact at any scale: each binary exponent has its own sum, in two halves.
        for first, values in ((0, part.weight), (2, part.demand)):
            fraction, exponent = np.frexp(values)
            digits = np.ldexp(fraction, 53).astype(np.int64)
            halves = np.array([digits >> 26, digits & (1 << 26) - 1])
            scatter(tables["totals"][first : first + 2], exponent[None] + 1074, halves, sign)


def scatter(table: Array, places: Array, words: Array, times: Array) -> None:
    """Add `times` × `words` (w, n) to the columns `places` (p, n) of the table."""
    words = np.ascontiguousarray(words).view(np.uint64) * times.view(np.uint64)
    for line, values in zip(table, words, strict=True):
        if values.any():
            for index in places:
                np.add.at(line, index, values)


def exact_totals(tables: Tables) -> tuple[int, float, float]:
    """The number of rows, their weight and their demand."""
    halves = tables["totals"].view(np.int64).astype(np.float64)
    weight, demand = np.ldexp(
        halves[::2] * 2.0**26 + halves[1::2], np.arange(EXPONENTS) - 1074 - 53
    ).sum(axis=1)
    return int(tables["repeats"][COUNT].view(np.int64).sum()), float(weight), float(demand)


@dataclass(frozen=True)
class SketchPass:
    """The distributed protocol: each partition sketches its rows, and the sketches are added."""

    layout: Layout

    def __call__(self, rows: Rows) -> Summary:
        tables = empty_tables(self.layout)
        add_rows(tables, self.layout, rows)
        signs = np.ones(len(rows)) if rows.sign is None else rows.sign
        summary = {"signs": Tally.total(np.array([(signs == sign).sum() for sign in (1, -1, 0)]))}
        for name, table in tables.items():
            used = np.flatnonzero(table.any(axis=0))
            summary[name] = Tally(
                used.astype(np.uint64), table.T[used], np.zeros(len(used)), np.empty((len(used), 0))
            )
        return summary


def tables_from(summary: Summary, layout: Layout) -> Tables:
    tables = empty_tables(layout)
    for name in tables.keys() & summary.keys():
        tables[name][:, summary[name].keys] = summary[name].sums.T
    return tables
