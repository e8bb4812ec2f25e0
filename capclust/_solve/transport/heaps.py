"""This module defines two priority queues on plain arrays: pairing heaps of moves, and a binary
heap of nodes.
"""

from capclust._solve.jit import inlined, kernel
from capclust._support.arrays import Array

# The columns of `moves`. In a move, a POINT LEAVES one of its arcs and ENTERS another. CHILD and
# SIBLING tie it into a pairing heap, ordered by `keys`. One row keeps all that in one cache line.
POINT, LEAVES, ENTERS, CHILD, SIBLING = range(5)
NONE = -1


@inlined
def link(moves: Array, keys: Array, a: int, b: int) -> int:
    """Merge two pairing heaps, and return the new root."""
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
def sift_up(heap: Array, place: Array, distance: Array, at: int, node: int) -> None:
    """Put `node` at or above `at` in a binary heap. `place` says where each node is in it."""
    while at > 0 and distance[heap[(at - 1) >> 1]] > distance[node]:
        heap[at] = heap[(at - 1) >> 1]
        place[heap[at]] = at
        at = (at - 1) >> 1
    heap[at], place[node] = node, at


@inlined
def sift_down(heap: Array, place: Array, distance: Array, size: int, node: int) -> None:
    """Put `node` in place of the root."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and distance[heap[child + 1]] < distance[heap[child]]:
            child += 1
        if distance[heap[child]] >= distance[node]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[node] = node, at
