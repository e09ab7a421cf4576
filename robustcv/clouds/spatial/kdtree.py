"""A float32 k-d tree whose nodes and leaves are laid out for vector instructions. See `queries`.

Five levels of halving are stored as one node with 32 boxes, which a query tests all at once.
"""

from typing import NamedTuple

import numpy as np

from robustcv.jit import INNER, kernel

FAN = 32  # points in a leaf, and children of a node
_NOWHERE = 1e18  # pads the last leaf and nodes; its square is still a float32
_GLANCE = 16  # points that show which side of a node is the longest


class Tree(NamedTuple):
    """A heap: node i has the children ``FAN * i + 1`` and on. Point i is in slot ``i % FAN``."""

    leaves: np.ndarray  # (leaves, 4, FAN): x, y, z, weight
    boxes: np.ndarray  # (nodes, 6, FAN): each child's low corner, then its high one
    first_leaf: int  # its number among the nodes

    def leaf_sides(self) -> np.ndarray:
        """Return the (3, leaves) sides of the leaves' boxes."""
        boxes = self.boxes[self.first_leaf // FAN :].transpose(1, 0, 2).reshape(6, -1)
        return (boxes[3:] - boxes[:3])[:, : len(self.leaves)]


def build_tree(points: np.ndarray, weights: np.ndarray, unit: float) -> tuple[Tree, np.ndarray]:
    """Return the tree of ``points / unit``, and the order in which it holds them.

    There must be at least one point, and all must be finite.
    """
    n = len(points)
    count, first_leaf = -(-n // FAN), 1
    while (FAN - 1) * first_leaf + 1 < count:
        first_leaf = FAN * first_leaf + 1
    boxes = np.full(((first_leaf + count - 2) // FAN + 1, 6, FAN), _NOWHERE, np.float32)
    boxes[:, 3:] = -_NOWHERE
    tree = Tree(np.empty((count, 4, FAN), np.float32), boxes, first_leaf)
    rows = np.empty((n, 4), np.float32)
    np.divide(points.T, unit, out=rows.T[:3], casting="same_kind", order="C")
    rows[:, 3] = weights
    keys = np.arange(n, dtype=np.int64)
    _split(*tree, rows, keys, np.empty((64, 2), np.int64))
    return tree, keys & 0xFFFFFFFF


@kernel(fastmath={"nnan"})
def _split(
    leaves: np.ndarray,
    boxes: np.ndarray,
    first_leaf: int,
    rows: np.ndarray,
    keys: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Halve runs of leaves along their longest side. A key is a coordinate, then a row's index."""
    stack[0, 0], stack[0, 1], depth = 0, len(leaves), 1
    while depth:
        depth -= 1
        first, last = stack[depth, 0], stack[depth, 1]
        start, stop = first * FAN, min(last * FAN, len(keys))
        is_leaf, longest, length = last - first == 1, 0, np.float32(-1)
        for axis in range(3):
            low, high = np.float32(_NOWHERE), np.float32(-_NOWHERE)
            for i in range(start, stop, 1 if is_leaf else (stop - start) // _GLANCE):
                value = rows[np.uint32(keys[np.uint64(i)]), axis]
                low, high = min(low, value), max(high, value)
            if high - low > length:
                longest, length = axis, high - low
            node = (first_leaf + first) * is_leaf
            while node:
                node, slot = (node - 1) // FAN, (node - 1) % FAN
                boxes[node, axis, slot] = min(boxes[node, axis, slot], low)
                boxes[node, 3 + axis, slot] = max(boxes[node, 3 + axis, slot], high)
        if is_leaf:
            for k in range(FAN):
                row, real = np.uint32(keys[np.uint64(min(start + k, stop - 1))]), start + k < stop
                for axis in range(4):
                    leaves[first, axis, k] = rows[row, axis] if real else _NOWHERE * (axis < 3)
            continue
        for i in range(start, stop):
            row = np.uint32(keys[np.uint64(i)])
            bits = np.int64(np.float32(rows[row, longest]).view(np.int32))
            keys[np.uint64(i)] = (bits ^ (bits >> 31 & 0x7FFFFFFF)) << 32 | row  # in floats' order
        child = 1
        while child * FAN < last - first:
            child *= FAN
        middle = first + (last - first + child) // (2 * child) * child
        _select(keys, start, stop, middle * FAN)
        stack[depth, 0], stack[depth + 1, 0], stack[depth + 1, 1] = middle, first, middle
        depth += 2


@kernel(**INNER)
def _select(keys: np.ndarray, start: int, stop: int, rank: int) -> None:
    """Quickselect, with no branch on the data: put the smallest distinct keys before `rank`."""
    while start < rank < stop:
        a, b, c = keys[start], keys[(start + stop) >> 1], keys[stop - 1]
        pivot, edge = max(min(a, b), min(max(a, b), c)), start
        for i in range(start, stop):
            here, there = np.uint64(i), np.uint64(edge)
            key = keys[here]
            keys[here], keys[there] = keys[there], key
            edge += key < pivot
        if edge == start:  # of two keys, the pivot may be the smaller
            keys[start], keys[stop - 1] = min(a, c), max(a, c)
            return
        start, stop = (edge, stop) if edge <= rank else (start, edge)
