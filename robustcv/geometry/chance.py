"""Whether chance alone could have given a model its support.

This is an a-contrario test (Moisan and Stival, 2004): it bounds how many models with support as
good one expects among random matches, and accepts when that is far below one.
"""

import math

import numpy as np

from robustcv.geometry.model import Model
from robustcv.geometry.pairs import Pairs
from robustcv.geometry.polish import Noise
from robustcv.geometry.support import Support

ENOUGH = -math.log(5e-4)
_ROUGH = 0.03  # of the half-width: a sample that fits itself no better is not trusted
_SAME_PLACE = 1 / 32  # of the half-width; features this close share a patch, and err together
_MOST_WITNESSES = 256


def is_convincing(model: Model, pairs: Pairs, support: Support, noise: Noise) -> bool:
    """Return whether the inliers are too many and too close for chance."""
    doubt = _log_choose(pairs.distinct, model.sample_size) + ENOUGH
    if support.surprise > max(5 * doubt, 5 * support.size):
        return True  # beyond any correction for matches that depend on each other
    return evidence(model, pairs, support, noise) > ENOUGH


def evidence(
    model: Model, pairs: Pairs, support: Support, noise: Noise, among: np.ndarray | None = None
) -> float:
    """Return minus the log of the number of models as good that random matches would give.

    With `among`, only those matches count: the others lie on a flat, and fix what a flat can.
    """
    # Any `free` matches can be fitted, but for `spare` matches' worth: a rigid sample tests itself.
    free, spare = model.sample_size - model.span, 0.0
    if among is None:
        among, free = np.arange(pairs.distinct), model.sample_size
        spare = free - len(model.generators) / model.dim
    inliers = among[support.squares[among] <= noise.threshold**2]
    closest = inliers[np.argsort(support.chances[inliers], kind="stable")[:_MOST_WITNESSES]]
    witnesses = _independent(pairs, closest, noise.median)
    if len(witnesses) < free:
        return -math.inf
    if len(inliers) == len(among) and len(witnesses) == free:
        # Just enough matches, which all agree: nothing was chosen, so nothing is doubted.
        return math.inf if not spare or noise.median < _ROUGH else -math.inf
    trials = len(among) - (len(closest) - len(witnesses)) - free
    tests = _log_choose(trials + free, free) + math.log(min(max(trials, 1), 20))
    return -tests - min(
        _log_choose(trials, hits) + (hits + spare) * math.log(max(chance, 1e-24))
        for hits, chance in enumerate(support.chances[witnesses[free - 1 :]].tolist())
    )


def _independent(pairs: Pairs, ordered: np.ndarray, error: float) -> np.ndarray:
    """Drop each match that starts or ends in the same place as one kept before it."""
    dim = pairs.points.shape[1] // 2
    coordinates = pairs.columns[: 2 * dim, ordered]
    gaps = (coordinates[:, :, None] - coordinates[:, None]) ** 2
    same = gaps[:dim].sum(axis=0) < _SAME_PLACE**2
    same |= gaps[dim:].sum(axis=0) < max(_SAME_PLACE, 2 * error) ** 2
    kept = np.ones(len(ordered), bool)
    for i in range(len(ordered)):
        if kept[i]:
            kept[i + 1 :] &= ~same[i, i + 1 :]
    return ordered[kept]


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
