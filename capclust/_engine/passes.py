"""What a pass is, and the part of running one that happens next to the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from capclust._engine.tally import Findings, Tally
from capclust._problem.rows import PROBLEMS, Rows
from capclust._support.arrays import Array
from capclust._support.hashing import uniform

# A message about an unusable row shows this many of its features.
SHOWN_FEATURES = 4


class Seen(NamedTuple):
    """The rows of one pass. If these differ between passes, the input has changed."""

    rows: int = 0
    usable: int = 0
    fingerprint: int = 0


class Terms(NamedTuple):
    """Sums over rows, each row times its weight.

    Attributes:
        cost: of the labels.
        priced: of each row's cheapest cluster, with its price. The lower bound follows from this.
        nearest: of each row's nearest centre.
    """

    cost: float = 0.0
    priced: float = 0.0
    nearest: float = 0.0


class Labelled(NamedTuple):
    labels: Array
    terms: Terms


class Receipt(NamedTuple):
    """What a task that labels rows says of them. Receipts add up."""

    terms: Terms = Terms()
    fingerprint: int = 0
    unserved: int = 0

    def plus(self, other: "Receipt") -> "Receipt":
        terms = Terms(*(a + b for a, b in zip(self.terms, other.terms, strict=True)))
        return Receipt(terms, self.fingerprint + other.fingerprint, self.unserved + other.unserved)


# Each takes a batch of usable rows.
Pass: TypeAlias = Callable[[Rows], Findings]
Labeller: TypeAlias = Callable[[Rows], Labelled]


@dataclass(frozen=True)
class Checked:
    """A pass that sees only usable rows, and accounts for all.

    It adds the tally "seen". "problems" holds, by column and kind, a count and an example: the
    value, and then the row's first features.
    """

    work: Pass
    metric: str

    def __call__(self, rows: Rows) -> Findings:
        usable = rows.usable(self.metric)
        good = rows if usable is None else rows[usable]
        summary = dict(self.work(good)) if len(good) else {}
        summary["seen"] = Tally.total(np.array(Seen(len(rows), len(good), good.mark.sum())))
        if usable is not None:
            found = rows.problems(self.metric)
            tallies = [_problem(rows[mask], column, kind) for column, kind, mask in found]
            summary["problems"] = Tally.merged(tallies)
        return summary


def _problem(rows: Rows, column: int, kind: int) -> Tally:
    def example(index: Array) -> Array:
        return np.column_stack([rows.pack(index)[:, column], rows.x[index, :SHOWN_FEATURES]])

    keys = np.full(len(rows), len(PROBLEMS) * column + kind)
    return Tally.of(keys, np.ones((len(rows), 1)), uniform(rows.key), example)


@dataclass(frozen=True)
class Counting:
    """A pass that labels the rows, and keeps only the sizes and the terms."""

    labeller: Labeller
    k: int

    def __call__(self, rows: Rows) -> Findings:
        labels, terms = self.labeller(rows)
        sizes = np.bincount(labels, rows.demand, self.k)
        return {"sizes": Tally.total(sizes), "terms": Tally.total(np.array(terms))}


def label_rows(labeller: Labeller, rows: Rows, metric: str) -> tuple[Array, Receipt]:
    """Each row's cluster, or −1 if it is unusable or unserved."""
    usable = rows.usable(metric)
    good = rows if usable is None else rows[usable]
    labels = np.full(len(rows), -1, np.int32)
    if not len(good):
        return labels, Receipt()
    own, terms = labeller(good)
    labels[slice(None) if usable is None else usable] = own
    return labels, Receipt(terms, int(good.mark.sum()), int(np.count_nonzero(own < 0)))
