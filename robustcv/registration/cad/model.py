"""The last stage where one cloud is a model: its exact faces place the scan, and judge rivals."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from robustcv.clouds.spatial.scan import Scan, even_sample
from robustcv.clouds.spatial.surfels import POINT, THICKNESS
from robustcv.clouds.triangles import Triangles
from robustcv.geometry.sim3 import apply, scale_of
from robustcv.registration.anchoring import anchored
from robustcv.registration.cad.faces import Faces
from robustcv.registration.cad.fit import FaceFit, FaceFitter, beats, off_faces, unbeaten
from robustcv.registration.cad.sweep import swept_poses
from robustcv.registration.cad.symmetry import near_symmetries
from robustcv.registration.coarse.starts import allowed_poses
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.options import Problem
from robustcv.registration.refine import Refiner
from robustcv.registration.verify.decision import Verdict
from robustcv.registration.verify.evidence import OnFaces
from robustcv.solver.linalg import gram
from robustcv.solver.quantiles import median

# Points and steps of each round. Many poses take the first, and only the finalists the others.
_ROUGH, _CLOSE, _LAST = (96, 10), (1500, 6), (20_000, 2)
_FINALISTS = 6  # poses
# Times the least mean distance: beyond the first no pose ties; within the second the start decides.
_WORSE, _EQUAL = 3.0, 1.005
_BASIN, _SAME = 0.3, 0.03  # of the scan's radius: the first pairing distance; one pose found twice
_MOST_POINTS, _NOISE_SAMPLE = 200_000, 200  # of the scan: searched; given a surfel
_MOSTLY = 0.5  # of a scan that must lie on the faces, for the contest to be about the part
_ALONE, _COMPANY = 2.5, 5  # a stray has, within that many spacings, fewer than this many points
_TOLERANCE = 1e-3  # of the scan's radius: by which a part and its model may always differ
_LEAST_SLOPE = 0.04  # RMS, of the faces along a motion that they hold; facets alone give less


def fit_to_model(problem: Problem, given: list[Scan], found: Hypothesis, search: str) -> Hypothesis:
    """Improve on the search's result if a cloud is a model. `given` are the clouds as they came.

    A model is a mesh that was too coarse to stand for its surface, or a solid beside a bare cloud.
    """
    if problem.options.plain or problem.options.metric in ("point", "color"):
        return found
    if found.trusted and found.point_rmse is not None:  # the scan is some of the mesh's vertices
        return found
    for side in 1, 0:
        mesh, other, used = given[side], given[1 - side], (problem.source, problem.target)[side]
        if mesh.faces is None or used.upright or len(mesh.points) == len(other.points):
            continue
        if used is not mesh or other.faces is None:
            triangles = Triangles(mesh.points, mesh.faces)
            if (used is not mesh or triangles.closed) and not problem.budget.spent:
                faces = Faces(mesh.points, triangles, used.origin)
                return _Contest(problem, faces, side == 0, found).run(search != "local")
    return found


class _Contest:
    """The search's pose against those of a sweep, by the distances from the scan to the faces."""

    def __init__(self, problem: Problem, faces: Faces, swapped: bool, found: Hypothesis) -> None:
        self.problem, self.faces, self.found, self.refiner = problem, faces, found, Refiner(problem)
        self.scan = problem.target if swapped else problem.source
        self.fitter = FaceFitter(faces, swapped, problem.options, problem.budget)
        self.pose = found.T_target_source
        self.unit = 1.0 if swapped else scale_of(self.pose)  # the scan's, in the target's units
        self.radius = self.unit * self.scan.radius
        self.max_distance = self.unit * self.scan.base_level.spacing
        self.points = self.scan.sample(_LAST[0])

    def run(self, sweep: bool) -> Hypothesis:
        """Return the winner, if the faces or the usual check vouch for it; else the search's."""
        level = unbeaten(self._finalists(sweep))
        found = self._winner(level) if level and not self.problem.budget.spent else self.found
        measured = isinstance(found.evidence, OnFaces)
        return self._polished(found) if found.trusted and not measured else found

    def _winner(self, level: list[FaceFit]) -> Hypothesis:
        """Choose among poses of which none beats another."""
        found, start, tied = self.found, self.problem.start, len(level) > 1
        equals = _leading(level, self.max_distance, _EQUAL)
        best = min(equals, key=lambda fit: found.pairing.moved_by(start, fit.T_target_source))
        best = best if best.converged else self._last(best.T_target_source, _CLOSE[1])
        on_faces = self._on_faces(best)
        held = _slope(best, self.problem.options.basis()) > _LEAST_SLOPE
        if held and on_faces.decision.verdict is Verdict.ACCEPT:
            return self._judged(on_faces, tied)
        if on_faces.evidence.extent < _MOSTLY:
            return found
        if not found.pairing.differ(best.T_target_source, self.pose):
            return self._judged(found, tied)
        checked = self.refiner.finish(self.refiner.from_guess(best.T_target_source))
        checked = self._judged(anchored(checked, self.refiner), tied)
        better = not len(checked.unconstrained) and beats(best, self._last(self.pose, 0))
        return checked if checked.trusted and (better or not found.trusted) else found

    def _judged(self, found: Hypothesis, tied: bool) -> Hypothesis:
        """Apply the caller's cut. A pose that is `tied` has a rival as likely as itself."""
        rivals = found.rivals._replace(log_odds=found.rank) if tied else found.rivals
        return replace(found, rivals=rivals, min_confidence=self.problem.options.min_confidence)

    def _finalists(self, sweep: bool) -> list[FaceFit]:
        """Fit ever fewer poses to ever more points."""
        fitter, base, options = self.fitter, self.scan.base_level, self.problem.options
        surfels = Pairing(base, base, 1.0, False).stable_sample(self.problem.rng)
        few, some = surfels[: _ROUGH[0], POINT], self.scan.sample(_CLOSE[0])
        far, near, apart = _BASIN * self.radius, self.max_distance, _SAME * self.scan.radius

        def allowed(poses: Iterable[np.ndarray]) -> list[np.ndarray]:
            return list(allowed_poses(map(fitter.turned_round, poses), self.problem))

        def two_rounds(poses: list[np.ndarray], most: int, known: list[FaceFit]) -> list[FaceFit]:
            rigid, basis = options.basis(rigid=True), options.basis()
            rough = [fitter.fit(pose, few, far, _ROUGH[1], rigid, "l1") for pose in poses]
            rough = _leading(rough, far, _WORSE, near / _WORSE)
            new = fitter.distinct(known + rough, few, apart)[len(known) :]
            poses = [fit.T_target_source for fit in new[:most]]
            fits = known + [fitter.fit(pose, some, near, _CLOSE[1], basis, "l1") for pose in poses]
            return unbeaten(fitter.distinct(_leading(fits, near, _WORSE), few, apart))

        poses = [self.pose]
        if sweep:
            scale = scale_of(fitter.turned_round(self.pose))
            poses += allowed(swept_poses(self.faces, surfels, scale))
        fits = two_rounds(poses, _FINALISTS, [])
        if sweep:
            T_model_scan = fitter.turned_round(fits[0].T_target_source)
            turns = near_symmetries(self.faces, apply(T_model_scan, some))
            fits = two_rounds(allowed(turn @ T_model_scan for turn in turns), len(turns), fits)
        fits = [self._last(fit.T_target_source, _LAST[1]) for fit in fits[: 2 * _FINALISTS]]
        return [fit for fit in fits if math.isfinite(fit.deviation)]

    def _last(self, pose: np.ndarray, steps: int) -> FaceFit:
        basis = self.problem.options.basis()
        return self.fitter.fit(pose, self.points, self.max_distance, steps, basis, "cauchy")

    def _on_faces(self, fit: FaceFit) -> Hypothesis:
        raw = self.scan.raw(_MOST_POINTS)
        noise = self.unit * median(raw.surfels(raw.spread(_NOISE_SAMPLE))[:, THICKNESS])
        off = self.points[off_faces(fit)]
        strays = np.count_nonzero(raw.within(off, _ALONE * raw.spacing, _COMPANY)[:, -2] < 0)
        evidence = OnFaces(
            extent=(len(self.points) - len(off)) / (len(self.points) - strays),
            misfit=fit.deviation / max(noise, _TOLERANCE * self.radius),
            coarseness=fit.deviation / self.radius,
        )
        pose = fit.T_target_source
        plain = Hypothesis(pose, self.refiner.pairing_at(pose), fit.pivot, evidence, fit.converged)
        return self._measured(plain, fit)

    def _polished(self, found: Hypothesis) -> Hypothesis:
        """Fit the motions that the search found held, to the points near the faces."""
        basis = self.problem.options.basis()
        if len(free := found.unconstrained):
            basis = np.linalg.svd(free @ basis.T)[2][len(free) :] @ basis
        pose, near = found.T_target_source, self.max_distance
        points = self.scan.sample(_MOST_POINTS)
        points = points[np.isfinite(self.fitter.measure(pose, points, near).distances)]
        if not len(points):
            return found
        points = even_sample(points, _LAST[0])
        fit = self.fitter.fit(pose, points, near / 2, _CLOSE[1], basis, "cauchy", found.pivot)
        return self._measured(found, fit)

    def _measured(self, found: Hypothesis, fit: FaceFit) -> Hypothesis:
        """Return the hypothesis at the fit's pose, with the scatter of the points on the faces."""
        near = fit.distances <= self.max_distance / 2
        if not near.any():
            return found
        rmse = math.sqrt(np.mean(fit.distances[near] ** 2))
        information = gram(fit.jacobian, near / max(rmse, fit.deviation) ** 2)
        return replace(
            found, T_target_source=fit.T_target_source, information=information, point_rmse=rmse
        )


def _leading(fits: list[FaceFit], cap: float, factor: float, slack: float = 0.0) -> list[FaceFit]:
    """Return the fits whose mean distance, up to `cap`, is near the least; best first."""
    means = [float(np.minimum(fit.distances, cap).mean()) for fit in fits]
    limit = factor * min(means, default=0.0) + slack
    return [fits[i] for i in np.argsort(means, kind="stable") if means[i] <= limit]


def _slope(fit: FaceFit, basis: np.ndarray) -> float:
    """Return the RMS slope of the faces along the motion that they resist least."""
    hessian = gram(fit.jacobian, np.isfinite(fit.distances) / len(fit.distances))
    return math.sqrt(max(np.linalg.eigvalsh(basis @ hessian @ basis.T)[0], 0))
