"""This module lays written labels out anew, in a folder for each cluster.

That is Hive's layout, in which Spark, DuckDB and PyArrow read only the clusters that they need.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from capclust._engine.file_work import RecountLabels
from capclust._engine.files import ColumnScan, Runner
from capclust._engine.shard_work import DivideByCluster, Shard, WriteShards
from capclust._engine.shuffle import Jobs
from capclust._storage.publish import SHARD
from capclust._storage.store import Store, move_files
from capclust._support.arrays import Array
from capclust._support.errors import StorageError
from capclust._tables.labels import LabelFormat
from capclust._tables.roles import LABEL
from capclust._tables.snapshot import Snapshot, take_snapshot
from capclust._tables.sources import HIVE_NULL, find_source

# A task holds about so many bytes of rows, and a larger cluster has a file for each such part.
BUCKET_BYTES = 1 << 27
# Fewer rows are still spread over about so many buckets, for the cores to share.
LEAST_BUCKETS = 8
# So many rows tell how large a row is in memory.
PROBED_ROWS = 1024


def write_shards(runner: Runner, store: Store, labels: str, folder: str, k: int) -> None:
    """Write the rows of the Parquet folder `labels` into `folder`, and check that all are there."""
    snapshot, parts = take_snapshot(find_source(store, labels)), f"{labels}-shards"
    store.make_folder(parts)
    shards, expected = list[Shard](), np.zeros(k + 1)
    for part in snapshot.split_by_schema():
        rows = _count_rows(runner, store, part, k)
        shards += _write_part(runner, store, part, parts, rows)
        expected += rows
    _move_into_place(store, sorted(shards, key=lambda shard: shard[:2]), folder, k)
    written = take_snapshot(find_source(store, folder))
    counts = np.zeros(k + 1)
    for file in written.files:
        counts[int(file.folders[LABEL] or k)] += sum(file.groups)
    if not np.array_equal(counts, expected):
        raise StorageError(f"Some rows did not arrive in {folder}. Run again.")


def _write_part(
    runner: Runner, store: Store, snapshot: Snapshot, folder: str, rows: Array
) -> list[Shard]:
    """Write the shards of files that have one schema. `rows` is as `_count_rows` gives it."""
    kept = pa.schema(field for field in snapshot.schema if field.name != LABEL)
    probe = next(snapshot.read(store, snapshot.schema.names, PROBED_ROWS))
    row_bytes = max(probe.nbytes / len(probe), snapshot.size / snapshot.rows)
    scan = ColumnScan(
        store, snapshot, [*kept.names, LABEL, snapshot.position], int(row_bytes / 8) + 1
    )
    first, bucket_counts = _plan_buckets(rows * row_bytes)
    form = LabelFormat.of(replace(snapshot, schema=kept), {}, [])
    job = WriteShards(form, len(rows) - 1, snapshot.position, scan.batch_rows, store, folder)
    jobs = Jobs([job] * int(first[-1] + bucket_counts[-1]), need_driver=not store.is_portable)
    divide = DivideByCluster(first, bucket_counts, snapshot.position)
    return [shard for own in runner.shuffle("write shards", scan, divide, jobs) for shard in own]


def _count_rows(runner: Runner, store: Store, snapshot: Snapshot, k: int) -> Array:
    """Return the rows (k + 1,) of each cluster, and then those that have none."""
    scan = ColumnScan(store, snapshot, [LABEL], 1, is_light=True)
    counts = runner.map("count labels", scan, RecountLabels(k, None))["sizes"].totals
    return np.append(counts, snapshot.rows - counts.sum())


def _plan_buckets(sizes: Array) -> tuple[Array, Array]:
    """Return each cluster's first bucket and its number of buckets, given its bytes."""
    bucket_counts = np.ceil(sizes / BUCKET_BYTES).clip(1).astype(np.intp)
    room = min(BUCKET_BYTES, sizes.sum() / LEAST_BUCKETS)
    first, buckets, filled = np.empty(len(sizes), np.intp), 0, np.inf
    for cluster, size in enumerate(sizes.tolist()):
        if filled + size > room:
            first[cluster], buckets, filled = buckets, buckets + bucket_counts[cluster], size
        else:
            first[cluster], filled = buckets - 1, filled + size
    return first, bucket_counts


def _move_into_place(store: Store, shards: list[Shard], folder: str, k: int) -> None:
    files, moves = Counter[int](), {}
    for cluster, _, path in shards:
        value = HIVE_NULL if cluster == k else cluster
        moves[path] = f"{folder}/{SHARD}{value}/part-{files[cluster]:05d}.parquet"
        files[cluster] += 1
    move_files(store, moves, folder)
