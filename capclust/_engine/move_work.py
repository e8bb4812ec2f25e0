"""This module counts the rows that went from each cluster to each other. It runs next to them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from capclust._engine.tally import Findings, Summary, Tally
from capclust._problem.rows import NONE
from capclust._support.arrays import Array
from capclust._support.arrow import to_integers_or
from capclust._support.hashing import hash_rows, mix
from capclust._tables.batches import RowReader

# This stands in for the earlier cluster of a row that the earlier result does not have.
ABSENT = NONE - 1


class Transitions(NamedTuple):
    """For each cluster `before` and cluster `after`, the `rows` and their `demands` (p, m)."""

    before: Array
    after: Array
    rows: Array
    demands: Array


@dataclass(frozen=True)
class CountTransitions:
    """Totals the rows by their own label and that in the `joined` column."""

    joined: str
    reader: RowReader

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        rows = self.reader.read(batch)
        before = to_integers_or(batch.column(self.joined), ABSENT)
        keys = (before - ABSENT << 32) + rows.given_labels - ABSENT
        demands = np.nan_to_num(rows.demands, nan=0, posinf=0, neginf=0)
        return {"flows": Tally.of(keys, np.column_stack([np.ones(len(rows)), demands]))}

    @staticmethod
    def read_result(found: Summary) -> Transitions:
        tally = found["flows"]
        before, after = np.array(np.divmod(tally.keys.astype(np.int64), 1 << 32)) + ABSENT
        return Transitions(
            before, after, np.rint(tally.sums[:, 0]).astype(np.int64), tally.sums[:, 1:]
        )


@dataclass(frozen=True)
class HashInOrder:
    """Adds up a hash of each row's features and position, which tells equal tables from others."""

    reader: RowReader

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        rows = self.reader.read(batch)
        assert rows.position is not None
        return {
            "hash": Tally.from_sums(mix(hash_rows(rows.x) + mix(rows.position)).sum(keepdims=True))
        }
