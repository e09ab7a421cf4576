"""Fitting one sweep on a map from a nearby start, and measuring how well it lies there."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import POINT, is_flat
from robustcv.geometry.sim3 import AXES, Pivot, shift_by
from robustcv.registration.icp import fine
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.cues import Held, PoleCue, hold, off_poles
from robustcv.registration.icp.degeneracy import principal, rewind, surface_degeneracy, without
from robustcv.registration.icp.loop import coarse_to_fine, first_distance
from robustcv.registration.icp.residuals import plane_rows
from robustcv.registration.odometry.maps import SavedMap, WorkingMap
from robustcv.registration.odometry.sweep import Sweep
from robustcv.registration.options import Budget, Options
from robustcv.registration.verify.agreement import agreement
from robustcv.solver.linalg import gram

_STEPS, _FINE_ROUNDS = 8, 4  # of ICP at each distance; of the fine steps
_SETTLED, _FINE_REACH = 0.25, 0.6  # spacings: a last fine step; the longest that needs no ICP
_FINEST = 3.5  # spacings within which ICP pairs points last; the fine steps follow
_FEWEST_SURFELS = 10
_VOTERS, _NEAR, _ON_SURFACE, _ALIKE = 400, 2.0, 0.3, 0.8  # surfels; spacings; spacings; a cosine
_NEAREST = 0.5  # of the typical range; nearer points are trusted no more
_PLAIN_MERIT = 0.75
_FAINT = 0.003 * np.eye(6)  # squared slopes: a motion that the sweep resists less has no say


class Fit(NamedTuple):
    """A sweep on a map. Twists act at the pivot, in the world's frame."""

    T_world_sensor: np.ndarray
    pivot: Pivot
    unconstrained: np.ndarray
    information: np.ndarray
    overlap: float  # the share of the sweep that lies on the map
    support: float  # the same, of the surfaces that hold the motion for which it is least
    plain: bool  # the surfaces alone leave a motion free

    @property
    def coverage(self) -> float:
        """The mean of the overlap and the support."""
        return (self.overlap + self.support) / 2

    @property
    def merit(self) -> float:
        """The support, less if the pose has found no surfaces to hold some motion."""
        return self.support * (_PLAIN_MERIT if self.plain else 1.0)


class Fitter:
    """One sweep and one map."""

    def __init__(
        self,
        sweep: Sweep,
        map: WorkingMap | SavedMap,
        options: Options,
        budget: Budget,
        plain: bool = False,
    ) -> None:
        """`plain` says that poles are likely to be needed, as they were for the last sweep."""
        self._by_poles = plain and len(map.poles.points) > 0
        assert sweep.surface is not None
        self.sweep, self._map, self._options, self._budget = sweep, map, options, budget
        self._pairing = Pairing(sweep.surface, map.surface(sweep.grain), 1.0, False)

    def polish(self, start: np.ndarray, coasting: np.ndarray) -> Fit | None:
        """Take only the fine steps. None means that `start` is too far off for them."""
        return self._finish(shift_by(-self._map.origin) @ start, coasting, 0.0, _FINE_REACH)

    def fit(self, start: np.ndarray, coasting: np.ndarray, slack: float = 0.0) -> Fit | None:
        """Run ICP from `start`, which may be `slack` off. Free motions are taken from `coasting`.

        None means that too little of the sweep is near the map.
        """
        pairing, sample, pose = self._pairing, self._sample, shift_by(-self._map.origin) @ start
        distance = max(first_distance(pairing, sample, pose), slack)
        pose = coarse_to_fine(
            pairing, sample, pose, distance, _STEPS, self._options, self._budget, _FINEST
        )
        return self._finish(pose, coasting, slack, math.inf)

    def apart(self, pose: np.ndarray, other: np.ndarray) -> float:
        """Return how far two poses put the sweep from each other, in spacings of the map."""
        return self._pairing.moved_by(pose, other)

    def consistency(self, fit: Fit) -> float:
        """Return the share of what lies over the map's surface that also lies on it."""
        pose = shift_by(-self._map.origin) @ fit.T_world_sensor
        return agreement(self._pairing, pose, fit.unconstrained, _VOTERS).overall

    @cached_property
    def _sample(self) -> np.ndarray:
        return self._pairing.stable_sample(np.random.default_rng(0))

    def _finish(
        self, pose: np.ndarray, coasting: np.ndarray, slack: float, reach: float
    ) -> Fit | None:
        pairing, options, budget = self._pairing, self._options, self._budget
        pivot, coasting = pairing.pivot(pose), shift_by(-self._map.origin) @ coasting
        held = self._fine_steps(pose, coasting, pivot, reach)
        if held is None:
            return None
        plain = len(held.unconstrained) > 0
        if plain and len(self._map.poles.points):
            spacing = pairing.spacing(pose)
            cue = PoleCue(self.sweep.poles, self._map.poles, spacing)
            scales = [slack] * (slack > cue.scales[0]) + list(cue.scales)
            held = hold(cue, scales, held, pivot, options, spacing, budget) or held
            if len(held.unconstrained):
                pose = rewind(held.T_target_source, coasting, held.unconstrained, pivot)
                held = held._replace(T_target_source=pose)
        pose, free, information = held
        return Fit(
            shift_by(self._map.origin) @ pose,
            Pivot(pivot.centre + self._map.origin, pivot.lever),
            free,
            without(information, free),
            *self._agreement(pose, pivot),
            plain,
        )

    def _fine_steps(
        self, pose: np.ndarray, coasting: np.ndarray, pivot: Pivot, reach: float
    ) -> Held | None:
        pairing, options = self._pairing, self._options
        basis = free = options.basis()
        for _ in range(_FINE_ROUNDS):
            contact = fine.ball_contact(pairing, pose, options)
            if self._by_poles:
                contact = off_poles(contact, self.sweep.poles)
            if len(contact.source) < _FEWEST_SURFELS:
                return None
            if len(free):
                basis, free, _ = surface_degeneracy(contact, pose, pivot, options.basis())
            if not len(basis):
                return None
            before, contact = pose, contact._replace(trust=self._trust(contact.source))
            pose, weighted = fine.fit(contact, pose, pivot, basis, options, self._budget)
            if (step := pairing.moved_by(before, pose)) > reach:
                return None
            if len(free):
                pose = rewind(pose, coasting, free, pivot)
                step = pairing.moved_by(before, pose)
            if step < _SETTLED or self._budget.spent:
                break
        return Held(pose, free, without(fine.information(weighted, contact.repeats), free))

    def _trust(self, surfels: np.ndarray) -> np.ndarray | float:
        """Where noise grows with the range so does distortion, which no mean takes out."""
        _, reach, _, growth = self.sweep.grain
        if not growth:
            return 1.0
        squares = np.einsum("ij,ij->i", surfels[:, POINT], surfels[:, POINT]) / reach**2
        return np.maximum(squares, _NEAREST**2) ** -growth

    def _agreement(self, pose: np.ndarray, pivot: Pivot) -> tuple[float, float]:
        """Return the overlap and the support. The ground agrees with many a wrong pose."""
        pairing, spacing = self._pairing, self._pairing.spacing(pose)
        voters = pairing.query.surfels(pairing.query.spread(_VOTERS))
        pairs = pairing.pairs(voters, pose, _NEAR * spacing)
        rows = plane_rows(pairs.source, pairs.target, pose, pivot, 0.0)
        on = abs(rows.residuals) < _ON_SURFACE * spacing + rows.thicknesses
        overlap, agree = np.count_nonzero(on) / len(voters), np.zeros(len(voters))
        agree[pairs.asked] = on & (rows.cosines > _ALIKE)
        jacobian = pairing.own_rows(voters)
        # A far surfel has no more say than a near one.
        flat = is_flat(voters) / (len(voters) * np.einsum("ij,ij->j", jacobian, jacobian))
        held, possible = (gram(jacobian, weights) + _FAINT for weights in (flat * agree, flat))
        return overlap, min(float(principal(held, possible, AXES[:6, :6])[0][0]), overlap)
