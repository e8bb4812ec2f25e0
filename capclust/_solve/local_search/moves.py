"""These kernels draw the random moves of a simulated annealing, and list each cluster's rows.

One step of the generator gives 63 random bits. Each choice within a move reads its own field of
them, which is given as a pair: the first bit, and the number of bits.
"""

import numpy as np

from capclust._solve.jit import inlined, uncounted
from capclust._support.arrays import Array

# Metropolis' rule accepts a move that costs less than the temperature times one of these.
THRESHOLDS = -np.log((np.arange(4096) + 0.5) / 4096)
# With this probability a row is offered any cluster, and not that of one of its neighbours.
FAR_MOVE_PROBABILITY = 1 / 16
NEIGHBOUR_BITS, FAR_MOVE_BITS, THRESHOLD_BITS = (0, 8), (8, 8), (16, 12)


@inlined
def advance_xorshift(state: np.uint64) -> np.uint64:
    """Return the next state of Marsaglia's xorshift64 generator."""
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    return state ^ state << np.uint64(17)


@inlined
def get_random_bits(state: np.uint64) -> int:
    return int(np.int64(state >> np.uint64(1)))


@inlined
def read_field(bits: int, field: tuple[int, int]) -> int:
    return bits >> field[0] & (1 << field[1]) - 1


@inlined
def pick_below(count: int, bits: int, field: tuple[int, int]) -> int:
    """Return a uniform random number from 0 to `count` − 1."""
    return read_field(bits, field) * count >> field[1]


@inlined
def happens(probability: float, bits: int, field: tuple[int, int]) -> bool:
    return read_field(bits, field) < int(probability * (1 << field[1]))


@inlined
def is_far_move(bits: int) -> bool:
    return happens(FAR_MOVE_PROBABILITY, bits, FAR_MOVE_BITS)


@inlined
def pick_neighbour(count: int, bits: int) -> int:
    """Return a place in a list of `count` neighbours. The nearer ones are the likelier."""
    return read_field(bits, NEIGHBOUR_BITS) ** 2 * count >> 2 * NEIGHBOUR_BITS[1]


@uncounted
def update_members(members: Array, place: Array, count: Array, i: int, j: int, sign: int) -> None:
    """Let row i enter (+1) or leave (−1) `members[j, : count[j]]`, in which it has a `place`."""
    if sign > 0:
        members[j, count[j]], place[i] = i, count[j]
    else:
        last = members[j, count[j] - 1]
        members[j, place[i]], place[last] = last, place[i]
    count[j] += sign
