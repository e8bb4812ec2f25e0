"""This module solves all groups of an input, each where it fits, and returns one result."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._engine.group_work import GroupDivider, count_values, unpack_parcels
from capclust._engine.shuffle import Jobs
from capclust._labelling.by_group.labeller import Exceptions, GroupLabeller
from capclust._labelling.by_group.local_numbers import LocalNumbers
from capclust._pipeline.groups.buckets import Bucket, Outcome, fill_buckets
from capclust._pipeline.groups.census import Group, take_group_census
from capclust._pipeline.groups.combining import Labels, build_result, number_model
from capclust._pipeline.groups.labellers import build_group_labeller
from capclust._pipeline.groups.numbering import Numbering
from capclust._pipeline.groups.results import GroupResults
from capclust._pipeline.groups.tasks import GroupTask, GroupView, PreparedGroup
from capclust._pipeline.result import Result, SkippedGroup
from capclust._problem.cluster_columns import index_names
from capclust._problem.group_keys import hash_keys, order_keys
from capclust._problem.group_models import get_groups
from capclust._problem.labeller import Labeller, LookupLabeller
from capclust._problem.model import Model
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array, split_by
from capclust._support.errors import CapclustError
from capclust._support.option_names import get_spelling
from capclust._support.processes import run_calls
from capclust._support.progress import collecting_warnings, log
from capclust._support.watch import report_status, watching

R = TypeVar("R")

# One task holds a group of up to so many rows and values. A larger one is streamed.
MOST_ROWS, MOST_VALUES = 1_000_000, 1 << 24
# From so many groups on, it pays to start a process for each core.
LEAST_FOR_PROCESSES = 200
# About so many rows are kept for the picture, with at most so many values.
SAMPLE_ROWS, SAMPLE_VALUES = 19_000, 1 << 21


class GroupRun:
    """A run over the groups of an engine's rows. Making it takes the census."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.census = engine, take_group_census(engine)
        self._outcome = Outcome()
        # The labellers of the groups that were streamed, by their keys.
        self._streamed: dict[str, Labeller] = {}

    def solve(
        self,
        problem: Problem,
        make_task: Callable[[Group], GroupTask],
        earlier: Model | None = None,
        kept: GroupResults | None = None,
    ) -> Result:
        """Return the result of all groups.

        Args:
            problem: What was stated for the whole run.
            make_task: It may raise an error for a group that cannot be solved.
            earlier: The model whose numbers the clusters of the upper levels keep.
            kept: Results for all groups of that model, which stand for those that get no new one.
        """
        engine, groups = self.engine, self.census.groups
        names = index_names([*problem.names, *(earlier.names if earlier else ())])
        prepared, former = self._prepare(make_task, names)
        log.info("There are %s groups", f"{len(groups):,}")
        with watching(), engine.progress.stage("solve groups"):
            if isinstance(engine, ArrayEngine):
                local_labels, sample = self._solve_held(engine, prepared), None
            else:
                local_labels, sample = None, self._solve_streamed(prepared, problem.coreset_size)
        may_skip = problem.bad_groups == "skip" and bool(kept or self._outcome.results)
        skipped = self._outcome.messages.report(engine, len(groups), may_skip)

        results = self._gather_results(kept)
        model = number_model(results.model, former, earlier)
        model = replace(model, roles=replace(model.roles, groups=engine.roles.groups))
        if sample is None:
            assert isinstance(engine, ArrayEngine)
            assert local_labels is not None and engine.rows.group is not None
            labels = get_groups(model).number_labels(engine.rows.group.codes, local_labels)
            labelled = Labels(LookupLabeller(labels), engine.rows, labels)
        else:
            labelled = Labels(self._build_labeller(model, skipped), sample)
        return build_result(engine, problem, results, model, labelled, skipped, self.census)

    def _prepare(
        self, make_task: Callable[[Group], GroupTask], names: Collection[str]
    ) -> tuple[list[PreparedGroup], dict[str, Array]]:
        """Return the groups that have a task, and each group's former numbers by its key."""
        engine, groups, messages = self.engine, self.census.groups, self._outcome.messages
        tasks, prepared = list[GroupTask | None](), []
        with collecting_warnings() as warnings:
            for group in groups:
                try:
                    tasks.append(make_task(group))
                except CapclustError as error:
                    tasks.append(None)
                    messages.skipped.append(SkippedGroup(group.key, group.totals.rows, error))
        messages.warnings.update(dict.fromkeys(warnings))
        numbering = Numbering.interpret_columns(
            self.census, tasks, engine.roles, names, engine.progress
        )
        for number, (group, task) in enumerate(zip(groups, tasks, strict=True)):
            try:
                if task is not None:
                    prepared.append(PreparedGroup(group, task.solve, numbering.list_values(number)))
            except CapclustError as error:
                messages.skipped.append(SkippedGroup(group.key, group.totals.rows, error))
        return prepared, {one.key: own for one, own in zip(groups, numbering.former, strict=True)}

    def _solve_held(self, engine: ArrayEngine, prepared: list[PreparedGroup]) -> Array:
        """Solve the groups of rows that the driver holds, and return their local labels."""
        assert engine.rows.group is not None
        members, buckets = dict(split_by(engine.rows.group.codes)), self._fill_buckets(prepared)
        positions = [
            np.concatenate([members[int(one.group.code)] for one in bucket.groups])
            for bucket in buckets
        ]
        rows = replace(engine.rows, group=replace(engine.rows.group, keys=None))
        calls = (
            partial(bucket.solve, rows[own], own)
            for bucket, own in zip(buckets, positions, strict=True)
        )
        outcomes = run_calls(calls, len(prepared) >= LEAST_FOR_PROCESSES)
        labels = np.full(len(rows), NONE, np.int32)
        for own, outcome in zip(positions, _report_progress(outcomes, len(buckets)), strict=True):
            assert outcome.labels is not None
            labels[own] = outcome.labels
            self._outcome.extend(outcome)
        return labels

    def _solve_streamed(self, prepared: list[PreparedGroup], coreset_size: int | None) -> Rows:
        """Shuffle the small groups to their tasks, stream the large ones, and return a sample."""
        engine = self.engine
        most = min(MOST_ROWS, MOST_VALUES // engine.width)
        small = [one for one in prepared if one.group.totals.rows <= most]
        buckets = self._fill_buckets(small, coreset_size)
        jobs = Jobs(
            [*buckets, partial(unpack_parcels, width=engine.width, roles=engine.roles)],
            need_solver=bool(buckets),
            are_worth_processes=len(small) >= LEAST_FOR_PROCESSES,
        )
        found = engine.shuffle("solve groups", self._make_divider(buckets), jobs)
        for outcome in _report_progress(found, len(jobs.by_bucket)):
            if isinstance(outcome, Outcome):
                self._outcome.extend(outcome)
            else:
                sample: Rows = outcome[0]
        for one in prepared:
            if one.group.totals.rows > most:
                view = GroupView(engine, one)
                if (result := self._outcome.attempt(one, view)) is not None:
                    self._outcome.numbers.append(view.selection.numbers)
                    self._streamed[one.group.key] = result.labeller
        return sample

    def _fill_buckets(
        self, prepared: list[PreparedGroup], coreset_size: int | None = None
    ) -> list[Bucket]:
        engine = self.engine
        bucket = Bucket(
            groups=[],
            roles=replace(engine.roles, groups=()),
            metric=engine.metric,
            width=engine.width,
            categories=self.census.categories,
            coreset_size=coreset_size,
            names_rows=engine.describe_row(0, "") is not None,
            spell=get_spelling(),
        )
        filled = fill_buckets(prepared, count_values(engine.width, engine.roles))
        return [replace(bucket, groups=groups) for groups in filled]

    def _make_divider(self, buckets: list[Bucket]) -> GroupDivider:
        codes = np.array([one.group.code for own in buckets for one in own.groups], np.uint64)
        numbers = np.repeat(np.arange(len(buckets)), [len(own.groups) for own in buckets] or 0)
        rows, order = sum(group.totals.rows for group in self.census.groups), np.argsort(codes)
        share = min(SAMPLE_ROWS, SAMPLE_VALUES // self.engine.width) / rows
        return GroupDivider(codes[order], numbers[order], len(buckets), share)

    def _gather_results(self, kept: GroupResults | None) -> GroupResults:
        """Return the new results, and the kept ones of other groups, in their keys' order."""
        parts = self._outcome.results
        if kept is not None:
            solved = {key for part in parts for key in get_groups(part.model).keys}
            others = [at for at, key in enumerate(get_groups(kept.model).keys) if key not in solved]
            parts = [*parts, *([kept.take(np.array(others))] if others else [])]
        results = GroupResults.concatenate(parts)
        return results.take(order_keys(get_groups(results.model).keys))

    def _build_labeller(self, model: Model, skipped: list[SkippedGroup]) -> GroupLabeller:
        outcome, index = self._outcome, get_groups(model).index
        streamed = {index[key]: labeller for key, labeller in self._streamed.items()}
        labeller = build_group_labeller(model, LocalNumbers.concatenate(outcome.numbers), streamed)
        # A group that was skipped now may still have clusters from before.
        codes = labeller.codes.copy()
        codes[np.isin(codes, hash_keys([one.key for one in skipped]))] = 0
        return replace(
            labeller,
            codes=codes,
            exceptions=Exceptions.concatenate([Exceptions(), *outcome.exceptions]),
            has_given_labels=self.engine.roles.label is not None,
        )


def _report_progress(outcomes: Iterator[R], count: int) -> Iterator[R]:
    for done, outcome in enumerate(outcomes, 1):
        report_status(f"{done:,} of {count:,} parts are done")
        yield outcome
