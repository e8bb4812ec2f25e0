"""Running the work on a snapshot in this process: Arrow batches on threads, a few at a time."""

from collections.abc import Iterator
from itertools import chain

import pyarrow as pa

from capclust._engine.file_work import BatchWork, LabelBatch
from capclust._engine.files import Reading
from capclust._engine.passes import Receipt
from capclust._engine.tally import Summary, merge
from capclust._storage.store import Store
from capclust._support.progress import Progress
from capclust._support.threads import in_threads
from capclust._tables.labels import part_paths


class LocalRunner:
    name = "local"
    counts_rows = True

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def map(self, job: str, reading: Reading, work: BatchWork) -> Summary:
        return merge(in_threads(work, self._batches(reading)))

    def write(self, reading: Reading, labelling: LabelBatch, store: Store, folder: str) -> Receipt:
        receipt = Receipt()

        def labelled() -> Iterator[pa.RecordBatch]:
            nonlocal receipt
            for batch, more in in_threads(labelling, self._batches(reading)):
                receipt = receipt.plus(more)
                yield batch

        batches, paths = labelled(), part_paths(store, folder)
        for first in batches:
            labelling.format.write(chain([first], batches), store, next(paths))
        return receipt

    def _batches(self, reading: Reading) -> Iterator[pa.RecordBatch]:
        for batch in reading.batches():
            yield batch
            self._progress.done = min(self._progress.done + batch.num_rows, reading.snapshot.rows)
