"""Poles, trunks and pipes: things thinner than a voxel, which have an axis and no normal.

A LiDAR's scan line is as thin, but it is one ray wide. A pole is told from it by its breadth
across the line of sight, which is the same in a small ball and in a larger one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import POINT, WIDTH
from robustcv.clouds.spatial.voxels import merge

_PILLARS = 2.5  # times the spacing
_FINER = 8  # times finer than the base level, which parts the rays that meet one pole
_SITES, _MEMBERS = 4000, 192  # cells looked at; points of a ball that give its axis
_SMALL_BALL, _BALL = 1.1, 1.8  # spacings
_NARROWEST, _WIDEST = 0.03, 0.25  # RMS breadth, in spacings
_PIECE = 0.7  # spacings; the cells round a pole give pieces that are much the same
_STEADY = 1.4  # the ratio of the two balls' widths; a scan line that turns a corner exceeds it
_PIECES = 3  # in one ball; fewer are a chance arrangement of scan lines
# Rays meet the near side of a round pole: on average at pi/4 radii from its axis, with an RMS
# breadth of 1/sqrt(3) radii. The rest are in breadths too.
_USUAL_CIRCLE, _USUAL_ERROR = np.sqrt(3) * np.array([0, np.pi / 4, 1]), 0.5
_RIM = 0.3
_LEAST_ROUGHNESS, _INDEPENDENT, _CIRCLE_STEPS = 0.1, 20, 3  # of a circle; its points that count
_LONG, _ACROSS = 2.5, 0.7  # length over breadth; breadth over the depth along the line of sight


class Poles(NamedTuple):
    """Pieces of poles, a row for each. One pole may give several."""

    points: np.ndarray  # on the axis
    axes: np.ndarray  # unit vectors
    errors: np.ndarray  # the deviation of the point from the axis


def find_poles(coarse: Surface, thinned: Callable[[float], Surface]) -> Poles:
    """Return the poles at the cells of `coarse`, as seen from near its origin.

    `thinned` gives the same points at another voxel. Pillars are too wide for one ball and too
    round to show a plane, so they are looked for in larger ones.
    """
    sites, spacing = coarse.points.take(coarse.spread(_SITES), axis=0), coarse.spacing
    poles = _poles_at(sites, thinned(spacing / _FINER), spacing)
    spacing *= _PILLARS
    pillars = _poles_at(
        merge(sites, np.ones(len(sites)), spacing / 2)[0], thinned(spacing / _FINER), spacing
    )
    if len(poles.points) and len(pillars.points):
        distances = np.linalg.norm(pillars.points[:, None] - poles.points, axis=2).min(axis=1)
        pillars = Poles(*(column[distances > spacing] for column in pillars))
    return Poles(*map(np.concatenate, zip(poles, pillars)))


def _poles_at(sites: np.ndarray, fine: Surface, spacing: float) -> Poles:
    small = fine.surfels_in(sites, _SMALL_BALL * spacing)
    small = small[(small[:, WIDTH] > _NARROWEST * spacing) & (small[:, WIDTH] < _WIDEST * spacing)]
    large = fine.surfels_in(small[:, POINT].copy(), _BALL * spacing)
    points = large[abs(np.log(large[:, WIDTH] / small[:, WIDTH] + 1e-9)) < np.log(_STEADY), POINT]
    points = merge(points, np.ones(len(points)), _PIECE * spacing)[0]
    members = fine.within(points, _BALL * spacing, _MEMBERS)
    weights = (members >= 0) / np.maximum((members >= 0).sum(axis=1, keepdims=True), 1)
    offsets = fine.points[members] - points[:, None]
    means = points + (weights[:, None] @ offsets)[:, 0]
    offsets += (points - means)[:, None]
    covariances = (offsets * weights[:, :, None]).transpose(0, 2, 1) @ offsets
    variances, vectors = np.linalg.eigh(covariances)
    axes = vectors[:, :, 2]
    across = np.cross(axes, points)
    across /= np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
    breadths = np.sqrt(abs(np.einsum("ni,nij,nj->n", across, covariances, across)))
    depths = np.sqrt(abs(variances[:, 0] + variances[:, 1] - breadths**2))
    real = (breadths > _NARROWEST * spacing) & (breadths > _ACROSS * depths)
    real &= variances[:, 2] > _LONG**2 * variances[:, 1]
    kept = points[real]
    if len(kept):
        others = Surface(kept, np.ones(len(kept)), spacing).within(kept, _BALL * spacing, _PIECES)
        real[real] = others[:, _PIECES - 1] >= 0
    sideways, away = across[real], np.cross(across[real], axes[real])
    sections = offsets[real] @ np.stack([sideways, away], axis=2)
    centres, errors = _centres(sections / breadths[real, None, None], weights[real])
    shifts = (centres[:, :1] * sideways + centres[:, 1:] * away) * breadths[real, None]
    return Poles(means[real] + shifts, axes[real], errors * breadths[real])


def _centres(sections: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a circle to each pole's points, as (sideways, away) in breadths from their mean.

    Returns its centre, and that centre's deviation. Two rays fix no circle, so the usual one is a
    prior.
    """
    circles = np.tile(_USUAL_CIRCLE, (len(sections), 1))
    counts = np.minimum(np.count_nonzero(weights, axis=1), _INDEPENDENT)
    for _ in range(_CIRCLE_STEPS):
        # Noise lies along the rays, so the residual is a depth. At the rim the circle is cut short.
        aside, radii = sections[..., 0] - circles[:, :1], circles[:, 2:]
        squares = radii**2 - aside**2
        bulges = np.sqrt(np.maximum(squares, _RIM**2))
        residuals = sections[..., 1] - circles[:, 1:2] + (squares / bulges + bulges) / 2
        rows = np.stack([-aside / bulges, np.ones_like(bulges), -radii / bulges], axis=2)
        variances = (weights * residuals**2).sum(axis=1) + _LEAST_ROUGHNESS**2
        weighted = (rows * (weights * (counts / variances)[:, None])[..., None]).transpose(0, 2, 1)
        covariances = np.linalg.inv(weighted @ rows + np.eye(3) / _USUAL_ERROR**2)
        pull = (
            weighted @ residuals[..., None] + (_USUAL_CIRCLE - circles)[..., None] / _USUAL_ERROR**2
        )
        circles += (covariances @ pull)[..., 0]
    return circles[:, :2], np.sqrt(covariances[:, 0, 0] + covariances[:, 1, 1])
