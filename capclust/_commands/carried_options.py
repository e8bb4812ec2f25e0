"""This module merges the options of an earlier result with those that are given now."""

from argparse import Namespace
from typing import Any

from capclust._commands.arguments import keep_other_demands, list_defaults
from capclust._commands.converting import FILE_OPTIONS
from capclust._commands.flags import CLASHES, list_flags
from capclust._commands.model_settings import LIMITS, describe_value
from capclust._commands.stored_options import OF_ONE_RUN
from capclust._problem.options import OPTIONS, PRECOMPUTED
from capclust._storage.stored_result import StoredResult
from capclust._support.errors import InputError
from capclust._support.names import split_names, suggest
from capclust._support.option_names import as_flag
from capclust._support.progress import Progress, log

# `add` takes these from the result, and all else from its model.
_FOR_READING = "id", "bad_rows", "crs", "costs", "name_by", "tiles", "tiles_attribution"
LAYOUT_OPTIONS = "format", "partition_by_cluster", "with_distance"
SEARCH_SETTINGS = "solver", "effort", "seed", "time_limit", "bad_groups"
# Besides those that it clashes with, a flag that is given takes the place of these.
_REPLACED = {
    "min_size": "tolerance",
    "max_size": "tolerance",
    "opening_cost": "k",
    "tolerance": "min_size max_size",
    "k": "levels",
    "levels": "k",
    "centers": "k medoids",
    "medoids": "centers",
    "adjacency": "contiguous",
    "contiguous": "adjacency",
}


def merge_options(
    args: Namespace, stored: dict[str, Any], result: StoredResult, progress: Progress
) -> Namespace:
    """Return the arguments with each `stored` option that is not given, replaced or dropped.

    Their attribute `carried` has the keys of those that were taken.
    """
    given, dropped = dict(args.stated), list_dropped(args)
    carried = {key: value for key, value in stored.items() if key not in dropped}
    for key, value in args.stated.items():
        if isinstance(value, dict) and isinstance(carried.get(key), dict):
            given[key] = carried[key] | value
        for other in _list_replaced(key) if value is not False and value != "" else ():
            if rest := keep_other_demands(carried.pop(other, None), value):
                carried[other] = rest
    has_model_sites = result.model.center_indices is not None and not result.run.is_complete
    if has_model_sites and given.get("sites"):
        # The model's lists of limits are those of the sites that it chose.
        for key in LIMITS:
            if _is_list(carried.get(key)):
                del carried[key]
    stated = carried | given
    if not result.run.is_complete:
        _note_what_is_lacking(result, stated, dropped, progress)
    _note_changes(stored, stated, result.path, progress)
    taken = carried.keys() - given.keys()
    log.info(
        "From %s: %s",
        result.path,
        ", ".join(_describe(key, carried[key]) for key in carried if key in taken),
    )
    return Namespace(**vars(args) | stated | {"stated": stated, "carried": taken})


def select_for_add(args: Namespace, stored: dict[str, Any]) -> Namespace:
    """Return the arguments of `add`, with the stored options that say how to read and solve."""
    keys = *_FOR_READING, *LAYOUT_OPTIONS, *FILE_OPTIONS, *SEARCH_SETTINGS
    carried = {key: stored[key] for key in keys if key in stored and key not in args.stated}
    return Namespace(**vars(args) | carried | {"carried": set(carried)})


def list_dropped(args: Namespace) -> list[str]:
    """Return the keys of the options that `--without` names."""
    known = [name for name in list_flags("fit") if name not in OF_ONE_RUN]
    names = [name.removeprefix("--").replace("_", "-") for name in split_names(args.without or "")]
    for name in names:
        if name not in known:
            raise InputError(
                f"--without names {name!r}, which is no setting. {suggest(name, known)}"
            )
    return [name.replace("-", "_") for name in names]


def _list_replaced(key: str) -> list[str]:
    clashing = [flag for flag, others in CLASHES.items() if key in others.split()]
    return [*CLASHES.get(key, "").split(), *clashing, *_REPLACED.get(key, "").split()]


def _is_list(limits: Any) -> bool:
    """Return whether a flag has a limit for each cluster."""
    values = limits.values() if isinstance(limits, dict) else [limits]
    return any(isinstance(one, list) and len(one) > 1 for one in values)


def _note_what_is_lacking(
    result: StoredResult, stated: dict[str, Any], without: list[str], progress: Progress
) -> None:
    """Say what a model does not tell. Refuse to go on if that would lose a stated condition."""
    model = result.model
    if model.groups is not None:
        raise InputError(
            f"{result.path} has groups, but not the settings that they were fitted with. Give "
            "--from the --output of that fit, or give this model to --init."
        )
    if model.space.metric == PRECOMPUTED and not (stated.get("costs") or stated.get("features")):
        raise InputError(
            f"{result.path} was fitted on travel costs, and lacks their path. Give --costs."
        )
    is_connected = model.is_connected or result.summary.get("connected")
    mentions_neighbours = any(
        key in stated or key in without for key in ("adjacency", "contiguous")
    )
    if is_connected and not mentions_neighbours:
        raise InputError(
            f"The clusters of {result.path} were connected, and it lacks their neighbours. Give "
            "--adjacency or --contiguous, or else --no-contiguous."
        )
    flags = "id", "effort", "seed", "medoids", "centers", "fixed_centers", "bad_rows"
    lacking = [as_flag(key) for key in flags if key not in stated]
    if model.center_indices is not None and stated.get("sites") == result.path:
        lacking.append("the sites that were not chosen")
    progress.note(
        f"{result.path} keeps only the settings that its model has, as the results of earlier "
        f"releases do. It lacks {', '.join([*lacking, 'whether k was given'])}. Give again any "
        "that it was made with."
    )


def _note_changes(
    stored: dict[str, Any], stated: dict[str, Any], path: str, progress: Progress
) -> None:
    changes = []
    for option in (OPTIONS[name] for name in list_flags("fit") if name not in OF_ONE_RUN):
        key, usual = option.key, option.default or list_defaults()[option.key]
        if _normalize(key, stored.get(key, usual)) != _normalize(key, stated.get(key, usual)):
            before, now = (describe_value(one.get(key)) for one in (stored, stated))
            changes.append(f"{as_flag(key)} was {before} there, and is now {now}")
    if changes:
        progress.note(f"These settings differ from those of {path}: {'; '.join(changes)}.")


def _normalize(key: str, value: Any) -> Any:
    return split_names(value) if key == "features" and isinstance(value, str) else value


def _describe(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return as_flag(key if value else f"no_{key}")
    return f"{as_flag(key)} {describe_value(value)}"
