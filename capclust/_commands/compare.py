"""This is `capclust compare`."""

import posixpath
from argparse import Namespace
from functools import partial
from itertools import pairwise

from capclust._commands.context import Context
from capclust._commands.earlier_labels import join_labels, list_parts, open_labels
from capclust._commands.results import writing_output
from capclust._engine.files import FileEngine
from capclust._engine.move_work import CountTransitions, HashInOrder
from capclust._engine.tally import merge
from capclust._report.comparison import Step, compare_results, list_tables
from capclust._report.comparison_page import render_comparison
from capclust._storage.publish import REPORT, SUMMARY, Staging
from capclust._storage.run_file import to_json_lines
from capclust._storage.stored_result import StoredResult, open_result
from capclust._support.errors import InputError
from capclust._support.progress import log
from capclust._tables.csv.output import format_small_csv
from capclust._tables.roles import LABEL


def run(args: Namespace, context: Context) -> None:
    if len(args.results) < 2:
        raise InputError("Give at least two results to compare.")
    context.choose_engine(*args.results, args.output)
    results = [open_result(context.open_store(path), path) for path in args.results]
    for result in results:
        if not result.has_labels:
            raise InputError(f"{result.path} has no labels to compare. Give the --output of a fit.")
    titles = _name_results([result.path for result in results])
    paths = [path for result in results for path in result.folders]

    with writing_output(context, args, args.overwrite, paths) as stage:
        context.check_executors_reach(stage)
        steps = [_find_step(context, args.id, *pair, stage) for pair in pairwise(results)]
        summaries = [
            one.summary | {"title": title, "path": one.path}
            for one, title in zip(results, titles, strict=True)
        ]
        comparison = compare_results(summaries, steps, context.progress)
        files = {name: format_small_csv(table) for name, table in list_tables(comparison).items()}
        files[SUMMARY] = to_json_lines(comparison).encode()
        files[REPORT] = render_comparison(comparison).encode()
        for name, content in files.items():
            stage.store.write(f"{stage.path}/{name}", content)
    for change in comparison["changes"]:
        log.info(
            "From %s to %s, %s rows moved, %s are new and %s are gone",
            *(change["before"], change["after"]),
            *(f"{change[kind]:,}" for kind in ("moved_rows", "new_rows", "removed_rows")),
        )


def _name_results(paths: list[str]) -> list[str]:
    """Return the ends of the paths that tell them apart, with a number after any that repeats."""
    start = len(
        posixpath.commonprefix([path[: path.rfind("/") + 1] for path in paths]).rpartition("/")[0]
    )
    titles = [path[start:].lstrip("/") for path in paths]
    return [title + f" ({at + 1})" * (titles.count(title) > 1) for at, title in enumerate(titles)]


def _find_step(
    context: Context, key: str | None, before: StoredResult, after: StoredResult, stage: Staging
) -> Step:
    """Join the labels of two results: by an id, or else by the rows' order or their features."""
    key = key or after.run.options.get("id") or before.run.options.get("id")
    if key is None and not (before.model.features and after.model.features):
        raise InputError("Results of travel costs are compared by their ids. Give --id.")
    old_parts, new_parts = (list_parts(context, one) for one in (before, after))
    old = [open_labels(context, part, stage, key) for part in old_parts]
    new = [open_labels(context, part, stage, key, with_demands=True) for part in new_parts]
    is_in_order = key is None and _have_same_rows(old, new)
    escapes_formulas = key is not None and any(
        part.format == "csv" for part in (*old_parts, *new_parts)
    )

    def get_key(engine: FileEngine) -> str | None:
        return engine.snapshot.position if is_in_order else engine.roles.id

    earlier = [engine.make_join_side(get_key(engine), LABEL, escapes_formulas) for engine in old]
    found, ambiguous = [], 0
    for engine in new:
        rows = engine.make_join_side(get_key(engine), engine.snapshot.position, escapes_formulas)
        joined = join_labels(context, rows, earlier, stage)
        engine.attach_previous(joined)
        ambiguous += joined.ambiguous
        found.append(
            engine.map_batches(
                "moves", partial(CountTransitions, engine.snapshot.joined_name), False
            )
        )
    return Step(
        CountTransitions.read_result(merge(found)),
        key or ("position" if is_in_order else "features"),
        ambiguous,
    )


def _have_same_rows(old: list[FileEngine], new: list[FileEngine]) -> bool:
    """Return whether two results have the same features in the same order."""
    if len(old) != 1 or len(new) != 1 or old[0].snapshot.rows != new[0].snapshot.rows:
        return False
    first, second = (
        one.map_batches("order", HashInOrder, False)["hash"].totals for one in (*old, *new)
    )
    return bool(first[0] == second[0])
