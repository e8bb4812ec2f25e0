"""What a plan's annealing pays for broken limits.

Costs include the prices, and sizes within the limits earn them back. That changes nothing for
labels that fit, but it lets an excess wander along the borders for next to nothing until it finds
room.
"""

from typing import NamedTuple

from capclust._solve.jit import uncounted
from capclust._support.arrays import Array

MOST_FINE = 1e12


class Fining(NamedTuple):
    """After each sweep a fine is multiplied by `rise` if its limit is broken, or else by `fall`."""

    least: float
    rise: float
    fall: float


class Books(NamedTuple):
    """The clusters' `size` (k, M) and `fines` (2, k, M), with what `Puzzle` has on limits."""

    size: Array
    fines: Array
    low: Array
    high: Array
    prices: Array
    demands: Array
    stratum: Array


@uncounted
def _fine(books: Books, j: int, r: int, amount: float) -> float:
    within = min(max(amount, books.low[j, r]), books.high[j, r])
    above, below = max(amount - within, 0.0), max(within - amount, 0.0)
    return books.fines[0, j, r] * above + books.fines[1, j, r] * below - books.prices[j, r] * within


@uncounted
def fine_change(books: Books, j: int, out: int, into: int) -> float:
    """For cluster j, if one row leaves it and one enters."""
    change = 0.0
    for r in range(books.demands.shape[1]):
        now = books.size[j, r]
        then = now + books.demands[into, r] - books.demands[out, r]
        change += _fine(books, j, r, then) - _fine(books, j, r, now)
    if books.stratum[out] != books.stratum[into]:
        for r, step in ((books.stratum[out], -1.0), (books.stratum[into], 1.0)):
            if r >= 0:
                now = books.size[j, r]
                change += _fine(books, j, r, now + step) - _fine(books, j, r, now)
    return change


@uncounted
def book(books: Books, i: int, j: int, sign: int) -> float:
    """Let row i enter (+1) or leave (−1) the sizes of cluster j. Returns its charge there."""
    charge = 0.0
    for r in range(books.demands.shape[1]):
        books.size[j, r] += sign * books.demands[i, r]
        charge += books.prices[j, r] * books.demands[i, r]
    if books.stratum[i] >= 0:
        books.size[j, books.stratum[i]] += sign
        charge += books.prices[j, books.stratum[i]]
    return charge


@uncounted
def broken_in(books: Books, j: int) -> int:
    broken = 0
    for r in range(books.size.shape[1]):
        broken += not books.low[j, r] <= books.size[j, r] <= books.high[j, r]
    return broken


@uncounted
def adapt(books: Books, fining: Fining) -> None:
    size, fines, low, high = books.size, books.fines, books.low, books.high
    for j in range(size.shape[0]):
        for r in range(size.shape[1]):
            for side in range(2):
                is_broken = size[j, r] < low[j, r] if side else size[j, r] > high[j, r]
                raised = fines[side, j, r] * (fining.rise if is_broken else fining.fall)
                fines[side, j, r] = min(max(raised, fining.least), MOST_FINE * fining.least)
