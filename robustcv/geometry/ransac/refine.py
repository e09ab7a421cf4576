"""From a rough model to the final one: the noise scale, and a polish under Cauchy's loss."""

import math
from random import Random
from typing import NamedTuple

import numpy as np

from robustcv.geometry.fitting import RELAXATION, improve, least_squares
from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.normalization import Normalization
from robustcv.geometry.ransac.loop import Candidate
from robustcv.geometry.ransac.scoring import EXACT, Support, measure, squared_errors
from robustcv.jit import LEAN, kernel
from robustcv.solver import losses
from robustcv.solver.losses import cauchy_weight
from robustcv.solver.options import AUTOMATIC, SolverOptions

_BAND, _WIDEST_BAND = 4.0, 6.0  # medians: 4.7 deviations of 2-D Gaussian noise; for long tails
_CLOSE, _ROUNDED = 0.004, 1.5  # least bands: half-widths for a long tail; pixels if those are whole
_STEADY, _TAIL, _WIDENING = 50, 200, 1.5  # a band rests within 1 in 50, and widens for 1 in 200
_FALSE_INLIERS, _MOST_CHANCE = 0.05, 256  # let into the fit: for each right match; times the limit
_BLOCK = 1500  # matches that stay in the cache
_POLISH_TURNS, _STEPS, _RELAXED_STEPS = 10, 4, 2  # the most linearisations; IRLS steps in each
_SMOOTHING, _SETTLED = 0.25, 0.7  # medians: where l1 is rounded off; a step too small to matter
_NARROWEST_LOSS, _NEARLY_L2, _WIDEST_LOSS = 0.7, 3, 16.0  # widths of Cauchy's loss, in medians
_WIDTHS, _WIDER, _DOUBT = 5, 2.2, 1.03  # a wider loss is steadier, and worth 3% more variance


class Noise(NamedTuple):
    """The errors of the right matches, in normalised units."""

    median: float
    threshold: float
    squares: np.ndarray  # of those within the threshold, ascending
    rounded: bool = False  # whether most errors are zero only because pixels are whole


class Fit(NamedTuple):
    """A finished model. Its support is from before the last step, which was too small to tell."""

    matrix: np.ndarray
    support: Support
    noise: Noise
    inliers: np.ndarray  # the positions of the distinct matches within the threshold


def finish(model: Model, pairs: Pairs, start: Candidate, options: SolverOptions) -> Fit:
    """Polish the l1 fit of the search on all the matches near it, while the noise scale settles."""
    matrix, support = start
    noise, chosen = _band(model, pairs, support, support.size)
    if not options.automatic:  # the search fitted too few rows for the caller's method to matter
        floor = _SMOOTHING * noise.median
        matrix, _ = improve(model, matrix, pairs.points, chosen, "l1", floor, _STEPS, options)
    for _ in range(_POLISH_TURNS):
        matrix, moved = _polish_step(model, matrix, pairs.points, chosen, noise, options)
        if moved < _SETTLED * noise.median:
            break
        support = measure(model, matrix, pairs)
        noise, chosen = _band(model, pairs, support, len(noise.squares))
    inliers = support.within(math.inf, noise.threshold, pairs.distinct)[0]
    return Fit(matrix, support, noise, inliers)


def fit_all(model: Model, pairs: Pairs) -> Fit | None:
    """Return the least-squares fit with every match as an inlier, unless it overflows."""
    matrix, count = least_squares(model, pairs.points, _STEPS), len(pairs.points)
    support = measure(model, matrix, pairs)
    squares = np.sort(support.squares)
    if not np.isfinite(squares).all():
        return None
    median, threshold, *_ = find_noise(squares, count, model.sample_size, count, math.inf)
    threshold = max(threshold, _WIDENING * math.sqrt(squares[-1]), _ROUNDED * pairs.pixel)
    support = support._replace(size=support.size or pairs.distinct)
    return Fit(matrix, support, Noise(median, threshold, squares), np.arange(pairs.distinct))


def polish_on_all(
    model: Model,
    matrix: np.ndarray,
    noise: Noise,
    raw: np.ndarray,
    normalization: Normalization,
    rng: Random,
) -> np.ndarray:
    """Carry a model that was finished on a sketch over to all the matches, the rows of `raw`.

    The mean of the fits to large random blocks is as precise as one fit, and stays in the cache.
    """
    threshold = max(noise.threshold, normalization.resolution(model)) * normalization.units[1]
    chosen = (squared_errors(normalization.restore(matrix), raw) <= threshold**2).nonzero()[0]
    np.random.default_rng(rng.getrandbits(62)).shuffle(chosen)
    blocks = max(len(chosen) // _BLOCK, 1)
    mean = np.zeros_like(matrix)
    for first in range(blocks):
        points = normalization.normalise(raw.take(chosen[first::blocks], axis=0))
        mean += _polish_step(model, matrix, points, np.arange(len(points)), noise, AUTOMATIC)[0]
    mean /= blocks
    if model.nearest is not None:
        mean[:-1, :-1] = model.nearest(mean[:-1, :-1])
    return mean


def _polish_step(
    model: Model,
    matrix: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    noise: Noise,
    options: SolverOptions,
) -> tuple[np.ndarray, float]:
    """Return the improved matrix, and about how far that moved the points."""
    # In a lone sample, or among rounded pixels, a larger error does not mark a worse match.
    alike = noise.rounded or len(noise.squares) <= model.sample_size
    width = _WIDEST_LOSS if alike else _best_width(noise.squares, noise.median, model.dim)
    steps = 1 if width > _NEARLY_L2 else _RELAXED_STEPS if options.automatic else _STEPS
    scale = width * noise.median
    return improve(model, matrix, points, chosen, "cauchy", scale, steps, options, RELAXATION)


def _band(model: Model, pairs: Pairs, support: Support, guess: int) -> tuple[Noise, np.ndarray]:
    """Return the noise, and the matches within it so close that chance explains few of them."""
    size, total, limit = model.sample_size, len(support.chances), support.limit
    few = _FALSE_INLIERS * support.size / total
    plausible = min(max(few, 2 * limit), _MOST_CHANCE * limit, 1.0)
    squares = support.within(plausible, math.inf, total)[1]
    if len(squares) < size:
        squares = support.squares.copy()
    squares.sort()
    noise = find_noise(squares, guess, size, total, pairs.max_distance)
    if noise.median < pairs.pixel / 2:
        threshold = min(max(noise.threshold, _ROUNDED * pairs.pixel), pairs.max_distance)
        noise = Noise(pairs.pixel / 2, threshold, squares[squares <= threshold**2], rounded=True)
    chosen = support.within(plausible, noise.threshold, total)[0]
    if len(chosen) < size or noise.rounded:
        chosen = support.within(math.inf, noise.threshold, total)[0]
    return noise, chosen


def find_noise(squares: np.ndarray, guess: int, free: int, total: int, limit: float) -> Noise:
    """Return the noise of the ascending `squares`, of which about the first `guess` are right.

    A fit can bring any `free` errors to zero, so those say nothing. There are `total` matches.
    """
    median, threshold, size = _noise_scale(squares, guess, free, total)
    return Noise(median, min(threshold, limit), squares[:size])


@kernel
def _noise_scale(
    squares: np.ndarray, guess: int, free: int, total: int
) -> tuple[float, float, int]:
    size, median, threshold = min(max(guess, free), len(squares)), 0.0, 0.0
    for _ in range(8):
        median = max(math.sqrt(squares[min((size + free) // 2, size - 1)]), EXACT)
        # A median of few errors may be far too small; this follows Student's t.
        threshold = median * _BAND * (1 + 3 / max(size - free, 1))
        size, before = _count_within(squares, threshold), size
        if abs(size - before) <= size // _STEADY:
            break
    widest = max(_WIDEST_BAND * median, _CLOSE)
    while threshold < widest:
        wider = min(_WIDENING * threshold, widest)
        more = _count_within(squares, wider) - size
        by_chance = (total - size) * (wider * wider - threshold * threshold)
        if more < 2 + size / _TAIL + 3 * by_chance:
            break
        threshold, size = wider, size + more
    return median, threshold, size


@kernel(no_cpython_wrapper=True)
def _count_within(squares: np.ndarray, error: float) -> int:
    count = len(squares)
    while count and not squares[count - 1] <= error * error:
        count -= 1
    return count


@kernel(calls=[losses.evaluate_into], **LEAN)
def _best_width(squares: np.ndarray, median: float, dim: int) -> float:
    """Return the width of Cauchy's loss, in medians, that gives the estimate of least variance.

    That variance is E[w^2 e^2] / E[w - 2 w^2 e^2 / (dim width^2)]^2, for the weights w.
    Gaussian errors get nearly least squares; the long tails of real features get a narrow loss.
    """
    best, least, width = _NARROWEST_LOSS, np.inf, _NARROWEST_LOSS
    for _ in range(_WIDTHS):
        weights = spread = 0.0
        for i in range(len(squares)):
            square = squares[i] * (1 / (median * median))
            weight = cauchy_weight(square, width)
            weights += weight
            spread += weight * weight * square
        slope = weights - 2 * spread / (dim * width * width)
        if (slope > 0) & (spread < least * slope * slope):
            best, least = width, spread / (slope * slope)
        width, least = _WIDER * width, _DOUBT * least
    return best
