"""What the simulated annealings share: random draws, and lists of each cluster's rows."""

import numpy as np

from capclust._solve.jit import inlined, uncounted
from capclust._support.arrays import Array

# A trial is accepted if it costs less than the temperature times one of these: Metropolis' rule.
THRESHOLDS = -np.log((np.arange(4096) + 0.5) / 4096)


@inlined
def advance_xorshift(bits: np.uint64) -> np.uint64:
    """The next state of Marsaglia's xorshift64."""
    bits ^= bits << np.uint64(13)
    bits ^= bits >> np.uint64(7)
    return bits ^ bits << np.uint64(17)


@inlined
def draws_of(bits: np.uint64) -> int:
    """63 random bits, of which a trial takes a few for each choice."""
    return int(np.int64(bits >> np.uint64(1)))


@uncounted
def update_members(members: Array, place: Array, count: Array, i: int, j: int, sign: int) -> None:
    """Row i enters (+1) or leaves (−1) `members[j, : count[j]]`, in which it has a `place`."""
    if sign > 0:
        members[j, count[j]], place[i] = i, count[j]
    else:
        last = members[j, count[j] - 1]
        members[j, place[i]], place[last] = last, place[i]
    count[j] += sign
