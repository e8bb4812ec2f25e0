"""The two heaps of `transport`: pairing heaps of moves, and a binary heap of nodes."""

from capclust._solve.jit import inlined, kernel
from capclust._support.arrays import Array

# A move is a node of its edge's pairing heap: a point leaves one of its arcs for another.
POINT, LEAVES, ENTERS, CHILD, SIBLING = range(5)
NONE = -1


@inlined
def link(moves: Array, keys: Array, a: int, b: int) -> int:
    if keys[b] < keys[a]:
        a, b = b, a
    moves[b, SIBLING] = moves[a, CHILD]
    moves[a, CHILD] = b
    return a


@kernel
def pop(moves: Array, keys: Array, root: int) -> int:
    """Drop a heap's root and return the new one: pair the children, then fold the pairs."""
    child, pairs = moves[root, CHILD], NONE
    while child != NONE:
        other, following = moves[child, SIBLING], NONE
        if other != NONE:
            following = moves[other, SIBLING]
            child = link(moves, keys, child, other)
        moves[child, SIBLING] = pairs
        pairs, child = child, following
    if pairs == NONE:
        return NONE
    root, pairs = pairs, moves[pairs, SIBLING]
    while pairs != NONE:
        following = moves[pairs, SIBLING]
        root = link(moves, keys, root, pairs)
        pairs = following
    return root


@inlined
def sift_up(queue: Array, place: Array, distance: Array, at: int, node: int) -> None:
    while at > 0 and distance[queue[(at - 1) >> 1]] > distance[node]:
        queue[at] = queue[(at - 1) >> 1]
        place[queue[at]] = at
        at = (at - 1) >> 1
    queue[at], place[node] = node, at


@inlined
def sift_down(queue: Array, place: Array, distance: Array, size: int, node: int) -> None:
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and distance[queue[child + 1]] < distance[queue[child]]:
            child += 1
        if distance[queue[child]] >= distance[node]:
            break
        queue[at] = queue[child]
        place[queue[at]] = at
        at = child
    queue[at], place[node] = node, at
