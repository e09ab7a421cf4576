"""From a rough model to the final one: the noise scale, the l1 fit, and a polish."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.fitting import improve
from robustcv.geometry.inputs import Settings
from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.normalization import Normalization
from robustcv.geometry.ransac.loop import Candidate
from robustcv.geometry.ransac.scoring import EXACT, Support, measure, squared_errors
from robustcv.jit import LEAN, kernel

_BAND, _WIDEST_BAND = 4.0, 6.0  # medians: 4.7 deviations of 2-D Gaussian noise; for long tails
_CLOSE, _ROUNDED = 0.004, 1.5  # least bands: half-widths for a long tail; pixels if those are whole
_STEADY, _TAIL, _WIDENING = 50, 200, 1.5  # a band rests within 1 in 50, and widens for 1 in 200
_FALSE_INLIERS, _MOST_CHANCE = 0.05, 256  # let into the fit: for each right match; times the limit
_L1_SKETCH, _BLOCK = 256, 1500  # matches: in the l1 fit; in a block that stays in the cache
_POLISH_TURNS, _STEPS = 10, 4  # the most linearisations, and IRLS steps in each
_SMOOTHING, _SETTLED = 0.25, 0.4  # medians: where l1 is rounded off; a step too small to matter
_NARROWEST_LOSS, _NEARLY_L2, _WIDEST_LOSS = 0.7, 3, 16.0  # widths of Cauchy's loss, in medians
_WIDTHS, _WIDER, _DOUBT = 5, 2.2, 1.03  # a wider loss is steadier, and worth 3% more variance


class Noise(NamedTuple):
    """The errors of the right matches, in normalised units."""

    median: float
    threshold: float
    squares: np.ndarray  # of those within the threshold, ascending
    rounded: bool = False  # whether most errors are zero only because pixels are whole


def finish(
    model: Model, pairs: Pairs, start: Candidate, settings: Settings
) -> tuple[Candidate, Noise]:
    """Minimise the l1 geometric error of the matches near `start`, then polish.

    The support that comes back was measured before the last step, which was too small to matter.
    """
    matrix, support = start
    noise = _noise_near(model, support, support.size, pairs)
    chosen = _band(model, support, noise)
    if settings.options.automatic:
        chosen = chosen[:_L1_SKETCH]
    matrix, _ = improve(
        model,
        matrix,
        pairs.points,
        chosen,
        "l1",
        _SMOOTHING * noise.median,
        _STEPS,
        settings=settings,
    )
    for _ in range(_POLISH_TURNS):
        support = measure(model, matrix, pairs)
        noise = _noise_near(model, support, len(noise.squares), pairs)
        chosen = _band(model, support, noise)
        matrix, settled = _polish_step(model, matrix, pairs.points, chosen, noise)
        if settled:
            break
    return Candidate(matrix, support), noise


def polish_on_all(
    model: Model,
    matrix: np.ndarray,
    noise: Noise,
    raw: np.ndarray,
    normalization: Normalization,
    rng: np.random.Generator,
) -> np.ndarray:
    """Carry a model that was finished on a sketch over to all the matches, the rows of `raw`.

    The mean of the fits to large random blocks is as precise as one fit, and stays in the cache.
    """
    threshold = max(noise.threshold, normalization.resolution(model)) * normalization.units[1]
    chosen = (squared_errors(normalization.restore(matrix), raw) <= threshold**2).nonzero()[0]
    rng.shuffle(chosen)
    blocks = max(len(chosen) // _BLOCK, 1)
    mean = np.zeros_like(matrix)
    for first in range(blocks):
        points = normalization.normalise(raw.take(chosen[first::blocks], axis=0))
        mean += _polish_step(model, matrix, points, np.arange(len(points)), noise)[0]
    mean /= blocks
    if model.nearest is not None:
        mean[:-1, :-1] = model.nearest(mean[:-1, :-1])
    return mean


def _polish_step(
    model: Model, matrix: np.ndarray, points: np.ndarray, chosen: np.ndarray, noise: Noise
) -> tuple[np.ndarray, bool]:
    """Return the improved matrix, and whether another step would change next to nothing."""
    # In a lone sample, or among rounded pixels, a larger error does not mark a worse match.
    alike = noise.rounded or len(noise.squares) <= model.sample_size
    width = _WIDEST_LOSS if alike else _best_width(noise.squares, noise.median, model.dim)
    steps, small = (1, 1.0) if width > _NEARLY_L2 else (_STEPS, _SETTLED)
    matrix, moved = improve(model, matrix, points, chosen, "cauchy", width * noise.median, steps)
    return matrix, moved < small * noise.median


def _band(model: Model, support: Support, noise: Noise) -> np.ndarray:
    within = support.squares <= noise.threshold**2
    chosen = (within & _plausible(support)).nonzero()[0]
    return chosen if len(chosen) >= model.sample_size and not noise.rounded else within.nonzero()[0]


def _plausible(support: Support) -> np.ndarray:
    """Return the matches close enough that chance accounts for only a few of them."""
    few = _FALSE_INLIERS * support.size / len(support.chances)
    return support.chances < min(max(few, 2 * support.limit), _MOST_CHANCE * support.limit, 1)


def _noise_near(model: Model, support: Support, guess: int, pairs: Pairs) -> Noise:
    squares = support.squares.compress(_plausible(support))
    if len(squares) < model.sample_size:
        squares = support.squares.copy()
    squares.sort()
    noise = find_noise(squares, guess, model.sample_size, len(support.squares), pairs.max_distance)
    if noise.median >= pairs.pixel / 2:
        return noise
    threshold = min(max(noise.threshold, _ROUNDED * pairs.pixel), pairs.max_distance)
    return Noise(pairs.pixel / 2, threshold, squares[squares <= threshold**2], rounded=True)


def find_noise(squares: np.ndarray, guess: int, free: int, total: int, limit: float) -> Noise:
    """Return the noise of the ascending `squares`, of which about the first `guess` are right.

    A fit can bring any `free` errors to zero, so those say nothing. There are `total` matches.
    """
    size = min(max(guess, free), len(squares))
    for _ in range(8):
        median = max(math.sqrt(squares[min((size + free) // 2, size - 1)]), EXACT)
        # A median of few errors may be far too small; this follows Student's t.
        threshold = median * _BAND * (1 + 3 / max(size - free, 1))
        size, before = int(squares.searchsorted(threshold * threshold, "right")), size
        if abs(size - before) <= size // _STEADY:
            break
    widest = max(_WIDEST_BAND * median, _CLOSE)
    while threshold < widest:
        wider = min(_WIDENING * threshold, widest)
        more = int(squares.searchsorted(wider * wider, "right")) - size
        by_chance = (total - size) * (wider * wider - threshold * threshold)
        if more < 2 + size / _TAIL + 3 * by_chance:
            break
        threshold, size = wider, size + more
    return Noise(median, min(threshold, limit), squares[:size])


@kernel(**LEAN)
def _best_width(squares: np.ndarray, median: float, dim: int) -> float:
    """Return the width of Cauchy's loss, in medians, that gives the estimate of least variance.

    That variance is E[w^2 e^2] / E[w - 2 w^2 e^2 / dim]^2, with weights w = 1 / (width^2 + e^2).
    Gaussian errors get nearly least squares; the long tails of real features get a narrow loss.
    """
    best, least, width = _NARROWEST_LOSS, np.inf, _NARROWEST_LOSS
    for _ in range(_WIDTHS):
        weights = spread = 0.0
        for i in range(len(squares)):
            square = squares[i] * (1 / (median * median))
            weight = 1 / (width * width + square)
            weights += weight
            spread += weight * weight * square
        slope = weights - 2 * spread / dim
        if (slope > 0) & (spread < least * slope * slope):
            best, least = width, spread / (slope * slope)
        width, least = _WIDER * width, _DOUBT * least
    return best
