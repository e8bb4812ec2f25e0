"""This module recognises files whose rows a result holds already, so that none counts twice."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from capclust._commands.reading import count_rows_by_file
from capclust._commands.stored_options import hash_file_entry
from capclust._engine.digest_work import DigestRanges
from capclust._engine.files import FileEngine
from capclust._storage.run_file import Batch, FileDigest, Run
from capclust._support.errors import InputError
from capclust._support.progress import Progress
from capclust._tables.sources import Source

# A result remembers the latest additions, up to so many files.
MOST_REMEMBERED = 50_000
AGAIN = "If these rows are meant again, give a new --batch-id."


def drop_fitted_files(source: Source, run: Run, progress: Progress) -> Source:
    """Return the source without the files that the fit itself has read."""
    fitted = set(run.fitted_files)
    return _keep_files(
        source, [hash_file_entry(file) not in fitted for file in source.files], progress
    )


def drop_added_files(
    engine: FileEngine, source: Source, run: Run, name: str | None
) -> tuple[Source, Batch]:
    """Return the files whose rows are new, and their record. The engine is over the whole source.

    A batch that has a `name` is known by that, and any other by the rows of its files.
    """
    known = [file for batch in run.batches for file in batch.files]
    files = _compute_digests(engine, source, [] if name else known)
    same = [batch for batch in run.batches if batch.name == name] if name else run.batches
    is_repeated = any(_add_up(batch.files) == _add_up(files) for batch in same)
    if name and same and not is_repeated:
        raise InputError(
            f"The batch {name!r} was added with other rows. Give these a new --batch-id."
        )
    contents = set() if name else {file[1:] for file in known}
    is_new = [not is_repeated and (file[1:] not in contents or not file.rows) for file in files]
    new = [file for file, keeps in zip(files, is_new, strict=True) if keeps and file.rows]
    return _keep_files(source, is_new, engine.progress), Batch(name, new)


def remember_batch(run: Run, batch: Batch) -> list[Batch]:
    """Return the run's batches with one more, and without the earliest if they are too many."""
    batches = [*run.batches, batch]
    later_files = np.cumsum([len(one.files) for one in batches[::-1]])[::-1] - len(batch.files)
    return [one for one, files in zip(batches, later_files, strict=True) if files < MOST_REMEMBERED]


def _compute_digests(
    engine: FileEngine, source: Source, known: Sequence[FileDigest]
) -> list[FileDigest]:
    """Return each file's digest. Refuse a file that is a `known` one with more rows at its end."""
    rows, last = np.array(count_rows_by_file(engine, source)), {file.name: file for file in known}
    earlier = [last.get(file.name, FileDigest("", 0, 0)) for file in source.files]
    heads = np.minimum([file.rows for file in earlier], rows)
    starts = np.column_stack([rows.cumsum() - rows, rows.cumsum() - rows + heads]).ravel()
    # Without an id, the other columns may be all that tells one night's rows from another's.
    columns = [] if engine.roles.id else sorted(engine.snapshot.schema.names)
    found = engine.map_batches("recognise", partial(DigestRanges, starts, columns), bool(columns))
    sums = np.zeros(len(starts), np.uint64)
    sums[found["ranges"].keys] = found["ranges"].sums[:, 0]

    digests = []
    for file, count, before, (head, tail) in zip(
        source.files, rows.tolist(), earlier, sums.reshape(-1, 2).tolist(), strict=True
    ):
        digests.append(FileDigest(file.name, count, (head + tail) % 2**64))
        if 0 < before.rows < count and head == before.checksum:
            raise InputError(
                f"{file.path} begins with {before.rows:,} rows that were added before, which would "
                f"count twice. Give only the new rows. {AGAIN}"
            )
    return digests


def _add_up(files: Sequence[FileDigest]) -> tuple[int, int]:
    return sum(file.rows for file in files), sum(file.checksum for file in files) % 2**64


def _keep_files(source: Source, is_new: Sequence[bool], progress: Progress) -> Source:
    kept = [at for at, keeps in enumerate(is_new) if keeps]
    if len(kept) == len(is_new):
        return source
    first, others = source.files[list(is_new).index(False)], len(is_new) - len(kept) - 1
    subject = first.path + f" and {others:,} more {'file' if others == 1 else 'files'}" * (
        others > 0
    )
    progress.note(f"The result holds the rows of {subject} already, so they were left out. {AGAIN}")
    declared = source.declared and source.declared._replace(
        values=[source.declared.values[at] for at in kept]
    )
    return replace(source, files=[source.files[at] for at in kept], declared=declared)
