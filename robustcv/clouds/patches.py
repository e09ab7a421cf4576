"""Patches: small pieces of surface, each one row of a table.

The columns are a point, the unit normal (of either sign), the RMS thickness along it, the RMS
width across the patch's narrow side, the radius of the ball it came from, and its points' weight.
"""

import numpy as np

from robustcv.clouds.poses import scale_of
from robustcv.clouds.search import ball_moments
from robustcv.clouds.tree import Tree
from robustcv.jit import REORDER, kernel

POINT, NORMAL = slice(0, 3), slice(3, 6)
THICKNESS, WIDTH, RADIUS, MASS = 6, 7, 8, 9
COLUMNS = 10


def fit_patches(tree: Tree, unit: float, balls: np.ndarray, growths: int) -> np.ndarray:
    """Return the patch at the mean of each ball (x, y, z, radius), for a tree in `unit`s."""
    patches = np.empty((len(balls), COLUMNS))
    _planes(ball_moments(tree, balls / unit, growths), unit, patches)
    return patches


def moved(patches: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """Return the patches in the frame that a similarity leads to."""
    scale = scale_of(pose)
    mixing = np.diag([0, 0, 0, 0, 0, 0, scale, scale, scale, 1.0])
    mixing[POINT, POINT], mixing[NORMAL, NORMAL] = pose[:3, :3].T, pose[:3, :3].T / scale
    result = patches @ mixing
    result[:, POINT] += pose[:3, 3]
    return result


def is_flat(patches: np.ndarray) -> np.ndarray:
    """Tell the patches of a surface from those of a volume of points."""
    return patches[:, THICKNESS] < 0.45 * patches[:, WIDTH]


@kernel(fastmath=REORDER)
def _planes(moments: np.ndarray, unit: float, out: np.ndarray) -> None:
    for i in range(len(moments)):
        trace = moments[i, 3] + moments[i, 4] + moments[i, 5] + 1e-30
        per = 1 / trace
        xx, yy, zz = moments[i, 3] * per, moments[i, 4] * per, moments[i, 5] * per
        xy, xz, yz = moments[i, 6] * per, moments[i, 7] * per, moments[i, 8] * per
        # The eigenvalues are the roots of t^3 - t^2 + minors t - det. Newton's method from zero
        # climbs to the smallest.
        minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
        det = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        least = 0.0
        for _ in range(4):
            slope = (3 * least - 2) * least + minors
            least -= (((least - 1) * least + minors) * least - det) / max(slope, 1e-12)
        least = min(max(least, 0.0), 1 / 3)
        rest = 1 - least
        middle = (rest - np.sqrt(max(rest * rest - 4 * (minors - least * rest), 0.0))) / 2
        # Every column of the adjugate of (C - least I) lies along the normal; take the longest.
        xx, yy, zz = xx - least, yy - least, zz - least
        a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
        length = np.sqrt(x * x + y * y + z * z)
        thickness, width = np.sqrt(max(least * trace, 0.0)), np.sqrt(max(middle * trace, 0.0))
        if not (length > 1e-7 and trace > 1e-12):  # a line or a lone point has no normal
            x, y, z, length, thickness, width = 0.6, 0.48, 0.64, 1.0, moments[i, 9] / 2, 0.0
        for axis in range(3):
            out[i, axis] = moments[i, axis] * unit
        out[i, 3], out[i, 4], out[i, 5] = x / length, y / length, z / length
        out[i, THICKNESS], out[i, WIDTH] = thickness * unit, width * unit
        out[i, RADIUS], out[i, MASS] = moments[i, 9] * unit, moments[i, 10]
