"""Holding the motions that the surfaces leave free, by a second kind of row: poles or colour."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from robustcv.clouds.spatial.poles import Poles
from robustcv.clouds.spatial.surfels import NORMAL, POINT, RADIUS
from robustcv.geometry.sim3 import Pivot, apply, scale_of
from robustcv.registration.icp.fine import Contact
from robustcv.registration.options import Budget, Options
from robustcv.solver.irls_step import fit_blocks
from robustcv.solver.linalg import gram
from robustcv.solver.losses import cauchy_weight

_STEPS, _IRLS_STEPS, _SETTLED = 8, 4, 0.02  # at each scale; for each fit; of the scale
_DAMPING = 2.0  # deviations that a step as long as the scale costs
_CAUCHY = 3.0  # deviations
_NOISE_MARGIN = 2.0  # times what the noise in the rows' slopes alone would resist
_HELD = 0.3  # spacings: a motion that is known to this deviation is held
_PARALLEL = 0.9  # cosine between the axes of one pole in two scans
_POLE_SCALES = (2.0, 0.7)  # spacings within which poles are paired
_ONE_PLANE, _NORMAL_STEP = 0.85, 4  # a share of the normals; every fourth is looked at
_MOST_PIECES = 300  # of the source; a bound on the table of distances


class CueRows(NamedTuple):
    """``twist @ jacobian`` should equal `residuals`, whose expected deviation is 1."""

    jacobian: np.ndarray  # (7, n)
    residuals: np.ndarray
    weights: np.ndarray  # rows that share their points, and so their errors, count as one
    noise: np.ndarray  # (7, n): a sample of the error in `jacobian`


class Cue(Protocol):
    """A metric beside the surfaces' own."""

    scales: Sequence[float]  # the distances over which its rows reach, the coarsest first

    def rows(self, pose: np.ndarray, pivot: Pivot, scale: float) -> CueRows | None:
        """Return the rows, or None if the scans share nothing of this kind."""


class Held(NamedTuple):
    """A pose, the twists that are still free, and the information of a twist."""

    T_target_source: np.ndarray
    unconstrained: np.ndarray
    information: np.ndarray


def hold(
    cue: Cue,
    scales: Sequence[float],
    before: Held,
    pivot: Pivot,
    options: Options,
    spacing: float,
    budget: Budget,
) -> Held | None:
    """Fit a cue, with what is known as a prior. None means that it adds nothing."""
    (pose, free, known), basis = before, options.basis()
    prior = basis @ known @ basis.T
    moved, held = np.zeros(len(basis)), None
    for scale in scales:
        for _ in range(_STEPS):
            if budget.spent or (found := cue.rows(pose, pivot, scale)) is None:
                return None
            rows = found
            # A pull to zero keeps the steps short along what nothing holds.
            penalty = prior + np.eye(len(basis)) * (_DAMPING / scale) ** 2
            values = (basis @ rows.jacobian).T[:, None]
            columns = np.broadcast_to(np.arange(len(basis)), values[:, 0].shape)
            x = fit_blocks(
                *(values, columns, rows.residuals[:, None], penalty, -prior @ moved),
                floor=1.0,
                weights=rows.weights,
                steps=_IRLS_STEPS,
                options=options.solver_at(budget.iterations),
            )
            pose, moved = pivot.motion(x @ basis) @ pose, moved + x
            budget.iterations += 1
            if np.linalg.norm(x) < _SETTLED * scale:
                break
        left = rows.residuals - x @ basis @ rows.jacobian
        weights = rows.weights * cauchy_weight(left**2, _CAUCHY) ** 2
        weak = _still_free(rows, weights, free, spacing)
        held = Held(pose, weak, known + gram(rows.jacobian, weights))
    return None if held is None or 0 < len(free) == len(held.unconstrained) else held


def is_one_plane(contact: Contact) -> bool:
    """Tell whether nearly all of a contact's normals are parallel."""
    normals = contact.source[::_NORMAL_STEP, NORMAL]
    squares = normals.T @ normals
    return bool((squares * squares).sum() > (_ONE_PLANE * len(normals)) ** 2)


def off_poles(contact: Contact, poles: Poles) -> Contact:
    """Drop the surfels on the source's poles, whose normals only face the sensor."""
    if not len(poles.points):
        return contact
    points = contact.source[:, POINT]
    squares = ((poles.points**2).sum(axis=1) - 2 * points @ poles.points.T).min(axis=1)
    clear = squares + (points**2).sum(axis=1) > contact.source[:, RADIUS] ** 2
    clear |= not clear.any()  # nothing but poles, whose surfels are then all there is
    return contact._replace(source=contact.source[clear], target=contact.target[clear])


class PoleCue:
    """Two rows for each piece of a pole: its offsets from the axis of the nearest other."""

    def __init__(self, source: Poles, target: Poles, spacing: float) -> None:
        step = 1 + len(source.points) // _MOST_PIECES
        self._source, self._target = Poles(*(column[::step] for column in source)), target
        self.scales: Sequence[float] = [factor * spacing for factor in _POLE_SCALES]
        self._length = _POLE_SCALES[0] * spacing
        points, axes, _ = self._source
        apart = np.linalg.norm(np.cross(points - points[:, None], axes[:, None]), axis=2)
        self._weights = 1 / np.count_nonzero(apart < spacing, axis=1)  # a pole counts once

    def rows(self, pose: np.ndarray, pivot: Pivot, scale: float) -> CueRows | None:
        source, target = self._source, self._target
        if not len(source.points) or not len(target.points):
            return None
        points = apply(pose, source.points)
        nearest = ((target.points**2).sum(axis=1) - 2 * points @ target.points.T).argmin(axis=1)
        gaps, axes = target.points[nearest] - points, target.axes[nearest]
        along = np.einsum("ij,ij->i", gaps, axes)
        gaps -= along[:, None] * axes
        own_axes = source.axes @ pose[:3, :3].T / scale_of(pose)
        paired = abs(np.einsum("ij,ij->i", own_axes, axes)) > _PARALLEL
        paired &= (np.linalg.norm(gaps, axis=1) < scale) & (abs(along) < self._length)
        if not paired.any():
            return None
        points, gaps, axes = points[paired], gaps[paired], axes[paired]
        errors = np.hypot(source.errors * scale_of(pose), target.errors[nearest])
        errors = errors[paired]
        weights = self._weights[paired]
        moves = pivot.velocities(points)
        moves -= (moves * axes.T).sum(axis=1, keepdims=True) * axes.T
        jacobian = (moves / errors).reshape(7, -1)
        return CueRows(jacobian, (gaps.T / errors).ravel(), np.tile(weights, 3), 0 * jacobian)


def _still_free(rows: CueRows, weights: np.ndarray, free: np.ndarray, length: float) -> np.ndarray:
    """Return the part of the `free` twists that the rows do not hold to a share of `length`."""
    if not len(free):
        return free
    hessian = gram(rows.jacobian, weights) - _NOISE_MARGIN * gram(rows.noise, weights)
    strengths, mixes = np.linalg.eigh(free @ hessian @ free.T)
    return mixes.T[strengths * (_HELD * length) ** 2 < 1] @ free
