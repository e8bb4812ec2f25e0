"""This module gives `capclust fit --from` the settings, centres, names and labels of a result."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from capclust._commands.carried_options import list_dropped, merge_options
from capclust._commands.context import Context
from capclust._commands.earlier_labels import join_labels, list_parts, open_labels
from capclust._commands.given_centers import align_centers
from capclust._commands.places import PlaceTable
from capclust._commands.stored_options import read_options
from capclust._engine.files import FileEngine
from capclust._pipeline.groups.problems import EarlierModel
from capclust._pipeline.stored_models import check_group_columns
from capclust._problem.cluster_columns import make_name_keys
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.problem import Problem
from capclust._problem.rows import CLOSED
from capclust._storage.publish import Staging
from capclust._storage.stored_result import StoredResult, open_result
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.names import fold
from capclust._support.option_names import as_flag
from capclust._support.progress import log
from capclust._tables.roles import LABEL


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """A stored `result`, and those of its `tables` of centres and sites that are carried over."""

    result: StoredResult
    tables: dict[str, PlaceTable]

    @classmethod
    def open(cls, context: Context, args: Namespace) -> tuple["EarlierRun", Namespace]:
        """Return the run that `--from` names, and the arguments with its settings."""
        path = getattr(args, "from")
        result = open_result(context.open_store(path), path)
        options, tables = read_options(result)
        has_id = args.id or (options.get("id") and "id" not in list_dropped(args))
        if result.has_labels and has_id and (column := options.pop("previous", None)):
            log.info("The labels of %s take the place of its --previous %s", result.path, column)
        args = merge_options(args, options, result, context.progress)
        return cls(result, {key: tables[key] for key in tables.keys() & args.carried}), args

    def get_table(self, key: str, engine: FileEngine) -> PlaceTable:
        """Return a carried table, in the order and the system of the engine's features."""
        table, model = self.tables[key], self.result.model
        before, now = (list(map(fold, roles.demands)) for roles in (model.roles, engine.roles))
        if before != now and not (table.low is None and table.high is None):
            raise InputError(
                f"The limits in {as_flag(key)} of {self.result.path} are for other demands. Give "
                "that table again."
            )
        if engine.metric == PRECOMPUTED or key == "groups":
            return table
        x = align_centers(replace(model, centers=table.x), engine.roles.features or (), engine.crs)
        return table._replace(x=x)

    def join_previous(self, context: Context, engine: FileEngine, stage: Staging) -> None:
        """Give each row its cluster in the result as the previous one, unless a column has that."""
        path, key, note = self.result.path, engine.roles.id, context.progress.note
        if engine.roles.previous is not None or not engine.snapshot.rows:
            return
        if key is None or not self.result.has_labels:
            cause = "there is no --id" if self.result.has_labels else "it has no labels"
            note(
                f"The rows' clusters in {path} are not known, since {cause}. Moves are not counted."
            )
            return
        parts = list_parts(context, self.result)
        escapes_formulas = any(part.format == "csv" for part in parts)
        opened = [open_labels(context, part, stage, key) for part in parts]
        earlier = [one.make_join_side(one.roles.id, LABEL, escapes_formulas) for one in opened]
        rows = engine.make_join_side(key, engine.snapshot.position, escapes_formulas)
        joined = join_labels(context, rows, earlier, stage)
        engine.attach_previous(joined)
        log.info(
            "%s of the %s rows are in %s", f"{joined.matched:,}", f"{engine.snapshot.rows:,}", path
        )
        if joined.ambiguous:
            note(
                f"{joined.ambiguous:,} rows have an id that {path} has in several clusters, so "
                f"they count as new. Make {key!r} differ between rows."
            )
        elif not joined.matched:
            note(f"No value of {key!r} is in the labels of {path}, so all rows count as new.")

    def open_model(self, engine: FileEngine, keeps_k: bool) -> EarlierModel:
        """Return the model to go on from. `keeps_k` says that k was given now, and not carried."""
        check_group_columns(self.result.model, engine)
        return EarlierModel(self.result.model, partial(_continue_in, engine, keeps_k))


def _continue_in(engine: FileEngine, keeps_k: bool, problem: Problem, model: Model) -> Problem:
    """Return the problem with a model's centres to start from, its names and its levels."""
    features, bounds = engine.roles.features or (), problem.bounds
    has_coordinates = PRECOMPUTED not in (problem.metric, model.space.metric)
    centers = align_centers(model, features, engine.crs) if has_coordinates else None
    follows_sites = problem.sites is not None and model.center_indices is not None
    places, names = np.arange(model.k), problem.names
    if follows_sites:
        given = [one for one in (problem.fixed_centers, problem.sites) if one is not None]
        places = _find_places(model, names, np.vstack(given), centers)
    elif problem.centers is not None:
        places = _find_places(model, names, problem.centers, centers)
        # A centre that cannot be recognised is taken for the one that had its number.
        is_nameless = not (names and model.names)
        is_free = is_nameless & (places == CLOSED) & ~np.isin(np.arange(model.k), places)
        places = np.where(is_free, np.arange(model.k), places)
    elif problem.sites is None:
        names = (
            *names,
            *[None] * (problem.fixed_count - len(names)),
            *model.names[problem.fixed_count :],
        )
    if not problem.names and problem.centers is not None and model.k == problem.k:
        names = tuple(model.names[at] for at in np.argsort(places)) if model.names else ()
    if problem.levels and problem.levels == model.levels:
        bounds = bounds._replace(ancestors=model.ancestors)
    return replace(
        problem,
        bounds=bounds,
        init=centers if problem.centers is None else None,
        names=names if any(names) else (),
        former_places=places,
        follows_sites=follows_sites,
        k_may_change=problem.k is not None and problem.centers is None and not keeps_k,
    )


def _find_places(
    model: Model, names: Sequence[str | None], x: Array, centers: Array | None
) -> Array:
    """Return the place (k,) that has each former cluster's name, or else its coordinates.

    Of several such places, it takes that which the cluster had before, or else the first.
    """
    indices = model.center_indices
    has_names, has_coordinates = any(names) and any(model.names), centers is not None
    now = _describe_places(len(x), names if has_names else None, x if has_coordinates else None)
    before = _describe_places(model.k, model.names if has_names else None, centers)
    candidates = defaultdict[Hashable, list[int]](list)
    for number, (name, place) in enumerate(now):
        candidates[name, place].append(number)
        candidates[name].append(number)
    found, taken = np.full(model.k, CLOSED), set[int]()
    for cluster, (name, place) in enumerate(before):
        fitting = candidates.get((name, place)) or (candidates.get(name, []) if name else [])
        if free := [number for number in fitting if number not in taken]:
            own = cluster if indices is None else int(indices[cluster] + np.sum(indices < 0))
            found[cluster] = own if own in free else free[0]
            taken.add(int(found[cluster]))
    return found


def _describe_places(
    count: int, names: Sequence[str | None] | None, x: Array | None
) -> list[tuple[Hashable, Hashable]]:
    """Return the key of each place's name, and its coordinates, with None for what is unknown."""
    keys = [None] * count if names is None else make_name_keys(names)
    return list(zip(keys, [None] * count if x is None else map(tuple, x.tolist()), strict=True))
