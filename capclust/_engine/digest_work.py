"""This module computes digests of rows, by which they are known again. It runs next to them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from capclust._engine.tally import Findings, Tally
from capclust._support.arrays import Array
from capclust._support.arrow import is_numeric, to_floats, unwrap
from capclust._support.hashing import hash_rows, mix
from capclust._support.ids import hash_ids
from capclust._tables.batches import RowReader


@dataclass(frozen=True, eq=False)
class DigestRanges:
    """Adds up the hashes of the rows in each range of positions, modulo 2**64.

    A row's hash covers its features, weight, demands and id, and also the flat `columns`. Stored
    runs depend on its exact value.
    """

    starts: Array
    columns: list[str]
    reader: RowReader

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        rows = self.reader.read(batch)
        assert rows.position is not None
        hashes = hash_rows(rows.x, rows.weight, *rows.demands.T)
        if rows.ids is not None:
            hashes = mix(hashes + hash_ids(rows.ids))
        for column in (unwrap(batch.column(name)) for name in self.columns):
            if is_numeric(column.type):
                hashes = mix(hashes + hash_rows(to_floats(column)[:, None]))
            elif not column.type.num_fields:
                hashes = mix(hashes + hash_ids(column))
        ranges = np.searchsorted(self.starts, rows.position, side="right") - 1
        return {"ranges": Tally.of(ranges, hashes[:, None])}
