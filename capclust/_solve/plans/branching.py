"""The optimum of a small choice of sites, by branch and bound."""

from dataclasses import replace

import numpy as np

from capclust._solve.plans.brief import Brief
from capclust._solve.plans.programmes import Exact, exact_choice
from capclust._solve.plans.sites import Sites


def best_sites(brief: Brief, sites: Sites, most_arcs: int) -> Exact:
    """What is `chosen` are spots. Nothing is found for a larger problem.

    The programme opens *candidates*. Those are the sites; or, where clusters differ by their pins,
    their former rows or their limits, all pairs of a cluster and a site.
    """
    items, k, count = brief.items, brief.k, len(sites.places)
    are_numbered = items.has_homes or not (sites.by_site or len(sites.limits.low) == 1)
    cluster, site = np.divmod(np.arange(count * (k if are_numbered else 1)), count)
    # With limits by site, each cluster's share of a category would depend on the choice.
    if len(items) * len(site) > most_arcs or (sites.by_site and len(brief.resources.codes)):
        return Exact(None, False)

    tariff = brief.tariff(sites.places[:k])
    homes = tariff.homes(items)
    table = np.column_stack([sites.travel(items, tariff)[:, site] + homes[:, cluster], homes[:, k]])
    quotas = replace(brief, k=count if sites.by_site else k).quotas(sites.limits).inward()
    own = np.append(site if sites.by_site else cluster, -1)
    quotas = quotas.of_clusters(own)
    is_required = np.isin(site, sites.required)
    groups = [(site, 0, 1), (cluster, *[1 if are_numbered else k] * 2)]
    if are_numbered:
        is_required = np.append(sites.required, np.full(k - sites.locked, -1))[cluster] == site
    found = exact_choice(items, table, quotas, groups, is_required, brief.budget.nodes)
    if found.flow is None or found.chosen is None:
        return found

    chosen = found.chosen
    if not are_numbered:
        chosen = np.append(sites.required, np.setdiff1d(chosen, sites.required))
    number = np.full(len(site) + 1, k)
    number[chosen] = np.arange(k)
    return Exact(found.flow._replace(cluster=number[found.flow.cluster]), False, site[chosen])
