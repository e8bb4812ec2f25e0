"""This module words why a search has failed, and what would fit."""

from typing import TypeVar

import numpy as np

from capclust._problem.blocks import BLOCK_VALUES
from capclust._problem.capacities import Capacities
from capclust._problem.cost_model import CostModel
from capclust._problem.infeasibility import (
    LISTED_PAIRS,
    MAY_EXIST,
    NO_WAY,
    NOT_FOUND,
    SearchError,
    UnreachableError,
    list_limit_changes,
    make_infeasibility_error,
)
from capclust._problem.items import Items
from capclust._problem.limits import format_number
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE
from capclust._solve.general.instance import Instance
from capclust._solve.transport.arcs import mark_lowest_of_each
from capclust._support.arrays import Array, split_rows, squared_norms
from capclust._support.errors import InfeasibleError
from capclust._support.option_names import spell_option

# A message names so many rows, and features of a row.
SHOWN_ROWS, SHOWN_FEATURES = 3, 4
# So many of a cluster's rows out of reach, the farthest, join the sample from which centres are
# found.
WITNESSES = 24


class RowsError(SearchError):
    """An error whose message has the text `listing`, which describes the rows `examples`."""

    listing = ""
    examples: Items | None = None

    def attach_examples(self: "E", examples: Items, listing: str) -> "E":
        self.examples, self.listing = examples, listing
        return self

    def rename_rows(self, names: list[str]) -> None:
        """Call the examples by these names, which may take a pass over the input to find."""
        self.args = (str(self).replace(self.listing, ", ".join(names)),)


E = TypeVar("E", bound=RowsError)


class OutOfReachError(RowsError, UnreachableError):
    """Some rows are out of reach of all centres. Other centres might reach these `witnesses`."""

    witnesses: Items | None = None


def find_nearest_allowed(items: Items, cost_model: CostModel) -> tuple[Array, Array]:
    """Return each row's nearest centre or else its pinned one, and the distance to that."""
    clusters, distances = [], []
    for rows in split_rows(len(items), cost_model.k, BLOCK_VALUES):
        table, pinned = cost_model.compute_distances(items.x[rows]), items.pinned[rows]
        clusters.append(np.where(pinned > NONE, pinned, table.argmin(axis=1)))
        distances.append(table[np.arange(len(table)), clusters[-1]])
    return np.concatenate(clusters), np.concatenate(distances)


def make_out_of_reach_error(
    instance: Instance, items: Items, cost_model: CostModel, proven: bool, rows: float = 0
) -> OutOfReachError:
    """Return the error for `items` that no cluster may take.

    They are the farthest of so many `rows`.
    """
    cluster, distance = find_nearest_allowed(items, cost_model)
    order, rows = np.argsort(-distance, kind="stable"), int(rows or items.count.sum())
    examples = ", ".join(describe_item(instance, items, at) for at in order[:SHOWN_ROWS])
    subject = "1 row is" if rows == 1 else f"{rows:,} rows are"
    radius = spell_option("max_distance")
    if cost_model.max_distance < np.inf:
        problem = f"{subject} farther than {radius}, {format_number(cost_model.max_distance)}, from"
    else:
        problem = f"{subject} without a travel cost to"
    fixes = [f"set {spell_option('unserved_cost')} to let rows stay out"]
    if (items.pinned > NONE).any():
        fixes = [
            "unpin those that are pinned" + _mention_staying(instance, " or lower"),
            *fixes[: int((items.pinned == NONE).any())],
        ]
    if distance.max() < np.inf:
        fixes.insert(0, f"raise {radius} to {format_number(distance.max() * (1 + 1e-11))}")
    finding = f"{problem} every centre that they may join, such as {examples}."
    at_best = f"At best, {finding} To go on, {', or '.join([*fixes, 'raise k'])}."
    subject = f"to reach all rows with {instance.k} clusters"
    if proven:  # these centres are the only ones, so they are not merely the best that were found
        error = OutOfReachError(f"{finding} To go on, {', or '.join(fixes)}.", proven)
    else:
        error = OutOfReachError.from_messages(
            f"{NO_WAY} {subject}. {at_best}", f"{NOT_FOUND} {subject}{MAY_EXIST}. {at_best}", proven
        )
    error._guess = fixes[0] if distance.max() < np.inf else ""
    kept = np.flatnonzero(mark_lowest_of_each(cluster, -distance, WITNESSES))
    error.witnesses = items[kept].with_counts(np.ones(len(kept)))
    return error.attach_examples(items[order[:SHOWN_ROWS]], examples)


def make_limits_error(
    instance: Instance, capacities: Capacities, sizes: Array, proven: bool
) -> InfeasibleError:
    """Return an error that offers the limits which these `sizes` (k + 1, M) would keep."""
    changes = [
        change + instance.resources.describe(resource)
        for resource in range(sizes.shape[1])
        for change in list_limit_changes(capacities.get_limits(resource), sizes[:-1, resource])
    ]
    causes = [
        cause
        for cause, applies in (
            (spell_option("max_distance"), instance.problem.max_distance is not None),
            (LISTED_PAIRS, lacks_costs(instance)),
            (
                "the pinned rows" + _mention_staying(instance, ", as are all known ones by"),
                (instance.items.pinned > NONE).any(),
            ),
            ("that each must be connected", instance.problem.neighbours is not None),
        )
        if applies
    ]
    return make_infeasibility_error(instance.k, changes, proven, causes)


def make_connected_reach_error(instance: Instance, items: Items, proven: bool) -> OutOfReachError:
    """Return the error for `items` that some centre reaches, but not that of a cluster next to
    them.
    """
    examples = ", ".join(
        describe_item(instance, items, at) for at in range(min(len(items), SHOWN_ROWS))
    )
    finding = NO_WAY if proven else NOT_FOUND
    if instance.problem.max_distance is None:
        condition, fix = "has a travel cost to its centre", "Raise k, widen the limits"
    else:
        radius = spell_option("max_distance")
        condition, fix = f"has a centre within {radius}", f"Raise k or {radius}, widen the limits"
    count = "1 does" if len(items) == 1 else f"{len(items):,} do"
    return OutOfReachError(
        f"{finding} to cut {instance.k} connected clusters within the limits in which every row "
        f"{condition}{'' if proven else MAY_EXIST}. At best {count} not, such as {examples}. "
        f"{fix}, or set {spell_option('unserved_cost')} to let rows stay out.",
        proven,
        _guess=fix,
    )


def find_distant_rows(items: Items, chord: float, most: int) -> list[int]:
    """Return up to `most` rows of which no two can share a centre."""
    squared, found = np.full(len(items), np.inf), list[int]()
    while len(found) < most and squared.max() > (2 * chord) ** 2 * (1 + 1e-9):
        found.append(int(squared.argmax()))
        np.minimum(squared, squared_norms(items.x - items.x[found[-1]]), out=squared)
    return found


def check_distant_rows(instance: Instance, items: Items) -> None:
    """Raise if more than k of these rows each need a centre of their own."""
    cost_model = instance.build_cost_model(np.empty((0, 1)))
    is_given = instance.problem.centers is not None  # then the rows out of reach say more
    if (
        is_given
        or cost_model.is_table
        or cost_model.chord == np.inf
        or cost_model.unserved_cost < np.inf
    ):
        return
    if len(distant := find_distant_rows(items, cost_model.chord, instance.k + 1)) <= instance.k:
        return
    examples = ", ".join(describe_item(instance, items, at) for at in distant[:SHOWN_ROWS])
    radius = spell_option("max_distance")
    fix = f"Raise k to at least {len(distant)}, raise {radius}"
    raise OutOfReachError(
        f"{instance.k} clusters cannot reach all rows: {len(distant)} of them, such as {examples}, "
        f"lie more than twice {radius} from one another. {fix}, give no k, or set "
        f"{spell_option('unserved_cost')} to let rows stay out.",
        _guess=fix,
    ).attach_examples(items[np.array(distant[:SHOWN_ROWS])], examples)


def _mention_staying(instance: Instance, words: str) -> str:
    """Return the words with the move cost after them, if that is what has pinned rows."""
    return (
        f"{words} the infinite {spell_option('move_cost')}"
        if instance.problem.forbids_moves
        else ""
    )


def lacks_costs(instance: Instance) -> bool:
    x = instance.items.x
    is_table = instance.space.metric == PRECOMPUTED
    return is_table and (not isinstance(x, np.ndarray) or bool(np.isinf(x).any()))


def describe_item(instance: Instance, items: Items, at: int) -> str:
    if items.number[at] > NONE and (name := instance.name_row(int(items.number[at]))):
        return name
    x = items.x[at : at + 1]
    values = instance.space.restore(x if isinstance(x, np.ndarray) else x.toarray())[0]
    return f"the row at ({', '.join(f'{value:.8g}' for value in values[:SHOWN_FEATURES])})"
