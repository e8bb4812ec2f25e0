"""This module stores the options of a run, and reads them from a result for the next one."""

import hashlib
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

from capclust._commands.arguments import parse_stored
from capclust._commands.context import Context, is_catalog
from capclust._commands.flags import list_flags
from capclust._commands.model_settings import LIMITS
from capclust._commands.places import PlaceTable
from capclust._commands.problem_flags import SideInputs
from capclust._engine.files import FileEngine
from capclust._problem.group_keys import join_keys, split_key
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE
from capclust._storage.model_file import to_json_numbers
from capclust._storage.publish import RUN
from capclust._storage.run_file import Run
from capclust._storage.store import Entry
from capclust._storage.stored_result import StoredResult
from capclust._support.names import join_names
from capclust._tables.sources import Source

# These flags are about one run, and not about the problem.
OF_ONE_RUN = {"output", "overwrite", "engine", "config", "quiet", "from", "without", "init"}
# A result holds these tables themselves, by their flag and their field of `SideInputs`.
TABLES = {"centers": "centers", "sites": "sites", "fixed_centers": "fixed", "groups": "groups"}
# These files change with the rows, so a result holds their paths.
PER_ROW_FILES = "costs", "adjacency"


def record_run(
    context: Context,
    args: Namespace,
    engine: FileEngine,
    source: Source,
    side_inputs: SideInputs | None = None,
    k: int | None = None,
) -> Run:
    """Return the record of a run on these files. Only that of a fit has `side_inputs`.

    `k` is the number of clusters that the next run is to keep.
    """
    values, roles = dict(args.stated), engine.roles
    values |= {"id": roles.id, "k": k, "features": list(roles.features or ()) or None}
    for key in PER_ROW_FILES:
        if (path := values.get(key)) and not is_catalog(path):
            values[key] = context.open_store(path).resolve(path)
    options = {
        name: _encode_infinity(value)
        for name in list_flags("fit")
        if name not in OF_ONE_RUN
        and (value := values.get(name.replace("-", "_"))) not in (None, "")
    }
    tables = {
        key: _table_to_json(table)
        for key, field in TABLES.items()
        if values.get(key) and (table := getattr(side_inputs, field, None)) is not None
    }
    return Run(
        options=options,
        is_complete=side_inputs is not None,
        tables=tables,
        columns=engine.snapshot.schema,
        rows=engine.snapshot.rows,
        fitted_files=[hash_file_entry(file) for file in source.files],
    )


def hash_file_entry(file: Entry) -> str:
    return hashlib.sha256(f"{file.path} {file.size} {file.modified}".encode()).hexdigest()[:16]


def read_options(result: StoredResult) -> tuple[dict[str, Any], dict[str, PlaceTable]]:
    """Return a result's options as parsed flags, and its tables of centres and sites."""
    run, source = result.run, f"{result.path}/{RUN}"
    if run.is_complete:
        tables = {key: _table_from_json(table) for key, table in run.tables.items()}
        return parse_stored(run.options, source), tables
    tables = {} if result.model.groups else _list_model_tables(result.model)
    options = _list_model_options(result.model) | dict.fromkeys(tables, result.path) | run.options
    return parse_stored(
        {key: one for key, one in options.items() if one is not None}, source
    ), tables


def _list_model_options(model: Model) -> dict[str, Any]:
    roles, space, has_features = model.roles, model.space, model.space.metric != PRECOMPUTED
    limits: list[Any] = list(model.bounds.to_arguments())
    if roles.more_demands:
        limits = [
            {
                name: own
                for demand, name in enumerate(roles.demands)
                if (own := model.bounds.select_demands([demand]).to_arguments()[side]) is not None
            }
            for side in range(len(LIMITS))
        ]
    return {
        "k": model.k,
        "levels": model.levels and list(model.levels),
        "features": list(model.features) or None,
        "weight": roles.weight,
        "demand": join_names(roles.demands) if roles.more_demands else roles.demand,
        "stratify": roles.stratum,
        "previous": roles.previous,
        "pinned": roles.pinned,
        "metric": space.metric if has_features else None,
        "together": roles.together,
        "shares": to_json_numbers(model.bounds.shares),
        "power": to_json_numbers(model.power),
        "standardize": space.scale is not None or None,
        **dict(zip(LIMITS, limits, strict=True)),
        **model.cost_settings,
    }


def _list_model_tables(model: Model) -> dict[str, PlaceTable]:
    """Return the sites that a model has chosen, and any fixed centres among them."""
    if (sites := model.center_indices) is None:
        return {}
    first, x, names = int(np.sum(sites == NONE)), model.centers, model.names
    tables = {
        "fixed_centers": PlaceTable(x[:first], names[:first]),
        "sites": PlaceTable(x[first:], names[first:]),
    }
    return {key: table for key, table in tables.items() if len(table.x)}


def _table_to_json(table: PlaceTable) -> dict[str, Any]:
    return {
        "x": table.x.tolist(),
        "names": list(table.names),
        "low": to_json_numbers(table.low),
        "high": to_json_numbers(table.high),
        "required": None if table.required is None else table.required.tolist(),
        "shares": to_json_numbers(table.shares),
        "opening_costs": to_json_numbers(table.opening_costs),
        "groups": table.groups and [key if key is None else split_key(key) for key in table.groups],
    }


def _table_from_json(stored: Mapping[str, Any]) -> PlaceTable:
    low, high, required, shares, opening_costs = (
        None if stored.get(key) is None else np.array(stored[key], float)
        for key in ("low", "high", "required", "shares", "opening_costs")
    )
    required = None if required is None else required > 0
    x, groups = np.array(stored["x"], float), stored.get("groups")
    if groups is not None:
        keys = iter(join_keys(list(filter(None, groups))))
        groups = [values and next(keys) for values in groups]
    return PlaceTable(
        x, tuple(stored["names"]), low, high, required, None, groups, shares, opening_costs
    )


def _encode_infinity(value: Any) -> Any:
    """Return a flag's value with infinity as text, since JSON has no number for it."""
    if isinstance(value, dict):
        return {key: _encode_infinity(one) for key, one in value.items()}
    if isinstance(value, list):
        return list(map(_encode_infinity, value))
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value
