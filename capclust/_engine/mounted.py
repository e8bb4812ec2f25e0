"""Parquet on a file system that executors have mounted, read by their Python and not through Java.

Handing rows from Java to Python costs about as much as a pass's own work.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from capclust._engine.tasks import MapTask, as_pieces
from capclust._errors import InputError
from capclust._tables.batches import batch_rows
from capclust._tables.parquet import open_parquet
from capclust._tally import Tally

# The name of the tally by which a task says that Java must read these files after all.
UNREAD = "unread"


@dataclass(frozen=True, eq=False)
class FileTask:
    """Runs `task` on some of `parts` equal parts of the files, which have these `sizes` in bytes.

    Its input is the numbers of those parts. `columns` maps the names that it needs to the files'.
    """

    task: MapTask
    paths: list[str]
    sizes: list[int]
    columns: dict[str, str]
    parts: int

    def __call__(self, numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        parts = [part for batch in numbers for part in batch.column(0).to_pylist()]
        try:
            return self.task(batch for part in parts for batch in self._batches(part))
        except (InputError, pa.ArrowException, OSError, KeyError):
            # Such as an encrypted file, a rare codec, or a column that one file lacks.
            return as_pieces({UNREAD: Tally.total(np.ones(1))})

    def _batches(self, part: int) -> Iterator[pa.RecordBatch]:
        """The row groups that begin in this part, taking those of a file to be equally long."""
        sizes, names = np.array(self.sizes), list(dict.fromkeys(self.columns.values()))
        starts, length = np.cumsum(sizes) - sizes, -(-sum(self.sizes) // self.parts)
        rows = batch_rows(len(names)) // 2
        touched = (starts // length <= part) & (part <= (starts + sizes) // length)
        for j in np.flatnonzero(touched):
            with open_parquet(self.paths[j]) as file:
                for group in range(file.num_row_groups):
                    if (starts[j] + sizes[j] * group // file.num_row_groups) // length != part:
                        continue
                    for batch in file.iter_batches(rows, [group], names, use_threads=False):
                        found = [batch.column(name) for name in self.columns.values()]
                        yield pa.record_batch(found, list(self.columns))
