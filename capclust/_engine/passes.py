"""What a pass is, and the part of running one that happens next to the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from capclust._engine.tally import Findings, Tally
from capclust._problem.rows import Rows
from capclust._support.arrays import Array
from capclust._support.hashing import uniform

# A pass maps a batch of usable rows to what it finds in them.
Pass: TypeAlias = Callable[[Rows], Findings]
# A labeller maps them to their clusters, and to the terms of the TOTALS, (3, n).
Labeller: TypeAlias = Callable[[Rows], tuple[Array, Array]]

# The cost of the labels; of the cheapest cluster with its price; and of the nearest centre.
TOTALS = ("cost", "priced", "nearest")
# Those, and then the fingerprint, of no rows.
NO_TOTALS = (0,) * (len(TOTALS) + 1)
SHOWN_FEATURES = 4


def add_totals(left: tuple[float, ...], right: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(a + b for a, b in zip(left, right, strict=True))


@dataclass(frozen=True)
class Checked:
    """A pass that sees only usable rows, and accounts for all.

    "seen" holds the rows, the usable rows and their fingerprint. "problems" holds, by column and
    kind, a count and an example: the value, then the row's first features.
    """

    work: Pass
    metric: str

    def __call__(self, rows: Rows) -> Findings:
        usable = rows.usable(self.metric)
        good = rows if usable is None else rows[usable]
        summary = dict(self.work(good)) if len(good) else {}
        summary["seen"] = Tally.total(np.array([len(rows), len(good), good.mark.sum()]))
        if usable is not None:
            summary["problems"] = Tally.merged(
                [_problem(rows[mask], *what) for *what, mask in rows.problems(self.metric)]
            )
        return summary


def _problem(rows: Rows, column: int, kind: int) -> Tally:
    def example(index: Array) -> Array:
        return np.column_stack([rows.pack(index)[:, column], rows.x[index, :SHOWN_FEATURES]])

    return Tally.of(
        np.full(len(rows), 8 * column + kind), np.ones((len(rows), 1)), uniform(rows.key), example
    )


@dataclass(frozen=True)
class Counting:
    """A pass that labels the rows, and keeps only the sizes and the TOTALS."""

    labeller: Labeller
    k: int

    def __call__(self, rows: Rows) -> Findings:
        labels, terms = self.labeller(rows)
        return {
            "labels": Tally.total(
                np.append(np.bincount(labels, rows.demand, self.k), terms.sum(axis=1))
            )
        }


def label_rows(labeller: Labeller, rows: Rows, metric: str) -> tuple[Array, Array, Array]:
    """Clusters (−1 for an unusable row), the terms of the TOTALS, and each row's mark."""
    usable = rows.usable(metric)
    if usable is None:
        labels, terms = labeller(rows)
        return labels.astype(np.int32), terms, rows.mark
    n, good = len(rows), rows[usable]
    labels = np.full(n, -1, np.int32)
    terms = np.zeros((len(TOTALS), n))
    marks = np.zeros(n, np.int64)
    if len(good):
        labels[usable], terms[:, usable], marks[usable] = label_rows(labeller, good, metric)
    return labels, terms, marks
