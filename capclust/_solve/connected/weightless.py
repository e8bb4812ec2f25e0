"""Drawing the borders through rows of weight 0, which cost nothing in any cluster.

The search leaves such rows wherever chance took them. A second search gives them weight 1, and pins
all other rows and the centres.
"""

from dataclasses import replace

import numpy as np

from capclust._problem.items import NONE
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.region import Shape
from capclust._solve.connected.search import Search, shape_of
from capclust._solve.plans.brief import Brief, Placing
from capclust._solve.plans.free import FreeCenters
from capclust._solve.plans.sites import Sites

# The second search has this share of the budget, and at most so many steps for each row.
SHARE, STEPS_PER_ROW = 1 / 4, 20_000


def reassign_weightless(brief: Brief, graph: Graph, placing: Placing, found: Shape) -> Shape:
    """Return labels that are as connected and as much within the limits as those `found`."""
    items, labels, centers = brief.items, found.labels.copy(), placing.centers(found.spots)
    is_free = (items.weight == 0) & (items.pinned == NONE)
    if brief.options.medoids and isinstance(placing, Sites):  # a medoid stays in its cluster
        is_free[found.spots[placing.locked :] - placing.locked] = False
    rows = np.flatnonzero(is_free | (labels < brief.k))
    pinned = np.where(is_free, NONE, labels)[rows]
    asked = placing.asked(found.spots)
    own = replace(
        brief,
        items=replace(items[rows], weight=np.ones(len(rows)), pinned=pinned),
        options=replace(brief.options, medoids=False),
    )
    graph, fixed = graph.among(rows), FreeCenters(centers, asked, None)
    start = shape_of(own, graph, fixed, centers, labels[rows])
    prices, seed = np.zeros(own.quotas(asked).shape), int(brief.rng.integers(2**63))
    steps = min(SHARE * brief.budget.flip_steps, STEPS_PER_ROW * len(rows))
    search = Search.begun(own, graph, fixed, prices, start, seed).run(steps, steps)
    labels[rows] = search.now.labels
    return found._replace(labels=labels)
