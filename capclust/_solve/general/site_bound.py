"""This module finds the duals that prove the best bound on a choice of sites."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.site_duals import RowTerms
from capclust._solve.general.instance import Instance
from capclust._solve.general.lagrangian import Cut, LocationProblem, raise_bound
from capclust._solve.general.search import descend
from capclust._solve.general.site_sets import build_location_problem, count_steps, make_own_terms
from capclust._solve.general.sites import Sites
from capclust._support.arrays import Array

# The steps aim this share above the cost of the known sites' relaxation, which the bound may reach.
OVERSHOOT = 0.002


class SiteDuals(NamedTuple):
    """The `bound` on the items, and what proves it. `whole` has the room for all rows."""

    bound: float
    coefficients: Array
    multipliers: Array
    whole: LocationProblem

    def compute_bound(self, sums: Array) -> float:
        """Return the bound on all rows, given the sums (s + 1,) of `SiteBoundPass`."""
        capacity_dual_terms = (
            np.where(self.multipliers > 0, self.whole.room, 0) * self.multipliers
        ).sum(axis=1)
        cut = Cut(
            float(sums[-1]), self.whole.opening - sums[:-1] - capacity_dual_terms, self.multipliers
        )
        return max(self.whole.compute_bound(cut), 0.0)


def fit_site_duals(
    instance: Instance, sites: Sites, locations: Array, fewest: int, most: int
) -> SiteDuals:
    """Return the best duals found, given the `locations` of a solution."""
    items = instance.items
    problem = build_location_problem(instance, sites, fewest, most, soft_radius=False)
    if instance.is_sample:
        cost_model = instance.build_cost_model(sites.places)
        least, terms, cell, ceiling = RowTerms.by_nearest_site(
            items, cost_model, problem.travel.T / items.count[:, None]
        )
        count = items.count
        own = RowTerms(least * count, terms * count[:, None], cell, ceiling * count)
        start = np.zeros((len(sites.places), terms.shape[1]))
    else:
        own, start = make_own_terms(instance, problem, locations), np.zeros((len(items), 1))
    known = descend(replace(instance, k=len(locations)), sites, locations, None, 1)[0]
    target, steps = known.merit[1] * (1 + OVERSHOOT), count_steps(instance, problem)
    best = max(raise_bound(problem, own, start, target, steps), key=lambda one: one.bound)

    totals, drawn = instance.resources.totals[: len(problem.demands)], problem.demands.sum(axis=1)
    factor = np.where(drawn > 0, totals / np.where(drawn > 0, drawn, 1), 1)
    whole = replace(problem, room=problem.room * factor, needed=problem.needed * factor)
    return SiteDuals(max(best.bound, 0.0), best.coefficients, best.cut.multipliers, whole)
