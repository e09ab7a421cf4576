"""Queries of a `Tree`: the nearest point, the points in a ball, and the moments of a ball."""

import numpy as np

from robustcv.clouds.spatial.kdtree import FAN, Tree
from robustcv.jit import INNER, LEAN, REORDER, kernel

_ZERO, _LARGEST = np.float32(0), np.int32(0x7FFFFFFF)
_TIGHT = 5.0  # units of the tree: so small a ball meets too few leaves to be worth narrowing
_FINITE = REORDER | {"nnan", "ninf"}  # a tree and its queries hold only finite points
_OUTER, _INNER = LEAN | {"fastmath": _FINITE}, INNER | {"fastmath": _FINITE}


def queue_for(tree: Tree) -> np.ndarray:
    """Return room for every node that a query may visit."""
    return np.empty(FAN * len(tree.boxes) + 1, np.int64)


def nearest(
    tree: Tree, points: np.ndarray, pose: np.ndarray, max_distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tree's point nearest to each of ``pose @ points[:, :3]``, and its distance.

    Where none is within `max_distance`, the index is -1 and the distance is `max_distance`.
    """
    found, distances = np.empty(len(points), np.int64), np.empty(len(points))
    _nearest(*tree, queue_for(tree), points, pose, min(max_distance, 1e17), found, distances)
    return found, distances


def within(tree: Tree, points: np.ndarray, radius: float, most: int) -> np.ndarray:
    """Return up to `most` of the tree's points within `radius` of each point, then -1s."""
    found = np.full((len(points), most + 1), -1, np.int32)
    _within(*tree, queue_for(tree), points, radius, found)
    return found


@kernel(**_INNER)
def _gap(boxes: np.ndarray, node: int, k: int, x: float, y: float, z: float) -> np.float32:
    """The squared distance from a point to the box of a node's child."""
    a = max(boxes[node, 0, k] - x, x - boxes[node, 3, k], _ZERO)
    b = max(boxes[node, 1, k] - y, y - boxes[node, 4, k], _ZERO)
    c = max(boxes[node, 2, k] - z, z - boxes[node, 5, k], _ZERO)
    return a * a + b * b + c * c


@kernel(**_INNER)
def _leaf(leaves: np.ndarray, first_leaf: int, node: int) -> np.uint64:
    """A query that has overflowed may reach an empty node, which stands for the last leaf."""
    return min(np.uint64(node - first_leaf), np.uint64(len(leaves) - 1))


@kernel(**_INNER)
def _leaves_near(
    boxes: np.ndarray, queue: np.ndarray, ball: tuple[float, float, float, float]
) -> tuple[int, int]:
    """Return the span of `queue` that has the leaves in a ball (x, y, z, squared radius)."""
    x, y, z, limit = ball
    queue[0], head, tail = 0, 0, 1
    while head < tail:
        node = np.uint64(queue[np.uint64(head)])
        if node >= np.uint64(len(boxes)):
            break
        hits, head = np.uint32(0), head + 1
        for k in range(boxes.shape[2]):
            hit = np.uint32(_gap(boxes, node, k, x, y, z) < limit)
            hits = np.uint32(hits | hit << np.uint32(k & (FAN - 1)))
        while hits:
            rest = np.uint32(hits & np.uint32(hits - 1))
            exponent = np.float32(hits - rest).view(np.int32) >> 23  # 127 more than the bit's place
            queue[np.uint64(tail)] = FAN * np.int64(node) + 1 + exponent - 127
            hits, tail = rest, tail + 1
    return head, tail


@kernel(**_INNER)
def _key(square: np.float32, slot: int) -> np.int32:
    """Put the slot in a squared distance's last bits, so that one integer minimum finds both."""
    return np.int32((np.float32(square).view(np.int32) & -FAN) | slot)


@kernel(**_INNER)
def _likeliest_leaf(boxes: np.ndarray, x: float, y: float, z: float) -> int:
    node = 0
    while node < len(boxes):
        least = _LARGEST
        for k in range(boxes.shape[2]):
            least = min(least, _key(_gap(boxes, np.uint64(node), k, x, y, z), k))
        node = FAN * node + 1 + int(least & (FAN - 1))
    return node


@kernel(**_OUTER)
def _nearest(
    leaves: np.ndarray,
    boxes: np.ndarray,
    first_leaf: int,
    queue: np.ndarray,
    points: np.ndarray,
    pose: np.ndarray,
    max_distance: float,
    found: np.ndarray,
    distances: np.ndarray,
) -> None:
    """The leaf that looks nearest gives a bound, within which all leaves are then searched."""
    for i in range(len(points)):
        u, v, w = points[i, 0], points[i, 1], points[i, 2]
        x = np.float32(pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * w + pose[0, 3])
        y = np.float32(pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * w + pose[1, 3])
        z = np.float32(pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * w + pose[2, 3])
        best, index = np.float32(max_distance * max_distance), np.int64(-1)
        for turn in range(max_distance < _TIGHT, 2):
            head, tail = 0, 1
            if turn:
                head, tail = _leaves_near(boxes, queue, (x, y, z, best))
            else:
                queue[0] = _likeliest_leaf(boxes, x, y, z)
            for place in range(head, tail):
                leaf, least = _leaf(leaves, first_leaf, queue[np.uint64(place)]), _LARGEST
                for k in range(leaves.shape[2]):
                    a, b, c = leaves[leaf, 0, k] - x, leaves[leaf, 1, k] - y, leaves[leaf, 2, k] - z
                    least = min(least, _key(a * a + b * b + c * c, k))
                square = np.int32(least & -FAN).view(np.float32)
                index = np.int64(leaf) * FAN + (least & (FAN - 1)) if square < best else index
                best = min(best, square)
        found[i], distances[i] = index, np.sqrt(best)


@kernel(**_OUTER)
def _within(
    leaves: np.ndarray,
    boxes: np.ndarray,
    first_leaf: int,
    queue: np.ndarray,
    points: np.ndarray,
    radius: float,
    found: np.ndarray,
) -> None:
    most, limit = found.shape[1] - 1, np.float32(radius * radius)
    for i in range(len(points)):
        x, y, z = np.float32(points[i, 0]), np.float32(points[i, 1]), np.float32(points[i, 2])
        head, tail = _leaves_near(boxes, queue, (x, y, z, limit))
        count = 0
        for place in range(head, tail):
            leaf = _leaf(leaves, first_leaf, queue[place])
            for k in range(leaves.shape[2]):
                dx, dy, dz = leaves[leaf, 0, k] - x, leaves[leaf, 1, k] - y, leaves[leaf, 2, k] - z
                found[i, np.uint64(count)] = np.int64(leaf) * FAN + k
                count += (dx * dx + dy * dy + dz * dz < limit) & (count < most)
        found[i, count] = -1


@kernel(**_INNER)
def ball_moments(
    leaves: np.ndarray,
    boxes: np.ndarray,
    first_leaf: int,
    queue: np.ndarray,
    ball: tuple[float, float, float, float],
) -> tuple[np.float32, ...]:
    """Sum the tree's points in a ball (x, y, z, radius), with weights that fade towards its rim.

    Returns how many there are in effect, their weight, and their weighted offsets from the centre:
    x, y, z, xx, yy, zz, xy, xz, yz.
    """
    x, y, z = np.float32(ball[0]), np.float32(ball[1]), np.float32(ball[2])
    limit, inverse = np.float32(ball[3] * ball[3]), np.float32(1 / (ball[3] * ball[3]))
    held = mass = sx = sy = sz = xx = yy = zz = xy = xz = yz = _ZERO
    head, tail = _leaves_near(boxes, queue, (x, y, z, limit))
    for place in range(head, tail):
        leaf = _leaf(leaves, first_leaf, queue[np.uint64(place)])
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
