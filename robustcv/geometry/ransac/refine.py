"""From a rough model to the final one: the noise scale, the l1 fit, and a polish."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.fitting import improve
from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.normalization import Frame
from robustcv.geometry.ransac.loop import Candidate
from robustcv.geometry.ransac.scoring import Support, measure, squared_errors
from robustcv.geometry.settings import Settings
from robustcv.jit import LEAN, kernel

_BAND = 4.0  # medians; for Gaussian noise in 2-D, 4.7 standard deviations
_WIDEST_BAND = 6.0  # medians, for noise with long tails
_CLOSE = 0.004  # of the half-width: a long tail is followed at least this far
_EXACT = 1e-12  # the noise assumed of exact matches
_STRAYS = 0.05  # wrong matches let into the fit, for each right one
_L1_SKETCH = 256
_BLOCK = 1500
_POLISH_TURNS = 10
_WIDEST_LOSS = 16.0  # medians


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
        model, matrix, pairs.points, chosen, "l1", noise.median / 4, steps=4, settings=settings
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
    frame: Frame,
    rng: np.random.Generator,
) -> np.ndarray:
    """Carry a model that was finished on a sketch over to all the matches, the rows of `raw`.

    The mean of the fits to large random blocks is as precise as one fit, and stays in the cache.
    """
    threshold = max(noise.threshold, frame.resolution(model)) * frame.units[1]
    chosen = (squared_errors(frame.restore(matrix), raw) <= threshold**2).nonzero()[0]
    rng.shuffle(chosen)
    blocks = max(len(chosen) // _BLOCK, 1)
    mean = np.zeros_like(matrix)
    for first in range(blocks):
        points = frame.normalise(raw.take(chosen[first::blocks], axis=0))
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
    steps, small = (1, 1.0) if width > 3 else (4, 0.4)  # a wide loss is nearly least squares
    matrix, moved = improve(model, matrix, points, chosen, "cauchy", width * noise.median, steps)
    return matrix, moved < small * noise.median


def _band(model: Model, support: Support, noise: Noise) -> np.ndarray:
    within = support.squares <= noise.threshold**2
    chosen = (within & _plausible(support)).nonzero()[0]
    return chosen if len(chosen) >= model.sample_size and not noise.rounded else within.nonzero()[0]


def _plausible(support: Support) -> np.ndarray:
    """Return the matches close enough that chance accounts for only a few of them."""
    few = _STRAYS * support.size / len(support.chances)
    return support.chances < min(max(few, 2 * support.limit), 256 * support.limit, 1)


def _noise_near(model: Model, support: Support, guess: int, pairs: Pairs) -> Noise:
    squares = support.squares.compress(_plausible(support))
    if len(squares) < model.sample_size:
        squares = support.squares.copy()
    squares.sort()
    noise = find_noise(squares, guess, model.sample_size, len(support.squares), pairs.reach)
    if noise.median >= pairs.grain / 2:
        return noise
    threshold = min(max(noise.threshold, 1.5 * pairs.grain), pairs.reach)
    return Noise(pairs.grain / 2, threshold, squares[squares <= threshold**2], rounded=True)


def find_noise(squares: np.ndarray, guess: int, free: int, total: int, reach: float) -> Noise:
    """Return the noise of the ascending `squares`, of which about the first `guess` are right.

    A fit can bring any `free` errors to zero, so those say nothing. There are `total` matches.
    """
    size = min(max(guess, free), len(squares))
    for _ in range(8):
        median = max(math.sqrt(squares[min((size + free) // 2, size - 1)]), _EXACT)
        # A median of few errors may be far too small; this follows Student's t.
        threshold = median * _BAND * (1 + 3 / max(size - free, 1))
        size, before = int(squares.searchsorted(threshold * threshold, "right")), size
        if abs(size - before) <= size // 50:
            break
    widest = max(_WIDEST_BAND * median, _CLOSE)
    while threshold < widest:
        wider = min(1.5 * threshold, widest)
        more = int(squares.searchsorted(wider * wider, "right")) - size
        by_chance = (total - size) * (wider * wider - threshold * threshold)
        if more < 2 + size / 200 + 3 * by_chance:
            break
        threshold, size = wider, size + more
    return Noise(median, min(threshold, reach), squares[:size])


@kernel(**LEAN)
def _best_width(squares: np.ndarray, median: float, dim: int) -> float:
    """Return the width of Cauchy's loss, in medians, that gives the estimate of least variance.

    That variance is E[w^2 e^2] / E[w - 2 w^2 e^2 / dim]^2, with weights w = 1 / (width^2 + e^2).
    Gaussian errors get nearly least squares; the long tails of real features get a narrow loss.
    """
    best, least, width = 0.7, np.inf, 0.7
    for _ in range(5):
        weights = spread = 0.0
        for i in range(len(squares)):
            square = squares[i] * (1 / (median * median))
            weight = 1 / (width * width + square)
            weights += weight
            spread += weight * weight * square
        slope = weights - 2 * spread / dim
        if (slope > 0) & (spread < least * slope * slope):
            best, least = width, spread / (slope * slope)
        width, least = 2.2 * width, 1.03 * least  # in doubt, the wider loss is the steadier
    return best
