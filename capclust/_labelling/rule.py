"""The finished labelling: the price rule, and a small table of groups that go elsewhere.

A row's label is a function of that row alone, so a retried task writes the same labels.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._engine.tally import Summary, Tally
from capclust._labelling.bands import Bands
from capclust._problem.pricing import Pricing
from capclust._problem.rows import Rows
from capclust._support.arrays import Array
from capclust._support.hashing import mix, uniform


@dataclass(frozen=True, eq=False)
class Moves:
    """`groups` is ascending. Its group g goes to `clusters[i]` from the ticket `starts[i]` on.

    A start is the complex number g + ticket × 1j, which NumPy sorts by g and then by ticket.
    """

    groups: Array
    starts: Array
    clusters: Array

    @property
    def divides(self) -> bool:
        return len(self.clusters) > len(self.groups)


def listed(groups: Array, group: Array, rows: Rows) -> tuple[Array, Array]:
    """The rows whose `group` is one of `groups`, and their places as in `Moves.starts`."""
    if not len(groups):
        return np.zeros(0, np.intp), np.zeros(0, np.complex128)
    sieve = np.zeros(1 << 18, np.bool_)
    sieve[groups.view(np.int64) & len(sieve) - 1] = True
    index = np.flatnonzero(sieve[group.view(np.int64) & len(sieve) - 1])
    at = np.minimum(np.searchsorted(groups, group[index]), len(groups) - 1)
    found = groups[at] == group[index]
    index = index[found]
    return index, at[found] + 1j * (0.0 if rows.ticket is None else uniform(rows.ticket[index]))


@dataclass(frozen=True, eq=False)
class Rule:
    """A labeller. Without `bands` and `moves` it is the price rule of `pricing` alone.

    No row moves whose margin in `bands` passes its cluster's `ceiling`, if that is given.
    """

    pricing: Pricing
    bands: Bands | None = None
    moves: Moves | None = None
    ceiling: Array | None = None

    @property
    def needs_tickets(self) -> bool:
        return self.moves is not None and self.moves.divides

    def labels(self, rows: Rows, x: Array) -> tuple[Array, Array]:
        """Each row's label, and its cheapest cluster at the final prices. `x` is embedded."""
        if self.bands is None or self.moves is None:
            labels = self.pricing.labels(x, rows.weight, rows.demand)
            return labels, labels
        if self.ceiling is None:
            labels = np.full(len(x), -1)
        else:
            # The last exchange changed the prices a little, which only rows near a wall can notice.
            depth = np.maximum(self.ceiling, 1.001 * self._reach)
            labels = self.bands.pricing.inside(x, rows.weight, rows.demand, depth)
        near, cheapest = np.flatnonzero(labels < 0), labels.copy()
        rows, x = rows[near], x[near]
        cheapest[near] = self.pricing.labels(x, rows.weight, rows.demand)
        labels[near], group = self.bands.locate(rows, x, self.bands.measure.claim(rows))
        index, place = listed(self.moves.groups, group, rows)
        move = np.searchsorted(self.moves.starts, place, "right") - 1
        labels[near[index]] = self.moves.clusters[move]
        return labels, cheapest

    @cached_property
    def _reach(self) -> Array:
        assert self.bands is not None
        return self.bands.pricing.reach(self.pricing.prices)

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        pricing, weight, demand = self.pricing, rows.weight, rows.demand
        x = pricing.space.embed(rows.x)
        labels, cheapest = self.labels(rows, x)
        cost = pricing.costs(x, labels)
        free = replace(pricing, prices=np.zeros_like(pricing.prices))
        terms = np.array([cost, cost, cost])
        ones = np.ones(len(x))
        for term, other in zip(terms[1:], (cheapest, free.nearly_best(x, ones, ones)), strict=True):
            differs = np.flatnonzero(other != labels)
            term[differs] = pricing.costs(x[differs], other[differs])
        terms *= weight
        terms[1] += demand * pricing.prices[cheapest]
        return labels, terms


@dataclass(frozen=True, eq=False)
class LabelsOnly:
    """The same labeller where nobody reads the TOTALS."""

    rule: Rule

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        labels, _ = self.rule.labels(rows, self.rule.pricing.space.embed(rows.x))
        return labels, np.zeros((3, len(rows)))


@dataclass(frozen=True, eq=False)
class TiePass:
    """Counts the rows of divided groups by ticket.

    `edges` (as in `Moves.starts`) cut the tickets into intervals, and interval i is counted in
    bins of width `steps[i]`. Each bin's rank is its least ticket, and its sample is its group.
    """

    bands: Bands
    groups: Array
    edges: Array
    steps: Array

    def __call__(self, rows: Rows) -> Summary:
        x = self.bands.pricing.space.embed(rows.x)
        _, group = self.bands.locate(rows, x, self.bands.measure.claim(rows))
        _, place = listed(self.groups, group, rows)
        interval = np.searchsorted(self.edges, place, "right") - 1
        into = place.imag - self.edges.imag[interval]
        bins = np.floor(into / self.steps[interval]).astype(np.uint64)
        keys = mix(mix(bins) + interval.view(np.uint64))
        return {
            "bins": Tally.of(
                keys, np.ones((len(keys), 1)), place.imag, lambda index: place.real[index, None]
            )
        }
