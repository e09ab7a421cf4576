"""The distances that ICP minimises: point to point, point to plane (Chen and Medioni, 1992), and
symmetric (Rusinkiewicz, 2019). A metric turns pairs into weighted rows, within a `cutoff` or, for
a plain fit, with none.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import POINT
from robustcv.geometry.sim3 import Pivot, apply
from robustcv.jit import LEAN, kernel
from robustcv.registration.icp.correspondences import Pairs
from robustcv.registration.icp.residuals import plane_rows
from robustcv.solver.losses import tukey_weight
from robustcv.solver.quantiles import median

_DAMPING = 0.01  # a faint pull to zero holds the motions that the surfaces leave free
_THICKNESS_DOUBT = 10  # a surfel a tenth of the cutoff thick has a poor normal at that range
_TANGENTIAL_DOUBT = 0.1  # per squared radius between a pair, over which the surface may curve
# The residual below which l1 weights stop growing, so that no single pair takes over a step.
_FLOOR_OF_CUTOFF, _FLOOR_OF_MEDIAN = 0.02, 0.05

WeightedRows = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # jacobian, residuals, w, floor


class PointToPoint:
    """Three rows for each pair. They resist sliding, so ICP takes more and smaller steps."""

    source_share = 0.5  # for judging the pose, which always goes by the surfaces
    slowness, tolerance = 5, 0.002  # a factor on the steps; a share of the pairing distance

    def rows(
        self, pairs: Pairs, pose: np.ndarray, pivot: Pivot, basis: np.ndarray, cutoff: float | None
    ) -> WeightedRows:
        points = apply(pose, pairs.source[:, POINT])
        jacobian = pivot.velocities(points)[basis.argmax(axis=1)]
        residuals = (pairs.target[:, POINT] - points).T
        return jacobian, residuals, _fading(pairs, cutoff), _floor(pairs, pivot)


class PointToPlane(NamedTuple):
    """One row for each pair, along a normal that takes `source_share` of the source's.

    At a half the row vanishes for any two points of one sphere or cylinder.
    """

    source_share: float
    slowness: int = 1
    tolerance: float = 0.04

    def rows(
        self, pairs: Pairs, pose: np.ndarray, pivot: Pivot, basis: np.ndarray, cutoff: float | None
    ) -> WeightedRows:
        rows = plane_rows(pairs.source, pairs.target, pose, pivot, self.source_share)
        n, d = len(pairs.distances), len(basis)
        out = np.zeros((d + 2, n + d))
        axes, reach = basis.argmax(axis=1), math.inf if cutoff is None else cutoff
        _weighted_rows(*rows, pairs.distances, axes, reach, out)
        floor = _floor(pairs, pivot) if cutoff is None else _FLOOR_OF_CUTOFF * cutoff
        return out[:d], out[d], out[d + 1], floor


METRICS: dict[str, PointToPlane | PointToPoint] = {
    "symmetric": PointToPlane(0.5),
    "color": PointToPlane(0.5),  # `color.ColorCue` adds its rows once the surfaces meet
    "plane": PointToPlane(0.0),
    "point": PointToPoint(),
}


def _fading(pairs: Pairs, cutoff: float | None) -> np.ndarray:
    distances = pairs.distances
    return np.ones(len(distances)) if cutoff is None else tukey_weight(distances**2, cutoff)


def _floor(pairs: Pairs, pivot: Pivot) -> float:
    return _FLOOR_OF_MEDIAN * median(pairs.distances) + 1e-9 * pivot.lever


@kernel(**LEAN)
def _weighted_rows(
    jacobian: np.ndarray,
    residuals: np.ndarray,
    tangential: np.ndarray,
    cosines: np.ndarray,
    thicknesses: np.ndarray,
    distances: np.ndarray,
    axes: np.ndarray,
    cutoff: float,
    out: np.ndarray,
) -> None:
    """Write the columns along `axes`, the residuals and the weights, and then the damping's."""
    n, d, total = len(distances), len(axes), 0.0
    for i in range(n):
        weight = 1.0
        if cutoff < np.inf:
            near, thick = distances[i] / cutoff, thicknesses[i] * _THICKNESS_DOUBT / cutoff
            fading = (1 - near * near) * cosines[i]  # squared, Tukey's weight and the normals' fit
            doubt = 1 + _TANGENTIAL_DOUBT * tangential[i] * tangential[i]
            weight = fading * fading / (np.sqrt(1 + thick * thick) * doubt)
        out[d, i], out[d + 1, i] = residuals[i], weight
        total += weight
    for j in range(d):
        for i in range(n):
            out[j, i] = jacobian[axes[j], i]
        out[j, n + j], out[d + 1, n + j] = _DAMPING, total
