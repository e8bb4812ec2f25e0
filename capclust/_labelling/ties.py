"""Dividing a group among clusters by quota: finding the tickets at which each quota is full."""

import numpy as np

from capclust._engine.base import Engine
from capclust._labelling.bands import Bands
from capclust._labelling.rule import Moves, TiePass
from capclust._solve.packing.shares import Shares
from capclust._support.arrays import Array
from capclust._support.errors import InputError

MOST_BINS = 1 << 20
FINEST = 2.0**-53


def moves_for(engine: Engine, bands: Bands, keys: Array, home: Array, shares: Shares) -> Moves:
    """The table that gives each cluster its `shares` of the groups with these `keys`."""
    moved = np.isin(shares.group, shares.group[shares.cluster != home[shares.group]])
    order = np.flatnonzero(moved)[np.argsort(keys[shares.group[moved]], kind="stable")]
    groups, first, group = np.unique(
        keys[shares.group[order]], return_index=True, return_inverse=True
    )
    count = shares.count[order]
    before = np.cumsum(count) - count
    rank = before - before[first][group]
    tickets, cut = np.zeros(len(order)), np.flatnonzero(rank > 0)
    if len(cut):
        divided, of = np.unique(group[cut], return_inverse=True)
        sizes = np.bincount(group, count)[group[cut]]
        tickets[cut] = _tickets_at(engine, bands, groups[divided], of, rank[cut], sizes)
    return Moves(groups, group + 1j * tickets, shares.cluster[order])


def _tickets_at(
    engine: Engine, bands: Bands, groups: Array, group: Array, rank: Array, size: Array
) -> Array:
    """For each cut, the ticket below which exactly `rank` of its group's `size` rows lie.

    Tickets are uniform hashes, so each lies in a narrow window. One pass nearly always settles it.
    """
    spread = 3 / np.sqrt(size)
    low, high = np.maximum(rank / size - spread, 0), np.minimum(rank / size + spread, 1)
    inside = np.minimum(size, (high - low) * size)
    tickets, todo = np.zeros(len(rank)), np.arange(len(rank))
    while len(todo):
        opens, closes = np.sort(group[todo] + 1j * low), np.sort(group[todo] + 1j * high)
        edges = np.unique(np.concatenate([opens, closes, np.arange(len(groups)) + 0j]))
        is_open = np.searchsorted(opens, edges, "right") > np.searchsorted(closes, edges, "right")
        finest = inside.sum() <= MOST_BINS
        steps = np.where(is_open, FINEST if finest else (high - low).sum() / MOST_BINS, 2.0)
        bins = engine.scan("ties", TiePass(bands, groups, edges, steps), tickets=True)["bins"]

        order = np.lexsort((bins.rank, bins.sample[:, 0]))
        owner, least, counts = bins.sample[order, 0], bins.rank[order], bins.sums[order, 0]
        before = np.cumsum(counts) - counts
        wanted = before[np.searchsorted(owner, group[todo])] + rank[todo]
        at = np.searchsorted(before, wanted, "right") - 1
        tickets[todo], unsettled = least[at], before[at] != wanted
        if finest and (unsettled & (low <= least[at]) & (least[at] < high)).any():
            raise InputError(
                f"Identical rows must be divided among clusters, but some also share their id in "
                f"{engine.roles.id!r}. Give a column with a different value in every row, or no id."
            )
        todo, at = todo[unsettled], at[unsettled]
        last = np.append(owner[1:] != owner[:-1], True)
        low, high, inside = least[at], np.where(last, 1.0, np.roll(least, -1))[at], counts[at]
    return tickets
