"""The nearest point on a mesh, exactly, by a tree of bounding boxes."""

import numpy as np

from robustcv.clouds.triangles import Triangles
from robustcv.jit import INNER, LEAN, kernel

_LEAF = 4  # triangles, at most


class Faces:
    """Triangles in a complete binary tree: node i has the children 2i and 2i + 1.

    All coordinates are less `origin`.
    """

    def __init__(self, points: np.ndarray, triangles: Triangles, origin: np.ndarray) -> None:
        self.points, self.triangles = points - origin, triangles
        corners = self.points[triangles.corners]
        leaves = 1 << ((len(triangles) - 1) // _LEAF).bit_length()
        order = _median_splits(corners.mean(axis=1), leaves)
        corners = corners[order]
        self._normals = triangles.normals[order]
        self._corners = np.ascontiguousarray(corners)
        by_leaf = corners.reshape(leaves, -1, 3)
        self._boxes = np.zeros((2 * leaves, 2, 3))
        self._boxes[leaves:, 0], self._boxes[leaves:, 1] = by_leaf.min(axis=1), by_leaf.max(axis=1)
        while leaves > 1:
            pairs = self._boxes[leaves : 2 * leaves].reshape(-1, 4, 3)
            self._boxes[leaves // 2 : leaves] = np.stack([pairs.min(axis=1), pairs.max(axis=1)], 1)
            leaves //= 2

    @property
    def bounds(self) -> np.ndarray:
        """The low corner and the high one."""
        return self._boxes[1]

    def nearest(self, points: np.ndarray, max_distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's distance from the faces, and the unit vector towards them.

        Beyond `max_distance`, they are infinity and zero.
        """
        points = np.ascontiguousarray(points, np.float64)
        distances, directions = np.full(len(points), float(max_distance)), np.zeros_like(points)
        scratch = np.empty(64, np.int64), np.empty(3)
        _nearest(self._boxes, self._corners, self._normals, points, distances, directions, *scratch)
        return distances, directions


def _median_splits(centres: np.ndarray, leaves: int) -> np.ndarray:
    """Return the triangles in the order of equal leaves, which some of them pad by repeating."""
    slots = leaves * -(-len(centres) // leaves)
    order = (np.arange(slots) * len(centres) // slots)[None]
    columns = np.ascontiguousarray(centres.T)
    while len(order) < leaves:
        longest = np.ptp(columns[:, order], axis=2).argmax(axis=0)
        halves = np.argpartition(columns[longest[:, None], order], order.shape[1] // 2, axis=1)
        order = np.take_along_axis(order, halves, axis=1).reshape(2 * len(order), -1)
    return order.ravel()


@kernel(**INNER)
def _box_square(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    u = max(boxes[node, 0, 0] - x, x - boxes[node, 1, 0], 0.0)
    v = max(boxes[node, 0, 1] - y, y - boxes[node, 1, 1], 0.0)
    w = max(boxes[node, 0, 2] - z, z - boxes[node, 1, 2], 0.0)
    return u * u + v * v + w * w


@kernel(**LEAN)
def _nearest(
    boxes: np.ndarray,
    corners: np.ndarray,
    normals: np.ndarray,
    points: np.ndarray,
    distances: np.ndarray,
    directions: np.ndarray,
    stack: np.ndarray,
    towards: np.ndarray,
) -> None:
    """Search depth first, the nearer child first. `distances` come in as the bounds."""
    leaves = len(boxes) // 2
    size = len(corners) // leaves
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        least, found = distances[i] * distances[i], False
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _box_square(boxes, node, x, y, z) >= least:
                continue
            if node < leaves:
                left = 2 * node
                right_first = _box_square(boxes, left + 1, x, y, z) < _box_square(
                    boxes, left, x, y, z
                )
                stack[depth], stack[depth + 1] = left + 1 - right_first, left + right_first
                depth += 2
                continue
            for t in range((node - leaves) * size, (node - leaves + 1) * size):
                square = _to_triangle(corners, normals, t, x, y, z, least, towards)
                if square < least:
                    least, found = square, True
                    for axis in range(3):
                        directions[i, axis] = towards[axis]
        distances[i] = np.sqrt(least) if found else np.inf


@kernel(**INNER)
def _to_triangle(
    corners: np.ndarray,
    normals: np.ndarray,
    t: int,
    x: float,
    y: float,
    z: float,
    bound: float,
    towards: np.ndarray,
) -> float:
    """Return the squared distance, and its direction in `towards`, unless it is over `bound`.

    The nearest point is the foot on the plane, or else on an edge that has the foot outside it.
    """
    nx, ny, nz = normals[t, 0], normals[t, 1], normals[t, 2]
    height = nx * (x - corners[t, 0, 0]) + ny * (y - corners[t, 0, 1]) + nz * (z - corners[t, 0, 2])
    if height * height >= bound:
        return bound
    least, sign = np.inf, -1.0 if height > 0 else 1.0
    towards[0], towards[1], towards[2] = sign * nx, sign * ny, sign * nz
    for a in range(3):
        b = (a + 1) % 3
        px, py, pz = x - corners[t, a, 0], y - corners[t, a, 1], z - corners[t, a, 2]
        ex, ey = corners[t, b, 0] - corners[t, a, 0], corners[t, b, 1] - corners[t, a, 1]
        ez = corners[t, b, 2] - corners[t, a, 2]
        if nx * (ey * pz - ez * py) + ny * (ez * px - ex * pz) + nz * (ex * py - ey * px) >= 0:
            continue
        length = ex * ex + ey * ey + ez * ez
        along = min(max((px * ex + py * ey + pz * ez) / length, 0.0), 1.0)
        u, v, w = along * ex - px, along * ey - py, along * ez - pz
        square = u * u + v * v + w * w
        if square < least:
            least = square
            if square > 1e-20 * length:  # else rounding would give the direction
                root = np.sqrt(square)
                towards[0], towards[1], towards[2] = u / root, v / root, w / root
    return height * height if least == np.inf else least
