"""This module defines the one kind of summary that passes produce.

Tallies merge in any order to the same result.
"""

import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from capclust._support.arrays import IN_CACHE, Array, split_rows

# Keys fall in this many shards, which merge in parallel.
SHARDS = 64
# Waiting tallies are merged into the large one once they reach this multiple of its size, or
# LEAST_WAITING bytes. Only merged keys take the quick way of `_absorb`, so entries wait less.
MERGE_RATIO, ENTRIES_MERGE_RATIO, LEAST_WAITING = 2, 0.25, 1 << 21
# From this width on, copying samples is most of the work of a merge.
WIDE_SAMPLE, WIDE_MERGE_RATIO = 32, 1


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
    def from_sums(cls, sums: Array) -> "Tally":
        """Return a tally of one key, which only adds up."""
        return cls(np.zeros(1, np.uint64), sums.reshape(1, -1), np.zeros(1), np.empty((1, 0)))

    @classmethod
    def from_minima(cls, values: Array) -> "Tally":
        """Make a tally whose `rank` merges to the least of each of these values."""
        return cls.of(np.arange(len(values)), np.empty((len(values), 0)), values)

    @classmethod
    def merge(cls, parts: Sequence["Tally"]) -> "Tally":
        if len(parts) == 1:
            return parts[0]
        keys, sums, rank = map(
            np.concatenate, zip(*(part.arrays[:3] for part in parts), strict=True)
        )
        return cls.of(keys, sums, rank, partial(_gather, [part.sample for part in parts]))

    @property
    def totals(self) -> Array:
        """The sums of a tally that `from_sums` made."""
        return self.sums[0]

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.keys, self.sums, self.rank, self.sample

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def __len__(self) -> int:
        return len(self.keys)


def _gather(samples: list[Array], index: Array) -> Array:
    """Return some rows of these arrays, as if they were joined.

    Wide ones are too costly to join.
    """
    if samples[0].shape[1] < WIDE_SAMPLE:
        return np.concatenate(samples).take(index, axis=0)
    found, first = np.empty((len(index), samples[0].shape[1])), 0
    for sample in samples:
        at = np.flatnonzero((first <= index) & (index < first + len(sample)))
        for some in split_rows(len(at), sample.shape[1], IN_CACHE):
            found[at[some]] = sample[index[at[some]] - first]
        first += len(sample)
    return found


@dataclass(frozen=True, eq=False)
class Entries:
    """The arguments of `Tally.of`, with `sums` as columns: rows that are not grouped yet.

    A pass that meets the same keys in every batch hands these over, and `merge` spares it the sort.
    """

    keys: Array
    sums: Sequence[Array]
    rank: Array
    sample: Callable[[Array], Array]

    def tally(self, rows: Array) -> Tally:
        sums = np.column_stack([column[rows] for column in self.sums])
        return Tally.of(self.keys[rows], sums, self.rank[rows], lambda at: self.sample(rows[at]))


Summary: TypeAlias = dict[str, Tally]
# What a pass makes of one batch.
Findings: TypeAlias = Mapping[str, Tally | Entries]


def merge(findings: Iterable[Findings]) -> Summary:
    """Merge a stream of findings, holding only a few times the size of the result."""
    buffers: dict[str, _MergeBuffer] = defaultdict(_MergeBuffer)
    for found in findings:
        for name, part in found.items():
            buffers[name].add(part)
    return {name: Tally.merge(buffer.parts) for name, buffer in buffers.items()}


class _MergeBuffer:
    """A large tally, and after it the smaller ones that wait to be merged into it."""

    def __init__(self) -> None:
        self.parts: list[Tally] = []
        self._slots: Array | None = None

    def add(self, part: Tally | Entries) -> None:
        if isinstance(part, Entries):
            part = part.tally(self._absorb(part))
            ratio = ENTRIES_MERGE_RATIO if part.sample.shape[1] < WIDE_SAMPLE else WIDE_MERGE_RATIO
        else:
            ratio = MERGE_RATIO
        self.parts.append(part)
        first, *waiting = (tally.nbytes for tally in self.parts)
        if sum(waiting) > max(ratio * first, LEAST_WAITING):
            self.parts, self._slots = [Tally.merge(self.parts)], None

    def _absorb(self, entries: Entries) -> Array:
        """Add entries to the large tally in place. Returns those with keys that it lacks."""
        if not self.parts or not len(known := self.parts[0]):
            return np.arange(len(entries.keys))
        mask = (4 << len(known).bit_length()) - 1
        if self._slots is None:
            # Of keys that share a slot, the least is found: small keys occur most often.
            self._slots = np.zeros(mask + 1, np.int32)
            self._slots[known.keys[::-1].view(np.int64) & mask] = np.arange(len(known))[::-1]
        at = self._slots.take(entries.keys.view(np.int64) & mask).astype(np.intp)
        found = known.keys.take(at) == entries.keys
        for total, column in zip(known.sums.T, entries.sums, strict=True):
            np.add.at(total, at, column * found)
        better = np.flatnonzero(found & (entries.rank < known.rank.take(at)))
        np.minimum.at(known.rank, at[better], entries.rank[better])
        best = better[entries.rank[better] == known.rank[at[better]]]
        known.sample[at[best]] = entries.sample(best)
        return np.flatnonzero(~found)


def shard(summary: Summary) -> Iterator[tuple[int, str, bytes]]:
    """Yield pieces (shard, name, bytes).

    A key always falls in the same shard, so shards merge apart.
    """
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
