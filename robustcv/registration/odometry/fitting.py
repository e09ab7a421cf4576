"""Fitting one sweep on a map from a nearby start, and measuring how well it lies there."""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import is_flat
from robustcv.geometry.sim3 import Pivot, shift_by
from robustcv.registration.icp import fine
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.cues import Held, PoleCue, hold, without
from robustcv.registration.icp.degeneracy import rewind, surface_degeneracy
from robustcv.registration.icp.loop import coarse_to_fine, first_distance
from robustcv.registration.icp.residuals import plane_rows
from robustcv.registration.odometry.maps import SavedMap, WorkingMap
from robustcv.registration.odometry.sweep import Sweep
from robustcv.registration.options import Budget, Options
from robustcv.solver.linalg import gram

_STEPS, _FINE_ROUNDS = 8, 4  # of ICP at each distance; of the fine steps
_SETTLED = 0.25  # spacings
_FEWEST_SURFELS = 10
_VOTERS, _NEAR, _ON_SURFACE, _ALIKE = 400, 2.0, 0.3, 0.8  # surfels; spacings; spacings; a cosine
_FAINT = 0.004  # squared slope: a motion that the sweep resists less than this has no say


class Fit(NamedTuple):
    """A sweep on a map. Twists act at the pivot, in the world's frame."""

    T_world_sensor: np.ndarray
    pivot: Pivot
    unconstrained: np.ndarray
    information: np.ndarray
    overlap: float  # the share of the sweep that lies on the map
    support: float  # the same, of the surfaces that hold the motion for which it is least
    plain: bool  # the surfaces alone leave a motion free


class Fitter:
    """One sweep and one map."""

    def __init__(
        self, sweep: Sweep, map: WorkingMap | SavedMap, options: Options, budget: Budget
    ) -> None:
        assert sweep.surface is not None
        self.sweep, self._map, self._options, self._budget = sweep, map, options, budget
        self._pairing = Pairing(sweep.surface, map.surface(sweep.grain), 1.0, False)
        self._sample = self._pairing.stable_sample(np.random.default_rng(0))

    def fit(self, start: np.ndarray, coasting: np.ndarray, slack: float = 0.0) -> Fit | None:
        """Run ICP from `start`, which may be `slack` off. Free motions are taken from `coasting`.

        None means that too little of the sweep is near the map.
        """
        pairing, options, budget = self._pairing, self._options, self._budget
        T_map_world = shift_by(-self._map.origin)
        pose, coasting = T_map_world @ start, T_map_world @ coasting
        distance = max(first_distance(pairing, self._sample, pose), slack)
        pose = coarse_to_fine(pairing, self._sample, pose, distance, _STEPS, options, budget)
        pivot = pairing.pivot(pose)
        held = self._fine_steps(pose, coasting, pivot)
        if held is None:
            return None
        plain = len(held.unconstrained) > 0
        if plain and len(self._map.poles.points):
            spacing = pairing.spacing(pose)
            cue = PoleCue(self.sweep.poles, self._map.poles, spacing)
            scales = [slack] * (slack > cue.scales[0]) + list(cue.scales)
            held = hold(cue, scales, held, pivot, options.basis(), spacing, budget) or held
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

    def _fine_steps(self, pose: np.ndarray, coasting: np.ndarray, pivot: Pivot) -> Held | None:
        pairing, options = self._pairing, self._options
        for _ in range(_FINE_ROUNDS):
            contact = fine.quick_contact(pairing, pose, options)
            if len(contact.source) < _FEWEST_SURFELS:
                return None
            basis, free, _ = surface_degeneracy(contact, pose, pivot, options.basis())
            if not len(basis):
                return None
            before = pose
            pose, weighted = fine.fit(contact, pose, pivot, basis, options, self._budget)
            if len(free):
                pose = rewind(pose, coasting, free, pivot)
            if pairing.moved_by(before, pose) < _SETTLED or self._budget.spent:
                break
        return Held(pose, free, without(fine.information(weighted, contact.repeats), free))

    def _agreement(self, pose: np.ndarray, pivot: Pivot) -> tuple[float, float]:
        """Return the overlap and the support. The ground agrees with many a wrong pose."""
        pairing, spacing = self._pairing, self._pairing.spacing(pose)
        voters = pairing.query.surfels(pairing.query.spread(_VOTERS))
        pairs = pairing.pairs(voters, pose, _NEAR * spacing)
        rows = plane_rows(pairs.source, pairs.target, pose, pivot, 0.0)
        agree = np.zeros(len(voters))
        agree[pairs.asked] = abs(rows.residuals) < _ON_SURFACE * spacing + rows.thicknesses
        overlap = agree.sum() / len(voters)
        agree[pairs.asked] *= rows.cosines > _ALIKE
        flat = is_flat(voters) / len(voters)
        own = Pivot(pose[:3, :3].T @ (pivot.centre - pose[:3, 3]), pivot.lever)
        jacobian = plane_rows(voters, voters, np.eye(4), own, 0.0).jacobian[:6]
        faint = _FAINT * np.eye(6)
        whiten = np.linalg.inv(np.linalg.cholesky(gram(jacobian, flat) + faint))
        shares = whiten @ (gram(jacobian, flat * agree) + faint) @ whiten.T
        return overlap, min(float(np.linalg.eigvalsh(shares)[0]), overlap)
