"""The error for size limits that were not kept, with limits that would be."""

from collections.abc import Sequence

from capclust._problem.limits import Limits, number
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError

# How a message says that a failure is proven, or that it is not.
NO_WAY, NOT_FOUND, MAY_EXIST = "There is no way", "No way was found", " (one may exist)"
SHOWN_FIXES = 4


def changes_to_keep(limits: Limits, sizes: Array) -> list[str]:
    """The changes to the limits after which these sizes would keep them."""
    if limits.hold(sizes):
        return []
    if not limits.alike:
        return [f"limits wider by {number(limits.violation(sizes).max())}"]
    changes = []
    if sizes.min() < limits.low[0]:
        changes.append(f"a minimum of {number(sizes.min())}")
    if sizes.max() > limits.high[0]:
        changes.append(f"a maximum of {number(sizes.max())}")
    return changes


def unkept(
    k: int, changes: Sequence[str], proven: bool, causes: Sequence[str] = ()
) -> InfeasibleError:
    """`causes` are the other conditions that bind."""
    finding = (
        "It is proven impossible to keep the size limits"
        if proven
        else f"{NOT_FOUND} to keep the size limits{MAY_EXIST}"
    )
    given = f"given {' and '.join(causes)}" if causes else "since rows are never split"
    hidden = len(changes) - SHOWN_FIXES
    more = f", and {hidden} more such changes" if hidden > 0 else ""
    fix = f"It works with {' and '.join(changes[:SHOWN_FIXES])}{more}."
    return InfeasibleError(
        f"{finding} with {k} clusters, {given}. {fix if changes else 'Widen them.'}", proven
    )
