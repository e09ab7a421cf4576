"""Two planes, or two motions, that meet at a fold, which one loose model blends.

The blend has the most support, but its errors are no noise: neighbours err the same way. Its
inliers are then split between two close models, and the one with more matches is the answer.
"""

import math

import numpy as np

from robustcv.geometry.fitting import improve, rows
from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.ransac.loop import Candidate
from robustcv.geometry.ransac.refine import Fit, finish
from robustcv.geometry.ransac.scoring import measure, squared_errors
from robustcv.jit import LEAN, kernel
from robustcv.solver.options import SolverOptions

_Split = tuple[list[np.ndarray], list[np.ndarray]]  # two matrices, and the matches of each

# Inliers whose errors are compared: at least; at first; if in doubt. Among so few, neighbours are
# too far apart to share the error of one feature.
_FEWEST, _GLANCE, _PROBES = 32, 48, 128
# The mean cosine of neighbours' errors: in doubt; a blend's; the most for its parts, larger first.
_SUSPECT, _COHERENT, _NOISE, _NEARLY_NOISE = 0.3, 0.5, 0.35, 0.6
_CLOSER = 2.0  # times the larger part's median error that the blend's must be
_ROUNDS, _STEPS, _SMOOTHING = 4, 6, 0.1  # changes of side; IRLS steps; of the blend's median error
# The first split is the best of the cuts across these directions, of which the plane uses four.
_CUTS = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0], [0, 0, 1]])


def larger_part(model: Model, pairs: Pairs, blend: Fit, options: SolverOptions) -> Fit:
    """Return the fit of the larger part if `blend` is one of two, and otherwise `blend`."""
    if len(blend.inliers) < _FEWEST or coherence(model, pairs, blend, _GLANCE) < _SUSPECT:
        return blend
    if coherence(model, pairs, blend, _PROBES) < _COHERENT:
        return blend
    inliers, parts = pairs.subset(blend.inliers), []
    for matrix, members in zip(*_split(model, inliers.points, blend, options)):
        if len(members) <= 2 * model.sample_size:
            return blend
        part = inliers.subset(members)
        fit = finish(model, part, Candidate(matrix, measure(model, matrix, part)), options)
        parts.append((fit, coherence(model, part, fit, _PROBES)))
    parts.sort(key=lambda part: -len(part[0].inliers))
    ((matrix, _, noise, _), larger), (_, smaller) = parts
    # The errors of a lens or of a curved surface stay coherent however the matches are split.
    if _CLOSER * noise.median > blend.noise.median or larger > _NOISE or smaller > _NEARLY_NOISE:
        return blend
    support = measure(model, matrix, pairs)
    within = support.squares[: pairs.distinct] <= noise.threshold**2
    return Fit(matrix, support, noise, within.nonzero()[0])


def coherence(model: Model, pairs: Pairs, fit: Fit, count: int) -> float:
    """Return the mean cosine between an inlier's error and that of its nearest neighbour."""
    probes = fit.inliers[:count]
    errors = rows(model, fit.matrix, pairs.points, probes)[1]
    return _mean_cosine(pairs.points.take(probes, axis=0), errors)


def _split(model: Model, points: np.ndarray, blend: Fit, options: SolverOptions) -> _Split:
    """Halve the points, then let each go to the model that fits it better, as in k-means."""
    floor = _SMOOTHING * blend.noise.median

    def refit(matrices: list[np.ndarray], sides: list[np.ndarray]) -> tuple[float, _Split]:
        fitted = [
            improve(model, matrix, points, side, "l1", floor, _STEPS, options)[0]
            for matrix, side in zip(matrices, sides)
        ]
        first, second = (squared_errors(matrix, points) for matrix in fitted)
        return np.sqrt(np.minimum(first, second)).sum(), (fitted, _sides(first < second))

    heights = _CUTS[: model.dim + 2, : model.dim] @ points[:, : model.dim].T
    tries = [refit([blend.matrix] * 2, _sides(row < np.median(row))) for row in heights]
    split = min(tries, key=lambda attempt: attempt[0])[1]
    for _ in range(_ROUNDS):
        split = refit(*split)[1]
    return split


def _sides(mask: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(mask), np.flatnonzero(~mask)]


@kernel(**LEAN)
def _mean_cosine(points: np.ndarray, errors: np.ndarray) -> float:
    dim, total = len(errors), 0.0
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, dim - 1]
        nearest, least = i, np.inf
        for k in range(len(points)):
            dx, dy, dz = points[k, 0] - x, points[k, 1] - y, points[k, dim - 1] - z
            square = dx * dx + dy * dy + (dim - 2) * dz * dz
            if (square < least) & (k != i):
                nearest, least = k, square
        product, mine, theirs = 0.0, 1e-300, 1e-300
        for j in range(dim):
            one, other = errors[j, i], errors[j, nearest]
            product, mine, theirs = product + one * other, mine + one * one, theirs + other * other
        total += product / (math.sqrt(mine) * math.sqrt(theirs))
    return total / len(points)
