"""Clouds that show no surface: landmarks, a handful of points, points that fill a volume.

Two such clouds can be aligned only if they hold the same points, give or take noise. Each point
then has a partner that is much nearer than its second neighbour, which chance seldom arranges. The
test is a contrario (Desolneux, Moisan and Morel, 2000).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robustcv.clouds.spatial.scan import exact_tree
from robustcv.errors import RobustCVError
from robustcv.geometry.api import find_transform
from robustcv.geometry.sim3 import apply, inverse, scale_of
from robustcv.registration.coarse.features import fit_pose
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import point_degeneracy
from robustcv.registration.icp.loop import Limits, first_distance, icp
from robustcv.registration.options import Options, Problem
from robustcv.registration.point_sets.shared_points import fit_shared
from robustcv.registration.verify.evidence import Evidence, SharedPoints
from robustcv.solver.linalg import gram
from robustcv.solver.quantiles import median

_MOST_POINTS, _MOST_SIGNATURES = 2_000_000, 200_000  # bounds on time and memory
_SAMPLE, _QUICK_SAMPLE = 2000, 200  # points: to fit and verify; to rank guesses
_NEIGHBOURS, _TRIANGLES, _GUESSES = 5, 12, 6  # in a signature; of the source; kept of each kind
_FEW_POINTS = 80  # up to which every triangle of the target can be tried
_CHANCE = -3  # log of the expected number of chance fits that are as good, which must be less
_EQUAL, _LATTICE = 1e-4, 0.3  # a ratio that is rounding; the share of equidistant neighbours
# The share that must have partners. A lattice has some at many poses, as has a sensor's pattern.
_LATTICE_SHARE, _SURFACE_SHARE, _VOLUME_SHARE = 0.9, 0.75, 0.2
_BASE_SHARE, _SHARE_PER_RATIO = 0.2, 1.2  # and the less distinct partners are, the more of them
_CLOSE, _NO_PARTNER, _WIDEST = 0.2, 0.5, 0.8  # ratios of the first distance to the second
_WIDE_STEPS, _NEAR_STEPS, _NARROWING = 150, 25, 0.4  # of ICP; the second pairing distance
_WIDE_TOLERANCE, _NEAR_TOLERANCE = 1e-4, 1e-3  # of the spacing; of the pairing distance


class Landmarks:
    """Finds and verifies poses of one pair of scans, point by point."""

    def __init__(self, problem: Problem) -> None:
        source, target, start, options, self._budget, self._rng = problem
        self._options = replace(options, metric="point")
        self.pairing = Pairing(source.raw(_MOST_POINTS), target.raw(_MOST_POINTS), scale_of(start))
        query, points = self.pairing.query, self.pairing.reference.points
        self._sample = query.surfels(self._rng.permutation(query.spread(_SAMPLE)))
        self._tree = exact_tree(points)
        _, first, second = self._tree.query(points[:_QUICK_SAMPLE], 3)[0].T
        self._least_share = (
            _VOLUME_SHARE if source.volumetric or target.volumetric else _SURFACE_SHARE
        )
        if np.mean(second - first < _EQUAL * second) > _LATTICE:
            self._least_share = _LATTICE_SHARE

    def from_start(self, start: np.ndarray) -> Iterator[Hypothesis]:
        """Yield hypotheses from one start: pairing only nearby, then far and wide."""
        self.pairing.scale, plain = scale_of(start), self._options.plain
        if not plain:
            yield self.refine(start)
        # Inside a volume every point has a neighbour, so only the outermost feel a pull, and
        # least squares gives them the most say.
        options = self._options if plain else replace(self._options, estimator="l2")
        limits = Limits(math.inf, _WIDE_TOLERANCE * self.pairing.spacing(start), _WIDE_STEPS)
        pose, converged = icp(self.pairing, self._sample, start, limits, options, self._budget)
        yield self._verify(pose, converged) if plain else self.refine(pose)

    def refine(self, pose: np.ndarray) -> Hypothesis:
        """Run point-to-point ICP from a pose that is within a few spacings, and verify it."""
        self.pairing.scale, options = scale_of(pose), replace(self._options, estimator="auto")
        pairing, sample = self.pairing, self._sample
        distance = max(first_distance(pairing, sample, pose), 1e-9 * pairing.spacing(pose))
        for factor in (1, _NARROWING):
            limits = Limits(factor * distance, _NEAR_TOLERANCE * distance, _NEAR_STEPS)
            pose, _ = icp(pairing, sample, pose, limits, options, self._budget)
        return self._verify(pose, not self._budget.spent)

    def guesses(self, scale: float) -> Iterator[np.ndarray]:
        """Yield rough poses that depend on no start."""
        source, target = self.pairing.source.points, self.pairing.target.points
        poses = list(_by_principal_axes(source, target, scale, self._options.scale))
        if max(len(source), len(target)) <= _FEW_POINTS:
            poses += _by_triangles(source, target, scale, self._options.scale, self._rng)
        yield from sorted(poses, key=self._misfit)[:_GUESSES]
        if min(len(source), len(target)) > 2 * _NEIGHBOURS and not self._budget.spent:
            yield from _by_neighbour_distances(source, target, scale, self._options)

    def _misfit(self, pose: np.ndarray) -> float:
        return float(np.minimum(self._ratios(pose, _QUICK_SAMPLE)[0], _NO_PARTNER).mean().round(6))

    def _ratios(self, pose: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each sampled point's first distance over its second, and its nearest point."""
        T_reference_query = inverse(pose) if self.pairing.swapped else pose
        distances, found = self._tree.query(apply(T_reference_query, self._sample[:count, :3]), 2)
        ratios = distances[:, 0] / distances[:, 1]
        order = np.argsort(ratios, kind="stable")
        first = order[np.unique(found[order, 0], return_index=True)[1]]
        unique = np.ones(len(ratios))  # a point is the partner of only one other
        unique[first] = ratios[first]
        return unique, found[:, 0]

    def _verify(self, pose: np.ndarray, converged: bool) -> Hypothesis:
        pairing, pivot = self.pairing, self.pairing.pivot(pose)
        ratios, found = self._ratios(pose, _SAMPLE)
        limit, log_nfa = _most_meaningful(ratios, len(pairing.reference), self._least_share)
        if log_nfa >= _CHANCE:
            nothing = Evidence(extent=float(np.mean(ratios < _CLOSE)))
            return Hypothesis(pose, pairing, pivot, nothing, converged)
        shared = ratios <= max(limit, min(4 * median(ratios[ratios <= limit]), _WIDEST))
        source, target = self._sample[shared, :3], pairing.reference.points[found[shared]]
        source, target = (target, source) if pairing.swapped else (source, target)
        basis, free, _ = point_degeneracy(target, pivot, self._options.basis())
        if not self._options.plain:
            pose = fit_shared(source, target, pose, pivot, basis, 0.5, 3, self._options.solver)
        points = apply(pose, source)
        rmse = math.sqrt(((target - points) ** 2).sum() / len(points))
        weights = np.full(points.size, 1 / (rmse**2 / 3 + (1e-10 * pivot.lever) ** 2))
        information = gram(pivot.velocities(points).reshape(7, -1), weights)
        evidence = SharedPoints(
            log_nfa=log_nfa,
            extent=float(shared.mean()),
            misfit=median(ratios[shared]),
            free_motions=len(free),
            size_ratio=len(pairing.reference) / len(pairing.query),
        )
        return Hypothesis(pose, pairing, pivot, evidence, converged, free, information, rmse)


def _most_meaningful(ratios: np.ndarray, others: int, least_share: float) -> tuple[float, float]:
    """Return the limit on the ratio that chance explains least, and the log of its false alarms.

    On a surface a ratio falls below r with chance r^2, and in a volume less often. The pose
    itself can make two points agree.
    """
    n, ordered = len(ratios), np.sort(ratios)
    k = np.arange(1, n + 1)
    choices = np.cumsum(np.log((n - k + 1) / k))
    chances = choices + 2 * (k - 2) * np.log(np.maximum(ordered, _EQUAL))
    chances += 2 * math.log(n * others)  # the poses that the search could have settled on
    needed = np.maximum(max(least_share, min(4 / n, 1)), _BASE_SHARE + _SHARE_PER_RATIO * ordered)
    chances[(k < 3) | (ordered > _NO_PARTNER) | (k / n < needed)] = 0
    best = int(chances.argmin())
    return max(float(ordered[best]), _EQUAL), float(chances[best])


def _by_principal_axes(
    source: np.ndarray, target: np.ndarray, scale: float, rescale: bool
) -> Iterator[np.ndarray]:
    centres = source.mean(axis=0), target.mean(axis=0)
    (ours, a), (theirs, b) = (
        np.linalg.eigh(gram((points - centre).T, np.full(len(points), 1 / len(points))))
        for points, centre in zip((source, target), centres)
    )
    scale = math.sqrt(theirs.sum() / ours.sum()) if rescale else scale
    turns = (b * signs @ a.T for signs in itertools.product((1, -1), repeat=3))
    for turn in (np.eye(3), *(turn for turn in turns if np.linalg.det(turn) > 0)):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = scale * turn, centres[1] - scale * turn @ centres[0]
        yield pose


def _by_triangles(
    source: np.ndarray, target: np.ndarray, scale: float, rescale: bool, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Lay a few of the source's triangles on the target's triangles that are most like them."""
    lengths = np.linalg.norm(target[:, None] - target, axis=2)
    i, j, k = np.indices((len(target),) * 3).reshape(3, -1)
    corners = np.stack([i, j, k])[:, (i != j) & (j != k) & (i != k)]
    sides = lengths[corners, np.roll(corners, 1, axis=0)]
    sides = sides / (sides.sum(axis=0) if rescale else scale)
    for _ in range(min(_TRIANGLES, len(source))):
        triangle = source[rng.choice(len(source), 3, replace=False)]
        own = np.linalg.norm(triangle - np.roll(triangle, 1, axis=0), axis=1)
        misfits = abs(sides - (own / own.sum() if rescale else own)[:, None]).sum(axis=0)
        count = min(_GUESSES, len(misfits) - 1)
        for best in np.argpartition(misfits, count)[:count]:
            if (pose := fit_pose(triangle, target[corners[:, best]], scale, rescale)) is not None:
                yield pose


def _by_neighbour_distances(
    source: np.ndarray, target: np.ndarray, scale: float, options: Options
) -> Iterator[np.ndarray]:
    """Match points by the distances among their nearest neighbours."""

    def signatures(points: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = points[:: 1 + len(points) // most]
        distances, found = exact_tree(points).query(chosen, _NEIGHBOURS + 1)
        onward = np.linalg.norm(points[found[:, 2:]] - points[found[:, 1:2]], axis=2)
        lengths = np.hstack([distances[:, 1:], onward])
        return chosen, lengths / lengths.sum(axis=1, keepdims=True) if options.scale else lengths

    ours, our_lengths = signatures(scale * source, _SAMPLE)
    theirs, their_lengths = signatures(target, _MOST_SIGNATURES)
    misfits, found = exact_tree(their_lengths).query(our_lengths)
    model = "similarity" if options.scale else "rigid"
    try:
        estimate = find_transform(
            ours, theirs[found], model=model, scores=misfits, seed=options.solver.seed
        )
    except RobustCVError:
        return
    yield estimate.matrix * (scale, scale, scale, 1)
