"""Whether chance alone could have given a model its support.

An a-contrario test (Moisan and Stival, 2004): it bounds the number of false alarms, the models
with support as good that random matches would give, and accepts when that is far below one.
"""

import math

import numpy as np

from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.ransac.refine import Fit
from robustcv.jit import kernel

MEANINGFUL = -math.log(5e-4)  # false alarms for each set of random matches
_OVERWHELMING = 5  # times the log of the number of samples, and nats for each inlier
_UNEXPLAINED = 0.1  # of the targets' variance: a rougher fit of all matches may hide wrong ones
_ONE_SIDED = 0.2  # at most this share of homographies of random points have all before the horizon
_ROUGH, _CLOSE = 0.1, 0.02  # of the half-width: errors trusted in a lone sample, and in its bunches
# Features this close, in half-widths and in errors, share a patch and err together.
_SAME_PLACE, _ERRORS_APART = 1 / 32, 1000
_MOST_TESTED, _LEVELS, _LEAST_CHANCE = 384, 20, 1e-24  # matches; thresholds; an exact one's chance
_GLANCE = 24  # of the closest matches, which mostly settle the test alone


def is_meaningful(model: Model, pairs: Pairs, fit: Fit, among: np.ndarray | None = None) -> bool:
    """Return whether the inliers are too many and too close for chance."""
    support = fit.support
    doubt = _log_choose(pairs.distinct, model.sample_size) + MEANINGFUL
    if among is None and support.log_significance > _OVERWHELMING * max(doubt, support.size):
        return True  # beyond any correction for matches that depend on each other
    # Testing fewer gives a lower bound, unless all agree: the rules for that need them all.
    glance = among is None and _GLANCE < len(fit.inliers) < pairs.distinct
    counts = (_GLANCE, _MOST_TESTED) if glance else (_MOST_TESTED,)
    return any(meaningfulness(model, pairs, fit, among, most) > MEANINGFUL for most in counts)


def meaningfulness(
    model: Model, pairs: Pairs, fit: Fit, among: np.ndarray | None = None, most: int = _MOST_TESTED
) -> float:
    """Return minus the log of the number of models as good that random matches would give.

    With a mask `among`, only those count: the others are a degenerate set, and fix what it can.
    """
    # Any `free` matches can be fitted, but for `spare` matches' worth: a rigid sample tests itself.
    free, spare = model.sample_size - model.span, 0.0
    support, noise, beside_degenerate = fit.support, fit.noise, among is not None
    if among is None:
        among, free = np.arange(pairs.distinct), model.sample_size
        spare = free - len(model.generators) / model.dim
    else:
        among = among.nonzero()[0]
    inliers = among[support.squares[among] <= noise.threshold**2]
    closest = inliers[np.argsort(support.chances[inliers], kind="stable")[:most]]
    independent = _independent(pairs, closest, noise.median)
    if len(independent) < free:
        return -math.inf
    # Where just enough matches all agree, nothing was chosen, so nothing is doubted.
    if len(inliers) == len(among) and beside_degenerate:
        return math.inf
    if len(inliers) == len(among) == free:
        return math.inf if noise.median < _ROUGH else -math.inf
    if len(inliers) == len(among) and len(independent) == free:  # bunches around a lone sample
        return math.inf if noise.median < _CLOSE else -math.inf
    # Nor is anything chosen where all are within a narrow threshold that the caller set.
    if len(inliers) == len(among) and pairs.max_distance < _ROUGH:
        return math.inf
    trials = len(among) - (len(closest) - len(independent)) - free
    tests = _log_choose(trials + free, free) + math.log(min(max(trials, 1), _LEVELS))
    if len(inliers) == len(among) == free + 1:  # every sample of them gives the same test
        tests = 0.0
    return -tests - min(
        _log_choose(trials, hits) + (hits + spare) * math.log(max(chance, _LEAST_CHANCE))
        for hits, chance in enumerate(support.chances[independent[free - 1 :]].tolist())
    )


def all_agree(model: Model, pairs: Pairs, fit: Fit) -> bool:
    """Return whether the least-squares `fit` of all matches is too close for chance: an F-test.

    Nothing was selected, so this one test accepts far rougher matches than a search can. For random
    targets, the share of their variance that is left follows a beta distribution.
    """
    dim, unknowns = model.dim, len(model.generators)
    count = len(_independent(pairs, fit.inliers, fit.noise.median))
    left, explained = (dim * count - unknowns) / 2, (unknowns - dim) / 2
    depths = pairs.points[:, :dim] @ fit.matrix[dim, :dim] + fit.matrix[dim, dim]
    if left <= 0 or depths.min() * depths.max() <= 0:  # no view has points beyond its horizon
        return False
    # Points along a strip fit more easily, so its width counts as much as its length.
    *_, second, first = np.linalg.eigvalsh(np.cov(pairs.points[:, dim:].T, bias=True)).tolist()
    share = fit.support.squares.mean() / (2 * math.sqrt(max(first * second, 0.0)))
    log_beta = math.lgamma(left + 1) + math.lgamma(explained) - math.lgamma(left + explained)
    nats = log_beta - left * np.log(share) - model.projective * math.log(_ONE_SIDED)
    return bool(share < _UNEXPLAINED and nats > MEANINGFUL)


def _independent(pairs: Pairs, ordered: np.ndarray, error: float) -> np.ndarray:
    """Drop each match that starts or ends in the same place as one kept before it."""
    radius = min(_SAME_PLACE, _ERRORS_APART * error)  # exact matches do not err together
    kept = ordered.copy()
    return kept[: _keep_apart(pairs.points, kept, radius**2, max(radius, 2 * error) ** 2)]


@kernel
def _keep_apart(points: np.ndarray, matches: np.ndarray, source: float, target: float) -> int:
    """Move to the front the matches that are these squared distances apart, and count them."""
    dim, kept = points.shape[1] // 2, 0
    for i in range(len(matches)):
        match, close = matches[i], False
        for k in range(kept):
            start = end = 0.0
            for j in range(dim):
                one = points[match, j] - points[matches[k], j]
                other = points[match, dim + j] - points[matches[k], dim + j]
                start, end = start + one * one, end + other * other
            close |= (start < source) | (end < target)
        matches[kept] = match
        kept += not close
    return kept


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
