"""`Flow` says how many rows of each item go to each cluster."""

from typing import NamedTuple

import numpy as np

from capclust._problem.items import Items
from capclust._support.arrays import Array, sum_by_pair


class Flow(NamedTuple):
    """Each arc sends an `amount` of an `item`'s rows to a `cluster`. Arcs are sorted by item.

    An item is a group of identical rows, or of rows that move together. Amounts are fractions in a
    relaxation, and otherwise whole.
    """

    item: Array
    cluster: Array
    amount: Array

    @classmethod
    def of(cls, item: Array, cluster: Array, amount: Array) -> "Flow":
        """Make a flow from arcs in any order. Parallel arcs are added, and empty ones dropped."""
        item, cluster, total = sum_by_pair(item, cluster, amount)
        is_used = total > 0
        return cls(item[is_used], cluster[is_used], total[is_used].astype(amount.dtype))

    @classmethod
    def from_labels(cls, items: Items, labels: Array) -> "Flow":
        """Make the flow that sends all rows of each item to its label."""
        return cls(np.arange(len(items)), labels, items.count)

    def round_amounts(self) -> "Flow":
        """Return a flow of whole rows, with as many of each item as before."""
        amount = np.diff(np.rint(np.cumsum(self.amount)), prepend=0)
        return Flow(self.item[amount > 0], self.cluster[amount > 0], amount[amount > 0])

    def renumber_items(self, numbers: Array) -> "Flow":
        """Return the same flow with item i called `numbers[i]`, which must be a permutation."""
        if len(numbers) < len(self.item):
            return Flow.of(numbers[self.item], self.cluster, self.amount)
        order = np.empty_like(numbers)
        order[numbers] = self.item
        return Flow(self.item, self.cluster[order], self.amount[order])
