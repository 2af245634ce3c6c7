"""Places in an order from coarse to fine, and each one's nearest predecessors.

Both come from one binary tree of boxes. Node 1 is its root, node k has the children 2k and 2k + 1,
and each halves its parent's run of places.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel

#: A leaf has at most so many places.
_LEAF = 16
#: A search stacks at most one node for each level of the tree.
_DEEPEST = 64

Parents = NDArray[np.int32]


def coarse_to_fine(places: Array, most: int) -> tuple[Indices, Parents]:
    """An order in which each place is the farthest from all before it, and a row for each turn.

    The row lists the `most` nearest of the earlier places, or begins with all if there are fewer.
    No axis wraps.
    """
    from scipy.spatial import cKDTree

    in_tree = cKDTree(places, leafsize=1, compact_nodes=False).indices.astype(np.int32)
    places, bounds = places[in_tree], np.array([0, len(places)])
    while np.diff(bounds).max() > _LEAF:
        bounds = np.sort(np.append(bounds, (bounds[:-1] + bounds[1:]) // 2))
    low, high = _of_nodes(np.minimum, places, bounds), _of_nodes(np.maximum, places, bounds)
    order = _farthest_first(places, bounds, low, high, np.full(len(low), np.inf))
    turns, parents = np.argsort(order), np.zeros((len(places), most), np.int32)
    earliest = _of_nodes(np.minimum, turns, bounds)
    _nearest_earlier(places, bounds, low, high, turns, earliest, in_tree, parents)
    return in_tree[order].astype(np.int64), parents


def _of_nodes(extreme: np.ufunc, values: Array | Indices, bounds: Indices) -> Array:
    levels = [extreme.reduceat(values, bounds[:-1])]
    while len(levels[0]) > 1:
        levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels], dtype=np.float64)


@inline
def _square_to_box(places: Array, i: int, low: Array, high: Array, node: int) -> float:
    square = 0.0
    for axis in range(places.shape[1]):
        gap = max(low[node, axis] - places[i, axis], places[i, axis] - high[node, axis], 0.0)
        square += gap * gap
    return square


@inline
def _square(places: Array, i: int, j: int) -> float:
    square = 0.0
    for axis in range(places.shape[1]):
        square += (places[i, axis] - places[j, axis]) ** 2
    return square


@kernel
def _farthest_first(
    places: Array, bounds: Indices, low: Array, high: Array, farthest: Array
) -> Indices:
    """`squares` are the distances to the chosen places, or −1 for those themselves."""
    count, leaves = len(places), len(bounds) - 1
    order, stack = np.empty(count, np.int64), np.empty(_DEEPEST, np.int64)
    squares = np.empty(count)
    for i in range(count):
        squares[i] = math.inf
    for turn in range(count):
        node = 1
        while node < leaves:
            node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
        chosen = bounds[node - leaves]
        for i in range(chosen, bounds[node - leaves + 1]):
            chosen = i if squares[i] > squares[chosen] else chosen
        order[turn], squares[chosen], stack[0], depth = chosen, -1.0, 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _square_to_box(places, chosen, low, high, node) > farthest[node]:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            largest = -1.0
            for i in range(bounds[node - leaves], bounds[node - leaves + 1]):
                squares[i] = min(squares[i], _square(places, chosen, i))
                largest = max(largest, squares[i])
            while node and farthest[node] != largest:
                farthest[node] = largest
                largest, node = max(largest, farthest[node ^ 1]), node // 2
    return order


@kernel
def _nearest_earlier(
    places: Array,
    bounds: Indices,
    low: Array,
    high: Array,
    turns: Indices,
    earliest: Array,
    names: Parents,
    parents: Parents,
) -> None:
    leaves, most = len(bounds) - 1, parents.shape[1]
    stack, squares = np.empty(_DEEPEST, np.int64), np.empty(most)
    for i in range(len(places)):
        turn, stack[0], depth, found, reach = turns[i], 1, 1, 0, math.inf
        while depth:
            depth -= 1
            node = stack[depth]
            if earliest[node] >= turn or _square_to_box(places, i, low, high, node) >= reach:
                continue
            if node < leaves:
                left = _square_to_box(places, i, low, high, 2 * node)
                right = _square_to_box(places, i, low, high, 2 * node + 1)
                nearer = 2 * node + 1 if right < left else 2 * node
                stack[depth], stack[depth + 1] = nearer ^ 1, nearer
                depth += 2
                continue
            for j in range(bounds[node - leaves], bounds[node - leaves + 1]):
                square = _square(places, i, j)
                if turns[j] < turn and square < reach:
                    found = min(found + 1, most)
                    k = found - 1
                    while k and squares[k - 1] > square:
                        squares[k], parents[turn, k] = squares[k - 1], parents[turn, k - 1]
                        k -= 1
                    squares[k], parents[turn, k] = square, names[j]
                    reach = squares[most - 1] if found == most else reach
