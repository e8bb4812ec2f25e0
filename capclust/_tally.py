"""The one kind of summary that passes produce. Tallies merge in any order to the same result."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from capclust._arrays import Array

SHARDS = 64


@dataclass(frozen=True, eq=False)
class Tally:
    """For each key, ascending: the sums of its rows, and the `sample` of its row of least `rank`.

    `keys` and `rank` are (m,), `sums` is (m, c) and `sample` is (m, e).
    """

    keys: Array
    sums: Array
    rank: Array
    sample: Array

    @classmethod
    def of(
        cls,
        keys: Array,
        sums: Array,
        rank: Array | None = None,
        sample: Callable[[Array], Array] | None = None,
    ) -> "Tally":
        """Group rows by key. `sample(index)` is asked only for the rows that are kept."""
        order = np.argsort(keys)
        keys = keys[order]
        first = np.ones(len(keys), np.bool_)
        first[1:] = keys[1:] != keys[:-1]
        starts = np.flatnonzero(first)
        sums = sums.take(order, axis=0)
        if len(starts) < len(keys):
            sums = np.add.reduceat(sums, starts)
        if rank is None or not len(keys):
            kept, least = order[starts], np.zeros(len(starts))
        else:
            rank = rank[order]
            least = np.minimum.reduceat(rank, starts)
            winners = np.flatnonzero(rank == np.repeat(least, np.diff(starts, append=len(keys))))
            kept = order[winners[np.searchsorted(winners, starts)]]
        samples = np.empty((len(starts), 0)) if sample is None else sample(kept)
        return cls(keys[starts].astype(np.uint64), sums, least, samples)

    @classmethod
    def total(cls, sums: Array) -> "Tally":
        """A tally of one key, which only adds up."""
        return cls(np.zeros(1, np.uint64), sums.reshape(1, -1), np.zeros(1), np.empty((1, 0)))

    @classmethod
    def merged(cls, parts: Sequence["Tally"]) -> "Tally":
        if len(parts) == 1:
            return parts[0]
        keys, sums, rank, sample = map(
            np.concatenate, zip(*(part.arrays for part in parts), strict=True)
        )
        return cls.of(keys, sums, rank, lambda index: sample.take(index, axis=0))

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.keys, self.sums, self.rank, self.sample

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def __len__(self) -> int:
        return len(self.keys)


Summary: TypeAlias = dict[str, Tally]


def merge(summaries: Iterable[Summary]) -> Summary:
    """Merge a stream of summaries, holding only a few times the size of the result."""
    pending: dict[str, list[Tally]] = {}
    for summary in summaries:
        for name, tally in summary.items():
            parts = pending.setdefault(name, [])
            parts.append(tally)
            if sum(part.nbytes for part in parts[1:]) > max(2 * parts[0].nbytes, 1 << 22):
                parts[:] = [Tally.merged(parts)]
    return {name: Tally.merged(parts) for name, parts in pending.items()}


def shard(summary: Summary) -> Iterator[tuple[int, str, bytes]]:
    """(shard, name, bytes) pieces. A key always falls in the same shard, so shards merge apart."""
    for name, tally in summary.items():
        number = (tally.keys % np.uint64(SHARDS)).astype(np.uint8)
        order = np.argsort(number, kind="stable")
        for j, index in enumerate(np.split(order, np.cumsum(np.bincount(number))[:-1])):
            if len(index) or not len(tally):
                stream = io.BytesIO()
                for array in tally.arrays:
                    np.save(stream, array.take(index, axis=0), allow_pickle=False)
                yield j, name, stream.getvalue()


def from_piece(name: str, piece: bytes) -> Summary:
    stream = io.BytesIO(piece)
    return {name: Tally(*(np.load(stream, allow_pickle=False) for _ in range(4)))}
