"""Two samplings of one whole shape, too sparse or too thin to show its surface.

At the right pose they mingle: a point's neighbours come from either cloud, as chance has it.
So do those of two fogs or two corridors, so every small motion must also part them again.
"""

from collections.abc import Iterable

import numpy as np

from robustcv.clouds.spatial.scan import Scan, neighbours, without_loners
from robustcv.clouds.spatial.surface import median
from robustcv.geometry.sim3 import apply, shift_by
from robustcv.registration.hypothesis import Attempt
from robustcv.registration.icp.residuals import gram

_FEWEST, _MOST = 100, 3000  # points of each cloud
_MINGLED = 0.93  # one shape gives about 1, and a mirror image or two thirds of it below 0.8
_PARTED = 0.78  # of the mingling at the pose; a shape that only loses its ends keeps about 0.86
_SHIFT, _TURN = 0.5, 0.5  # standard deviations, radians


def mingled(source: Scan, target: Scan, attempts: Iterable[Attempt]) -> Attempt | None:
    """Return the pose at which the clouds mingle best as a trusted attempt, if it proves itself."""
    count = min(len(source.points), len(target.points), _MOST)
    ours, theirs = (np.unique(scan.sample(count), axis=0) for scan in (source, target))
    if min(len(ours), len(theirs)) < _FEWEST:
        return None
    shares = {a: _mingling(apply(a.pose, ours), theirs) for a in attempts}
    best = max(shares, key=shares.__getitem__)
    if shares[best] < _MINGLED:
        return None
    # Stray points mingle at any pose.
    ours, theirs = without_loners(apply(best.pose, ours)), without_loners(theirs)
    limit = _PARTED * min(_mingling(ours, theirs), 1)
    if any(_mingling(apply(nudge, ours), theirs) > limit for nudge in _nudges(theirs)):
        return None
    attempt = Attempt(best.pose, best.pairing, score=0.7, extent=1.0, converged=True, doubtful=True)
    columns = attempt.pivot.velocities(ours).reshape(7, -1)
    spacing = median(neighbours(theirs)[0][:, -1])
    attempt.certainty = gram(columns, np.full(columns.shape[1], spacing**-2))
    return attempt


def _mingling(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return how many neighbours come from the other cloud, over how many chance would bring."""
    points = np.vstack([ours, theirs])
    sides = np.arange(len(points)) < len(ours)
    share = sides.mean()
    return float(
        (sides[neighbours(points)[1]] != sides[:, None]).mean() / (2 * share * (1 - share))
    )


def _nudges(points: np.ndarray) -> Iterable[np.ndarray]:
    """Yield a shift along, and a turn about, each principal axis."""
    from scipy.spatial.transform import Rotation

    centre = points.mean(axis=0)
    variances, axes = np.linalg.eigh(gram((points - centre).T, np.ones(len(points)) / len(points)))
    for variance, axis in zip(variances, axes.T):
        yield shift_by(_SHIFT * max(variance, variances[1]) ** 0.5 * axis)
        turn = shift_by(centre)
        turn[:3, :3] = Rotation.from_rotvec(_TURN * axis).as_matrix()
        yield turn @ shift_by(-centre)
