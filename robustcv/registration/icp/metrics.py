"""The distances that ICP minimises: point to point, point to plane (Chen and Medioni, 1992), and
symmetric (Rusinkiewicz, 2019). A metric turns pairs into weighted rows, within a `cutoff` or, for
a plain fit, with none.
"""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import POINT
from robustcv.geometry.sim3 import Pivot, apply
from robustcv.registration.icp.correspondences import Pairs
from robustcv.registration.icp.residuals import plane_rows
from robustcv.solver.losses import tukey_weight
from robustcv.solver.quantiles import median

_DAMPING = 0.01 * np.eye(7)  # a faint pull to zero holds the motions that the surfaces leave free
_THICKNESS_DOUBT = (
    10  # a surfel a tenth of the cutoff thick has a normal that is poor at that range
)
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
        weights, d = _fading(pairs, cutoff), len(basis)
        if cutoff is not None:
            doubt = np.hypot(1, rows.thicknesses * (_THICKNESS_DOUBT / cutoff))
            weights *= rows.cosines**2 / (doubt * (1 + _TANGENTIAL_DOUBT * rows.tangential**2))
        return (
            np.concatenate([basis @ rows.jacobian, _DAMPING[:d, :d]], axis=1),
            np.concatenate([rows.residuals, np.zeros(d)]),
            np.concatenate([weights, [weights.sum()] * d]),
            _floor(pairs, pivot) if cutoff is None else _FLOOR_OF_CUTOFF * cutoff,
        )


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
