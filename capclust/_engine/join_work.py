"""This module makes the keys that join rows to earlier labels. It runs next to the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import pyarrow as pa

from capclust._problem.rows import NONE
from capclust._support.arrow import is_text, to_arrow, to_integers_or
from capclust._support.formulas import undo_defusing
from capclust._support.hashing import hash_rows
from capclust._support.ids import format_ids
from capclust._tables.batches import ColumnPath, RowReader, get_column

KeyMaker: TypeAlias = Callable[[pa.RecordBatch], pa.Array]

KEYED = pa.schema([("key", pa.binary()), ("value", pa.int64())])


@dataclass(frozen=True)
class IdKeys:
    """The keys are the texts of a column. `escapes_formulas` spells them as our CSV files do."""

    path: ColumnPath
    escapes_formulas: bool = False

    def __call__(self, batch: pa.RecordBatch) -> pa.Array:
        texts = format_ids(get_column(batch, self.path))
        return undo_defusing(texts) if self.escapes_formulas and is_text(texts.type) else texts


@dataclass(frozen=True)
class FeatureKeys:
    """The keys are hashes of the features."""

    reader: RowReader

    def __call__(self, batch: pa.RecordBatch) -> pa.Array:
        return format_ids(to_arrow(hash_rows(self.reader.read(batch).x)))


@dataclass(frozen=True)
class KeyedValues:
    """This pairs each row's key with its whole number in the column `value`, or NONE for null.

    A row that has no key is left out.
    """

    make_keys: KeyMaker
    value: str

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        keys = self.make_keys(batch).cast(pa.large_binary()).cast(pa.binary())
        values = to_integers_or(batch.column(self.value), NONE)
        return pa.record_batch([keys, to_arrow(values)], schema=KEYED).filter(keys.is_valid())
