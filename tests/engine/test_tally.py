import numpy as np
import pytest

from capclust._engine.tally import Entries, Tally, from_piece, merge, shard


def batches(rng, rows):
    """Entries with busy keys, rare keys and keys that share their low bits; and their columns."""
    keys = (rng.zipf(1.3, rows) % 50_000 + (rng.integers(0, 3, rows) << 40)).astype(np.uint64)
    sums, rank = rng.integers(0, 9, (rows, 2)).astype(float), rng.random(rows)
    sample = rng.random((rows, 20))
    parts = np.split(np.arange(rows), np.sort(rng.integers(1, rows, 30)))
    entries = [
        Entries(keys[at], list(sums[at].T), rank[at], lambda index, at=at: sample[at[index]])
        for at in parts
    ]
    return entries, (keys, sums, rank, sample)


@pytest.mark.parametrize("seed", range(5))
def test_merging_in_batches_and_through_shards_equals_grouping_all_rows(seed):
    rng = np.random.default_rng(seed)
    entries, (keys, sums, rank, sample) = batches(rng, 300_000)
    tasks = [merge({"t": part} for part in entries[first::3]) for first in rng.permutation(3)]
    found = merge(from_piece(name, piece) for task in tasks for _, name, piece in shard(task))["t"]

    distinct, group = np.unique(keys, return_inverse=True)
    order = np.lexsort((rank, group))
    best = order[np.searchsorted(group[order], np.arange(len(distinct)))]
    totals = np.column_stack([np.bincount(group, column) for column in sums.T])
    expected = Tally(distinct, totals, rank[best], sample[best])
    for field in ("keys", "sums", "rank", "sample"):
        assert np.array_equal(getattr(found, field), getattr(expected, field))
