"""Queries of a `Tree`: the nearest point, the points in a ball, and the moments of a ball."""

import numpy as np

from robustcv.clouds.spatial.kdtree import Tree
from robustcv.jit import REORDER, kernel

STACK = 64
_ZERO = np.float32(0)
_FINITE = REORDER | {"nnan", "ninf"}  # a tree and its queries hold only finite points


def nearest(
    tree: Tree, points: np.ndarray, pose: np.ndarray, max_distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tree's point nearest to each of ``pose @ points[:, :3]``, and its distance.

    Where none is within `max_distance`, the index is -1 and the distance is `max_distance`.
    """
    found, distances = np.empty(len(points), np.int64), np.empty(len(points))
    stack, gaps = np.empty(STACK, np.int64), np.empty(STACK, np.float32)
    _nearest(*tree, points, pose, min(max_distance, 1e17), found, distances, stack, gaps)
    return found, distances


def within(tree: Tree, points: np.ndarray, radius: float, most: int) -> np.ndarray:
    """Return up to `most` of the tree's points within `radius` of each point, then -1s."""
    found = np.full((len(points), most + 1), -1, np.int32)
    _within(*tree, points, radius, found, np.empty(STACK, np.int64))
    return found


@kernel(fastmath=_FINITE, no_cpython_wrapper=True, forceinline=True, _nrt=False)
def _gap(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> np.float32:
    """The squared distance from a point to a node's box."""
    at = np.uint64(node)
    a = max(boxes[at, 0] - x, x - boxes[at, 3], _ZERO)
    b = max(boxes[at, 1] - y, y - boxes[at, 4], _ZERO)
    c = max(boxes[at, 2] - z, z - boxes[at, 5], _ZERO)
    return a * a + b * b + c * c


@kernel(fastmath=_FINITE, _nrt=False)
def _nearest(
    leaves: np.ndarray,
    boxes: np.ndarray,
    links: np.ndarray,
    points: np.ndarray,
    pose: np.ndarray,
    max_distance: float,
    found: np.ndarray,
    distances: np.ndarray,
    stack: np.ndarray,
    gaps: np.ndarray,
) -> None:
    size = leaves.shape[2]
    for i in range(len(points)):
        u, v, w = points[i, 0], points[i, 1], points[i, 2]
        x = np.float32(pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * w + pose[0, 3])
        y = np.float32(pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * w + pose[1, 3])
        z = np.float32(pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * w + pose[2, 3])
        best, index = np.float32(max_distance * max_distance), -1
        stack[0], gaps[0], depth = 0, 0, 1
        while depth:
            depth -= 1
            node, gap = stack[depth], gaps[depth]
            while gap < best and links[node] > 0:
                left, right = node + 1, np.int64(links[node])
                a, b = _gap(boxes, left, x, y, z), _gap(boxes, right, x, y, z)
                node = left if a <= b else right
                gap, gaps[depth], stack[depth] = min(a, b), max(a, b), left + right - node
                depth += max(a, b) < best
            if gap >= best:
                continue
            # The slot replaces the distance's last bits, so that one integer minimum finds both.
            leaf, least = ~links[node], np.int32(0x7FFFFFFF)
            for k in range(size):
                dx, dy, dz = leaves[leaf, 0, k] - x, leaves[leaf, 1, k] - y, leaves[leaf, 2, k] - z
                bits = np.float32(dx * dx + dy * dy + dz * dz).view(np.int32)
                least = min(least, np.int32((bits & -size) | k))
            square = np.int32(least & -size).view(np.float32)
            if square < best:
                best, index = square, leaf * size + (least & (size - 1))
        found[i], distances[i] = index, np.sqrt(best)


@kernel(fastmath=_FINITE, _nrt=False)
def _within(
    leaves: np.ndarray,
    boxes: np.ndarray,
    links: np.ndarray,
    points: np.ndarray,
    radius: float,
    found: np.ndarray,
    stack: np.ndarray,
) -> None:
    size, most, limit = leaves.shape[2], found.shape[1] - 1, np.float32(radius * radius)
    for i in range(len(points)):
        x, y, z = np.float32(points[i, 0]), np.float32(points[i, 1]), np.float32(points[i, 2])
        stack[0], depth, count = 0, 1, 0
        while depth:
            depth -= 1
            node = stack[depth]
            if _gap(boxes, node, x, y, z) >= limit:
                continue
            if links[node] > 0:
                stack[depth], stack[depth + 1] = links[node], node + 1
                depth += 2
                continue
            leaf = ~links[node]
            for k in range(size):
                dx, dy, dz = leaves[leaf, 0, k] - x, leaves[leaf, 1, k] - y, leaves[leaf, 2, k] - z
                found[i, count] = leaf * size + k
                count += (dx * dx + dy * dy + dz * dz < limit) & (count < most)
        found[i, count] = -1


@kernel(fastmath=_FINITE, no_cpython_wrapper=True, _nrt=False)
def ball_moments(
    leaves: np.ndarray,
    boxes: np.ndarray,
    links: np.ndarray,
    stack: np.ndarray,
    ball: tuple[float, float, float, float],
) -> tuple[np.float32, ...]:
    """Sum the tree's points in a ball (x, y, z, radius), with weights that fade towards its rim.

    Returns how many there are in effect, their weight, and their weighted offsets from the centre:
    x, y, z, xx, yy, zz, xy, xz, yz.
    """
    x, y, z = np.float32(ball[0]), np.float32(ball[1]), np.float32(ball[2])
    limit, inverse = np.float32(ball[3] * ball[3]), np.float32(1 / (ball[3] * ball[3]))
    held = mass = sx = sy = sz = xx = yy = zz = xy = xz = yz = _ZERO
    stack[0], depth = 0, 1
    while depth:
        depth -= 1
        node = stack[np.uint64(depth)]
        link = np.int64(links[np.uint64(node)])
        if link > 0:
            stack[np.uint64(depth)] = link
            depth += _gap(boxes, link, x, y, z) < limit
            stack[np.uint64(depth)] = node + 1
            depth += _gap(boxes, node + 1, x, y, z) < limit
            continue
        leaf = np.uint64(~link)
        for k in range(leaves.shape[2]):
            a, b, c = leaves[leaf, 0, k] - x, leaves[leaf, 1, k] - y, leaves[leaf, 2, k] - z
            share = max(limit - (a * a + b * b + c * c), _ZERO) * inverse
            held += share
            w = share * leaves[leaf, 3, k]
            wa, wb, wc = w * a, w * b, w * c
            mass, sx, sy, sz = mass + w, sx + wa, sy + wb, sz + wc
            xx, yy, zz = xx + wa * a, yy + wb * b, zz + wc * c
            xy, xz, yz = xy + wa * b, xz + wa * c, yz + wb * c
    return held + held, mass, sx, sy, sz, xx, yy, zz, xy, xz, yz
