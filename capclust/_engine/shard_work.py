"""This module brings the labelled rows of each cluster together, and writes them to its own files.

It runs next to the rows. The unlabelled rows count as one more cluster, the last.
"""

import secrets
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from capclust._engine.shuffle import Parcels, pack_batch
from capclust._storage.store import Store
from capclust._support.arrays import Array, split_by
from capclust._support.arrow import take_rows, to_integers, to_integers_or
from capclust._tables.labels import LabelFormat
from capclust._tables.roles import LABEL


class Shard(NamedTuple):
    """A file of one cluster's rows. The files of a cluster are ordered by a position, `first`."""

    cluster: int
    first: int
    path: str


@dataclass(frozen=True, eq=False)
class DivideByCluster:
    """Each cluster's rows take turns among its `bucket_counts` buckets, from its `first` on."""

    first: Array
    bucket_counts: Array
    position: str

    def __call__(self, batch: pa.RecordBatch) -> Parcels:
        clusters = _read_clusters(batch, len(self.first) - 1)
        buckets = (
            self.first[clusters] + to_integers(batch[self.position]) % self.bucket_counts[clusters]
        )
        return [(to, pack_batch(take_rows(batch, index))) for to, index in split_by(buckets)]


@dataclass(frozen=True, eq=False)
class WriteShards:
    """This writes a file for each of a bucket's clusters, one file at a time.

    Each attempt takes names of its own in the `folder`. A row group has up to so many `rows`.
    """

    format: LabelFormat
    k: int
    position: str
    rows: int
    store: Store
    folder: str

    def __call__(self, parcels: list[bytes]) -> list[Shard]:
        if not parcels:
            return []
        table = pa.concat_tables(pa.ipc.open_stream(parcel).read_all() for parcel in parcels)
        (batch,) = table.combine_chunks().to_batches()
        positions, shards = to_integers(batch[self.position]), []
        order = np.argsort(positions)
        for cluster, index in split_by(_read_clusters(batch, self.k)[order]):
            own = order[index]
            groups = (
                self.format.add_columns(take_rows(batch, own[start : start + self.rows]), [])
                for start in range(0, len(own), self.rows)
            )
            for first in groups:
                path = f"{self.folder}/{secrets.token_hex(8)}"
                self.format.write(chain([first], groups), self.store, path)
                shards.append(Shard(cluster, int(positions[own[0]]), path))
        return shards


def _read_clusters(batch: pa.RecordBatch, k: int) -> Array:
    return to_integers_or(batch[LABEL], k)
