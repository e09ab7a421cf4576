"""A float32 k-d tree whose leaves are laid out for vector instructions. See `queries`."""

from typing import NamedTuple

import numpy as np

from robustcv.jit import kernel

LEAF = 32  # points
_NOWHERE = 1e18  # pads the last leaf; its square is still a float32


class Tree(NamedTuple):
    """Nodes in preorder, so a node's left child follows it. Point i is in slot ``i % LEAF``."""

    leaves: np.ndarray  # (leaves, 4, LEAF): x, y, z, weight
    boxes: np.ndarray  # (nodes, 6): the low corner, then the high one
    links: np.ndarray  # (nodes,): the right child, or ~leaf


def build_tree(points: np.ndarray, weights: np.ndarray, unit: float) -> tuple[Tree, np.ndarray]:
    """Return the tree of ``points / unit``, and the order in which it holds them.

    There must be at least one point, and all must be finite.
    """
    n = len(points)
    count = -(-n // LEAF)
    tree = Tree(
        np.empty((count, 4, LEAF), np.float32),
        np.empty((2 * count - 1, 6), np.float32),
        np.empty(2 * count - 1, np.int32),
    )
    columns = np.empty((5, n), np.float32)
    np.divide(points.T, unit, out=columns[:3], casting="same_kind")
    columns[3] = weights
    order = np.arange(n, dtype=np.uint32)
    _split(*tree, columns, order, np.empty((64, 3), np.int64))
    return tree, order


@kernel(_nrt=False)
def _split(
    leaves: np.ndarray,
    boxes: np.ndarray,
    links: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Halve each node's leaves along its longest side. The last row of `columns` is scratch."""
    keys = columns[4]
    n = len(order)
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, 0, (n + LEAF - 1) // LEAF
    depth = 1
    while depth:
        depth -= 1
        node, first, last = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        start, stop = first * LEAF, min(last * LEAF, n)
        longest, length = 0, -1.0
        for axis in range(3):
            low = high = columns[axis, order[start]]
            for i in range(start, stop, 1 if last - first == 1 else (stop - start) // 16):
                value = columns[axis, order[i]]
                low, high = min(low, value), max(high, value)
            boxes[node, axis], boxes[node, 3 + axis] = low, high
            if high - low > length:
                longest, length = axis, high - low
        if last - first == 1:
            links[node] = ~first
            for row in range(4):
                for k in range(LEAF):
                    padding = _NOWHERE if row < 3 else 0.0
                    leaves[first, row, k] = (
                        columns[row, order[start + k]] if start + k < n else padding
                    )
            continue
        for i in range(start, stop):
            keys[np.uint64(i)] = columns[longest, order[np.uint64(i)]]
        middle = (first + last + 1) // 2
        _select(keys, order, start, stop, middle * LEAF)
        links[node] = node + 2 * (middle - first)
        stack[depth, 0], stack[depth, 1], stack[depth, 2] = links[node], middle, last
        stack[depth + 1, 0], stack[depth + 1, 1], stack[depth + 1, 2] = node + 1, first, middle
        depth += 2
    # So far an inner node's box is that of a sample of its points.
    for node in range(len(links) - 1, -1, -1):
        right = links[node]
        if right > 0:
            for axis in range(3):
                boxes[node, axis] = min(boxes[node + 1, axis], boxes[right, axis])
                boxes[node, 3 + axis] = max(boxes[node + 1, 3 + axis], boxes[right, 3 + axis])


@kernel(no_cpython_wrapper=True, _nrt=False)
def _select(keys: np.ndarray, order: np.ndarray, start: int, stop: int, rank: int) -> None:
    """Quickselect, with no branch on the data: put the smallest keys before `rank`."""
    while start < rank < stop:
        third = (stop - start) // 3
        a, b, c = keys[start + third], keys[start + 2 * third], keys[(start + stop) // 2]
        pivot = max(min(a, b), min(max(a, b), c))
        edge = start
        for ties in range(2):  # ties go left only if nothing else does
            for i in range(start, stop):
                here, there = np.uint64(i), np.uint64(edge)
                key, index = keys[here], order[here]
                keys[here], order[here] = keys[there], order[there]
                keys[there], order[there] = key, index
                edge += (key < pivot) | ((key == pivot) & (ties == 1))
            if edge > start:
                break
        if edge <= rank:
            start = edge
        elif ties:
            return
        else:
            stop = edge
