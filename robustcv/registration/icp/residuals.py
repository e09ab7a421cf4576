"""The point-to-plane row of a pair of surfels, along a mix of their two normals."""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import RADIUS, THICKNESS
from robustcv.geometry.sim3 import Pivot
from robustcv.jit import LEAN, kernel


class Rows(NamedTuple):
    """For n pairs, ``twist @ jacobian`` should equal `residuals`."""

    jacobian: np.ndarray  # (7, n)
    residuals: np.ndarray  # from the source's point to the target's, along the normal
    tangential: np.ndarray  # their distance across the normal, in radii of the wider surfel
    cosines: np.ndarray  # of the angle between the two normals
    thicknesses: np.ndarray  # of the two surfels together


def plane_rows(
    source: np.ndarray, target: np.ndarray, pose: np.ndarray, pivot: Pivot, share: float
) -> Rows:
    """Return the rows that move ``pose @ source`` onto `target`, surfel by surfel."""
    out = np.empty((11, len(source)))
    _plane_rows(source, target, pose, pivot.centre, pivot.lever, share, out)
    return Rows(out[:7], out[7], out[8], out[9], out[10])


@kernel(**LEAN)
def _plane_rows(
    source: np.ndarray,
    target: np.ndarray,
    pose: np.ndarray,
    centre: np.ndarray,
    lever: float,
    share: float,
    out: np.ndarray,
) -> None:
    a, b, c = pose[0, 0], pose[0, 1], pose[0, 2]
    d, e, f = pose[1, 0], pose[1, 1], pose[1, 2]
    g, h, k = pose[2, 0], pose[2, 1], pose[2, 2]
    scale = np.sqrt(a * a + b * b + c * c)
    shrink, per_lever = 1 / scale, 1 / lever
    for i in range(len(source)):
        x, y, z = source[i, 0], source[i, 1], source[i, 2]
        px = a * x + b * y + c * z + pose[0, 3]
        py = d * x + e * y + f * z + pose[1, 3]
        pz = g * x + h * y + k * z + pose[2, 3]
        dx, dy, dz = target[i, 0] - px, target[i, 1] - py, target[i, 2] - pz
        x, y, z = source[i, 3] * shrink, source[i, 4] * shrink, source[i, 5] * shrink
        mx, my, mz = a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + k * z
        nx, ny, nz = target[i, 3], target[i, 4], target[i, 5]
        cosine = mx * nx + my * ny + mz * nz
        own, other = 1 - share, share if cosine >= 0 else -share
        nx, ny, nz = own * nx + other * mx, own * ny + other * my, own * nz + other * mz
        per = 1 / np.sqrt(nx * nx + ny * ny + nz * nz)
        nx, ny, nz = nx * per, ny * per, nz * per
        # The source's normal turns with it, which is as if the twist acted nearer the target.
        x = (px + share * dx - centre[0]) * per_lever
        y = (py + share * dy - centre[1]) * per_lever
        z = (pz + share * dz - centre[2]) * per_lever
        gap = dx * nx + dy * ny + dz * nz
        out[0, i], out[1, i], out[2, i] = y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
        out[3, i], out[4, i], out[5, i], out[6, i] = nx, ny, nz, x * nx + y * ny + z * nz
        out[7, i] = gap
        radius = max(scale * source[i, RADIUS], target[i, RADIUS])
        out[8, i] = np.sqrt(max(dx * dx + dy * dy + dz * dz - gap * gap, 0.0)) / radius
        out[9, i] = abs(cosine)
        x, y = scale * source[i, THICKNESS], target[i, THICKNESS]
        out[10, i] = np.sqrt(x * x + y * y)
