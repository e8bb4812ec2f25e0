"""This module words the error for size limits that were not kept, with limits that would be."""

from collections.abc import Sequence
from typing import TypeVar

from capclust._problem.limits import Limits, format_number
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError

# How a message says that a failure is proven, or that it is not.
NO_WAY, NOT_FOUND, MAY_EXIST = "There is no way", "No way was found", " (one may exist)"
# How it names the cause where a table lacks some costs.
LISTED_PAIRS = "the pairs that have a travel cost"
SHOWN_FIXES = 4

E = TypeVar("E", bound="SearchError")


def list_limit_changes(limits: Limits, sizes: Array) -> list[str]:
    """Return the changes to the limits after which these sizes would keep them."""
    if limits.hold(sizes):
        return []
    if not limits.alike:
        return [f"limits wider by {format_number(limits.measure_violation(sizes).max())}"]
    changes = []
    if sizes.min() < limits.low[0]:
        changes.append(f"a minimum of {format_number(sizes.min())}")
    if sizes.max() > limits.high[0]:
        changes.append(f"a maximum of {format_number(sizes.max())}")
    return changes


class SearchError(InfeasibleError):
    """A search has failed. Its message is `if_proven` once it is known that nothing can succeed.

    `size_advice` is the part of the message that offers other minimum and maximum sizes.
    """

    if_proven = size_advice = ""

    @classmethod
    def from_messages(cls: type[E], if_proven: str, if_unproven: str, proven: bool) -> E:
        error = cls(if_proven if proven else if_unproven, proven)
        error.if_proven = if_proven
        return error

    def as_proven(self: E) -> E:
        """Return this error, now that an exact method has shown that no solution exists."""
        self.args, self.proven = (self.if_proven or str(self),), True
        return self


def make_infeasibility_error(
    k: int, changes: Sequence[str], proven: bool, causes: Sequence[str] = ()
) -> SearchError:
    """Return the error for size limits that were not kept.

    `causes` are other binding conditions.
    """
    given = f"given {' and '.join(causes)}" if causes else "since rows are never split"
    hidden = len(changes) - SHOWN_FIXES
    more = f", and {hidden} more such changes" if hidden > 0 else ""
    fix = f"It works with {' and '.join(changes[:SHOWN_FIXES])}{more}" if changes else "Widen them"
    rest = f"with {k} clusters, {given}. {fix}."
    error = SearchError.from_messages(
        f"It is proven impossible to keep the size limits {rest}",
        f"{NOT_FOUND} to keep the size limits{MAY_EXIST} {rest}",
        proven,
    )
    error.size_advice = fix
    return error


class UnreachableError(SearchError):
    """Some rows cannot be served. The search does not widen default size limits for them.

    It `is_final` if no other number of clusters would help.
    """

    is_final = False
