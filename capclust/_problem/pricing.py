"""The price rule puts a row where weight × cost + demand × price is least.

These are the paper's half-spaces. Each row's result is independent of the batch it came in.

A row's *margin* is how far it lies from the nearest boundary of its cluster. Its *runner-up* is the
cluster beyond that boundary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs, Rates
from capclust._problem.pruning import RowTree, Shortlisted, suits_pruning
from capclust._support.arrays import Array, split_rows
from capclust._support.hashing import mix, to_uniform

# Above this k, or this many terms in all distances between centres, the table of `margin_scales`
# is not built, and every boundary counts alike.
MOST_SCALED, MOST_SCALED_TERMS = 2048, 1 << 25
# Centres that coincide are taken to lie this share of the usual distance apart.
LEAST_APART = 1e-6
# Keeps two boundaries from being exactly as near, which rounding would then decide.
JITTER = 1e-3
# The roundings, in units of the last place, that a price may meet on its way into a comparison.
PRICE_ROUNDINGS = 8
# Values that differ by less than this share may be ranked differently by another order of summing.
NEAR_TIE = 1e-14


class Margins(NamedTuple):
    """Each row's cluster, its runner-up, and its margin: infinite if it can never be moved."""

    cluster: Array
    runner_up: Array
    margin: Array


class ClearLabels(NamedTuple):
    """Some rows' `labels`; and each row's `nearest` centre, or one that is about as near."""

    labels: Array
    nearest: Array


class _BestTwo(NamedTuple):
    """`lead` is how much any value could change without changing the result."""

    best: Array
    second: Array
    lead: Array


@dataclass(frozen=True, eq=False)
class Pricing:
    """Costs, and a price (k,) for each cluster. All rows `x` are embedded."""

    costs: Costs
    prices: Array

    def __reduce__(self) -> tuple[type, tuple[Costs, Array]]:
        """Send a task only the fields, and not the k × k table cached from them."""
        return Pricing, (self.costs, self.prices)

    @property
    def k(self) -> int:
        return len(self.prices)

    def label(self, x: Array, weight: Array, demand: Array) -> Array:
        """Return the labels (n,).

        A row of weight 0 with a demand takes the nearest of the cheapest clusters.
        """
        rates = Rates.of(weight, demand)
        labels, _ = self._rank_exactly(x, rates, None, needs_second=False)
        if len(tied := np.flatnonzero((weight == 0) & (demand > 0))):
            cheapest, ones = np.flatnonzero(self.prices == self.prices.min()), np.ones(len(tied))
            among = Pricing(self.costs.select_clusters(cheapest), np.zeros(len(cheapest)))
            labels[tied] = cheapest[among.label(x[tied], ones, ones)]
        return labels

    def compute_margins(self, x: Array, weight: Array, demand: Array) -> Margins:
        """Return the margins: the runner-up's reduced cost per unit of demand, times its scale."""
        rates = Rates.of(weight, demand)
        cluster, runner_up = self._rank_exactly(x, rates, self.margin_scales, needs_second=True)
        extra_cost = rates.rate * (
            self.costs.compute_costs_to(x, runner_up) - self.costs.compute_costs_to(x, cluster)
        )
        reduced = extra_cost + (self.prices[runner_up] - self.prices[cluster])
        margin = np.maximum(reduced, 0) * self.get_margin_scale(cluster, runner_up)
        movable = rates.has_demand & (runner_up != cluster)
        return Margins(cluster, runner_up, np.where(movable, margin, np.inf))

    def label_beyond_margin(
        self, x: Array, weight: Array, demand: Array, margin: Array
    ) -> ClearLabels:
        """Return the cluster of each row whose margin plainly passes that cluster's `margin`, or
        else −1.

        This takes half the time of `compute_margins`.
        """
        nearest, rates = np.empty(len(x), np.intp), Rates.of(weight, demand)
        ranking = self._rank(x, rates, self.costs.precisions[0], None, nearest)
        if (scales := self.margin_scales) is not None:
            margin = margin / scales.min(axis=1, where=scales > 0, initial=1e300)
        return ClearLabels(np.where(ranking.lead > margin[ranking.best], ranking.best, -1), nearest)

    @cached_property
    def margin_scales(self) -> Array | None:
        """(k, k) factors that turn the reduced cost of going from a to b into a distance.

        Cost climbs fast across a boundary between remote centres, so prices jump there. As a
        distance, a margin ranks the rows at such a boundary fairly against those at all others.
        """
        k = self.k
        is_large = k > MOST_SCALED or k * self.costs.centers.size > MOST_SCALED_TERMS
        if is_large or suits_pruning(self.costs):
            return None
        apart = self.costs.compute_distances(self.costs.centers)
        apart = np.maximum(apart, LEAST_APART * (np.median(apart) or apart.max() or 1.0))
        jitter = 1 + JITTER * to_uniform(mix(np.arange(k * k))).reshape(k, k)
        scales = jitter * apart ** (1 - self.costs.space.power)
        np.fill_diagonal(scales, 0)
        return scales

    def get_margin_scale(self, cluster: Array, runner_up: Array) -> Array | float:
        scales = self.margin_scales
        return 1.0 if scales is None else scales.ravel()[cluster * self.k + runner_up]

    def compute_safe_margin(self, prices: Array) -> Array:
        """Return, for each cluster, the margin beyond which no row leaves it at other `prices`."""
        change = prices - self.prices
        if self.margin_scales is None:
            return change - change.min()
        return ((change[:, None] - change) * self.margin_scales).max(axis=1)

    def _rank_exactly(
        self, x: Array, rates: Rates, scales: Array | None, needs_second: bool
    ) -> tuple[Array, Array]:
        """Return each row's best two clusters, ranked again exactly where rounding could decide."""
        if suits_pruning(self.costs):
            return self._rank_pruned(x, rates, needs_second)
        best, second = np.empty(len(x), np.intp), np.empty(len(x), np.intp)
        unsure = np.arange(len(x))
        for precision in self.costs.precisions:
            best[unsure], second[unsure], lead = self._rank(x, rates, precision, scales)
            close = np.flatnonzero(~(lead > 0))
            unsure, x, rates = unsure[close], x[close], rates.take(close)
        for rows in split_rows(len(x), self.k):
            values = self.costs.compute_priced(x[rows], rates.take(rows), self.prices)
            best[unsure[rows]], second[unsure[rows]], _ = _find_best_two(values, scales)
        return best, second

    def _rank_pruned(self, x: Array, rates: Rates, needs_second: bool) -> tuple[Array, Array]:
        best, second = np.empty(len(x), np.intp), np.empty(len(x), np.intp)
        unpriced = Pricing(self.costs, np.zeros(self.k))
        for mask, rule in ((rates.has_demand, self), (~rates.has_demand, unpriced)):
            if not len(index := np.flatnonzero(mask)):
                continue
            own, own_rates = x.take(index, axis=0), rates.take(index)
            tree = RowTree.of(own, own_rates, self.k)
            with np.errstate(over="ignore", invalid="ignore"):
                for block in tree.shortlist(self.costs, rule.prices, needs_second):
                    rows = index[block.rows.ravel()]
                    best[rows], second[rows], _ = rule._rank_listed(block, own, own_rates)
        return best, second

    def _rank_listed(self, block: Shortlisted, x: Array, rates: Rates) -> _BestTwo:
        leaves, height, width = block.values.shape
        values, clusters = block.values.reshape(-1, width), block.clusters.ravel()
        best, second, lead = _find_best_two(values.copy(), None)
        starts = np.arange(0, leaves * width, width).repeat(height)
        # Near ties are decided by the very sums that `compute_priced` makes, so that a label does
        # not depend on whether clusters were pruned.
        least, price = values[np.arange(len(best)), best], self.prices[clusters[starts + best]]
        if len(tied := np.flatnonzero(lead <= NEAR_TIE * (np.abs(least) + np.abs(price)))):
            row = block.rows.ravel()[tied].repeat(width)
            listed = clusters[(starts[tied, None] + np.arange(width)).ravel()]
            exact = self.costs.compute_costs_to(x[row], listed) * rates.rate[row]
            exact = (exact + self.prices[listed]).reshape(-1, width)
            exact[np.isinf(values[tied])] = np.inf
            best[tied], second[tied], lead[tied] = _find_best_two(exact, None)
        return _BestTwo(clusters[starts + best], clusters[starts + second], lead)

    def _rank(
        self,
        x: Array,
        rates: Rates,
        precision: type,
        scales: Array | None,
        nearest: Array | None = None,
    ) -> _BestTwo:
        """Return the best two clusters by estimates, with all that rounding could add taken off the
        lead.

        It fills `nearest` on the way, if that is given.
        """
        best, second = np.empty(len(x), np.intp), np.empty(len(x), np.intp)
        lead, norms = np.empty(len(x)), np.empty(len(x))
        factors: Array | None = None if scales is None else scales.astype(precision)
        with np.errstate(all="ignore"):
            for block in self.costs.estimate_priced(x, rates, self.prices, precision, nearest):
                rows = block.rows
                best[rows], second[rows], lead[rows] = _find_best_two(block.values, factors)
                norms[rows] = block.norms
            error = rates.rate * self.costs.bound_rounding_error(norms, best, precision)
            error += PRICE_ROUNDINGS * float(np.finfo(precision).eps) * np.abs(self.prices).max()
            if scales is not None:
                error *= scales.max(axis=1)[best]
            return _BestTwo(best, second, lead - error)


def _find_best_two(values: Array, scales: Array | None) -> _BestTwo:
    """Return each row's least column and the next. It spoils `values`.

    With `scales` the next is that of least margin, and it too must be clear of the one after it.
    """
    flat, starts = values.ravel(), np.arange(0, values.size, values.shape[1])
    best = values.argmin(axis=1)
    least = flat[starts + best]
    if scales is not None:
        values -= least[:, None]
        values *= scales.take(best, axis=0)
    flat[starts + best] = np.inf
    second = values.argmin(axis=1)
    next_least = flat[starts + second]
    if scales is None:
        return _BestTwo(best, second, next_least - least)
    flat[starts + second] = np.inf
    third_least = flat[starts + values.argmin(axis=1)]
    return _BestTwo(best, second, np.fmin(next_least, third_least - next_least))
