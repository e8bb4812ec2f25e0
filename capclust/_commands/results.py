"""Writing the output folder."""

import json
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from capclust import _report
from capclust._commands.context import Context
from capclust._engine.base import Counted
from capclust._engine.files import FileEngine
from capclust._pipeline import Result
from capclust._report.summary import picture, summarize
from capclust._storage.model_file import FILE, model_to_text
from capclust._storage.publish import MARK, Staging, check_output_folder, recover, staging
from capclust._storage.store import LocalStore
from capclust._support.progress import log
from capclust._tables.snapshot import take_snapshot
from capclust._tables.sources import find_source


@contextmanager
def output_folder(
    context: Context, output: str, overwrite: bool, inputs: Sequence[str]
) -> Iterator[Staging]:
    """A new folder that takes the place of `output` if the block ends well."""
    store = context.store(output)
    target = store.resolve(output)
    recover(store, target)
    check_output_folder(store, target, overwrite, inputs)
    with staging(store, target) as stage:
        store.make_folder(stage.path)
        yield stage
        store.write(
            f"{stage.path}/{MARK}", b"capclust wrote this folder, and --overwrite may replace it.\n"
        )
        check_output_folder(store, target, overwrite, inputs)
        stage.publish(replace=overwrite)
    log.info("Results are in %s", target)


def write_labels(
    context: Context, args: Namespace, engine: FileEngine, result: Result, stage: Staging
) -> Counted:
    store, labels = stage.store, f"{stage.path}/labels"
    parquet = labels if args.format == "parquet" else f"{stage.folder}/labels"
    rule = result.labelling.rule
    counted = engine.write(rule, result.model.k, store, parquet, rule.breaks_ties)
    if args.format == "parquet" and context.engine == "spark":
        store.write(f"{labels}/_SUCCESS", b"")  # schedulers wait for this after a Spark job
    if args.format == "csv":
        from capclust._tables.csv.output import write_csv

        with context.progress.stage("write CSV"):
            snapshot = take_snapshot(find_source(store, parquet))
            schema = snapshot.schema
            local = Path(
                stage.folder if isinstance(store, LocalStore) else context.scratch, "labels.csv"
            )
            batches = snapshot.read(store, schema.names, 1 << 14)
            write_csv(batches, schema, local, snapshot.annotated_as("INTERVAL"))
            store.make_folder(labels)
            store.upload(local, f"{labels}/labels.csv")
    return counted


def write_results(stage: Staging, result: Result, counted: Counted | None = None) -> None:
    store, summary = stage.store, summarize(result, counted)
    store.make_folder(f"{stage.path}/model")
    store.write(f"{stage.path}/model/{FILE}", model_to_text(result.model).encode())
    fields = ",\n".join(
        f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in summary.items()
    )
    store.write(f"{stage.path}/summary.json", f"{{\n{fields}\n}}\n".encode())
    store.write(
        f"{stage.path}/report.html", _report.render_page(summary, *picture(result)).encode()
    )

    sizes = summary["sizes"]
    verdict = "limits hold" if summary["limits_hold"] else "limits are not enforced"
    log.info(
        "%s rows in %s clusters of size %.10g to %.10g, cost %.6g; %s",
        f"{summary['rows']:,}",
        f"{summary['k']:,}",
        min(sizes),
        max(sizes),
        summary["cost"],
        "sizes are estimates" if summary["estimated"] else verdict,
    )
    if summary["skipped_rows"]:
        log.warning("%s unusable rows have no cluster", f"{summary['skipped_rows']:,}")
