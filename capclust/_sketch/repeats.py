"""This module checks, before a commit, whether changes insert rows that the sketch holds already.

The ledger knows whole files. Rows that come back inside other files get past it, but the sketch
can read back a sample of its rows, and in that they show as copies.
"""

import numpy as np

from capclust._sketch.state import State
from capclust._support.arrays import Array

# Rows without ids also repeat by chance. It takes this many times as many repeats as the rows so
# far would lead one to expect, and this many more.
CHANCE_FACTOR, CHANCE_EXTRA = 4, 3


def find_returning_row(before: State, after: State, inserts: int) -> Array | None:
    """Return the features of a row that the `inserts` brought again, if that is unlikely to be
    meant.
    """
    now = after.recover_rows()
    if not (now.copies > 1).any():
        return None
    held = before.recover_rows()
    _, in_now, in_held = np.intersect1d(now.hashes, held.hashes, return_indices=True)
    copies = held.copies[in_held]
    again = in_now[(copies > 0) & (now.copies[in_now] > copies)]
    allowed = 0.0
    if before.roles.id is None:
        # Among n rows, repeats grow as n squared. One is assumed where none was seen.
        repeats = np.maximum(held.copies - 1, 0).sum() + 1
        allowed = CHANCE_EXTRA + CHANCE_FACTOR * repeats * 2 * inserts / max(
            before.rows, inserts, 1
        )
    return now.rows.x[again[0]] if len(again) > allowed else None
