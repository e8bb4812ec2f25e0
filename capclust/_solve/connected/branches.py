"""This module finds a row's *branch*: the parts of its cluster that would be cut off if it left."""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import kernel, uncounted
from capclust._support.arrays import Array

# The search for a branch gives up after so many rows.
MOST_VISITS = 1500


class Edges(NamedTuple):
    """The fields of a `Graph`, as kernels take them."""

    start: Array
    head: Array


class Frontiers(NamedTuple):
    """Work space for `find_branch`. A row has been met if `met` has the number of the search."""

    met: Array
    front: Array
    queue: Array
    leader: Array
    waiting: Array


@kernel
def make_frontiers(rows: int) -> Frontiers:
    space = np.zeros((5, rows + 1), np.int64)
    return Frontiers(space[0], space[1], space[2], space[3], space[4])


@uncounted
def find_branch(
    edges: Edges, label: Array, i: int, unserved: int, fronts: Frontiers, number: int
) -> int:
    """Return how many rows leave with row i, itself included; 0 if that takes too long to tell.

    They are then the first of the queue. A breadth-first *front* spreads from each neighbour of i
    in its cluster. Fronts that meet are united, and one that dies out has covered a part of the
    branch. So the work is that of the smaller parts, or of the way round i.
    """
    start, head = edges
    met, front, queue, leader, waiting = fronts
    own, met[i], queue[0], end = label[i], number, i, 1
    if own == unserved:
        return 1
    for arc in range(start[i], start[i + 1]):
        row = head[arc]
        if label[row] == own:
            met[row], front[row], leader[end], waiting[end], queue[end] = number, end, end, 1, row
            end += 1
    alive, at = end - 1, 1
    while alive > 1:
        if at > MOST_VISITS:
            return 0
        row, at = queue[at], at + 1
        mine = front[row]
        while leader[mine] != mine:
            mine = leader[mine]
        for arc in range(start[row], start[row + 1]):
            other = head[arc]
            if label[other] != own or other == i:
                continue
            if met[other] != number:
                met[other], front[other], queue[end] = number, mine, other
                waiting[mine] += 1
                end += 1
                continue
            theirs = front[other]
            while leader[theirs] != theirs:
                theirs = leader[theirs]
            if theirs != mine:
                leader[theirs] = mine
                waiting[mine] += waiting[theirs]
                alive -= 1
        if alive > 1:
            waiting[mine] -= 1
            alive -= not waiting[mine]

    moved = 1
    for place in range(1, at):
        mine = front[queue[place]]
        while leader[mine] != mine:
            mine = leader[mine]
        if not waiting[mine]:
            queue[moved] = queue[place]
            moved += 1
    return moved
