"""This module draws the moves of rows to other clusters that one box step may choose among."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capclust._problem.blocks import Block
from capclust._problem.border import BorderSampler
from capclust._solve.general.assignment import AssignmentProblem, DualSolution
from capclust._solve.transport.arcs import mark_lowest_of_each
from capclust._support.arrays import Array
from capclust._support.hashing import mix, to_uniform
from capclust._support.threads import map_in_threads

# A move ties with a row's cheapest few if it costs at most so many times as much.
TIED = 1.5
# A cluster's prices are expected to fall by at most so many times the mean margin of its rows.
MOST_FALL = 2


class CandidateMoves(NamedTuple):
    """An `item` may leave its cheapest cluster for the `target`, at this reduced `cost` for a row.

    All moves of one item together take at most `most` rows.
    """

    item: Array
    target: Array
    cost: Array
    most: Array

    def take(self, index: Array) -> "CandidateMoves":
        return CandidateMoves(*(column[index] for column in self))


class SampledMoves(NamedTuple):
    """`is_complete` says that no move is missing which prices in the box could make worthwhile."""

    moves: CandidateMoves
    is_complete: bool


class _BlockMoves(NamedTuple):
    """`is_cheap` marks each row's cheapest moves. `is_cut` says that some were left out."""

    item: Array
    target: Array
    cost: Array
    is_cheap: Array
    is_cut: Array


@dataclass(frozen=True, eq=False)
class MoveSampler:
    """This draws about `size` items with `width` moves each, for prices within `radius` of `now`.

    Each item is drawn with at least its `least_chance`. Another `salt` draws other items.
    """

    assignment: AssignmentProblem
    now: DualSolution
    size: int
    width: int
    radius: float
    least_chance: Array
    salt: int

    def draw(self, tried: list[Array]) -> SampledMoves:
        """Return the moves. They include those to each of the labels (n,) that were `tried`."""
        assignment, index = self.assignment, self._drawn
        if not len(index):
            return SampledMoves(
                CandidateMoves(index, index, np.zeros(0), np.zeros(0)), not self._in_box.any()
            )
        blocks = assignment.split_into_blocks(
            index, self.now.prices, self.width + 2, self._estimate_price_decreases()
        )
        parts = zip(*map_in_threads(self._list_block, blocks), strict=True)
        item, target, cost, is_cheap, is_cut = map(np.concatenate, parts)
        is_kept = is_cheap | mark_lowest_of_each(
            target, cost * self._entry_weights[item], self._entering
        )
        found = [(item[is_kept], target[is_kept], cost[is_kept]), *map(self._list_moves_to, tried)]
        item, target, cost = map(np.concatenate, zip(*found, strict=True))
        distinct = np.unique(item * len(self.now.prices) + target, return_index=True)[1]
        moves = CandidateMoves(
            item, target, cost, assignment.items.count[item] / self._chance[item]
        )
        return SampledMoves(
            moves.take(distinct), bool((self._chance[self._in_box] == 1).all() and not is_cut.any())
        )

    def _list_block(self, block: Block) -> _BlockMoves:
        ranking, width, clusters = self.now.ranking, self.width, block.clusters
        item, rows = self._drawn[block.rows], np.arange(len(block.rows))
        cost = self.assignment.compute_priced_costs(item, self.now.prices, clusters)
        cost -= ranking.least[item, None]
        cost[rows, np.searchsorted(clusters, ranking.best[item])] = np.inf
        is_wanted = is_cheap = cost <= self._reach[item, None]
        is_cut = len(clusters) < len(self.now.prices) and is_wanted.sum(axis=1).max() > width
        if is_wanted.sum() * len(self._drawn) > self.size * width * len(item) and width < len(
            clusters
        ):
            is_cheap, is_cut = self._mark_cheapest(item, cost, is_wanted), True
            is_offered, most = is_cheap.copy(), min(self._entering, len(item) - 1)
            best_rows = np.argpartition(cost * self._entry_weights[item, None], most, axis=0)
            np.put_along_axis(is_offered, best_rows[: most + 1], True, axis=0)
            is_wanted = is_wanted & is_offered
        row, column = np.nonzero(is_wanted)
        return _BlockMoves(
            item[row],
            clusters[column],
            cost[row, column],
            is_cheap[row, column],
            np.array([is_cut]),
        )

    def _mark_cheapest(self, item: Array, cost: Array, is_wanted: Array) -> Array:
        """Mark each row's `width` cheapest moves, and a random one of those that tie with them.

        Where many clusters tie, as for rows that pay to move, the nearest few are all alike.
        """
        is_cheap, cheapest = (
            np.zeros_like(is_wanted),
            np.argpartition(cost, self.width, axis=1)[:, : self.width],
        )
        np.put_along_axis(is_cheap, cheapest, True, axis=1)
        is_tied = is_wanted & (
            cost <= TIED * np.take_along_axis(cost, cheapest, 1).max(axis=1, keepdims=True)
        )
        draws = to_uniform(mix(mix(item), self.salt)) * is_tied.sum(axis=1)
        is_cheap[np.arange(len(item)), (is_tied.cumsum(axis=1) > draws[:, None]).argmax(axis=1)] = (
            True
        )
        return is_cheap

    def _list_moves_to(self, labels: Array) -> tuple[Array, Array, Array]:
        ranking = self.now.ranking
        item = self._drawn[labels[self._drawn] != ranking.best[self._drawn]]
        cost = self.assignment.compute_priced_arc_costs(item, labels[item], self.now.prices)
        cost -= ranking.least[item]
        near = np.flatnonzero(cost <= self._reach[item])
        return item[near], labels[item[near]], cost[near].clip(0)

    def _estimate_price_decreases(self) -> Array:
        """Return how far each of the prices (k + 1, M) may fall.

        A cluster may then draw rows from a dense place nearby, for which it is now far from the
        cheapest, and would be pruned.
        """
        best, _, gap = (column[self._in_box] for column in self.now.ranking)
        clusters, widest = len(self.now.prices), 2 * self.radius
        margins = np.bincount(best, gap / self.assignment.size_in_rows[self._in_box], clusters)
        price_decreases = MOST_FALL * margins / np.maximum(np.bincount(best, minlength=clusters), 1)
        price_decreases = np.where(price_decreases > 0, np.minimum(price_decreases, widest), widest)
        return price_decreases[:, None] / self.assignment.capacities.resources.units

    @property
    def _entering(self) -> int:
        """The rows that each cluster is offered, lest it seem to need an ever lower price."""
        return self.size // len(self.now.prices) + 1

    @cached_property
    def _entry_weights(self) -> Array:
        """The factor (n,) on reduced costs that ranks the rows which are offered to a cluster."""
        assignment = self.assignment
        return self._chance / np.maximum(
            assignment.items.count * assignment.size_in_rows**2, 1e-300
        )

    @cached_property
    def _reach(self) -> Array:
        """The most that prices in the box can take off the cost of an item's move."""
        return 2 * self.radius * self.assignment.size_in_rows

    @cached_property
    def _in_box(self) -> Array:
        return (self.now.ranking.gap <= self._reach) & (self.assignment.size_in_rows > 0)

    @cached_property
    def _chance(self) -> Array:
        in_box, size_in_rows, count = (
            self._in_box,
            self.assignment.size_in_rows,
            self.assignment.items.count,
        )
        if in_box.sum() <= self.size:
            return in_box.astype(float)
        ranking = self.now.ranking._replace(gap=np.where(in_box, self.now.ranking.gap, np.inf))
        sampler = BorderSampler.fit(
            ranking, size_in_rows, count, 1.0, len(self.now.prices), self.size
        )
        return np.maximum(
            sampler.compute_chance(ranking, size_in_rows, count), self.least_chance * in_box
        )

    @cached_property
    def _drawn(self) -> Array:
        draws = to_uniform(mix(np.arange(len(self._chance)), self.salt))
        return np.flatnonzero(draws < self._chance)
