"""How well matches support a model, measured without a threshold.

A match's *chance* is the probability that a match made at random would fit the model as closely:
its squared error times the density of points around it. The density of source points counts
too, over the area to which the model shrinks them, so a collapsed model earns nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.jit import LEAN, kernel

EXACT = 1e-12  # of the half-width: the noise assumed of exact matches
_COARSEST, _LEVELS = 2, 21  # chances count from 2^-2 to 2^-20: exact fits must not outvote the rest
_SMALLEST_SKETCH, _LARGEST_SKETCH = 128, 2048  # matches that vote
_WORST_BITS, _MOST_VOTES = 256 * (127 - 5), 256 * 10  # in 256ths of a bit: 2^-5, and ten bits less


class Support(NamedTuple):
    """The most significant set of the closest matches."""

    log_significance: float  # minus the log of the probability of so many so close
    size: int
    limit: float  # the chance under which they lie
    chances: np.ndarray  # (n,) for every match
    squares: np.ndarray  # (n,) squared errors

    def within(self, chance: float, error: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the first `count` matches are within both limits, and their squares."""
        positions, squares = np.empty(count, np.int64), np.empty(count)
        found = _select(self.chances, self.squares, chance, error * error, positions, squares)
        return positions[:found], squares[:found]


def measure(model: Model, matrix: np.ndarray, pairs: Pairs) -> Support:
    """Return the support among the distinct matches. One beyond `max_distance` gives none."""
    count, tally = len(pairs.points), np.zeros(_LEVELS, np.int64)
    chances, squares = np.empty(count), np.empty(count)
    limits = pairs.max_distance**2, pairs.distinct, model.sample_size
    spatial = model.dim > 2 or None
    nats, size, limit = _measure(matrix, pairs.columns, spatial, *limits, chances, squares, tally)
    return Support(nats, size, limit, chances, squares)


def squared_errors(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the squared error of each row of source, then target coordinates."""
    squares = np.empty(len(points))
    _squared_errors(matrix, points, squares)
    return squares


class Sketch:
    """A uniform sample of the matches in single precision, which votes on many models at once."""

    def __init__(self, pairs: Pairs) -> None:
        self._columns = pairs.columns[:, : min(pairs.distinct, _LARGEST_SKETCH)].astype(np.float32)
        self._density = pairs.columns[-1, : self._columns.shape[1]]

    def exclude(self, excluded: np.ndarray) -> None:
        """Take away the votes of the `excluded` matches, and give back those of the others."""
        self._columns[-1] = np.where(excluded[: len(self._density)], 1e30, self._density)

    def best_model(
        self, matrices: np.ndarray, usable: np.ndarray, samples: np.ndarray, size: int
    ) -> int:
        """Return which usable matrix about `size` matches favour, or -1 if none is usable.

        Each match votes the logarithm of its chance, from 2^-5 to 2^-15.
        """
        chances = np.empty(min(max(size, _SMALLEST_SKETCH), len(self._density)), np.float32)
        spatial = matrices.shape[1] > 3 or None
        return _vote(matrices, usable, samples, self._columns, spatial, chances)


@kernel
def _select(
    chances: np.ndarray,
    squares: np.ndarray,
    limit: float,
    most_square: float,
    positions: np.ndarray,
    kept: np.ndarray,
) -> int:
    found = 0
    for i in range(len(kept)):  # with no branch, which would be a coin toss
        positions[found], kept[found] = i, squares[i]
        found += (chances[i] < limit) & (squares[i] <= most_square)
    return found


@kernel
def _squared_errors(m: np.ndarray, points: np.ndarray, squares: np.ndarray) -> None:
    dim = len(m) - 1
    depth = dim - 2.0  # in 2-D, z stands for y again and is given no weight
    for i in range(len(squares)):
        x, y, z = points[i, 0], points[i, 1], depth * points[i, dim - 1]
        w, total = m[dim, 0] * x + m[dim, 1] * y + m[dim, dim], 0.0
        for j in range(dim):
            error = (m[j, 0] * x + m[j, 1] * y + m[j, 2] * z + m[j, dim]) / w - points[i, dim + j]
            total += error * error
        squares[i] = total


@kernel(**LEAN)
def _measure(
    m: np.ndarray,
    columns: np.ndarray,
    spatial: bool | None,
    most_square: float,
    count: int,
    free: int,
    chances: np.ndarray,
    squares: np.ndarray,
    tally: np.ndarray,
) -> tuple[float, int, float]:
    """`spatial` is None in 2-D, so that Numba compiles only the branch that is taken."""
    a, b, c, d, e, f = m[0, 0], m[0, 1], m[0, 2], m[1, 0], m[1, 1], m[1, 2]
    g, h, k = m[2, 0], m[2, 1], m[2, 2]
    volume = abs(a * (e * k - f * h) - b * (d * k - f * g) + c * (d * h - e * g))
    if spatial is None:
        for i in range(len(chances)):
            x, y = columns[0, i], columns[1, i]
            w = g * x + h * y + k
            du = (a * x + b * y + c) / w - columns[2, i]
            dv = (d * x + e * y + f) / w - columns[3, i]
            squares[i] = du * du + dv * dv
            chances[i] = columns[4, i] * abs(w * w * w) * (1 / volume)
    else:
        shrink, tx, ty, tz = volume ** (-2 / 3), m[0, 3], m[1, 3], m[2, 3]
        for i in range(len(chances)):
            x, y, z = columns[0, i], columns[1, i], columns[2, i]
            du = a * x + b * y + c * z + tx - columns[3, i]
            dv = d * x + e * y + f * z + ty - columns[4, i]
            dw = g * x + h * y + k * z + tz - columns[5, i]
            squares[i] = du * du + dv * dv + dw * dw
            chances[i] = columns[6, i] * shrink
    last = len(columns) - 1
    for i in range(len(chances)):
        chance = squares[i] * (columns[last, i] if columns[last, i] > chances[i] else chances[i])
        chances[i] = chance if (chance < 1) & (squares[i] <= most_square) else 1.0
    # Tally the chances by their binary exponent, and try each power of two as the limit.
    for i in range(count):
        level = 1022 - int(np.float64(chances[i]).view(np.int64) >> 52)
        if level >= _COARSEST:
            tally[level if level < _LEVELS else _LEVELS - 1] += 1
    best, best_size, limit, size = 0.0, 0, 2 / (1 << _LEVELS), 0
    trials = count - free
    for level in range(_LEVELS - 1, _COARSEST - 1, -1):
        size += tally[level]
        hits, chance = size - free, 1.0 / (1 << level)
        if hits > chance * trials:
            # Chernoff's bound on the tail of the binomial distribution.
            nats = hits * math.log(hits / (chance * trials))
            nats += (trials - hits) * math.log((trials - hits + 1e-9) / (trials * (1 - chance)))
            if nats > best:
                best, best_size, limit = nats, size, chance
    return best, best_size, limit


@kernel(**LEAN)
def _vote(
    m: np.ndarray,
    usable: np.ndarray,
    samples: np.ndarray,
    sketch: np.ndarray,
    spatial: bool | None,
    chances: np.ndarray,
) -> int:
    size, winner, most = len(chances), -1, -1
    for j in range(len(usable)):
        if usable[j] <= 0:
            continue
        a, b, c, d, e, f = m[j, 0, 0], m[j, 0, 1], m[j, 0, 2], m[j, 1, 0], m[j, 1, 1], m[j, 1, 2]
        g, h, k = m[j, 2, 0], m[j, 2, 1], m[j, 2, 2]
        volume = abs(a * (e * k - f * h) - b * (d * k - f * g) + c * (d * h - e * g))
        if spatial is None:
            shrink = np.float32(1 / volume)
            for i in range(size):
                x, y = sketch[0, i], sketch[1, i]
                w = g * x + h * y + k
                du = a * x + b * y + c - w * sketch[2, i]
                dv = d * x + e * y + f - w * sketch[3, i]
                source, target = sketch[4, i] * abs(w) * shrink, sketch[5, i] / (w * w)
                chances[i] = (du * du + dv * dv) * (target if target > source else source)
        else:
            shrink, tx, ty, tz = np.float32(volume ** (-2 / 3)), m[j, 0, 3], m[j, 1, 3], m[j, 2, 3]
            for i in range(size):
                x, y, z = sketch[0, i], sketch[1, i], sketch[2, i]
                du = a * x + b * y + c * z + tx - sketch[3, i]
                dv = d * x + e * y + f * z + ty - sketch[4, i]
                dw = g * x + h * y + k * z + tz - sketch[5, i]
                source, target = sketch[6, i] * shrink, sketch[7, i]
                chances[i] = (du * du + dv * dv + dw * dw) * (target if target > source else source)
        for i in range(samples.shape[1]):
            if samples[j, i] < size:
                chances[samples[j, i]] = 1.0  # a sample does not vote for its own model
        # The bits of a float are close to its logarithm; here in 256ths of a binary digit.
        votes = np.int32(0)
        for i in range(size):
            vote = np.int32(_WORST_BITS - ((np.float32(chances[i]).view(np.int32) >> 15) & 0xFFFF))
            vote = np.int32(0) if vote < 0 else vote
            votes = np.int32(votes + (np.int32(_MOST_VOTES) if vote > _MOST_VOTES else vote))
        if votes > most:
            winner, most = j, int(votes)
    return winner
