"""This module renumbers clusters, such as those that are known by their sites."""

from dataclasses import replace

import numpy as np

from capclust._backends.base import Clustering
from capclust._problem.labeller import RenumberingLabeller
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._support.arrays import Array


def convert_sites_to_places(problem: Problem, site_numbers: Array) -> Array:
    """Return each cluster's number (k,) among the fixed centres and then the sites."""
    own = np.arange(len(site_numbers))
    return np.where(site_numbers > NONE, problem.fixed_count + site_numbers, own)


def get_places(problem: Problem, clustering: Clustering) -> Array:
    """Return each cluster's place (k,). Without sites, that is its own number."""
    sites = clustering.site_numbers
    return (
        np.arange(len(clustering.centers))
        if sites is None
        else convert_sites_to_places(problem, sites)
    )


def renumber_by_site(problem: Problem, clustering: Clustering) -> Clustering:
    """Return the clustering with each site under its former number, if that is below k.

    The other numbers go to the other sites in their given order, with the required ones first.
    Clusters keep their numbers if those decide their limits.
    """
    sites, bounds = clustering.site_numbers, clustering.bounds
    has_limits_by_number = len(bounds.low) > 1 and not problem.has_site_bounds
    if sites is None or not problem.follows_sites or has_limits_by_number:
        return clustering
    places, first, k = convert_sites_to_places(problem, sites), problem.fixed_count, len(sites)
    former = [] if problem.former_places is None else problem.former_places[:k].tolist()
    wanted = {place: number for number, place in enumerate(former) if min(number, place) >= first}
    wanted |= {place: place for place in range(first)}
    numbers = np.array([wanted.get(place, NONE) for place in places.tolist()])
    others = np.flatnonzero(numbers == NONE)
    is_optional = ~np.isin(places[others], problem.locked_places)
    numbers[others[np.lexsort((places[others], is_optional))]] = np.setdiff1d(np.arange(k), numbers)
    return renumber(problem, clustering, numbers)


def renumber(problem: Problem, clustering: Clustering, numbers: Array) -> Clustering:
    """Return the clustering with these new numbers (k,). No limit may go by a cluster's number."""
    order, labeller = np.argsort(numbers), RenumberingLabeller(clustering.labeller, numbers)
    sites, bounds = clustering.site_numbers, clustering.bounds
    return replace(
        clustering,
        centers=clustering.centers[order],
        prices=clustering.prices[order],
        bounds=bounds.select_rows(order) if problem.has_site_bounds else bounds,
        labeller=labeller,
        labels=None if clustering.labels is None else labeller.renumber(clustering.labels),
        site_numbers=None if sites is None else sites[order],
    )


def list_home_rows(problem: Problem, clustering: Clustering, home_rows: Array) -> Array:
    """Return the home row (k,) of each cluster or NONE, given those of the places."""
    blanks = np.full(len(clustering.centers), NONE)
    return np.append(home_rows, blanks)[get_places(problem, clustering)]
