"""Thinning a cloud to the centroids of a hashed voxel grid."""

import numpy as np

from robustcv.jit import REORDER, kernel
from robustcv.threads import parallel_map, spans

_BLOCK = 1 << 18
_FARTHEST = 1e12  # voxels; beyond it a point is skipped, as NaN is
# A turn that lays no cell wall along an axis, where floors and image grids would lie on it.
_TILT = np.linalg.qr([[0.83, -0.41, 0.29], [0.47, 0.79, -0.37], [-0.23, 0.53, 0.89]])[0]


def thin(
    points: np.ndarray, origin: np.ndarray, pose: np.ndarray, voxel: float, skip_zeros: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid and the count of each occupied voxel, after ``pose @ (points - origin)``.

    Points that are not finite are skipped, and with `skip_zeros` those at exactly (0, 0, 0).
    """
    to_grid = _TILT @ pose[:3] / voxel

    def thin_block(span: tuple[int, int]) -> np.ndarray:
        block = np.ascontiguousarray(points[span[0] : span[1]], np.float64).view()
        return _cells(block, origin, to_grid, skip_zeros)

    parts = parallel_map(thin_block, spans(len(points), _BLOCK))
    cells = parts[0]
    if len(parts) > 1:
        cells = np.concatenate(parts)
        parts.clear()
        cells = _cells(cells, np.zeros(3), np.eye(3, 4), False)
    return cells[:, :3] @ (voxel * _TILT), cells[:, 3].copy()


def _cells(
    points: np.ndarray, origin: np.ndarray, to_grid: np.ndarray, skip_zeros: bool
) -> np.ndarray:
    n = len(points)
    points.flags.writeable = False
    table = np.zeros(1 << (n + n // 4).bit_length(), np.int32)
    cells = np.empty((n, 4))
    count = _accumulate(points, origin, to_grid, skip_zeros, table, np.empty(n, np.int64), cells)
    return cells[:count].copy()


@kernel(fastmath=REORDER - {"reassoc"})  # the origin must be subtracted first
def _accumulate(
    points: np.ndarray,
    origin: np.ndarray,
    to_grid: np.ndarray,
    skip_zeros: bool,
    table: np.ndarray,
    keys: np.ndarray,
    cells: np.ndarray,
) -> int:
    """Fill `cells` with (centroid, count). A fourth column of `points` holds counts."""
    mask, count = len(table) - 1, 0
    counted = points.shape[1] > 3
    a, b, c, d = to_grid[0, 0], to_grid[0, 1], to_grid[0, 2], to_grid[0, 3]
    e, f, g, h = to_grid[1, 0], to_grid[1, 1], to_grid[1, 2], to_grid[1, 3]
    k, m, n, o = to_grid[2, 0], to_grid[2, 1], to_grid[2, 2], to_grid[2, 3]
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        if skip_zeros and x == 0 and y == 0 and z == 0:
            continue
        x, y, z = x - origin[0], y - origin[1], z - origin[2]
        u, v, w = a * x + b * y + c * z + d, e * x + f * y + g * z + h, k * x + m * y + n * z + o
        if not abs(u) + abs(v) + abs(w) < _FARTHEST:
            continue
        key = (
            np.int64(np.floor(u + 0.5)) * 0x2545F4914F6CDD1D
            + np.int64(np.floor(v + 0.5)) * 0x5851F42D4C957F2D
            + np.int64(np.floor(w + 0.5)) * 0x61C8864680B583EB
        )
        slot = (key >> 32) & mask
        while table[np.uint64(slot)] and keys[np.uint64(table[np.uint64(slot)] - 1)] != key:
            slot = (slot + 1) & mask
        if not table[np.uint64(slot)]:
            keys[count] = key
            for axis in range(4):
                cells[count, axis] = 0.0
            count += 1
            table[slot] = count
        cell = np.uint64(table[np.uint64(slot)] - 1)
        mass = points[i, 3] if counted else 1.0
        cells[cell, 0] += mass * u
        cells[cell, 1] += mass * v
        cells[cell, 2] += mass * w
        cells[cell, 3] += mass
    for i in range(count):
        for axis in range(3):
            cells[i, axis] /= cells[i, 3]
    return count
