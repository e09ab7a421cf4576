"""Clouds that show no surface: landmarks, a handful of points, points that fill a volume.

Two such clouds can be aligned only if they hold the same points, give or take noise. Each point
then has a twin that is much nearer than its second neighbour, which chance seldom arranges.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import median
from robustcv.errors import RobustCVError
from robustcv.geometry.api import find_transform
from robustcv.geometry.sim3 import apply, inverse, scale_of
from robustcv.registration.coarse.features import fit_pose
from robustcv.registration.hypothesis import Attempt
from robustcv.registration.icp import loop as icp
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import point_freedom
from robustcv.registration.icp.residuals import gram
from robustcv.registration.options import Job

_MOST_POINTS = 2_000_000
_SAMPLE = 2000
_FEW = 80  # points, among which every triangle can be tried
_NEIGHBOURS = 5


class TwinFinder:
    """Finds and judges poses of one pair of scans, point by point."""

    def __init__(self, source: Scan, target: Scan, scale: float, job: Job) -> None:
        self.job = job
        self.pairing = Pairing(source.raw(_MOST_POINTS), target.raw(_MOST_POINTS), scale)
        asker = self.pairing.asker
        self._sample = asker.patches(job.rng.permutation(asker.spread(_SAMPLE)))
        self._tree = _tree_of(self.pairing.searched.points)
        # A lattice has twins at many poses, and so has a sensor's pattern on a surface.
        spacings = self._tree.query(self.pairing.searched.points[:200], 3)[0]
        regular = np.mean(spacings[:, 2] - spacings[:, 1] < 1e-4 * spacings[:, 2]) > 0.3
        self._least_share = 0.9 if regular else 0.2 if source.solid or target.solid else 0.75

    def from_start(self, start: np.ndarray) -> Iterator[Attempt]:
        """Yield attempts from one start: pairing far and wide, then only nearby."""
        self.pairing.scale = scale_of(start)
        pairing, job, sample = self.pairing, self.job, self._sample
        if job.estimator == "auto":
            yield self.refine(start)
        # Inside a volume every point has a neighbour, so only the outermost feel a pull, and
        # least squares gives them the most say.
        with job.using("point", "l2" if job.estimator == "auto" else job.estimator):
            small = 1e-4 * pairing.grain(start)
            pose, settled = icp.settle(pairing, sample, start, math.inf, small, 150, job)
        yield self.refine(pose) if job.estimator == "auto" else self._judge(pose, settled)

    def refine(self, pose: np.ndarray) -> Attempt:
        """Run point-to-point ICP from a pose that is within a few spacings, and judge it."""
        self.pairing.scale = scale_of(pose)
        pairing, job, sample = self.pairing, self.job, self._sample
        reach = max(icp.first_reach(pairing, sample, pose), 1e-9 * pairing.grain(pose))
        with job.using("point", "auto"):
            for factor in (1, 0.4):
                pose, _ = icp.settle(pairing, sample, pose, factor * reach, 1e-3 * reach, 25, job)
        return self._judge(pose, not job.spent)

    def guesses(self, scale: float) -> Iterator[np.ndarray]:
        """Yield rough poses that depend on no start."""
        source, target = self.pairing.source.points, self.pairing.target.points
        poses = list(_by_principal_axes(source, target, scale, self.job.scale))
        if max(len(source), len(target)) <= _FEW:
            poses += _by_triangles(source, target, scale, self.job)
        yield from sorted(poses, key=self._misfit)[:6]
        if min(len(source), len(target)) > 2 * _NEIGHBOURS and not self.job.spent:
            yield from _by_neighbour_distances(source, target, scale, self.job)

    def _misfit(self, pose: np.ndarray) -> float:
        return float(np.minimum(self._ratios(pose, 200)[0], 0.5).mean().round(6))

    def _ratios(self, pose: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each sampled point's first distance over its second, and its nearest point."""
        there = inverse(pose) if self.pairing.backwards else pose
        distances, found = self._tree.query(apply(there, self._sample[:count, :3]), 2)
        ratios = distances[:, 0] / distances[:, 1]
        order = np.argsort(ratios, kind="stable")
        first = order[np.unique(found[order, 0], return_index=True)[1]]
        unique = np.ones(len(ratios))  # a point is the twin of only one other
        unique[first] = ratios[first]
        return unique, found[:, 0]

    def _judge(self, pose: np.ndarray, settled: bool) -> Attempt:
        attempt = Attempt(pose, self.pairing, converged=settled)
        ratios, found = self._ratios(pose, _SAMPLE)
        limit = _twin_limit(ratios, len(self.pairing.searched), self._least_share)
        if limit is None:
            attempt.extent = float(np.mean(ratios < 0.2))
            return attempt
        twins = ratios <= max(limit, min(4 * median(ratios[ratios <= limit]), 0.8))
        source, target = self._sample[twins, :3], self.pairing.searched.points[found[twins]]
        self._fit_twins(
            attempt, *((target, source) if self.pairing.backwards else (source, target))
        )
        attempt.extent = float(twins.mean())
        attempt.score, attempt.misfit = 0.9, median(ratios[twins])
        # Among few points, or with only some of them twins, another pose could do better.
        attempt.doubtful = attempt.extent < 0.9 or (len(ratios) <= _FEW and attempt.misfit > 1e-3)
        attempt.twin_overlap = attempt.extent * len(self.pairing.asker) / len(self.pairing.source)
        return attempt

    def _fit_twins(self, attempt: Attempt, source: np.ndarray, target: np.ndarray) -> None:
        pivot, job = attempt.pivot, self.job
        held, attempt.free, _ = point_freedom(target, pivot, job.basis())
        for turn in range(4):
            points = apply(attempt.pose, source)
            columns, gaps = pivot.velocities(points), (target - points).T
            if turn == 3 or job.estimator != "auto":
                break
            scale = 3 * median(np.linalg.norm(gaps, axis=0)) + 1e-15 * pivot.lever
            x = job.fit(np.tensordot(held, columns, 1), gaps, np.ones(len(points)), "cauchy", scale)
            attempt.pose = pivot.motion(x @ held) @ attempt.pose
        attempt.twin_rmse = math.sqrt((gaps**2).sum() / len(points))
        variance = attempt.twin_rmse**2 / 3 + (1e-10 * pivot.lever) ** 2
        attempt.certainty = gram(columns.reshape(7, -1), np.full(gaps.size, 1 / variance))


def _tree_of(points: np.ndarray) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False)


def _twin_limit(ratios: np.ndarray, others: int, least_share: float) -> float | None:
    """Return the ratio below which points are twins, or None if chance could have done as well.

    On a surface a ratio falls below r with chance r^2, and in a volume less often. The pose
    itself can make two points agree.
    """
    n, ordered = len(ratios), np.sort(ratios)
    k = np.arange(1, n + 1)
    choices = np.cumsum(np.log((n - k + 1) / k))
    chances = choices + 2 * (k - 2) * np.log(np.maximum(ordered, 1e-4))
    chances += 2 * math.log(n * others)  # the poses that the search could have settled on
    chances[
        (k < 3)
        | (ordered > 0.5)
        | (k / n < np.maximum(max(least_share, min(4 / n, 1)), 0.2 + 1.2 * ordered))
    ] = 0
    best = int(chances.argmin())
    return max(float(ordered[best]), 1e-4) if chances[best] < -3 else None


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
    source: np.ndarray, target: np.ndarray, scale: float, job: Job
) -> Iterator[np.ndarray]:
    """Lay a few of the source's triangles on the target's triangles that are most like them."""
    lengths = np.linalg.norm(target[:, None] - target, axis=2)
    i, j, k = np.indices((len(target),) * 3).reshape(3, -1)
    corners = np.stack([i, j, k])[:, (i != j) & (j != k) & (i != k)]
    sides = lengths[corners, np.roll(corners, 1, axis=0)]
    sides = sides / (sides.sum(axis=0) if job.scale else scale)
    for _ in range(min(12, len(source))):
        triangle = source[job.rng.choice(len(source), 3, replace=False)]
        own = np.linalg.norm(triangle - np.roll(triangle, 1, axis=0), axis=1)
        misfits = abs(sides - (own / own.sum() if job.scale else own)[:, None]).sum(axis=0)
        count = min(6, len(misfits) - 1)
        for best in np.argpartition(misfits, count)[:count]:
            if (pose := fit_pose(triangle, target[corners[:, best]], scale, job)) is not None:
                yield pose


def _by_neighbour_distances(
    source: np.ndarray, target: np.ndarray, scale: float, job: Job
) -> Iterator[np.ndarray]:
    """Match points by the distances among their nearest neighbours."""

    def signatures(points: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = points[:: 1 + len(points) // most]
        distances, found = _tree_of(points).query(chosen, _NEIGHBOURS + 1)
        onward = np.linalg.norm(points[found[:, 2:]] - points[found[:, 1:2]], axis=2)
        lengths = np.hstack([distances[:, 1:], onward])
        return chosen, lengths / lengths.sum(axis=1, keepdims=True) if job.scale else lengths

    ours, our_lengths = signatures(scale * source, _SAMPLE)
    theirs, their_lengths = signatures(target, 200_000)
    misfits, found = _tree_of(their_lengths).query(our_lengths)
    model = "similarity" if job.scale else "rigid"
    try:
        estimate = find_transform(
            ours, theirs[found], model=model, scores=misfits, seed=job.solver.seed
        )
    except RobustCVError:
        return
    yield estimate.matrix * (scale, scale, scale, 1)
