"""`capclust stream`: Structured Streaming over a folder of files of changes."""

import json
from argparse import Namespace
from typing import Any

from capclust._commands.context import Context
from capclust._commands.solve import publish
from capclust._commands.update import fold_in, open_state
from capclust._errors import CapclustError, InfeasibleError, InputError, SketchError
from capclust._progress import Progress, log
from capclust._sketch.state import Batch, StateFolder
from capclust._storage.publish import check_apart, check_output_folder
from capclust._tables.sources import source_of


def run(args: Namespace, context: Context) -> None:
    if context.engine == "local":
        raise InputError(
            "A stream runs on Spark. Without it, call `capclust update` on a schedule."
        )
    context.engine = "spark"
    folder = open_state(context, args.state)
    store = context.store(args.input)
    output = context.store(args.output)
    watched = store.resolve(args.input)
    if store.names(watched) is None:
        raise InputError(
            f"{args.input} is not a folder. Give the folder in which files of changes arrive."
        )
    check_apart(folder.path, [watched])
    check_output_folder(output, output.resolve(args.output), True, [watched, folder.path])
    state = folder.load()
    if args.k is None and args.max_size is None and not args.init and not (state and state.k):
        raise InputError("Give the number of clusters (--k), or a --max-size to derive it from.")
    checkpoint = open_state(context, args.checkpoint or f"{folder.path}/_checkpoint")
    failures: list[CapclustError] = []

    def take(files: Any, number: int) -> None:
        paths = sorted(store.from_spark(row.path) for row in files.collect())
        try:
            context.progress = Progress()
            # Spark may deliver a batch twice. The state remembers the last number that it took.
            batch = Batch(_stream_name(checkpoint, folder, watched), "", number)
            if paths:
                fold_in(
                    args, context, folder, source_of(store, watched, watched, paths, False), batch
                )
            if folder.load():
                _publish(args, context, folder)
        except CapclustError as error:
            failures.append(error)
            raise

    # The source only lists new files. They are read as `capclust update` reads them.
    reader = context.spark.readStream.format("binaryFile").option("recursiveFileLookup", True)
    reader = reader.schema("path string, modificationTime timestamp, length long, content binary")
    # By default Spark ignores files that are a week older than the newest.
    reader = reader.option("maxFileAge", "36500d")
    if args.max_files:
        reader = reader.option("maxFilesPerTrigger", args.max_files)
    writer = (
        reader.load(store.uri(watched))
        .where("length > 0")
        .select("path")
        .writeStream.foreachBatch(take)
    )
    trigger = (
        {"availableNow": True}
        if args.available_now
        else {"processingTime": f"{int(args.every * 1000)} milliseconds"}
    )
    query = (
        writer.queryName("capclust")
        .option("checkpointLocation", checkpoint.store.uri(checkpoint.path))
        .trigger(**trigger)
        .start()
    )
    try:
        query.awaitTermination()
    except Exception:
        if failures:
            raise failures[0] from None
        raise
    finally:
        query.stop()


def _publish(args: Namespace, context: Context, folder: StateFolder) -> None:
    """Later changes may cure what keeps these from being solved, so a running stream goes on."""
    try:
        publish(args, context, folder, overwrite=True)
    except (InfeasibleError, SketchError) as error:
        log.warning("No new centres after this batch: %s", error)


def _stream_name(checkpoint: StateFolder, folder: StateFolder, watched: str) -> str:
    name = f"{json.loads(checkpoint.store.read(f'{checkpoint.path}/metadata'))['id']} {watched}"
    state = folder.load()
    if any(
        other != name and other.split(" ", 1)[1] == watched
        for other in (state.streams if state else ())
    ):
        raise InputError(
            f"This state has read {watched} under another checkpoint, so every file would count "
            "twice. Use that checkpoint, or begin a new state."
        )
    return name
