"""Running the work on a snapshot in this process: Arrow batches on threads, a few at a time."""

import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa

from capclust._engine.file_work import BatchWork, Labelling
from capclust._engine.files import Reading
from capclust._engine.passes import Receipt
from capclust._engine.tally import Summary, merge
from capclust._storage.store import LocalStore, Store
from capclust._support.progress import Progress
from capclust._support.threads import in_threads
from capclust._tables.labels import FILE_BYTES, part_paths


class LocalRunner:
    name = "local"
    counts_rows = True

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def map(self, job: str, reading: Reading, work: BatchWork) -> Summary:
        return merge(in_threads(work, self._batches(reading)))

    def write(self, reading: Reading, labelling: Labelling, store: Store, folder: str) -> Receipt:
        receipt = Receipt()

        def labelled() -> Iterator[pa.RecordBatch]:
            nonlocal receipt
            for batch, more in in_threads(labelling, self._batches(reading)):
                receipt = receipt.plus(more)
                yield batch

        batches, paths = labelled(), part_paths(store, folder)
        with tempfile.TemporaryDirectory(prefix="capclust-") as scratch:
            for first in batches:
                target = next(paths)
                local = Path(target) if isinstance(store, LocalStore) else Path(scratch, "part")
                _fill(local, chain([first], batches), labelling)
                if not isinstance(store, LocalStore):
                    store.upload(local, target)
        return receipt

    def _batches(self, reading: Reading) -> Iterator[pa.RecordBatch]:
        for batch in reading.batches():
            yield batch
            self._progress.done = min(self._progress.done + batch.num_rows, reading.snapshot.rows)


def _fill(path: Path, batches: Iterator[pa.RecordBatch], labelling: Labelling) -> None:
    """Write batches to one file until it is large enough, or none are left."""
    with path.open("wb") as file:

        def until_full() -> Iterator[pa.RecordBatch]:
            for batch in batches:
                yield batch
                if file.tell() >= FILE_BYTES:
                    return

        file.writelines(labelling.format.encoded(until_full()))
