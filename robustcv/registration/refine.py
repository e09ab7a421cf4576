"""From one start to one hypothesis: ICP, the fine steps, and the evidence for where they end."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustcv.geometry.sim3 import Pivot, scale_of
from robustcv.registration.coarse.starts import remoteness
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.icp import fine
from robustcv.registration.icp.cells import SurfaceFit, fit_cells
from robustcv.registration.icp.color import ColorCue
from robustcv.registration.icp.correspondences import Pairing, pair_scans
from robustcv.registration.icp.cues import Cue, Held, PoleCue, hold, is_one_plane, off_poles
from robustcv.registration.icp.degeneracy import Degeneracy, rewind, surface_degeneracy, without
from robustcv.registration.icp.fine import Contact, Weighted
from robustcv.registration.icp.loop import Limits, coarse_to_fine, first_distance, icp
from robustcv.registration.options import Problem
from robustcv.registration.point_sets.shared_points import snap
from robustcv.registration.verify.agreement import agreement, resisted
from robustcv.registration.verify.decision import HOPELESS
from robustcv.registration.verify.evidence import (
    NO_AGREEMENT,
    Agreement,
    Unfinished,
)
from robustcv.registration.verify.measures import QUICK_VOTE, measure

_SAME_SCALE = (0.85, 1.18)  # ratios within which one pairing's voxels still suit
_START_STEPS, _GUESS_STEPS = 12, 5  # at each distance; a guess is either close or wrong
_GUESS_DISTANCE = 4  # spacings, the error of a pose from matched features
_FINE_ROUNDS = 6
_CLEAN_SITES = 4000  # balls for a last fit: enough that every point of a base level counts alike
# Steps, in spacings. After a settled one much the same points would fall in the same balls; after
# a stale one the votes are out of date; a wild one means that the rows contradict each other.
_SETTLED, _STALE, _WILD = 0.25, 0.7, 5
_OPEN_GROUND = 0.1  # an RMS slope, more than the normals of poles can feign
LOOSE = 0.01  # the slope that is credited to a motion which only a nudge shows to be held
_PROMISING = 0.75  # overall agreement, at which a pose is finished in case its motions are free
_RAW_POINTS, _PLAIN_SAMPLE, _POINT_SAMPLE = 1_000_000, 100_000, 20_000  # bounds on time and memory
_FIRST_PASS, _LAST_STEPS = (2000, 150), 30  # points and steps: most steps are taken on few points
_POINT_DISTANCE, _POINT_TOLERANCE = 2.5, 0.003  # spacings


class Rough(NamedTuple):
    """A pose after ICP on a sample, with a quick vote on it."""

    T_target_source: np.ndarray
    pairing: Pairing
    agreement: Agreement = NO_AGREEMENT

    @property
    def evidence(self) -> Unfinished:
        return Unfinished(agreement=self.agreement, extent=self.agreement.extent)


class _Fine(NamedTuple):
    contact: Contact
    degeneracy: Degeneracy
    weighted: Weighted
    converged: bool

    def held(self, pose: np.ndarray) -> Held:
        free = self.degeneracy.unconstrained
        return Held(
            pose, free, without(fine.information(self.weighted, self.contact.repeats), free)
        )


class Refiner:
    """Refines and verifies poses of one pair of scans."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.options, self.budget = problem, problem.options, problem.budget
        self._scans = problem.source, problem.target
        self._pairings: list[Pairing] = []
        self._samples: dict[Pairing, np.ndarray] = {}
        self._raw: Pairing | None = None

    def pairing_at(self, pose: np.ndarray) -> Pairing:
        """Return a pairing that suits the pose's scale."""
        scale = scale_of(pose)
        for pairing in self._pairings:
            if _SAME_SCALE[0] < scale / pairing.scale < _SAME_SCALE[1]:
                return pairing
        self._pairings.append(pair_scans(*self._scans, scale))
        return self._pairings[-1]

    def from_start(self, start: np.ndarray, factor: float) -> Rough:
        """Run ICP on a sample, from `factor` times the usual first pairing distance."""
        pairing = self.pairing_at(start)
        if self.options.plain:
            return Rough(start, pairing)
        sample = self._sample(pairing)
        distance = factor * first_distance(pairing, sample, start)
        pose = coarse_to_fine(
            pairing, sample, start, distance, _START_STEPS, self.options, self.budget
        )
        return self._voted(pose)

    def from_guess(self, pose: np.ndarray) -> Rough:
        """Take a few steps from a pose that is either close or wrong."""
        pairing = self.pairing_at(pose)
        sample, distance = self._sample(pairing), _GUESS_DISTANCE * pairing.spacing(pose)
        options = replace(self.options, metric="symmetric", estimator="auto")
        pose = coarse_to_fine(pairing, sample, pose, distance, _GUESS_STEPS, options, self.budget)
        return self._voted(pose)

    def finish(self, rough: Rough, hopeful: bool = True) -> Hypothesis:
        """Take the fine steps, unless the pose is hopeless, and measure the evidence for it."""
        (pose, pairing, votes), plain = rough, self.options.plain
        pivot, converged, last = pairing.pivot(pose), False, None
        by_means = self.options.metric != "point" and not plain
        if not self.budget.spent and (plain or hopeful or votes.overall >= _PROMISING):
            if not by_means:
                pose, converged = self._fit_every_point(pose, pairing)
                pairing = self.pairing_at(pose)
                pivot = pairing.pivot(pose)
            pose, last = self._fine_steps(pose, pairing, pivot, _FINE_ROUNDS if by_means else 0)
        held = None
        if last is not None and by_means:
            pose, last, held = self._by_cues(pose, pairing, pivot, last)
        if last is None:
            return Hypothesis(pose, pairing, pivot, rough.evidence, converged)
        stale = plain or pairing.moved_by(rough.T_target_source, pose) > _STALE
        evidence = measure(pose, pairing, pivot, *last[:3], None if stale else votes)
        information = fine.information(last.weighted, last.contact.repeats)
        converged, free = converged or last.converged, last.degeneracy.unconstrained
        if held is not None:
            pose, free, information = held
            evidence = replace(evidence, free_motions=len(free))
        surfaces, basis = None, last.degeneracy.constrained
        if by_means and held is None and len(basis):
            clean = last.weighted.spread < fine.SMALL_SPREAD
            surfaces = SurfaceFit(basis, evidence.thickness, clean)
        return Hypothesis(
            pose, pairing, pivot, evidence, converged, free, information, surfaces=surfaces
        )

    def perfect(self, found: Hypothesis) -> Hypothesis:
        """Fit the pose that was chosen to the scans' own points, of which some may be the same."""
        surfaces, budget = found.surfaces, self.budget
        if surfaces is None or found.rank <= HOPELESS or budget.spent:
            return found
        if surfaces.clean:
            found = self._in_more_balls(found, surfaces.basis)
        before = found.pairing, found.T_target_source, found.pivot, found.information
        pose, information = fit_cells(self.problem, *before, surfaces)
        found = replace(found, T_target_source=pose, information=information)
        may_be_copy = surfaces.clean and not budget.spent
        if may_be_copy and (exact := snap(self._scans, found, surfaces.basis, self.options.solver)):
            return replace(found, T_target_source=exact[0], point_rmse=exact[1])
        return found

    def _in_more_balls(self, found: Hypothesis, basis: np.ndarray) -> Hypothesis:
        """Average the noise more evenly than the fine steps had time for."""
        pose, options = found.T_target_source, self.options
        contact = fine.ball_contact(found.pairing, pose, options, _CLEAN_SITES)
        if len(contact.source) < fine.FEWEST_SURFELS:
            return found
        pose, weighted = fine.fit(contact, pose, found.pivot, basis, options, self.budget)
        information = fine.information(weighted, contact.repeats)
        return replace(found, T_target_source=pose, information=information)

    def _sample(self, pairing: Pairing) -> np.ndarray:
        if pairing not in self._samples:
            self._samples[pairing] = pairing.stable_sample(self.problem.rng)
        return self._samples[pairing]

    def _voted(self, pose: np.ndarray) -> Rough:
        pairing = self.pairing_at(pose)
        if self.budget.spent:
            return Rough(pose, pairing)
        return Rough(pose, pairing, agreement(pairing, pose, np.empty((0, 7)), QUICK_VOTE))

    def _fine_steps(
        self, pose: np.ndarray, pairing: Pairing, pivot: Pivot, rounds: int
    ) -> tuple[np.ndarray, _Fine | None]:
        """Fit the means in balls until the pose settles. None means that too little is paired."""
        nudged, firmer = False, None
        for turn in range(max(rounds, 1)):
            contact = fine.ball_contact(pairing, pose, self.options)
            if len(contact.source) < fine.FEWEST_SURFELS:
                return pose, None
            degeneracy = firmer or surface_degeneracy(contact, pose, pivot, self.options.basis())
            if degeneracy.slope < _OPEN_GROUND and self._among_poles(contact):
                contact, nudged = off_poles(contact, self.problem.source.poles), True
                degeneracy = surface_degeneracy(contact, pose, pivot, self.options.basis())
            if len(free := degeneracy.unconstrained) and not nudged:
                nudged, felt = True, resisted(pairing, pose, free)
                if felt.any():
                    constrained = np.vstack([degeneracy.constrained, free[felt]])
                    degeneracy = firmer = Degeneracy(constrained, free[~felt], LOOSE * felt.all())
            basis = degeneracy.constrained
            if turn == rounds or self.budget.spent or not len(basis):
                weighted = fine.weigh(contact, pose, pivot)
                return pose, _Fine(contact, degeneracy, weighted, not len(basis))
            moved, weighted = fine.fit(contact, pose, pivot, basis, self.options, self.budget)
            step = pairing.moved_by(pose, moved)
            if step > _WILD:
                return pose, None
            pose = moved
            if step < _SETTLED:
                break
        return pose, _Fine(contact, degeneracy, weighted, step < _SETTLED)

    def _among_poles(self, contact: Contact) -> bool:
        """On open ground, poles pass for rough surfaces, though only their axes hold a pose."""
        source = self.problem.source
        return not source.upright and is_one_plane(contact) and len(source.poles.points) > 0

    def _by_cues(
        self, pose: np.ndarray, pairing: Pairing, pivot: Pivot, last: _Fine
    ) -> tuple[np.ndarray, _Fine, Held | None]:
        """Let poles or colours hold the motions that the surfaces leave free."""
        free, start, spacing = (
            last.degeneracy.unconstrained,
            self.problem.start,
            pairing.spacing(pose),
        )
        if not len(free) and self.options.metric != "color":
            return pose, last, None
        options, budget, slid = self.options, self.budget, pose
        if len(free) and remoteness(pose, start, pivot.lever) < 1:
            slid = rewind(pose, start, free, pivot)
        for cue in self._cues(pose, spacing):
            rough = hold(cue, cue.scales, last.held(slid), pivot, options, spacing, budget)
            if rough is None:
                continue
            # The surfaces are paired anew where the cue has led, and then the two agree on a pose.
            moved, again = self._fine_steps(rough.T_target_source, pairing, pivot, _FINE_ROUNDS)
            if again is not None and (
                held := hold(
                    cue, cue.scales[-1:], again.held(moved), pivot, options, spacing, budget
                )
            ):
                return moved, again, held
        return pose, last, None

    def _cues(self, pose: np.ndarray, spacing: float) -> Iterator[Cue]:
        source, target = self._scans
        if target.shades is not None and source.shading and target.shading:
            yield ColorCue(source, source.shading, target.shading, scale_of(pose), self.options)
        if not source.upright and len(source.poles.points):
            yield PoleCue(source.poles, target.poles, spacing)

    def _fit_every_point(self, pose: np.ndarray, pairing: Pairing) -> tuple[np.ndarray, bool]:
        """Run ICP as the caller specified it: point-to-point, or a plain fit of all pairs."""
        plain, scale = self.options.plain, scale_of(pose)
        if self.options.metric == "point":
            if self._raw is None:
                source, target = (scan.raw(_RAW_POINTS) for scan in self._scans)
                self._raw = Pairing(source, target, scale)
            pairing = self._raw
        pairing = Pairing(pairing.source, pairing.target, scale, False if plain else None)
        spacing = pairing.spacing(pose)
        distance = math.inf if plain else _POINT_DISTANCE * spacing
        for count, steps in _FIRST_PASS, (_PLAIN_SAMPLE if plain else _POINT_SAMPLE, _LAST_STEPS):
            sample = pairing.query.surfels(pairing.query.spread(count))
            limits = Limits(distance, _POINT_TOLERANCE * spacing, steps)
            pose, converged = icp(pairing, sample, pose, limits, self.options, self.budget)
        return pose, converged
