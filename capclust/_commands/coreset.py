"""This is `capclust coreset`."""

from argparse import Namespace
from dataclasses import replace

from capclust._commands.context import Context
from capclust._commands.problem_flags import read_problem, read_roles
from capclust._commands.reading import find_input, open_engine
from capclust._pipeline.solve import make_coreset
from capclust._storage.publish import check_apart, staging
from capclust._support.errors import StorageError
from capclust._support.progress import log
from capclust._tables.coreset_file import is_coreset, write_coreset

DEFAULT_K = 20


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.input, args.output)
    if args.k is None and args.max_size is None:
        args.k = min(DEFAULT_K, args.coreset_size or DEFAULT_K)
    problem, store = read_problem(args), context.open_store(args.output)
    source, target = find_input(context, args.input), store.resolve(args.output)
    check_apart(target, source.places)
    if store.exists(target):
        if store.list_names(target) is not None or not is_coreset(
            store.fetch(target, context.scratch)
        ):
            raise StorageError(
                f"{target} exists and is not a capclust coreset, so it is never replaced. "
                "Choose another --output."
            )
        if not args.overwrite:
            raise StorageError(
                f"{target} holds an earlier coreset. Add --overwrite to replace it, or choose "
                "another --output."
            )

    with staging(store, target) as stage:
        engine = open_engine(context, args, source, read_roles(args), problem.metric, stage)
        rows = make_coreset(engine, replace(problem, roles=engine.roles, metric=engine.metric)).rows
        write_coreset(rows, engine.roles, context.scratch / "coreset.parquet")
        store.upload(context.scratch / "coreset.parquet", stage.path)
        stage.publish(replace=args.overwrite)
    log.info("A coreset of %s points is in %s", f"{len(rows):,}", target)
