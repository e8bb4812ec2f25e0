"""This module finds the optimum for rows of equal weight on a line.

Every cluster is then a run of the sorted rows. The cost of a run has the Monge property, also
within size limits. So the best cuts with a Lagrangian penalty for each cluster take O(n log n), the
least cost is convex in k, and a search finds the penalty that gives k clusters (Aggarwal, Schieber
and Tokuyama).
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import kernel
from capclust._support.arrays import Array
from capclust._support.watch import check_interrupt

# How a run is costed: from running sums at powers 2 and 1, and at any other from a table.
MEAN, MEDIAN, MEDOID, TABLE = range(4)
# The search for the penalty reaches this many iterations only if rounding makes it cycle.
MOST_ITERATIONS = 100
# A table is made if its runs hold at most this many rows in all, which takes about half a second.
MOST_TABULATED = 1 << 21
# This many bisections find a run's centre. The error of its cost is of the second order in theirs.
BISECTIONS = 30


class _Line(NamedTuple):
    """`sums` are compensated prefix sums of x and of x²: each is a sum and its rounding error.

    `table[a, m]` is the cost of the `min_size` + m rows from row a on.
    """

    x: Array
    sums: Array
    table: Array
    kind: int
    min_size: int
    max_size: int


class _Segmentation(NamedTuple):
    """Cluster j is the rows from `boundaries[j]` up to `boundaries[j + 1]`."""

    boundaries: Array
    cost: float

    @property
    def k(self) -> int:
        return len(self.boundaries) - 1


def find_centers_on_line(
    x: Array, k: int, min_size: int, max_size: int, power: float, medoids: bool
) -> Array | None:
    """Return the centres (k,) for sorted `x`, with from `min_size` ≥ 1 to `max_size` rows to a
    cluster.

    None if the power needs a table, and that would be too large.
    """
    n, shifted = len(x), x - x[len(x) // 2]
    min_size, max_size = (
        max(min_size, n - (k - 1) * max_size),
        min(max_size, n - (k - 1) * min_size),
    )
    kind = MEDIAN if power == 1 else TABLE if power != 2 else MEDOID if medoids else MEAN
    table = (
        _tabulate_runs(x, min_size, max_size, power, medoids) if kind == TABLE else np.zeros((0, 0))
    )
    if table is None:
        return None
    line = _Line(shifted, _compute_running_sums(shifted), table, kind, min_size, max_size)
    # This outweighs any cost, so it and its negative give the fewest and the most clusters.
    extreme_penalty = 4 * float((np.abs(shifted) ** power).sum()) * 2**power + 1e-300
    fewer, more = (
        _Segmentation(*_find_best_cuts(line, penalty))
        for penalty in (extreme_penalty, -extreme_penalty)
    )
    for _ in range(MOST_ITERATIONS):
        check_interrupt()
        if k in (fewer.k, more.k):
            break
        tying_penalty = (fewer.cost - more.cost) / (more.k - fewer.k)
        cuts = _Segmentation(*_find_best_cuts(line, tying_penalty))
        if not fewer.k < cuts.k < more.k:
            break
        fewer, more = (cuts, more) if cuts.k <= k else (fewer, cuts)
    boundaries = (
        fewer.boundaries
        if fewer.k == k
        else more.boundaries
        if more.k == k
        else _splice(fewer, more, k)
    )
    if kind == TABLE:
        runs = np.split(x, boundaries[1:-1])
        return np.concatenate([_find_best_centers(run[None], power, medoids)[0] for run in runs])
    if kind == MEDIAN:
        return x[(boundaries[:-1] + boundaries[1:] - 1) // 2]
    means = np.add.reduceat(x, boundaries[:-1]) / np.diff(boundaries)
    if kind == MEAN:
        return means
    above = np.searchsorted(x, means).clip(boundaries[:-1], boundaries[1:] - 1)
    below = np.maximum(above - 1, boundaries[:-1])
    return np.where(x[above] - means < means - x[below], x[above], x[below])


def _tabulate_runs(
    x: Array, min_size: int, max_size: int, power: float, medoids: bool
) -> Array | None:
    rows = np.arange(len(x))
    # A run can start only after a prefix that splits into clusters within the limits.
    starts = np.flatnonzero(-(-rows // max_size) <= rows // min_size)
    lengths = np.arange(min_size, max_size + 1)
    if len(starts) * lengths.sum() > MOST_TABULATED:
        return None
    table = np.zeros((len(x), len(lengths)))
    for length in lengths:
        check_interrupt()
        fitting = starts[starts + length <= len(x)]
        runs = x[fitting[:, None] + np.arange(length)]
        table[fitting, length - min_size] = _find_best_centers(runs, power, medoids)[1]
    return table


def _find_best_centers(runs: Array, power: float, medoids: bool) -> tuple[Array, Array]:
    """Return, for each sorted row of `runs`, its centre and its cost, which is convex in the
    centre.
    """
    low, high = runs[:, :1], runs[:, -1:]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        offsets = runs - middle
        pulled_up = np.copysign(np.abs(offsets) ** (power - 1), offsets).sum(1, keepdims=True) > 0
        low, high = np.where(pulled_up, middle, low), np.where(pulled_up, high, middle)
    trials = np.hstack([low, high])
    if medoids:  # the rows on either side
        below = np.maximum((runs <= low).sum(axis=1, keepdims=True) - 1, 0)
        trials = np.take_along_axis(runs, np.minimum(below + np.arange(2), runs.shape[1] - 1), 1)
    costs = (np.abs(runs[:, None] - trials[:, :, None]) ** power).sum(axis=2)
    return trials[np.arange(len(runs)), costs.argmin(axis=1)], costs.min(axis=1)


def _splice(fewer: _Segmentation, more: _Segmentation, k: int) -> Array:
    """Return the boundaries of k clusters, from two segmentations that tie at one penalty.

    They cross where one's run lies in the other's.
    """
    ahead = k - fewer.k
    inner = more.boundaries[ahead : ahead + fewer.k + 1]
    j = int(np.argmax(inner[1:] <= fewer.boundaries[1:]))
    return np.append(more.boundaries[: j + ahead + 1], fewer.boundaries[j + 1 :])


@kernel
def _compute_running_sums(x: Array) -> Array:
    sums = np.zeros((len(x) + 1, 4))
    for i in range(len(x)):
        for column, value in ((0, x[i]), (2, x[i] * x[i])):
            before = sums[i, column]
            after = before + value
            # This is Knuth's TwoSum.
            lost = (before - (after - (after - before))) + (value - (after - before))
            sums[i + 1, column], sums[i + 1, column + 1] = after, sums[i, column + 1] + lost
    return sums


@kernel
def _find_best_cuts(line: _Line, penalty: float) -> tuple[Array, float]:
    """Return the cuts that are cheapest with the penalty, and their cost without it."""
    x, sums, table, kind, min_size, max_size = line
    n = len(x)
    # For the first i rows: the cost and the count of their clusters, and where the last begins.
    cost, count, start = np.zeros(n + 1), np.zeros(n + 1, np.int64), np.full(n + 1, -1)

    def sum_between(a: int, b: int, column: int) -> float:
        return (sums[b, column] - sums[a, column]) + (sums[b, column + 1] - sums[a, column + 1])

    def compute_run_cost(a: int, b: int) -> float:
        if kind == TABLE:
            return table[a, b - a - min_size]
        if kind == MEDIAN:
            half = (b - a) // 2
            return sum_between(b - half, b, 0) - sum_between(a, a + half, 0)
        mean = sum_between(a, b, 0) / (b - a)
        around_mean = sum_between(a, b, 2) - (b - a) * mean * mean
        if kind == MEAN:
            return around_mean
        above = min(a + int(np.searchsorted(x[a:b], mean)), b - 1)
        off = min(abs(x[above] - mean), abs(x[max(above - 1, a)] - mean))
        return around_mean + (b - a) * off * off

    def dominates(later: int, earlier: int, end: int) -> bool:
        """Return whether the later start is the better for this end, and so for all further
        ends.
        """
        if end - earlier > max_size:
            return True
        saved = (
            cost[earlier]
            + compute_run_cost(earlier, end)
            - cost[later]
            - compute_run_cost(later, end)
        )
        return saved > penalty * (count[later] - count[earlier])

    # A queue of starts, each of which is the best from some end on.
    starts, from_end = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    head = tail = 0
    for end in range(min_size, n + 1):
        new = end - min_size
        if new == 0 or start[new] >= 0:
            first = end
            while tail > head:
                low = max(from_end[tail - 1], end)
                high = min(starts[tail - 1] + max_size + 1, n + 1)
                first, left = max(high, low), low
                while left < first:  # try the earliest end, which most often decides; then bisect
                    middle = left if left == low else (left + first) // 2
                    if dominates(new, starts[tail - 1], middle):
                        first = middle
                    else:
                        left = middle + 1
                if first > low:
                    break
                tail -= 1
            starts[tail], from_end[tail] = new, first if tail > head else end
            tail += 1
        while tail - head > 1 and from_end[head + 1] <= end:
            head += 1
        if tail > head and end - starts[head] <= max_size:
            best = start[end] = starts[head]
            cost[end], count[end] = cost[best] + compute_run_cost(best, end), count[best] + 1

    boundaries = np.full(count[n] + 1, n)
    for j in range(count[n] - 1, -1, -1):
        boundaries[j] = start[boundaries[j + 1]]
    return boundaries, cost[n]
