"""Samples: uniform, by score as in PROSAC (Chum and Matas, 2005), or by grid support as in GMS."""

from random import Random

import numpy as np

from robustcv.geometry.matches import Pairs
from robustcv.jit import kernel

_GRID_CELLS = (36, 64, 100, 150, 256, 400)  # on each side, for one grid after another
_BOX_SAMPLE, _TRIMMED = 256, 50  # the grids span so many matches, but for 1 in 50 at each end
_HEAD = 8  # the fewest of the best-ranked matches that a sample is drawn from


class Sampler:
    """Draws samples of the distinct matches: half uniformly, half from the head of a ranking."""

    def __init__(self, pairs: Pairs, rng: Random) -> None:
        self._pairs, self._rng, self._turns = pairs, rng, 0
        self._rankings: dict[str, np.ndarray] = {}
        self._ranking = np.empty(0, np.int64)
        if pairs.scores is not None:  # ties stay in random order
            self._ranking = pairs.scores.argsort(kind="stable")
            self._rankings["score"] = self._ranking

    def draw(self, count: int, size: int) -> np.ndarray:
        """Return `count` rows of `size` positions. No model passes through a row with a repeat."""
        samples = np.empty((count, size), np.int64)
        _draw(self._rng.getrandbits(62), self._pairs.distinct, self._ranking, samples)
        return samples

    def turn(self, explained: np.ndarray | None, hard: bool) -> None:
        """Take the next ranking, at times without the matches that are already `explained`."""
        self._turns += 1
        if hard and "grid_support" not in self._rankings:
            self._rankings["grid_support"] = by_grid_support(self._pairs, self._rng)
        if self._rankings:
            self._ranking = list(self._rankings.values())[self._turns % len(self._rankings)]
            if explained is not None and self._turns % 4 in (0, 3):
                self._ranking = self._ranking[~explained[self._ranking]]


def by_grid_support(pairs: Pairs, rng: Random) -> np.ndarray:
    """Return the distinct matches, first those with the most grid_support.

    Right matches that start close together also end close together. So on a few grids, count the
    matches that share both cells with each match, beyond what the two cells' totals predict.
    """
    count, dim = pairs.distinct, pairs.points.shape[1] // 2
    coordinates = pairs.columns[: 2 * dim, :count]
    sample = np.sort(coordinates[:, :_BOX_SAMPLE], axis=1).T
    low, high = sample[len(sample) // _TRIMMED], sample[-1 - len(sample) // _TRIMMED]
    width = np.repeat((high - low).reshape(2, dim).max(axis=1), dim) + 1e-300
    unit = np.clip((coordinates - low[:, None]) / width[:, None], 0, 1)
    grid_support = np.zeros(count)
    for cells in _GRID_CELLS:
        side = round(cells ** (1 / dim))
        offsets = np.array([[0.999 * rng.random()] for _ in range(2 * dim)])
        index = (unit * (side - 1) + offsets).astype(np.int64)
        source, target = index[0], index[dim]
        for axis in range(1, dim):
            source, target = source * side + index[axis], target * side + index[dim + axis]
        expected = _others(source) * _others(target) / count
        grid_support += (_others(source * side**dim + target) - expected) / np.sqrt(expected + 1)
    return np.argsort(np.arange(count) * 1e-12 - grid_support)  # no ties, so any sort will do


def _others(cells: np.ndarray) -> np.ndarray:
    return np.bincount(cells)[cells] - 1


@kernel
def _draw(state: int, count: int, ranking: np.ndarray, samples: np.ndarray) -> None:
    head = _HEAD  # grows by half each time, up to half of the ranking, and starts again
    for k in range(len(samples)):
        ranked = (len(ranking) > _HEAD) & (k % 2 == 1)
        if ranked:
            head = head + head // 2 if 3 * head < len(ranking) else _HEAD
        for j in range(samples.shape[1]):
            state = state * 6364136223846793005 + 1442695040888963407  # Knuth's 64-bit generator
            fraction = (state >> 33) & 0x7FFFFFFF
            samples[k, j] = ranking[fraction * head >> 31] if ranked else fraction * count >> 31
