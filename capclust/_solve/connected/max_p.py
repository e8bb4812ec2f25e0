"""This module cuts a graph into as many regions as it can that each reach a minimum size.

That is the first aim of the max-p-regions problem (Duque, Anselin and Rey). Regions grow greedily,
and end with the row that wastes least. A large neighbourhood search then dissolves a few adjacent
regions at a time and grows them again. It keeps a change that makes more regions or wastes less, so
that rows come free for one more.

As in that literature, a region is a cluster here. Elsewhere it is several, which is a patch here.
"""

import numpy as np

from capclust._problem.rows import NONE
from capclust._solve.connected.branches import Edges
from capclust._solve.connected.graph import Graph
from capclust._solve.jit import kernel
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time, report_status

# A patch has from two regions up to so many.
PATCH_REGIONS = 7
# A region takes the row that has the fewest open neighbours. A row that would fill it counts so
# many for each minimum that it would waste.
WASTE_SCORE = 12
# A change may waste this share of a minimum more, times an exponential random number.
TEMPERATURE = 0.02
# The search has at most so many steps for each row, and looks at the time after so many steps.
STEPS_PER_ROW, STEPS_PER_CALL = 300_000, 1 << 21
# These mark the rows of a patch that are not in a region yet, and those that none could take.
OPEN, SPENT = -2, -3


def find_most_regions(
    graph: Graph, parts: Array, most: int, steps: float, rng: np.random.Generator
) -> Array:
    """Return labels (n,) from 0, with NONE only on islands that are too small for a region.

    `parts` (n, m) are the rows' demands as shares of the minima. No more than `most` are sought.
    """
    parts, labels = np.ascontiguousarray(parts), np.full(len(graph), NONE, np.int64)
    count, left = 0, min(steps, STEPS_PER_ROW * len(graph))
    while not count or (count < most and left > 0 and not is_out_of_time()):
        found = _regrow_patches(graph.edges, parts, labels, STEPS_PER_CALL * bool(count), rng)
        count, left = count + found, left - STEPS_PER_CALL
        if not count:
            return labels
        report_status(f"{count:,} regions of at most {most:,}")
    in_regions = np.flatnonzero(labels > NONE)
    labels[in_regions] = np.unique(labels[in_regions], return_inverse=True)[1]
    return np.append(labels, NONE)[graph.find_nearest(in_regions)[1]]


@kernel
def _regrow_patches(
    edges: Edges, parts: Array, label: Array, steps: int, rng: np.random.Generator
) -> int:
    """Return the number of regions gained. With no `steps`, the whole graph is one patch.

    A region's label is the row from which it grew.
    """
    (start, head), (n, m) = edges, parts.shape
    patch, before = np.empty(n, np.int64), np.empty(n, np.int64)
    front, grown = np.empty(n, np.int64), np.empty(n, np.int64)
    is_dissolved, is_in_front = np.zeros(n, np.bool_), np.zeros(n, np.bool_)
    size, gained, work = np.zeros(m), 0, 0

    def count_open_neighbours(i: int) -> int:
        count = 0
        for arc in range(start[i], start[i + 1]):
            count += label[head[arc]] == OPEN
        return count

    while True:
        # The patch spreads from a random row, over whole regions and some free rows.
        rows = regions = free = 0
        if steps:
            wanted, patch[0], rows = (
                2 + int(rng.random() * (PATCH_REGIONS - 1)),
                int(rng.random() * n),
                1,
            )
            before[0], label[patch[0]] = label[patch[0]], OPEN
            if before[0] > NONE:
                is_dissolved[before[0]], regions = True, 1
            at = 0
            while at < rows:
                for arc in range(start[patch[at]], start[patch[at] + 1]):
                    own = label[head[arc]]
                    if own > NONE and not is_dissolved[own] and regions < wanted:
                        is_dissolved[own], regions = True, regions + 1
                    if (own == NONE and 2 * free < rows + 8) or (own > NONE and is_dissolved[own]):
                        patch[rows], before[rows], label[head[arc]] = head[arc], own, OPEN
                        rows, free = rows + 1, free + (own == NONE)
                at += 1
        else:
            for i in range(n):
                patch[i], before[i], label[i] = i, NONE, OPEN
            rows = n
        # This is the demand that the new regions take, less that which the old ones took.
        used = 0.0
        for at in range(rows):
            if before[at] > NONE:
                is_dissolved[before[at]] = False
                for r in range(m):
                    used -= parts[patch[at], r]

        count, first, noise = 0, 0, 3 * rng.random()
        while first < rows:
            # A region grows from a row that few open ones are next to, among the next candidates.
            seed, least = NONE, np.inf
            while first < rows and label[patch[first]] != OPEN:
                first += 1
            for at in range(first, min(first + 64, rows)):
                if label[patch[at]] == OPEN:
                    score = count_open_neighbours(patch[at]) + noise * rng.random()
                    seed, least = (patch[at], score) if score < least else (seed, least)
            if seed == NONE:
                break
            front[0], is_in_front[seed], waiting, taken, is_full = seed, True, 1, 0, False
            for r in range(m):
                size[r] = 0.0
            while waiting and not is_full:
                best, least = 0, np.inf
                for at in range(waiting):
                    waste, fills = 0.0, True
                    for r in range(m):
                        waste += size[r] + parts[front[at], r] - 1
                        fills &= size[r] + parts[front[at], r] >= 1
                    enclosure = count_open_neighbours(front[at]) + noise * rng.random()
                    score = WASTE_SCORE * waste + enclosure / 4 if fills else enclosure
                    if score < least:
                        best, least, is_full = at, score, fills
                work += waiting + 1
                i, waiting = front[best], waiting - 1
                front[best], label[i], grown[taken], is_in_front[i] = front[waiting], seed, i, False
                taken += 1
                for r in range(m):
                    size[r] += parts[i, r]
                for arc in range(start[i], start[i + 1]):
                    if label[head[arc]] == OPEN and not is_in_front[head[arc]]:
                        front[waiting], is_in_front[head[arc]] = head[arc], True
                        waiting += 1
            for at in range(waiting):
                is_in_front[front[at]] = False
            for at in range(0 if is_full else taken):
                label[grown[at]] = SPENT
            if is_full:
                count, used = count + 1, used + size.sum()

        is_kept = count > regions or (count == regions and used <= TEMPERATURE * rng.exponential())
        for at in range(rows):
            label[patch[at]] = max(label[patch[at]], NONE) if is_kept else before[at]
        gained, work = gained + is_kept * (count - regions), work + rows
        if work >= steps:
            return gained
