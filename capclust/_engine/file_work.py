"""This module says what is done to each batch of a snapshot.

This runs next to the rows, on either engine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from capclust._engine.passes import CheckedPass, LabelTotals, label_rows
from capclust._engine.tally import Findings, Summary, Tally
from capclust._problem.cluster_columns import count_names
from capclust._problem.evaluation import Evaluator
from capclust._problem.labeller import Labeller
from capclust._problem.rows import LARGEST
from capclust._support.arrow import to_floats
from capclust._support.hashing import hash_bytes, mix
from capclust._tables.batches import ColumnPath, RowReader, get_column
from capclust._tables.labels import LabelFormat
from capclust._tables.roles import LABEL

BatchWork: TypeAlias = Callable[[pa.RecordBatch], Findings]


@dataclass(frozen=True)
class RunPass:
    """Runs a pass."""

    reader: RowReader
    work: CheckedPass

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        return self.work(self.reader.read(batch))


@dataclass(frozen=True)
class SumColumns:
    """Adds up the usable values of some columns."""

    paths: list[ColumnPath]

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        columns = (to_floats(get_column(batch, path)) for path in self.paths)
        sums = [values[(values >= 0) & (values < LARGEST)].sum() for values in columns]
        return {"sums": Tally.from_sums(np.array(sums))}


@dataclass(frozen=True)
class CountNames:
    """Counts the rows of each value in a column.

    A tally's samples all have one width, so a value's text travels in pieces of `PIECE_BYTES`. A
    piece's sample has the value's hash, the piece's offset, and then its bytes, padded with −1.
    """

    PIECE_BYTES = 32

    path: ColumnPath

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        counts, size = count_names(get_column(batch, self.path)), self.PIECE_BYTES
        texts = [name.encode() for name in counts]
        hashes = hash_bytes(pa.array(texts, pa.large_binary())) >> np.uint64(12)
        pieces = [
            [rows, value, start, *piece, *[-1] * (size - len(piece))]
            for text, rows, value in zip(texts, counts.values(), hashes.tolist(), strict=True)
            for start in range(0, len(text), size)
            for piece in [text[start : start + size]]
        ]
        if not pieces:
            return {}
        table = np.array(pieces, float)
        keys = mix(table[:, 1].astype(np.uint64)) + table[:, 2].astype(np.uint64)
        return {"names": Tally.of(keys, table[:, :1], sample=lambda at: table[at, 1:])}

    @staticmethod
    def read_result(found: Summary) -> dict[str, int]:
        if "names" not in found:
            return {}
        tally, texts, counts = found["names"], dict[float, bytes](), dict[float, int]()
        for at in np.argsort(tally.sample[:, 1], kind="stable"):
            value, piece = tally.sample[at, 0], tally.sample[at, 2:]
            texts[value] = texts.get(value, b"") + piece[piece >= 0].astype(np.uint8).tobytes()
            counts[value] = int(tally.sums[at, 0])
        return {text.decode(): counts[value] for value, text in texts.items()}


@dataclass(frozen=True)
class LabelBatch:
    """Gives a batch its labels."""

    reader: RowReader
    labeller: Labeller
    evaluator: Evaluator | None
    metric: str
    format: LabelFormat

    def __call__(self, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, LabelTotals]:
        rows = self.reader.read(batch)
        labels, label_totals = label_rows(self.labeller, self.evaluator, rows, self.metric)
        return self.format.add_labels(batch, labels), label_totals


@dataclass(frozen=True)
class RecountLabels:
    """Counts the labels that were written, and adds up each cluster's `demand`."""

    k: int
    demand: ColumnPath | None

    def __call__(self, batch: pa.RecordBatch) -> Findings:
        labels = to_floats(batch.column(LABEL))
        good = ~np.isnan(labels)
        amounts = None if self.demand is None else to_floats(get_column(batch, self.demand))[good]
        sizes = np.bincount(labels[good].astype(np.intp), amounts, self.k)
        return {
            "rows": Tally.from_sums(np.array([len(labels), good.sum()])),
            "sizes": Tally.from_sums(sizes.astype(np.float64)),
        }
