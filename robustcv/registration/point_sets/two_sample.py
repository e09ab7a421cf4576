"""Two samplings of something that shows no surface: foliage, or a shape in few points.

At the right pose they mingle: a point of one is as near to the other's points as those are to
each other (a nearest-neighbour two-sample test, after Schilling, 1986). So do those of two fogs or
two corridors, so every small motion must also part them again.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from robustcv.clouds.spatial.scan import exact_tree, without_isolated_points
from robustcv.geometry.sim3 import Pivot, apply, inverse
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Problem
from robustcv.registration.verify.evidence import Mingling
from robustcv.solver.linalg import gram
from robustcv.solver.quantiles import median

_FEWEST = 100  # points of each cloud, enough for a share
_MOST_ASKED, _MOST_OFFERED = 1500, 200_000  # points of the smaller and the larger; bounds on time
_NEIGHBOURS = 6  # whose mean distance is a point's spacing
_HOPELESS = 0.85  # mingling: one shape gives about 1, and most wrong poses less than this
_NUDGE, _MOST_NUDGE = 3.0, 0.6  # spacings; and of the size, beyond which only the ends would part


class _Offered:
    """The larger cloud, which tells how near other points come to its own."""

    def __init__(self, points: np.ndarray) -> None:
        self._points, self._tree = points, exact_tree(points)

    def nearness(self, points: np.ndarray) -> tuple[float, float, float]:
        """Return the points' nearness, that of their partners, and the partners' spacing."""
        distances, found = self._tree.query(points)
        around = self._tree.query(self._points[found], range(2, 2 + _NEIGHBOURS))[0]
        spacings = around.mean(axis=1)
        ours, theirs = (np.exp(-((d / spacings) ** 2)).mean() for d in (distances, around[:, 0]))
        return ours, theirs, median(spacings)


def mingled(problem: Problem, tried: Iterable[Hypothesis]) -> Hypothesis | None:
    """Return the pose at which the clouds mingle best, unless they mingle at none."""
    swapped = len(problem.target.points) < len(problem.source.points)
    small, large = (problem.target, problem.source) if swapped else problem[:2]
    asked = np.unique(small.sample(_MOST_ASKED), axis=0)
    others = np.unique(large.sample(_MOST_OFFERED), axis=0)
    if min(len(asked), len(others)) < _FEWEST:
        return None
    offered, shares = _Offered(others), {}

    def brought(found: Hypothesis) -> np.ndarray:
        return apply(inverse(found.T_target_source) if swapped else found.T_target_source, asked)

    for found in tried:
        ours, theirs, _ = offered.nearness(brought(found))
        shares[found] = ours / theirs
        if problem.budget.spent:
            return None
    best = max(shares, key=shares.__getitem__)
    if shares[best] < _HOPELESS:
        return None
    points = without_isolated_points(brought(best))  # strays mingle at any pose
    here, _, spacing = offered.nearness(points)
    size = float(np.sqrt(points.var(axis=0).sum()))
    step = min(_NUDGE * spacing, _MOST_NUDGE * size)
    nudged = [
        np.mean([offered.nearness(apply(nudge, points))[0] for nudge in both])
        for both in _nudges(points, step)
    ]
    evidence = Mingling(
        mingling=shares[best], parting=1 - max(nudged) / here, nudge=step / size, extent=1.0
    )
    pose, pivot = best.T_target_source, best.pairing.pivot(best.T_target_source)
    if swapped:
        points, spacing = asked, spacing * best.pairing.scale
    jacobian = pivot.velocities(points).reshape(7, -1)
    information = gram(jacobian, np.full(jacobian.shape[1], spacing**-2))
    return Hypothesis(pose, best.pairing, pivot, evidence, True, information=information)


def _nudges(points: np.ndarray, step: float) -> Iterator[list[np.ndarray]]:
    """Yield, both ways, a shift along each principal axis and a turn about it."""
    centre = points.mean(axis=0)
    variances, axes = np.linalg.eigh(gram((points - centre).T, np.ones(len(points)) / len(points)))
    for variance, axis in zip(variances, axes.T):
        pivot = Pivot(centre, max(np.sqrt(max(variances.sum() - variance, 0)), step))
        for twist in np.r_[0, 0, 0, axis, 0], np.r_[axis, 0, 0, 0, 0]:
            yield [pivot.motion(sign * step * twist) for sign in (-1, 1)]
