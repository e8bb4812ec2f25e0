"""This module draws the borders through rows of weight 0, which cost nothing in any cluster.

The search leaves such rows wherever chance took them. A second search gives them weight 1, and pins
all other rows and the centres.
"""

from dataclasses import replace

import numpy as np

from capclust._problem.rows import NONE
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.region import Partition
from capclust._solve.connected.search import ConnectedSearch, evaluate_partition
from capclust._solve.general.free import FreeCenters
from capclust._solve.general.instance import CenterChoice, Instance
from capclust._solve.general.sites import Sites

# The second search has this share of the budget, and at most so many steps for each row.
SHARE, STEPS_PER_ROW = 1 / 4, 20_000


def reassign_weightless(
    instance: Instance, graph: Graph, choice: CenterChoice, found: Partition
) -> Partition:
    """Return labels that are as connected and as much within the limits as those `found`."""
    items, labels, centers = (
        instance.build_assignment(choice, found.locations, soft_radius=False).items,
        found.labels.copy(),
        choice.get_centers(found.locations),
    )
    is_free = (items.weight == 0) & (items.pinned == NONE)
    if instance.problem.medoids and isinstance(choice, Sites):  # a medoid stays in its cluster
        is_free[found.locations[choice.locked :] - choice.locked] = False
    rows = np.flatnonzero(is_free | (labels < instance.k))
    pinned = np.where(is_free, NONE, labels)[rows]
    bounds = choice.get_bounds(found.locations)
    own = replace(
        instance,
        items=replace(items[rows], weight=np.ones(len(rows)), pinned=pinned),
        problem=replace(instance.problem, medoids=False),
    )
    graph, fixed = graph.take_subgraph(rows), FreeCenters(centers, bounds, None)
    start = evaluate_partition(own, graph, fixed, centers, labels[rows])
    prices, seed = np.zeros(own.build_capacities(bounds).shape), int(instance.rng.integers(2**63))
    steps = min(SHARE * instance.effort.flip_steps, STEPS_PER_ROW * len(rows))
    search = ConnectedSearch.begin(own, graph, fixed, prices, start, seed).run(steps, steps)
    labels[rows] = search.current.labels
    return found._replace(labels=labels)
