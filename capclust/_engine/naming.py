"""This module carries the ids of a few rows back to the driver, so that a message can name those
rows.
"""

import numpy as np

from capclust._problem.rows import Rows
from capclust._support.arrays import Array
from capclust._support.ids import spell_ids

# So many bytes of an id are kept.
ID_BYTES = 40


def encode_ids(rows: Rows) -> Array:
    """Return the text of each row's id as (n, ID_BYTES) numbers, which a tally can hold."""
    codes = np.zeros((len(rows), ID_BYTES))
    if rows.ids is not None:
        for line, text in zip(codes, spell_ids(rows.ids).cast("large_binary"), strict=True):
            content = (text.as_py() or b"")[:ID_BYTES]
            line[: len(content)] = list(content)
    return codes


def decode_id(codes: Array) -> str:
    """Return the text of one row of `encode_ids`, which is empty if there was no id."""
    return bytes(codes.astype(np.uint8)).rstrip(b"\0").decode(errors="replace")
