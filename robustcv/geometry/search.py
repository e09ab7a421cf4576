"""The robust start: models through random samples, voted on by a sketch of the matches."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.fitting import improve
from robustcv.geometry.model import Model
from robustcv.geometry.pairs import Pairs
from robustcv.geometry.support import Support, best_on_sketch, measure
from robustcv.jit import kernel

MOST_DRAWS = 400_000
_MISS = 1e-4  # the accepted probability of stopping before any sample was free of wrong matches
_FIRST_BATCH, _LARGEST_BATCH = 64, 8192
_SKETCH_SIZES = 128, 2048
_LOCAL_ROWS = 160


class Candidate(NamedTuple):
    matrix: np.ndarray
    support: Support


def search(
    model: Model,
    pairs: Pairs,
    scores: np.ndarray | None,
    reach: float,
    reflections: bool,
    rng: np.random.Generator,
) -> Candidate | None:
    """Return the best-supported model, or None if no sample gave one."""
    count = pairs.distinct
    sketch = np.clip(pairs.columns[:, : _SKETCH_SIZES[1]], -1e9, 1e9).astype(np.float32)
    ranking = np.empty(0, np.int64)
    if scores is not None:
        ranking = np.argsort(scores[pairs.order[:count]], kind="stable")
    best: Candidate | None = None
    drawn, batch, record = 0, _FIRST_BATCH, 0.0
    needed = most = min(MOST_DRAWS, 10 * math.comb(count, model.sample_size))
    share = 0.25
    while drawn < needed:
        samples = np.empty((batch, model.sample_size), np.int64)
        _draw(int(rng.integers(1 << 62)), count, ranking, samples)
        matrices = np.zeros((batch, model.dim + 1, model.dim + 1), np.float32)
        matrices[:, -1, -1] = 1
        usable = np.empty(batch, np.int8)
        model.propose(pairs.points, samples, matrices, usable)
        size = min(max(int(24 / share), _SKETCH_SIZES[0]), _SKETCH_SIZES[1], count)
        usable = np.abs(usable) if reflections else usable
        winner, votes = best_on_sketch(matrices, usable, samples, sketch, size)
        drawn, batch = drawn + batch, min(3 * batch, _LARGEST_BATCH)
        if winner < 0 or votes < 0.6 * record:
            continue
        record = max(record, votes)
        found = _refine_locally(model, pairs, matrices[winner].astype(np.float64), reach)
        if best is None or found.support.surprise > best.support.surprise:
            best = found
            share = max(min(best.support.size, best.support.surprise / 6), 1) / count
            needed = min(most, math.ceil(-math.log(_MISS) / share**model.sample_size))
    return best


def _refine_locally(model: Model, pairs: Pairs, matrix: np.ndarray, reach: float) -> Candidate:
    """Refit a sample's model to its support for as long as that grows."""
    free = model.sample_size
    best = Candidate(matrix, measure(matrix, pairs.columns, pairs.distinct, free, reach))
    for _ in range(8):
        support = best.support
        chosen = (support.chances[: pairs.distinct] < min(4 * support.limit, 1)).nonzero()[0]
        chosen = chosen[:_LOCAL_ROWS]
        if len(chosen) <= free:
            break
        scale = math.sqrt(support.squares[chosen].mean()) + 1e-12
        matrix = improve(
            model, best.matrix, pairs.points, chosen, loss="cauchy", scale=scale, steps=2
        )
        found = measure(matrix, pairs.columns, pairs.distinct, free, reach)
        if found.surprise >= support.surprise:
            best = Candidate(matrix, found)
        if found.surprise <= 1.02 * support.surprise:
            break
    return best


@kernel
def _draw(state: int, count: int, ranking: np.ndarray, samples: np.ndarray) -> None:
    """Draw positions under `count`. Every other sample is from some of the best of `ranking`."""
    pool = 8
    for k in range(len(samples)):
        ranked = len(ranking) > 0 and k % 2 == 1
        if ranked:
            pool = pool + pool // 2 if 2 * pool < count else 8
        size = pool if ranked and pool < count else count
        for j in range(samples.shape[1]):
            state = state * 6364136223846793005 + 1442695040888963407
            place = ((state >> 33) & 0x7FFFFFFF) * size >> 31
            samples[k, j] = ranking[place] if ranked else place
