"""This module ranks a model's clusters for each row, and measures its distance to all of them."""

import numpy as np

from capclust._engine.arrays import ArrayEngine
from capclust._pipeline.stored_models import predict
from capclust._problem.group_models import select_group
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array, split_by, split_rows
from capclust._support.errors import InputError


def rank_clusters(engine: ArrayEngine, model: Model, count: int, bad_groups: str) -> Array:
    """Return each row's best clusters (n, count) by the price rule, with NONE where it has no more.

    The first is the label that `predict` gives, if that gives one.
    """
    if not isinstance(count, int | np.integer) or not 1 <= count <= model.stated_k:
        raise InputError(f"n must be a whole number from 1 to {model.stated_k}, not {count!r}.")
    labels = predict(engine, model, bad_groups)

    def rank(rows: Rows) -> Array:
        first, ranked = labels[rows.position], np.full((len(rows), count), NONE, np.int32)
        if model.groups is None or rows.group is None:
            ranked[:] = _rank_rows(model, rows, first, count)
            return ranked
        for group, index in split_by(model.groups.find(rows.group.codes)):
            if group != NONE:
                clusters = np.append(model.groups.get_clusters(group), NONE)
                local = (first[index, None] == clusters).argmax(axis=1)
                local[first[index] == NONE] = NONE
                own = _rank_rows(select_group(model, group), rows[index], local, count)
                ranked[index, : own.shape[1]] = clusters[own]
        return ranked

    return np.vstack(list(engine.map(rank, identified=True)))


def _rank_rows(model: Model, rows: Rows, first: Array, count: int) -> Array:
    items = model.cost_model.build_items(rows, model.category_codes)
    count, cost_model, blocks = min(count, model.k), model.cost_model, []
    for span in split_rows(len(rows), model.k):
        values = cost_model.compute_table(items[span])[:, :-1]
        values += items[span].compute_payments(model.prices)
        served = np.flatnonzero(first[span] > NONE)
        values[served, first[span][served]] = -np.inf  # rounding must not put another before it
        best = np.argpartition(values, count - 1, axis=1)[:, :count]
        least = np.take_along_axis(values, best, axis=1)
        order = np.lexsort((best, least))
        best[least == np.inf] = NONE
        blocks.append(np.take_along_axis(best, order, axis=1))
    return np.vstack(blocks)


def measure_all_distances(engine: ArrayEngine, model: Model) -> Array:
    """Return the distance (n, k) from each row to each centre, by the scale of that one's group.

    It is infinite for a closed cluster.
    """
    if model.groups is None or model.groups.scales is None:
        costs = model.cost_model if model.space.metric == PRECOMPUTED else model.pricing.costs
        blocks = engine.map(lambda rows: costs.compute_distances(costs.space.embed(rows.x)))
        distances = np.vstack(list(blocks))
        if model.groups is not None:
            distances[:, model.groups.list_owners(model.k) == NONE] = np.inf
        return distances
    distances = np.full((len(engine.rows), model.k), np.inf)
    for group in range(len(model.groups)):
        own = measure_all_distances(engine, select_group(model, group))
        distances[:, model.groups.get_clusters(group)] = own
    return distances
