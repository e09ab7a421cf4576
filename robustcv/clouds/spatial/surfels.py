"""Surfels: small pieces of surface, fitted by PCA in a ball, each one row of a table.

The columns are a point, the unit normal (of either sign), the RMS thickness along it, the RMS
width across the surfel's narrow side, the radius of the ball it came from, and its points' weight.

A LiDAR's scan lines make planes of their own: any two lines, or one that runs round a corner, look
flat. Those planes travel with the sensor. So a plane through few points must also hold in a ball
twice as wide, and a surfel whose plane does not has a width of zero, as a line has.
"""

import numpy as np

from robustcv.clouds.spatial.kdtree import Tree
from robustcv.clouds.spatial.queries import ball_moments, queue_for
from robustcv.clouds.spatial.voxels import COUNT
from robustcv.geometry.sim3 import scale_of
from robustcv.jit import INNER, LEAN, kernel

POINT, NORMAL = slice(0, 3), slice(3, 6)
THICKNESS, WIDTH, RADIUS, MASS = 6, 7, 8, 9
COLUMNS = 10
_EVERY_ROW = np.empty(0, np.int64)
_FEWEST = 6.5  # points, in effect, that a ball must hold to have a normal
_FEWEST_UPRIGHT, _WALL = 3.8, 0.2  # the same on an outline; its variance in z, in squared radii
_GROWTH = 1.45  # of the radius, which doubles the area
_FLAT = 0.45  # thickness over width; a volume gives about 0.8
_DISC = 0.08  # the minors over the squared trace, which are 1/4 for a disc and 0 for a line
_BROAD = 0.26  # width over radius, which scan lines alone do not reach in the first ball
_MORE_LINES = 2.7  # times the points in a ball of twice the radius: a curve gives 2, a surface 4
_CELL_RADIUS = 0.6  # voxels, of a disc with the area of a cell
_BENT = 0.18  # radii that the wider ball's points may lie off the plane, RMS


def fit_surfels(
    tree: Tree,
    unit: float,
    centres: np.ndarray,
    radii: np.ndarray,
    growths: int,
    upright: bool = False,
) -> np.ndarray:
    """Return the surfel through the mean of each ball, for a tree in `unit`s.

    `radii` has one entry, or one for each ball. A ball that holds few points, or only a line of
    them, grows up to `growths` times. With no growths, a plane is not checked in a wider ball.
    With `upright`, the points lie at one height and each stands for a vertical line.
    """
    surfels = np.empty((len(centres), COLUMNS))
    _fit(*tree, queue_for(tree), unit, centres, radii, growths, upright, _EVERY_ROW, surfels)
    return surfels


def fit_surfels_at(
    tree: Tree,
    unit: float,
    centres: np.ndarray,
    radii: np.ndarray,
    growths: int,
    upright: bool,
    rows: np.ndarray,
    table: np.ndarray,
) -> None:
    """Fill some rows of a table in the same way, but with surfels through the centres."""
    _fit(*tree, queue_for(tree), unit, centres, radii, growths, upright, rows, table)


def cell_surfels(
    sums: np.ndarray, rows: np.ndarray, pose: np.ndarray, upright: bool = False
) -> np.ndarray:
    """Return the surfels of some cells of `voxels.shared_moments`, moved by a similarity."""
    surfels, scale = np.empty((len(rows), COLUMNS)), scale_of(pose)
    if upright:
        x, y, z = pose[2, :3] * _CELL_RADIUS / scale
        wall = _WALL * np.array([0, 0, 0, 0, x * x, y * y, z * z, x * y, x * z, y * z])
        sums = sums + np.outer(sums[:, COUNT], wall)
    _fit_cells(sums, rows, pose, scale, surfels)
    return surfels


def moved(surfels: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """Return the surfels in the frame that a similarity leads to."""
    scale = scale_of(pose)
    mixing = np.diag([0, 0, 0, 0, 0, 0, scale, scale, scale, 1.0])
    mixing[POINT, POINT], mixing[NORMAL, NORMAL] = pose[:3, :3].T, pose[:3, :3].T / scale
    result = surfels @ mixing
    result[:, POINT] += pose[:3, 3]
    return result


def is_flat(surfels: np.ndarray) -> np.ndarray:
    """Tell the surfels of a surface from those of a volume of points."""
    return surfels[:, THICKNESS] < _FLAT * surfels[:, WIDTH]


@kernel(**INNER)
def _plane(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float, float, float, float]:
    """Return a covariance's two least eigenvalues, and a vector along the least. Its trace is 1."""
    # They are roots of t^3 - t^2 + minors t - det. Newton's method from zero climbs to the least.
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    det = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    least = 0.0
    for _ in range(3):
        slope = (3 * least - 2) * least + minors
        least -= (((least - 1) * least + minors) * least - det) / max(slope, 1e-12)
    least = min(max(least, 0.0), 1 / 3)
    rest = 1 - least
    middle = max(rest - np.sqrt(max(rest * rest - 4 * (minors - least * rest), 0.0)), 0.0) / 2
    # Every column of the adjugate of (C - least I) lies along the normal; take the longest.
    xx, yy, zz = xx - least, yy - least, zz - least
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
    return least, middle, x, y, z


@kernel(**LEAN)
def _fit_cells(
    sums: np.ndarray, rows: np.ndarray, pose: np.ndarray, scale: float, out: np.ndarray
) -> None:
    for k in range(len(rows)):
        i = np.uint64(rows[k])
        per = 1 / sums[i, COUNT]
        u, v, w = sums[i, 0] * per, sums[i, 1] * per, sums[i, 2] * per
        xx, yy, zz = sums[i, 4] * per - u * u, sums[i, 5] * per - v * v, sums[i, 6] * per - w * w
        xy, xz, yz = sums[i, 7] * per - u * v, sums[i, 8] * per - u * w, sums[i, 9] * per - v * w
        trace = max(xx + yy + zz, 1e-30)
        per = 1 / trace
        least, middle, x, y, z = _plane(xx * per, yy * per, zz * per, xy * per, xz * per, yz * per)
        length = np.sqrt(x * x + y * y + z * z)
        if not (length > 1e-5 and trace > 1e-5):  # a line, or a lone point
            x, y, z, length, middle = 0.6, 0.48, 0.64, 1.0, 0.0
        per = 1 / (scale * length)
        for axis in range(3):
            a, b, c = pose[axis, 0], pose[axis, 1], pose[axis, 2]
            out[k, axis] = a * u + b * v + c * w + pose[axis, 3]
            out[k, 3 + axis] = (a * x + b * y + c * z) * per
        out[k, THICKNESS] = scale * np.sqrt(least * trace)
        out[k, WIDTH] = scale * np.sqrt(middle * trace)
        out[k, RADIUS], out[k, MASS] = scale * _CELL_RADIUS, sums[i, COUNT]


@kernel(calls=[ball_moments], **LEAN)
def _fit(
    leaves: np.ndarray,
    boxes: np.ndarray,
    first_leaf: int,
    queue: np.ndarray,
    unit: float,
    centres: np.ndarray,
    radii: np.ndarray,
    growths: int,
    upright: bool,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    fewest = _FEWEST_UPRIGHT if upright else _FEWEST
    for k in range(len(rows) if len(rows) else len(centres)):
        i = rows[k] if len(rows) else k
        # Rounded as the tree's points were, so that offsets from the centre are exact.
        u, v, w = centres[i, 0] / unit, centres[i, 1] / unit, centres[i, 2] / unit
        u, v, w = np.float64(np.float32(u)), np.float64(np.float32(v)), np.float64(np.float32(w))
        radius = radii[min(i, len(radii) - 1)] / unit
        for turn in range(growths + 1):
            sums = ball_moments(leaves, boxes, first_leaf, queue, (u, v, w, radius))
            per = 1 / (sums[1] + 1e-30)
            x, y, z = sums[2] * per, sums[3] * per, sums[4] * per
            xx, yy, zz = sums[5] * per - x * x, sums[6] * per - y * y, sums[7] * per - z * z
            xy, xz, yz = sums[8] * per - x * y, sums[9] * per - x * z, sums[10] * per - y * z
            zz += upright * _WALL * radius * radius
            minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
            trace = max(xx + yy + zz, 1e-30)
            if turn == growths or (sums[0] > fewest and minors > _DISC * trace * trace):
                break
            radius *= _GROWTH
        x, y, z = (u + x) * unit, (v + y) * unit, (w + z) * unit
        if len(rows):
            x, y, z = centres[i, 0], centres[i, 1], centres[i, 2]
        out[i, 0], out[i, 1], out[i, 2] = x, y, z
        per = 1 / trace
        least, middle, x, y, z = _plane(xx * per, yy * per, zz * per, xy * per, xz * per, yz * per)
        length = np.sqrt(x * x + y * y + z * z)
        thickness, width = np.sqrt(least * trace), np.sqrt(middle * trace)
        if not (length > 1e-5 and trace > 1e-5 * radius * radius):  # a line, or a lone point
            x, y, z, length, thickness, width = 0.6, 0.48, 0.64, 1.0, radius / 2, 0.0
        x, y, z = x / length, y / length, z / length
        sparse = turn > 0 or width < _BROAD * radius
        if growths and sparse and not upright and thickness < _FLAT * width:
            wider = ball_moments(leaves, boxes, first_leaf, queue, (u, v, w, 2 * radius))
            mean = (x * wider[2] + y * wider[3] + z * wider[4]) / wider[1]
            squares = x * x * wider[5] + y * y * wider[6] + z * z * wider[7]
            squares += 2 * (x * y * wider[8] + x * z * wider[9] + y * z * wider[10])
            bent = squares / wider[1] - mean * mean > _BENT * _BENT * radius * radius
            if bent or minors < _DISC * trace * trace or wider[0] < _MORE_LINES * sums[0]:
                width = 0.0
        out[i, 3], out[i, 4], out[i, 5] = x, y, z
        out[i, THICKNESS], out[i, WIDTH] = thickness * unit, width * unit
        out[i, RADIUS], out[i, MASS] = radius * unit, sums[1]
