"""This module reads rows back from the invertible Bloom lookup tables (the paper's Storing)."""

from dataclasses import dataclass

import numpy as np

from capclust._problem.rows import Rows
from capclust._sketch.encoding import (
    CHECK,
    COUNT,
    ROW,
    compute_checksum,
    decode_words,
    encode,
    scatter,
)
from capclust._sketch.layout import CLASSES, LIMB, SLOT, Layout
from capclust._support.arrays import Array
from capclust._support.errors import SketchError


@dataclass(frozen=True, eq=False)
class RecoveredRows:
    """Distinct rows, their hashes and `copies`. `chance` is that of being found; 0 if unknown."""

    rows: Rows
    hashes: Array
    copies: Array
    chance: Array
    complete: bool


def peel(layout: Layout, buckets: Array) -> RecoveredRows:
    """Take out every row that is alone in some bucket, which frees others, until none is."""
    table, found = buckets.copy(), []
    changed = np.flatnonzero(table[COUNT])
    while True:
        rows, hashes, copies = _read_pure_buckets(table.take(changed, axis=1), layout.width)
        found.append((rows.pack(), hashes, copies))
        if not len(rows):
            break
        places = layout.find_buckets(
            hashes,
            layout.draw_classes(hashes, rows.weight + rows.demand),
            layout.hash_cells(rows.x),
        )
        scatter(table, places, encode(rows, hashes, -copies))
        changed = np.unique(places)
        if sum(len(part[1]) for part in found) > layout.buckets:
            raise SketchError("The tables of this sketch contradict one another. Build it again.")
    values, hashes, copies = map(np.concatenate, zip(*found, strict=True))
    rows, is_unpeeled = Rows.unpack(values), np.asarray(table.any(axis=0))
    return RecoveredRows(
        rows,
        hashes,
        copies,
        _compute_chances(layout, is_unpeeled, rows, hashes),
        not is_unpeeled.any(),
    )


def _read_pure_buckets(words: Array, width: int) -> tuple[Rows, Array, Array]:
    """Return the distinct rows that some bucket holds alone, their hashes, and how many times."""
    words = words[:, words[COUNT] != 0]
    count = words[COUNT]
    # Divide by the count modulo 2^64: shift out its twos, and invert the rest by Newton's method.
    twos = (np.frexp((count & -count).astype(np.float64))[1] - 1).astype(np.uint64)
    inverse = odd = (count.view(np.int64) >> twos.view(np.int64)).view(np.uint64)
    for _ in range(5):
        inverse = inverse * (np.uint64(2) - odd * inverse)
    quotient = (words >> twos) * inverse & ~np.uint64(0) >> twos
    plausible = np.flatnonzero(~(quotient[ROW:] >> np.uint64(LIMB)).any(axis=0))
    with np.errstate(invalid="ignore"):
        rows, hashes = decode_words(quotient[:, plausible], width)
        check = compute_checksum(rows, hashes)
    lone = np.flatnonzero(check * count[plausible] == words[CHECK, plausible])
    lone = lone[np.unique(check[lone], return_index=True)[1]]
    return rows[lone], hashes[lone], count[plausible[lone]].view(np.int64)


def _compute_chances(layout: Layout, is_unpeeled: Array, rows: Rows, hashes: Array) -> Array:
    """Return, for each row, the probability of the classes in which it would surely have been
    found.

    That is so where the class's shared table is read to the end, or a slot of the row's cell is.
    """
    read = np.tile(
        ~is_unpeeled[: layout.shared_buckets].reshape(CLASSES, -1).any(axis=1), (len(rows), 1)
    )
    slot_is_read = is_unpeeled[layout.shared_buckets :].reshape(-1, SLOT).sum(axis=1) == 0
    cells, mass = layout.hash_cells(rows.x), rows.weight + rows.demand
    for unread in np.flatnonzero(~read.all(axis=0)):
        read[:, unread] = slot_is_read[layout.find_slots(cells, int(unread))].any(axis=0)
    chance = np.where(
        read.all(axis=1), 1.0, (layout.compute_class_chances(mass) * read).sum(axis=1)
    )
    return chance * read[np.arange(len(rows)), layout.draw_classes(hashes, mass)]
