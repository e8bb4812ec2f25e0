"""This is `capclust add`."""

import posixpath
import secrets
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._advice.room import note_distant_additions
from capclust._commands.added_files import drop_added_files, drop_fitted_files, remember_batch
from capclust._commands.appending import conform_columns, find_earlier_file, publish_appended
from capclust._commands.assign import open_for_model
from capclust._commands.carried_options import LAYOUT_OPTIONS, SEARCH_SETTINGS, select_for_add
from capclust._commands.context import Context
from capclust._commands.earlier_labels import (
    build_own_columns,
    link_to,
    open_label_columns,
)
from capclust._commands.held import hold_rows
from capclust._commands.reading import find_input, resolve_files
from capclust._commands.results import (
    check_format,
    write_any_workbook,
    write_labels,
    write_results,
    writing_output,
)
from capclust._commands.stored_options import read_options
from capclust._engine.files import FileEngine
from capclust._pipeline.additions import EarlierRows, include_earlier_rows, place_new_rows
from capclust._pipeline.groups.additions import add_by_group
from capclust._pipeline.held_files import run_on_held_rows
from capclust._pipeline.result import Solution
from capclust._problem.options import PRECOMPUTED
from capclust._problem.roles import Roles
from capclust._report.outlines import extend_outlines
from capclust._storage import commits
from capclust._storage.model_file import FILE, model_to_text
from capclust._storage.publish import (
    CLUSTERS,
    REPORT,
    RUN,
    SUMMARY,
    TERRITORIES,
    Staging,
    check_apart,
    staging,
)
from capclust._storage.run_file import Batch, Run, run_to_text, to_json_lines
from capclust._storage.stored_result import StoredResult, open_result
from capclust._support.errors import InputError, StorageError
from capclust._support.progress import log
from capclust._tables.labels import encode_no_labels
from capclust._tables.roles import LABEL, LABEL_NAME
from capclust._tables.sources import Source

# The driver labels so many bytes of files in less time than Spark takes to start its jobs.
MOST_BYTES_FOR_DRIVER = 8 << 20


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.result, args.input, args.output, args.costs)
    store = context.open_store(args.result)
    commits.finish_appending(store, store.resolve(args.result))
    result = open_result(store, args.result)
    _check_result(result)
    args = select_for_add(args, read_options(result)[0])
    given = find_input(context, args.input)
    context.has_broken_limits = not result.summary["limits_hold"]

    output = args.output and context.open_store(args.output).resolve(args.output)
    if output and output != result.path:
        inputs = [*given.places, *result.folders]
        with writing_output(context, args, args.overwrite, inputs) as stage:
            if not _add_rows(context, args, result, resolve_files(context, given, stage), stage):
                _write_unchanged(result, stage, context.progress.notes)
        return
    _check_layout(args, result)
    check_apart(result.path, given.places, "result")
    with staging(store, result.path) as stage:
        store.make_folder(stage.path)
        if _add_rows(context, args, result, resolve_files(context, given, stage), stage):
            publish_appended(context, stage, result)
        else:  # a run that added these rows may have been killed before it had tidied up
            commits.clean_up_after_commit(store, result.path)


def _check_layout(args: Namespace, result: StoredResult) -> None:
    """Refuse to append labels that would not read as one table with the result's."""
    if result.format == "xlsx":
        raise InputError(
            f"The labels of {result.path} are a workbook, to which rows are not appended, since "
            "any edits in it would be lost. Write a new result with --output."
        )
    if args.format != result.format:
        raise InputError(
            f"The labels of {result.path} are {result.format}, so the new ones must be too. Drop "
            "--format, or write a new result with --output."
        )
    for name, value in _describe_layout(args).items():
        if bool(value) != bool(result.run.options.get(name)) and name != "format":
            raise InputError(
                f"The labels of {result.path} were written {'without' if value else 'with'} "
                f"--{name}, so the new ones must be too. Or write a new result with --output."
            )


def _describe_layout(args: Namespace) -> dict[str, Any]:
    return {key.replace("_", "-"): getattr(args, key) for key in LAYOUT_OPTIONS}


def _check_result(result: StoredResult) -> None:
    summary = result.summary
    if not result.has_labels:
        raise InputError(
            f"{result.path} has no labels to add to. Give the --output of a fit, or label the rows "
            "with `capclust assign`."
        )
    if result.model.is_connected or summary.get("connected"):
        raise InputError(
            f"The clusters of {result.path} are connected, which `capclust add` cannot keep "
            "without reading the earlier rows. Run `capclust fit --from` on all rows, with "
            "--move-cost inf."
        )
    if result.model.roles.together:
        raise InputError(
            f"{result.path} was fitted with --together, which `capclust add` cannot keep without "
            "reading the earlier rows. Run `capclust fit --from` on all rows, with --move-cost inf."
        )
    if "row_counts" not in summary:
        raise StorageError(
            f"{result.path} is from the first release, whose summary is too short to add to. Run "
            "`capclust fit --from` on all rows once, with --id and --move-cost inf."
        )


def _add_rows(
    context: Context, args: Namespace, result: StoredResult, source: Source, stage: Staging
) -> bool:
    """Stage the result with the source's new rows in it, and return whether there are any."""
    if sum(file.size for file in source.files) <= MOST_BYTES_FOR_DRIVER:
        context.keep_to_driver()
    context.check_executors_reach(stage)
    if (new := _open_new_rows(context, args, result, source, stage)) is None:
        log.info("There are no new rows.")
        return False
    engine, batch = new
    is_in_place = stage.target == result.path
    if is_in_place and (result.run.rows or result.label_files):
        conform_columns(engine, result.run.columns or _read_columns(context, result, stage), result)
    check_format(context, Namespace(**vars(args) | {"output": stage.target}), engine)

    earlier = EarlierRows(result.model, result.summary)
    solution = _solve(context, args, engine, earlier, stage)
    earlier_file = find_earlier_file(result) if is_in_place else None
    added, outlines = write_labels(context, args, engine, solution, stage, earlier_file)
    whole = added if added.groups else include_earlier_rows(added, earlier)
    note_distant_additions(
        whole.evaluation.totals.travel - result.summary["travel_cost"],
        whole.evaluation.references.nearest_travel - result.summary["nearest_travel_cost"],
        whole.problem.power,
        context.progress,
    )
    run = result.run if is_in_place else _start_run_on(result, stage.target, _describe_layout(args))
    run = replace(
        run,
        columns=run.columns or engine.snapshot.schema,
        rows=run.rows + engine.snapshot.rows,
        batches=remember_batch(run, batch),
    )
    outlines = extend_outlines(result.read_extra(TERRITORIES), outlines, engine.crs)
    write_any_workbook(context, args, stage, write_results(args, stage, whole, outlines, run))
    context.has_broken_limits = bool(whole.violations)
    return True


def _open_new_rows(
    context: Context, args: Namespace, result: StoredResult, source: Source, stage: Staging
) -> tuple[FileEngine, Batch] | None:
    """Open those of the source's files that the result does not hold yet, if they have rows."""
    model = result.model

    def open_files(files: Source) -> FileEngine:
        roles = replace(model.roles, features=model.features or None, id=args.id)
        roles = replace(roles, row_name=args.name_by)
        if model.space.metric == PRECOMPUTED and not model.features:
            if not (args.costs and args.id):
                raise InputError(
                    f"{result.path} was fitted on travel costs. Give --costs and --id."
                )
            roles = replace(roles, features=(), is_keyed=True)
        elif args.costs:
            raise InputError(f"{result.path} was not fitted on travel costs. Drop --costs.")
        return open_for_model(context, args, files, roles, model, stage)

    if not args.batch_id:
        source = drop_fitted_files(source, result.run, context.progress)
    if not source.files or not (engine := open_files(source)).snapshot.rows:
        return None
    new, batch = drop_added_files(engine, source, result.run, args.batch_id)
    if not batch.files:
        return None
    return engine if new is source else open_files(new), batch


def _solve(
    context: Context, args: Namespace, engine: FileEngine, earlier: EarlierRows, stage: Staging
) -> Solution:
    settings = {key: value for key in SEARCH_SETTINGS if (value := getattr(args, key)) is not None}
    model = earlier.model
    if model.groups is not None:
        if args.costs:
            raise InputError(
                "`capclust add` does not take travel costs by group. Run `capclust fit --from` on "
                "all rows, with --move-cost inf."
            )
        return add_by_group(engine, earlier, settings)
    if not args.costs:
        return place_new_rows(engine, model, earlier.bounds, **settings)
    from capclust._commands.travel_costs import attach_travel_costs, open_costs

    costs = open_costs(context, args, stage)
    held, _ = attach_travel_costs(
        engine, hold_rows(engine), costs, model.names, args.costs, is_quiet=True
    )
    chosen = replace(model, centers=np.arange(model.k, dtype=float)[:, None], width=model.k)
    solve = partial(place_new_rows, model=chosen, bounds=earlier.bounds, **settings)
    return run_on_held_rows(engine, *held, solve)


def _read_columns(context: Context, result: StoredResult, stage: Staging) -> pa.Schema:
    """Return the input's columns, for a result of a release that did not record them."""
    roles = Roles((), id=LABEL, label=LABEL, is_keyed=True)
    schema = open_label_columns(context, result, stage, roles).snapshot.schema
    ours = {LABEL, *[LABEL_NAME] * bool(result.model.names)}
    former = {f"{name}_input": name for name in ours}
    return pa.schema(
        one.with_name(former.get(one.name, one.name)) for one in schema if one.name not in ours
    )


def _start_run_on(result: StoredResult, output: str, layout: dict[str, Any]) -> Run:
    """Return the record of a new result that builds on this one, and has no rows of its own yet."""
    run, link = result.run, link_to(result, output)
    links = [
        one._replace(relative_path=posixpath.normpath(f"{link.relative_path}/{one.relative_path}"))
        for one in run.built_on
    ]
    return replace(
        run,
        id=secrets.token_hex(8),
        options=run.options | layout,
        columns=None,
        rows=0,
        built_on=[*links, link],
    )


def _write_unchanged(result: StoredResult, stage: Staging, notes: list[str]) -> None:
    """Write a result to which no row was added, so that the next night can build on it."""
    store, run = stage.store, _start_run_on(result, stage.target, {})
    added = {"rows": 0, "sizes": [0] * result.model.k, "cost": 0.0, "assignment_gap": 0.0}
    summary = result.summary | {
        "built_on": result.path,
        "added": added,
        "moved_rows": 0,
        "notes": notes,
    }
    files = {name: result.read_extra(name) for name in (CLUSTERS, TERRITORIES, REPORT)} | {
        f"model/{FILE}": model_to_text(result.model).encode(),
        SUMMARY: to_json_lines(summary).encode(),
    }
    is_flat = result.format == "parquet" and not run.options.get("partition-by-cluster")
    if is_flat and (columns := result.run.columns):
        own = build_own_columns(result.model, run)
        files["labels/part-00000.parquet"] = encode_no_labels(columns, own)
        run = replace(run, columns=columns)
        store.make_folder(f"{stage.path}/labels")
    files[RUN] = run_to_text(run).encode()
    store.make_folder(f"{stage.path}/model")
    for name, content in files.items():
        if content is not None:
            store.write(f"{stage.path}/{name}", content)
