"""What a pass is, and the part of running one that happens next to the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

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


class Spread(NamedTuple):
    """For each cluster: its `rows`, the `total` of their distances, and the `farthest`."""

    rows: Array
    total: Array
    farthest: Array

    @classmethod
    def of(cls, labels: Array, distance: Array, k: int, count: Array | None = None) -> "Spread":
        """Each label stands for `count` rows."""
        count, farthest = np.ones(len(labels)) if count is None else count, np.zeros(k)
        np.maximum.at(farthest, labels, distance)
        return cls(
            np.bincount(labels, count, k), np.bincount(labels, count * distance, k), farthest
        )

    @classmethod
    def tallied(cls, tally: Tally) -> "Spread":
        return cls(tally.sums[:, 0], tally.sums[:, 1], -tally.rank + 0.0)

    @property
    def tally(self) -> Tally:
        sums = np.column_stack([self.rows, self.total])
        return Tally.of(np.arange(len(sums)), sums, -self.farthest)

    def plus(self, other: "Spread") -> "Spread":
        farthest = np.maximum(self.farthest, other.farthest)
        return Spread(self.rows + other.rows, self.total + other.total, farthest)


class Labelled(NamedTuple):
    labels: Array
    terms: Terms
    spread: Spread | None = None


class Receipt(NamedTuple):
    """What a task that labels rows says of them. Receipts add up."""

    terms: Terms = Terms()
    fingerprint: int = 0
    unserved: int = 0
    spread: Spread | None = None

    def plus(self, other: "Receipt") -> "Receipt":
        return Receipt(
            Terms(*(a + b for a, b in zip(self.terms, other.terms, strict=True))),
            self.fingerprint + other.fingerprint,
            self.unserved + other.unserved,
            self.spread.plus(other.spread)
            if self.spread and other.spread
            else self.spread or other.spread,
        )

    def to_json(self) -> list[Any]:
        return [*self[:3], self.spread and [column.tolist() for column in self.spread]]

    @classmethod
    def from_json(cls, values: list[Any]) -> "Receipt":
        terms, fingerprint, unserved, spread = values
        return cls(Terms(*terms), fingerprint, unserved, spread and Spread(*map(np.array, spread)))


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
    """A pass that labels the rows, and keeps only what they amount to."""

    labeller: Labeller
    k: int

    def __call__(self, rows: Rows) -> Findings:
        labels, terms, spread = self.labeller(rows)
        sizes = np.bincount(labels, rows.demand, self.k)
        found = {"sizes": Tally.total(sizes), "terms": Tally.total(np.array(terms))}
        return found if spread is None else found | {"spread": spread.tally}


@dataclass(frozen=True)
class OnWeightless:
    """A pass that sees only the rows of weight 0 that take room, each with weight 1."""

    work: Pass

    def __call__(self, rows: Rows) -> Findings:
        own = rows[rows.fills_without_weight]
        return self.work(own.with_unit_weights()) if len(own) else {}


def label_rows(labeller: Labeller, rows: Rows, metric: str) -> tuple[Array, Receipt]:
    """Each row's cluster, or −1 if it is unusable or unserved."""
    usable = rows.usable(metric)
    good = rows if usable is None else rows[usable]
    labels = np.full(len(rows), -1, np.int32)
    if not len(good):
        return labels, Receipt()
    own, terms, spread = labeller(good)
    labels[slice(None) if usable is None else usable] = own
    return labels, Receipt(terms, int(good.mark.sum()), int(np.count_nonzero(own < 0)), spread)
