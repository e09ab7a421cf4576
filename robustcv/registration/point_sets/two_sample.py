"""Two samplings of one whole shape, too sparse or too thin to show its surface.

At the right pose they mingle: a point's neighbours come from either cloud, as chance has it (the
nearest-neighbour two-sample test of Schilling, 1986). So do those of two fogs or two corridors, so
every small motion must also part them again.
"""

from collections.abc import Iterable

import numpy as np

from robustcv.clouds.spatial.scan import Scan, neighbours, without_isolated_points
from robustcv.geometry.sim3 import apply, shift_by
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.verify.decision import MINGLED
from robustcv.registration.verify.evidence import Mingling
from robustcv.solver.linalg import gram
from robustcv.solver.quantiles import median

_FEWEST, _MOST = 100, 3000  # points of each cloud: enough for a share; a bound on time
_SHIFT, _TURN = 0.5, 0.5  # of a nudge: standard deviations, radians


def mingled(source: Scan, target: Scan, tried: Iterable[Hypothesis]) -> Hypothesis | None:
    """Return the pose at which the clouds mingle best, if that is evidence enough."""
    count = min(len(source.points), len(target.points), _MOST)
    ours, theirs = (np.unique(scan.sample(count), axis=0) for scan in (source, target))
    if min(len(ours), len(theirs)) < _FEWEST:
        return None
    shares = {h: _mingling(apply(h.T_target_source, ours), theirs) for h in tried}
    best = max(shares, key=shares.__getitem__)
    if shares[best] < MINGLED:
        return None
    # Stray points mingle at any pose.
    pose, pivot = best.T_target_source, best.pairing.pivot(best.T_target_source)
    ours, theirs = without_isolated_points(apply(pose, ours)), without_isolated_points(theirs)
    nudged = max(_mingling(apply(nudge, ours), theirs) for nudge in _nudges(theirs))
    left = nudged / min(_mingling(ours, theirs) + 1e-300, 1)
    evidence = Mingling(mingling=shares[best], after_nudge=left, extent=1.0)
    jacobian = pivot.velocities(ours).reshape(7, -1)
    information = gram(
        jacobian, np.full(jacobian.shape[1], median(neighbours(theirs)[0][:, -1]) ** -2)
    )
    found = Hypothesis(pose, best.pairing, pivot, evidence, True, information=information)
    return found if found.trusted else None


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
