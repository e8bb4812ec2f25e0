"""This module writes the output folder."""

import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.gis_labels import check_gis_format, convert_to_wkt, is_geoparquet, write_gis
from capclust._engine.files import FileEngine
from capclust._engine.local import LocalRunner
from capclust._engine.shards import write_shards
from capclust._pipeline import Result
from capclust._pipeline.evaluate import evaluate_solution
from capclust._pipeline.result import Solution
from capclust._problem.center_distances import CenterDistances, DistanceMeasure, LookupDistances
from capclust._problem.labeller import LookupLabeller
from capclust._report.assembly import build_report
from capclust._report.background import Tiles, choose_tiles
from capclust._report.clusters import build_cluster_table, format_territories, list_open_clusters
from capclust._report.outlines import Outlines, find_outlines, is_geographic_run
from capclust._report.summary import summarize
from capclust._report.wording import describe_other_violations
from capclust._storage import commits
from capclust._storage.model_file import FILE, model_to_text
from capclust._storage.publish import (
    CLUSTERS,
    MARK,
    MARK_TEXT,
    RUN,
    SHARD,
    SUMMARY,
    TERRITORIES,
    Staging,
    check_output_folder,
    list_success_marks,
    recover,
    staging,
)
from capclust._storage.run_file import Run, run_to_text, to_json_lines
from capclust._storage.store import DELTA_LOG, LocalStore, Store
from capclust._support.errors import InputError, StorageError
from capclust._support.progress import Progress, log
from capclust._tables.csv.output import format_small_csv, write_csv
from capclust._tables.gis.geometry import import_shapely
from capclust._tables.gis.output import GIS_FORMATS
from capclust._tables.own_columns import OwnColumns
from capclust._tables.roles import LABEL
from capclust._tables.snapshot import Snapshot, take_snapshot
from capclust._tables.sources import find_source
from capclust._tables.workbook_output import check_fits_workbook, write_workbook

# The driver reads so many written labels again in less time than a job takes to start.
MOST_ROWS_FOR_DRIVER = 2_000_000
# Labels are converted to CSV or to a workbook in batches of so many rows.
CONVERTED_ROWS = 1 << 14


@contextmanager
def writing_output(
    context: Context, args: Namespace, overwrite: bool, inputs: Sequence[str]
) -> Iterator[Staging]:
    """Yield a new folder whose files take the place of the output's if the block ends well."""
    _read_tiles(args)  # a mistake should not wait for the end of the run
    store = context.open_store(args.output)
    target = store.resolve(args.output)
    recover(store, target)
    check_output_folder(store, target, overwrite, inputs)
    if args.format != "delta" and store.exists(f"{target}/labels/{DELTA_LOG}"):
        raise StorageError(
            f"{target}/labels is a Delta table, whose history this would destroy. Use --format "
            "delta, or choose another --output."
        )
    with staging(store, target) as stage:
        store.make_folder(stage.path)
        yield stage
        # A folder that has our mark now, and still passes the check, was left by a killed run.
        is_marked = store.exists(f"{target}/{MARK}")
        check_output_folder(store, target, overwrite, inputs)
        if args.format == "delta" and store.exists(_name_parquet_folder(stage)):
            commits.begin(store, target)
            version = commit_delta(context, stage)
            try:
                commits.commit(store, stage.path, target, version)
            except OSError as error:
                raise StorageError(
                    f"The labels are in {target}/labels as version {version}, but the model and "
                    f"the summary are still those of an earlier one ({error}). Run again."
                ) from None
        elif store.is_object_store:
            commits.begin(store, target)
            commits.commit(store, stage.path, target)
        else:
            write_success_markers(stage)
            stage.publish(replace=overwrite or is_marked)
    log.info("Results are in %s", target)


def write_success_markers(stage: Staging) -> None:
    """Write the marks of a folder that is about to be published in one step."""
    store = stage.store
    store.write(f"{stage.path}/{MARK}", MARK_TEXT)
    has_parts = any(
        name.startswith(("part-", SHARD)) for name in store.list_names(f"{stage.path}/labels") or ()
    )
    for success in list_success_marks(stage.path)[: 1 + has_parts]:
        store.write(success, b"")


def check_format(context: Context, args: Namespace, engine: FileEngine) -> None:
    if args.partition_by_cluster and args.format != "parquet":
        raise InputError(
            f"--partition-by-cluster writes Parquet, so it cannot go with --format {args.format}. "
            "Drop one of the two."
        )
    if args.format == "xlsx":
        check_fits_workbook(engine.snapshot.rows, len(engine.snapshot.schema))
    if args.format in GIS_FORMATS:
        check_gis_format(args, engine)
    if args.format == "delta" and not context.has_delta:
        from capclust._tables.delta.labels import check_writable

        check_writable(engine.snapshot.schema, context.open_store(args.output).resolve(args.output))


def write_all(
    context: Context,
    args: Namespace,
    engine: FileEngine,
    solution: Solution,
    stage: Staging,
    run: Run,
) -> None:
    """Write the labels, and then all else from the evaluation of what was written."""
    result, outlines = write_labels(context, args, engine, solution, stage)
    write_any_workbook(context, args, stage, write_results(args, stage, result, outlines, run))
    context.has_broken_limits = bool(result.violations)


def write_labels(
    context: Context,
    args: Namespace,
    engine: FileEngine,
    solution: Solution,
    stage: Staging,
    earlier_file: str | None = None,
) -> tuple[Result, Outlines | None]:
    """Write the labels, and return their evaluation and their outlines.

    In a format that has only one file, they come after the rows of any `earlier_file`.
    """
    store, labels = stage.store, f"{stage.path}/labels"
    is_final = (args.format == "parquet" and not args.partition_by_cluster) or (
        args.format == "geoparquet" and is_geoparquet(engine, args)
    )
    parquet, model = labels if is_final else _name_parquet_folder(stage), solution.model
    distances = _choose_distance_measure(solution) if args.with_distance else None
    own_columns = OwnColumns(model.names, model.ancestors, distances)
    result = evaluate_solution(
        solution, partial(engine.write, model.k, own_columns, store, parquet)
    )

    @cache
    def open_written() -> FileEngine:
        reads_on_driver = engine.snapshot.rows <= MOST_ROWS_FOR_DRIVER
        return engine.open_labels(
            store, parquet, LocalRunner(Progress()) if reads_on_driver else context.get_runner()
        )

    if args.partition_by_cluster:
        with context.progress.stage("write shards"):
            write_shards(context.get_runner(), store, parquet, labels, model.k)
    elif args.format == "csv":
        with _writing_labels_file(context, stage, "labels.csv", "CSV", earlier_file) as local:
            snapshot, batches = _read_labels_with_wkt(store, parquet)
            write_csv(batches, snapshot.schema, local, snapshot.find_annotated("INTERVAL"))
    elif args.format in GIS_FORMATS and not is_final:
        name = "part-00000.parquet" if args.format == "geoparquet" else f"labels.{args.format}"
        with _writing_labels_file(context, stage, name, args.format, earlier_file) as local:
            write_gis(open_written(), args.format, local)
    outlines = None
    try:
        if is_geographic_run(engine):
            import_shapely()
            with context.progress.stage("outlines"):
                outlines = find_outlines(open_written(), model.centers, bool(model.groups))
    except InputError as error:  # a library is missing, which is no reason to lose the labels
        log.info("There is no %s. %s", TERRITORIES, error)
    return result, outlines


def write_any_workbook(
    context: Context, args: Namespace, stage: Staging, summary: dict[str, Any]
) -> None:
    """Write the labels for `--format xlsx`. They come last, since the clusters go with them."""
    if args.format != "xlsx":
        return
    store = stage.store
    with _writing_labels_file(context, stage, "labels.xlsx", "workbook", None) as local:
        snapshot, batches = _read_labels_with_wkt(store, _name_parquet_folder(stage))
        write_workbook(batches, snapshot.schema, build_cluster_table(summary), local)


def _choose_distance_measure(solution: Solution) -> DistanceMeasure:
    """Return what measures the written rows. Their travel costs are only on the driver."""
    measure, labeller = CenterDistances.of(solution.model), solution.labeller
    if not solution.engine.roles.is_keyed:
        return measure
    assert isinstance(labeller, LookupLabeller)
    assert solution.held is not None
    distances, labels = np.full(len(labeller.labels), np.nan), solution.labels
    distances[labeller.labels >= 0] = measure(solution.held.rows, labels)[labels >= 0]
    return LookupDistances(distances)


def _name_parquet_folder(stage: Staging) -> str:
    """Return the folder for Parquet labels that are on their way to another format."""
    return f"{stage.folder}/labels"


@contextmanager
def _writing_labels_file(
    context: Context, stage: Staging, name: str, form: str, earlier_file: str | None
) -> Iterator[Path]:
    """Yield a path on this machine, whose file then goes into `labels/`.

    It starts as a copy of any `earlier_file`, to which the writers then append.
    """
    store = stage.store
    with context.progress.stage(f"write {form}"):
        local = Path(stage.folder if isinstance(store, LocalStore) else context.scratch, name)
        if earlier_file is not None:
            shutil.copyfile(store.fetch(earlier_file, context.scratch), local)
        yield local
        store.make_folder(f"{stage.path}/labels")
        store.upload(local, f"{stage.path}/labels/{name}")


def commit_delta(context: Context, stage: Staging, append_to: int | None = None) -> int:
    """Write the labels as a Delta table, or append them to a version. Return the new version."""
    store, parquet, table = stage.store, _name_parquet_folder(stage), f"{stage.target}/labels"
    with context.progress.stage("write Delta"):
        if context.has_delta:
            from capclust._engine.spark import catalog

            return catalog.write_delta(
                context.spark, store.to_uri(parquet), store.to_uri(table), append_to
            )
        from capclust._tables.delta.labels import write_delta

        return write_delta(store, take_snapshot(find_source(store, parquet)), table, append_to)


def write_results(
    args: Namespace,
    stage: Staging,
    result: Result,
    outlines: Outlines | None = None,
    run: Run | None = None,
) -> dict[str, Any]:
    """Write all but the labels, and return the summary."""
    store, summary, model = stage.store, summarize(result), result.model
    if model.space.metric != "haversine":
        model = replace(model, crs=result.engine.crs)
    store.make_folder(f"{stage.path}/model")
    store.write(f"{stage.path}/model/{FILE}", model_to_text(model).encode())
    if run is not None:
        store.write(f"{stage.path}/{RUN}", run_to_text(run).encode())
        summary["built_on"] = run.built_on[-1].path if run.built_on else None
    store.write(f"{stage.path}/{SUMMARY}", to_json_lines(summary).encode())
    table = build_cluster_table(summary)
    store.write(f"{stage.path}/{CLUSTERS}", format_small_csv(table))
    if outlines is not None:
        territories = format_territories(table, outlines.on_globe[table[LABEL]])
        store.write(f"{stage.path}/{TERRITORIES}", territories.encode())
    page = build_report(result, summary, outlines and outlines.on_map, _read_tiles(args))
    store.write(f"{stage.path}/report.html", page.encode())
    _log_summary(summary)
    return summary


def _read_tiles(args: Namespace) -> Tiles | None:
    return choose_tiles(args.tiles, args.tiles_attribution)


def _log_summary(summary: dict[str, Any]) -> None:
    sizes = [summary["sizes"][at] for at in list_open_clusters(summary)]
    broken = len(summary["violations"])
    verdict = "limits hold" if summary["limits_hold"] else "limits are not enforced"
    if broken and (summary["given_labels"] or summary["added"]):
        verdict = f"{broken:,} {'limit is' if broken == 1 else 'limits are'} broken"
    verdict += ", and each cluster is connected" * summary["connected"]
    if summary["added"]:
        log.info("%s rows were added", f"{summary['added']['rows']:,}")
    log.info(
        "%s rows in %s clusters of size %.10g to %.10g, cost %.6g; %s",
        f"{summary['rows']:,}",
        f"{len(sizes):,}",
        min(sizes),
        max(sizes),
        summary["cost"],
        "sizes are estimates" if summary["estimated"] else verdict,
    )
    for sentence in describe_other_violations(summary):
        log.warning("%s", sentence)
    if summary["unserved_rows"]:
        log.warning("%s rows are unserved, and have no cluster", f"{summary['unserved_rows']:,}")
    if summary["moved_rows"] or (summary["moved_rows"] == 0 and not summary["added"]):
        log.info("%s rows have left their previous cluster", f"{summary['moved_rows']:,}")
    if unusable := summary["skipped_rows"] - sum(one["rows"] for one in summary["skipped_groups"]):
        log.warning("%s unusable rows have no cluster", f"{unusable:,}")


def _read_labels_with_wkt(store: Store, folder: str) -> tuple[Snapshot, Iterable[pa.RecordBatch]]:
    """Return the written labels in batches, with any geometry as text."""
    snapshot = take_snapshot(find_source(store, folder))
    batches = snapshot.read(store, snapshot.schema.names, CONVERTED_ROWS)
    return snapshot, convert_to_wkt(batches, store, snapshot)
