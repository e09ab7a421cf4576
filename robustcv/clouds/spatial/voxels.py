"""A hashed voxel grid: a cloud's centroids in it, and several clouds' moments in the same cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustcv.geometry.sim3 import IDENTITY, inverse
from robustcv.jit import kernel
from robustcv.threads import parallel_map, spans

_BLOCK = 1 << 18  # points with one hash table
_CHUNK = 512  # points whose cells are worked out by one vectorised loop
_FARTHEST = 1e9  # voxels; beyond it a point is skipped, as NaN is
# A turn that lays no cell wall along an axis, where floors and image grids would lie on it.
_TILT = np.linalg.qr([[0.83, -0.41, 0.29], [0.47, 0.79, -0.37], [-0.23, 0.53, 0.89]])[0]
_ONES = np.empty(0)  # stands for a count of one for each point
_SUMS, COUNT = 10, 3  # the columns of `shared_moments`, and the one that counts the points


class Placed(NamedTuple):
    """Points that are taken as ``pose @ (points - origin)``, and skipped as in `thin`."""

    points: np.ndarray
    origin: np.ndarray
    pose: np.ndarray
    skip_zeros: bool


class _Table:
    """Numbers the cells from 1, in the order of their first points."""

    def __init__(self, most: int) -> None:
        self.slots = np.zeros(1 << (most + most // 4).bit_length(), np.uint32)
        self.keys, self.used = np.empty(most + 1, np.uint64), 0

    def add(self, placed: Placed, counts: np.ndarray, cells: np.ndarray) -> None:
        """Add points to their rows of `cells`, unless that would take a row more than it has."""
        flat = np.ascontiguousarray(placed.points, np.float64).reshape(-1)
        flat.flags.writeable = False
        chunk = np.empty((4, _CHUNK))
        work = chunk, chunk[3].view(np.uint64), self.slots, self.keys
        self.used = _gather(flat, counts, *placed[1:], *work, self.used, cells)


def thin(
    points: np.ndarray, origin: np.ndarray, pose: np.ndarray, voxel: float, skip_zeros: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid and the count of each occupied voxel, after ``pose @ (points - origin)``.

    Points that are not finite are skipped, and with `skip_zeros` those at exactly (0, 0, 0).
    """
    to_grid = _TILT @ pose[:3] / voxel

    def thin_block(span: tuple[int, int]) -> np.ndarray:
        return _cells(Placed(points[span[0] : span[1]], origin, to_grid, skip_zeros), _ONES)

    parts = parallel_map(thin_block, spans(len(points), _BLOCK))
    cells = parts[0]
    if len(parts) > 1:
        cells = np.concatenate(parts)
        parts.clear()
        centroids = Placed(cells[:, :3], np.zeros(3), np.eye(3, 4), False)
        cells = _cells(centroids, cells[:, COUNT].copy())
    return cells[:, :3] @ (voxel * _TILT), cells[:, COUNT].copy()


def merge(points: np.ndarray, counts: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """Thin points that each stand for `counts`. Cells come in the order of their first points."""
    to_grid = _TILT @ np.eye(3, 4) / voxel
    cells = _cells(Placed(points, np.zeros(3), to_grid, False), np.array(counts, np.float64))
    return cells[:, :3] @ (voxel * _TILT), cells[:, COUNT].copy()


def shared_moments(clouds: Sequence[Placed], voxel: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each cloud's sums in the cells of the first, and the pose from the grid to the cloud.

    A row sums x, y, z, 1, xx, yy, zz, xy, xz and yz over a cell, in the grid's coordinates.
    Cells beyond the first `_BLOCK` are left out.
    """
    most = min(len(clouds[0].points), _BLOCK)
    table, grid = _Table(most), IDENTITY.copy()
    grid[:3, :3] = _TILT / voxel
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for points, origin, pose, skip_zeros in clouds:
        to_grid = grid.dot(pose)
        sums = np.zeros((table.used + 1, _SUMS)) if found else np.empty((most + 1, _SUMS))
        for start, stop in spans(len(points), _BLOCK):
            table.add(Placed(points[start:stop], origin, to_grid, skip_zeros), _ONES, sums)
        found.append((sums[1 : table.used + 1], inverse(to_grid)))
    return found


def _cells(placed: Placed, counts: np.ndarray) -> np.ndarray:
    """Return a row (centroid, count) for each cell, in the grid's coordinates."""
    n = len(placed.points)
    table, sums = _Table(n), np.empty((n + 1, 4))
    table.add(placed, counts, sums)
    cells = sums[1 : table.used + 1]
    np.divide(cells.T[:3], cells.T[COUNT], out=cells.T[:3], order="C")
    return cells if n < _BLOCK else cells.copy()


@kernel(fastmath={"contract"}, no_cpython_wrapper=True)
def _locate(
    flat: np.ndarray, origin: np.ndarray, to_grid: np.ndarray, skip_zeros: bool, chunk: np.ndarray
) -> None:
    """Write each point's grid coordinates, and a number for its cell that is 0 if it is skipped."""
    a, b, c, d = to_grid[0, 0], to_grid[0, 1], to_grid[0, 2], to_grid[0, 3]
    e, f, g, h = to_grid[1, 0], to_grid[1, 1], to_grid[1, 2], to_grid[1, 3]
    k, m, n, o = to_grid[2, 0], to_grid[2, 1], to_grid[2, 2], to_grid[2, 3]
    x0, y0, z0 = origin[0], origin[1], origin[2]
    for i in range(len(flat) // 3):
        x, y, z = flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]
        missing = skip_zeros & (x == 0) & (y == 0) & (z == 0)
        x, y, z = x - x0, y - y0, z - z0
        u, v, w = a * x + b * y + c * z + d, e * x + f * y + g * z + h, k * x + m * y + n * z + o
        # Whole numbers times unrelated irrationals give each cell its own sum.
        cell = (
            np.rint(u) * np.pi + np.rint(v) * 1.7099759466766968 + np.rint(w) * 0.5772156649015329
        )
        usable = (abs(u) + abs(v) + abs(w) < _FARTHEST) & ~missing
        chunk[0, i], chunk[1, i], chunk[2, i] = u, v, w
        chunk[3, i] = cell + 0.3010299956639812 if usable else 0.0


@kernel
def _gather(
    flat: np.ndarray,
    counts: np.ndarray,
    origin: np.ndarray,
    to_grid: np.ndarray,
    skip_zeros: bool,
    chunk: np.ndarray,
    hashes: np.ndarray,
    table: np.ndarray,
    keys: np.ndarray,
    used: int,
    cells: np.ndarray,
) -> int:
    """Sum the points into rows 1, 2, ... of `cells`, and return how many are then used.

    Row 0 takes the points that are skipped.
    """
    n, mask = len(flat) // 3, np.uint64(len(table) - 1)
    for start in range(0, n, _CHUNK):
        size, known = min(_CHUNK, n - start), used
        _locate(flat[3 * start : 3 * (start + size)], origin, to_grid, skip_zeros, chunk)
        for i in range(size):  # each hash gives way to its cell's row
            key = hashes[i]
            slot = (
                ((key ^ (key >> np.uint64(31))) * np.uint64(0x61C8864680B583EB)) >> np.uint64(32)
            ) & mask
            cell = table[slot]
            while cell and keys[cell] != key:
                slot = (slot + np.uint64(1)) & mask
                cell = table[slot]
            if not cell and key and used + 1 < len(cells):
                used += 1
                table[slot] = cell = np.uint32(used)
                keys[cell] = key
            hashes[i] = cell
        fresh = cells[known + 1 : used + 1]
        for column in range(cells.shape[1]):
            for row in range(len(fresh)):
                fresh[row, column] = 0.0
        for i in range(size):
            cell, x, y, z = hashes[i], chunk[0, i], chunk[1, i], chunk[2, i]
            count = counts[np.uint64(start + i)] if len(counts) else 1.0
            cells[cell, 0] += count * x
            cells[cell, 1] += count * y
            cells[cell, 2] += count * z
            cells[cell, COUNT] += count
            if cells.shape[1] == _SUMS:
                cells[cell, 4] += x * x
                cells[cell, 5] += y * y
                cells[cell, 6] += z * z
                cells[cell, 7] += x * y
                cells[cell, 8] += x * z
                cells[cell, 9] += y * z
    return used
