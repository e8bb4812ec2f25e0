"""This module says what a pass is, and the part of running one that happens next to the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from capclust._engine.tally import Findings, Summary, Tally
from capclust._problem.evaluation import Evaluation, Evaluator
from capclust._problem.labeller import Labeller
from capclust._problem.rows import FAULTS, NONE, Rows
from capclust._support.arrays import Array
from capclust._support.hashing import to_uniform

# A message about an unusable row shows this many of its features.
SHOWN_FEATURES = 4


class RowChecksum(NamedTuple):
    """The rows of one pass. If these differ between passes, the input has changed."""

    rows: int = 0
    usable: int = 0
    fingerprint: int = 0


class LabelTotals(NamedTuple):
    """What a task that labels rows says of them. These totals add up."""

    evaluation: Evaluation | None = None
    fingerprint: int = 0
    unserved: int = 0

    def merge(self, other: "LabelTotals") -> "LabelTotals":
        mine, theirs = self.evaluation, other.evaluation
        return LabelTotals(
            mine + theirs if mine and theirs else mine or theirs,
            self.fingerprint + other.fingerprint,
            self.unserved + other.unserved,
        )

    def to_json(self) -> list[Any]:
        packed = self.evaluation and [part.tolist() for part in self.evaluation.pack()]
        return [packed, self.fingerprint, self.unserved]

    @classmethod
    def from_json(cls, values: list[Any]) -> "LabelTotals":
        packed, fingerprint, unserved = values
        return cls(packed and Evaluation.unpack(*map(np.array, packed)), fingerprint, unserved)


# A pass takes a batch of usable rows.
Pass: TypeAlias = Callable[[Rows], Findings]


@dataclass(frozen=True)
class CheckedPass:
    """A pass that sees only usable rows, and accounts for all.

    It adds the tally "seen". "problems" holds, by column and kind, a count and an example: the
    value, and then the row's first features.
    """

    work: Pass
    metric: str

    def __call__(self, rows: Rows) -> Findings:
        usable = rows.find_usable(self.metric)
        good = rows if usable is None else rows[usable]
        summary = dict(self.work(good)) if len(good) else {}
        summary["seen"] = Tally.from_sums(
            np.array(RowChecksum(len(rows), len(good), good.short_hash.sum()))
        )
        if usable is not None:
            found = rows.find_faults(self.metric)
            tallies = [_tally_fault(rows[mask], column, kind) for column, kind, mask in found]
            summary["problems"] = Tally.merge(tallies)
        return summary


def _tally_fault(rows: Rows, column: int, kind: int) -> Tally:
    def take_example(index: Array) -> Array:
        return np.column_stack([rows.pack(index)[:, column], rows.x[index, :SHOWN_FEATURES]])

    keys = np.full(len(rows), len(FAULTS) * column + kind)
    return Tally.of(keys, np.ones((len(rows), 1)), to_uniform(rows.key), take_example)


@dataclass(frozen=True)
class EvaluationPass:
    """This pass labels the rows, and keeps only the evaluation of those labels."""

    labeller: Labeller
    evaluator: Evaluator

    def __call__(self, rows: Rows) -> Findings:
        sums, largest = self.evaluator.evaluate(rows, *self.labeller.label_and_compare(rows)).pack()
        return {"sums": Tally.from_sums(sums), "largest": Tally.from_minima(-largest)}

    @staticmethod
    def read_result(found: Summary) -> Evaluation:
        return Evaluation.unpack(found["sums"].totals, np.abs(found["largest"].rank))


def label_rows(
    labeller: Labeller, evaluator: Evaluator | None, rows: Rows, metric: str
) -> tuple[Array, LabelTotals]:
    """Return each row's cluster, which is NONE if it is unusable or unserved, and the totals."""
    usable = rows.find_usable(metric)
    good = rows if usable is None else rows[usable]
    labels = np.full(len(rows), NONE, np.int32)
    if not len(good):
        return labels, LabelTotals()
    if evaluator is None:
        own, evaluation = labeller.label(good), None
    else:
        own, references = labeller.label_and_compare(good)
        evaluation = evaluator.evaluate(good, own, references)
    labels[slice(None) if usable is None else usable] = own
    return labels, LabelTotals(evaluation, int(good.short_hash.sum()), int((own == NONE).sum()))
