"""This module joins the models of groups into one, and takes them out of it again.

A *packed* model numbers its clusters group after group, and their ancestors from 0 in each group.
Packed models can simply be concatenated. `number_clusters` then gives them their final numbers.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.model import Model
from capclust._problem.model_groups import GroupSettings, ModelGroups
from capclust._problem.rows import NONE
from capclust._support.arrays import Array, spread


def as_group(model: Model, key: str) -> Model:
    """Return the packed model of just one group."""
    settings = GroupSettings(
        backend=model.backend,
        scale=model.space.scale,
        bounds=model.bounds,
        category_codes=model.category_codes,
        mean_demands=model.mean_demands,
        lowered_charges=model.lowered_charges,
        has_sites=model.site_numbers is not None,
        minimax_radius=model.minimax_radius,
    )
    groups = ModelGroups([key], np.array([model.k]), np.arange(model.k), [settings])
    return replace(model, groups=groups, cluster_of_site=None)


def get_groups(model: Model) -> ModelGroups:
    assert model.groups is not None
    return model.groups


def select_group(model: Model, group: int) -> Model:
    """Return the model of one group, as if its rows had been fitted alone."""
    own = get_groups(model).settings[group]
    part = _take_clusters(model, get_groups(model).get_clusters(group))
    columns = list_resources(model.bounds.demands, own.category_codes, model.category_codes)
    return replace(
        _apply_settings(part, own),
        prices=part.prices[:, columns],
        category_codes=own.category_codes,
        site_numbers=part.site_numbers if own.has_sites else None,
        ancestors=_rank_ancestors(part.ancestors, np.array([part.k])),
        roles=replace(model.roles, groups=()),
        groups=None,
    )


def pack_groups(model: Model, chosen: Array) -> Model:
    """Return the packed model of some groups, in this order."""
    groups = get_groups(model)
    part, counts = _take_clusters(model, groups.list_clusters(chosen)), groups.counts[chosen]
    keys, settings = ([one[at] for at in chosen.tolist()] for one in (groups.keys, groups.settings))
    return replace(
        part,
        ancestors=_rank_ancestors(part.ancestors, counts),
        groups=ModelGroups(keys, counts, np.arange(part.k), settings),
    )


def concatenate_models(models: Sequence[Model]) -> Model:
    """Join packed models. A category that a group lacks has the price 0 there."""
    first, parts = models[0], [get_groups(one) for one in models]
    codes = np.unique(np.concatenate([one.category_codes for one in models]))
    counts = np.concatenate([part.counts for part in parts])
    keys = [key for part in parts for key in part.keys]
    settings = [one for part in parts for one in part.settings]
    sites, names = None, tuple[str | None, ...]()
    if any(one.site_numbers is not None for one in models):
        lists = [
            np.full(one.k, NONE) if one.site_numbers is None else one.site_numbers for one in models
        ]
        sites = np.concatenate(lists)
    if any(one.names for one in models):
        names = tuple(name for one in models for name in one.names or [None] * one.k)
    ancestors = [one.ancestors for one in models if one.ancestors is not None]
    named = dict.fromkeys(role for one in models for role in one.roles.named)
    return replace(
        _apply_settings(first, settings[int(counts.argmax())]),
        centers=np.vstack([one.centers for one in models]),
        prices=np.vstack([widen_to_categories(one.prices, one, codes) for one in models]),
        category_codes=codes,
        roles=replace(first.roles, named=tuple(named)),
        site_numbers=sites,
        names=names,
        ancestors=np.vstack(ancestors) if ancestors else None,
        groups=ModelGroups(keys, counts, np.arange(counts.sum()), settings),
    )


def number_clusters(packed: Model, numbers: Array, ancestors: Array | None) -> Model:
    """Return the model in which the packed clusters have these numbers, and these ancestors."""
    k = int(numbers.max()) + 1
    # A closed cluster gets no row, so a copy of the first one stands in for it.
    model = _take_clusters(packed, spread(np.arange(packed.k), numbers, k, 0))
    names = spread(np.array(packed.names, object), numbers, k, None) if packed.names else ()
    return replace(
        model,
        prices=spread(packed.prices, numbers, k, 0.0),
        names=tuple(names),
        ancestors=None if ancestors is None else spread(ancestors, numbers, k, NONE),
        groups=replace(get_groups(packed), clusters=numbers),
    )


def set_limits(model: Model, bounds: Bounds) -> Model:
    """Return a model with other limits in all its groups, made for the same totals as before."""
    groups = model.groups
    if groups is not None:
        settings = [
            own._replace(bounds=bounds._replace(made_for=own.bounds.made_for))
            for own in groups.settings
        ]
        groups = replace(groups, settings=settings)
    return replace(model, bounds=bounds._replace(made_for=model.bounds.made_for), groups=groups)


def list_resources(demands: int, codes: Array, all_codes: Array) -> Array:
    """Return the columns of the demands and of some categories, among those of all."""
    return np.append(np.arange(demands), demands + np.searchsorted(all_codes, codes))


def widen_to_categories(values: Array, model: Model, codes: Array, blank: float = 0.0) -> Array:
    """Return values for a model's resources, with the blank for the categories that it lacks."""
    if len(codes) == len(model.category_codes):
        return values
    demands = model.bounds.demands
    wide = np.full((len(values), demands + len(codes)), blank)
    wide[:, list_resources(demands, model.category_codes, codes)] = values
    return wide


def _apply_settings(model: Model, own: GroupSettings) -> Model:
    return replace(
        model,
        backend=own.backend,
        space=replace(model.space, scale=own.scale),
        bounds=own.bounds,
        mean_demands=own.mean_demands,
        lowered_charges=own.lowered_charges,
        minimax_radius=own.minimax_radius,
    )


def _take_clusters(model: Model, clusters: Array) -> Model:
    return replace(
        model,
        centers=model.centers[clusters],
        prices=model.prices[clusters],
        site_numbers=None if model.site_numbers is None else model.site_numbers[clusters],
        names=tuple(model.names[at] for at in clusters.tolist()) if model.names else (),
        ancestors=None if model.ancestors is None else model.ancestors[clusters],
    )


def _rank_ancestors(ancestors: Array | None, counts: Array) -> Array | None:
    """Number the ancestors from 0 in each of some groups, which have so many clusters."""
    if ancestors is None:
        return None
    group, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    ranks = np.column_stack(
        [np.unique(group * (one.max() + 1) + one, return_inverse=True)[1] for one in ancestors.T]
    )
    return ranks - np.minimum.reduceat(ranks, starts)[group]
