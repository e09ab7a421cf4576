"""ICP of a scan against exact faces, and the contest between poses that nearly tie."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.sim3 import Pivot, apply, inverse, scale_of, separation
from robustcv.registration.cad.faces import Faces
from robustcv.registration.options import Budget, Options
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.quantiles import MAD_TO_SIGMA, median

_IRLS_STEPS = 4
_CAUCHY = 4.0  # deviations, wide enough to keep Gaussian noise
_SETTLED = 0.02  # of the deviation: a step this short ends a fit
_ROUNDING = 1e-6  # of the scan's size: the least deviation, since STL holds float32
_ON, _OFF = 3.0, 5.0  # deviations; the gap keeps noise from carrying a point across both
_DECISIVE, _LOPSIDED = 3.0, 2.0  # a z-score of McNemar's test; a ratio of its two counts


class FaceFit(NamedTuple):
    """A pose, and how the scan's points lie at it. Lengths are in the target's units."""

    T_target_source: np.ndarray
    distances: np.ndarray  # infinite beyond the last pairing distance
    jacobian: np.ndarray  # (7, n): how a twist at `pivot` shortens them
    pivot: Pivot
    deviation: float  # robust, of the finite distances
    converged: bool


class FaceFitter:
    """Fits poses between the local frames of a scan and a model, of which either is the source."""

    def __init__(
        self, faces: Faces, model_is_source: bool, options: Options, budget: Budget
    ) -> None:
        self._faces, self._swapped = faces, model_is_source
        self._options, self._budget = options, budget

    def turned_round(self, pose: np.ndarray) -> np.ndarray:
        """Return T_model_scan for T_target_source, or the reverse."""
        return inverse(pose) if self._swapped else pose

    def measure(
        self, pose: np.ndarray, points: np.ndarray, max_distance: float, pivot: Pivot | None = None
    ) -> FaceFit:
        """Pair each of the scan's `points` with its nearest point on the faces."""
        unit = scale_of(pose) if self._swapped else 1.0
        on_model = apply(self.turned_round(pose), points)
        distances, directions = self._faces.nearest(on_model, max_distance / unit)
        placed, paired = on_model, np.isfinite(distances)
        if self._swapped:
            placed, directions = points, directions @ pose[:3, :3].T / -unit
        if pivot is None:
            centre = placed.mean(axis=0)
            pivot = Pivot(centre, math.sqrt(((placed - centre) ** 2).sum() / len(placed)))
        jacobian = np.einsum("kan,na->kn", pivot.velocities(placed), directions)
        deviation = MAD_TO_SIGMA * unit * median(distances[paired]) if paired.any() else math.inf
        deviation = max(deviation, _ROUNDING * pivot.lever)
        return FaceFit(pose, unit * distances, jacobian, pivot, deviation, False)

    def fit(
        self,
        pose: np.ndarray,
        points: np.ndarray,
        max_distance: float,
        steps: int,
        basis: np.ndarray,
        loss: str,
        pivot: Pivot | None = None,
    ) -> FaceFit:
        """Take up to `steps` point-to-face steps along `basis`, at `pivot` or the middle."""
        now, budget = self.measure(pose, points, max_distance, pivot), self._budget
        for _ in range(steps if len(basis) else 0):
            paired = np.isfinite(now.distances)
            if budget.spent or np.count_nonzero(paired) < len(basis):
                break
            x = fit_rows(
                basis @ now.jacobian[:, paired],
                now.distances[paired],
                loss=loss,
                scale=now.deviation * (_CAUCHY if loss == "cauchy" else 1),
                steps=_IRLS_STEPS,
                options=self._options.solver_at(budget.iterations),
            )
            budget.iterations += 1
            size = math.hypot(*(twist := x @ basis))
            pose = now.pivot.motion(twist / max(size / max_distance, 1)) @ pose
            now = self.measure(pose, points, max_distance, pivot)
            if size < _SETTLED * now.deviation:
                return now._replace(converged=True)
        return now._replace(converged=not len(basis))

    def distinct(self, fits: list[FaceFit], points: np.ndarray, apart: float) -> list[FaceFit]:
        """Leave out each fit that puts the scan's `points` within `apart` of an earlier one's."""
        kept: list[FaceFit] = []
        poses: list[np.ndarray] = []
        for fit in fits:
            pose = self.turned_round(fit.T_target_source)
            if all(separation(pose, other, points) > apart * scale_of(pose) for other in poses):
                kept.append(fit)
                poses.append(pose)
        return kept


def off_faces(fit: FaceFit) -> np.ndarray:
    """Tell which points are farther from the faces than the scatter of the others explains."""
    return fit.distances > _OFF * fit.deviation


def unbeaten(fits: list[FaceFit]) -> list[FaceFit]:
    """Return the fits, of the same points, that no other beats."""
    return [fit for fit in fits if not any(beats(other, fit) for other in fits)] or fits


def beats(fit: FaceFit, rival: FaceFit) -> bool:
    """Tell whether clearly more points lie on the faces at one pose only than at the other only.

    The test is paired, so a small hole decides however large the plate, and strays cancel.
    """
    deviation = min(fit.deviation, rival.deviation)
    won, lost = (
        np.count_nonzero((a.distances <= _ON * deviation) & (b.distances > _OFF * deviation))
        for a, b in ((fit, rival), (rival, fit))
    )
    return bool(won >= _LOPSIDED * lost and won - lost > _DECISIVE * math.sqrt(won + lost))
