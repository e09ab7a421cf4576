"""Poles, trunks and pipes: things thinner than a voxel, which have an axis and no normal.

A LiDAR's scan line is as thin, but it is one ray wide. A pole is told from it by its breadth
across the line of sight, which is the same in a small ball and in a larger one.
"""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import POINT, WIDTH

FINER = 8  # times finer than the base level, which parts the rays that meet one pole
_SITES, _MEMBERS = 4000, 192  # cells looked at; points of a ball that give its axis
_SMALL_BALL, _BALL = 1.1, 1.8  # spacings
_NARROWEST, _WIDEST = 0.03, 0.25  # RMS breadth, in spacings
_STEADY = 1.4  # the ratio of the two balls' widths; a scan line that turns a corner exceeds it
_PIECES = 3  # in one ball; fewer are a chance arrangement of scan lines
# Rays meet the near side of a round pole: on average at pi/4 radii from its axis, with an RMS
# breadth of 1/sqrt(3) radii.
_TO_AXIS = np.pi / 4 * np.sqrt(3)
_LONG, _ACROSS = 2.5, 0.7  # length over breadth; breadth over the depth along the line of sight


class Poles(NamedTuple):
    """Pieces of poles, a row for each. One pole may give several."""

    points: np.ndarray
    axes: np.ndarray  # unit vectors
    breadths: np.ndarray  # RMS


def find_poles(coarse: Surface, fine: Surface, viewpoint: np.ndarray) -> Poles:
    """Return the poles at the cells of `coarse`. The sensor was somewhere near `viewpoint`."""
    spacing, sites = coarse.spacing, coarse.points.take(coarse.spread(_SITES), axis=0)
    small = fine.surfels_in(sites, _SMALL_BALL * spacing)
    small = small[(small[:, WIDTH] > _NARROWEST * spacing) & (small[:, WIDTH] < _WIDEST * spacing)]
    large = fine.surfels_in(small[:, POINT].copy(), _BALL * spacing)
    points = large[abs(np.log(large[:, WIDTH] / small[:, WIDTH] + 1e-9)) < np.log(_STEADY), POINT]
    members = fine.within(points, _BALL * spacing, _MEMBERS)
    weights = (members >= 0) / np.maximum((members >= 0).sum(axis=1, keepdims=True), 1)
    offsets = fine.points[members] - points[:, None]
    offsets -= weights[:, None] @ offsets
    covariances = (offsets * weights[:, :, None]).transpose(0, 2, 1) @ offsets
    variances, vectors = np.linalg.eigh(covariances)
    axes = vectors[:, :, 2]
    across = np.cross(axes, points - viewpoint)
    across /= np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
    breadths = np.sqrt(abs(np.einsum("ni,nij,nj->n", across, covariances, across)))
    depths = np.sqrt(abs(variances[:, 0] + variances[:, 1] - breadths**2))
    real = (breadths > _NARROWEST * spacing) & (breadths > _ACROSS * depths)
    real &= variances[:, 2] > _LONG**2 * variances[:, 1]
    kept = points[real]
    if len(kept):
        others = Surface(kept, np.ones(len(kept)), spacing).within(kept, _BALL * spacing, _PIECES)
        real[real] = others[:, _PIECES - 1] >= 0
    behind = np.cross(across[real], axes[real]) * (_TO_AXIS * breadths[real, None])
    return Poles(points[real] + behind, axes[real], breadths[real])
