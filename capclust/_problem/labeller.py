"""A labeller gives any batch of the input its clusters. It is sent to the executors.

A row's label depends on that row alone, so a task that is run again writes the same labels.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from capclust._problem.evaluation import ReferenceCosts
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array


class Labeller(Protocol):
    """Labels (n,) are the numbers of clusters, with NONE for an unserved row."""

    @property
    def breaks_ties(self) -> bool:
        """Whether it divides identical rows among clusters, and so needs their ids or positions."""

    def label(self, rows: Rows) -> Array:
        """Return the labels."""

    def label_and_compare(self, rows: Rows) -> tuple[Array, ReferenceCosts]:
        """Return the labels, and the costs that an evaluation compares them with."""


class PriceLabeller(Labeller, Protocol):
    """This labels by a model's prices, and can also compare labels that are not its own."""

    def compare(self, rows: Rows, labels: Array) -> ReferenceCosts:
        """Return the costs that an evaluation compares these labels with."""


@dataclass(frozen=True, eq=False)
class LookupLabeller:
    """This looks up the `labels` of all rows by position, after the driver has held those rows."""

    labels: Array
    breaks_ties = True

    def label(self, rows: Rows) -> Array:
        return self.labels[rows.position]

    def label_and_compare(self, rows: Rows) -> tuple[Array, ReferenceCosts]:
        raise AssertionError("Rows that the driver holds are evaluated there.")


@dataclass(frozen=True, eq=False)
class RenumberingLabeller:
    """This gives each cluster of another labeller its new number in `numbers` (k,)."""

    labeller: Labeller
    numbers: Array

    @property
    def breaks_ties(self) -> bool:
        return self.labeller.breaks_ties

    def label(self, rows: Rows) -> Array:
        return self.renumber(self.labeller.label(rows))

    def label_and_compare(self, rows: Rows) -> tuple[Array, ReferenceCosts]:
        labels, references = self.labeller.label_and_compare(rows)
        return self.renumber(labels), references

    def renumber(self, labels: Array) -> Array:
        return np.append(self.numbers, NONE).astype(labels.dtype)[labels]


@dataclass(frozen=True, eq=False)
class ColumnLabeller:
    """This returns the labels that the rows bring, and compares them by any `by_prices`."""

    by_prices: PriceLabeller | None = None
    breaks_ties = False

    def label(self, rows: Rows) -> Array:
        return rows.given_labels

    def label_and_compare(self, rows: Rows) -> tuple[Array, ReferenceCosts]:
        labels, by_prices = rows.given_labels, self.by_prices
        return labels, by_prices.compare(rows, labels) if by_prices else ReferenceCosts()
