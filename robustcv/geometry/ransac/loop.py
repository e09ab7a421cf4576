"""LO-RANSAC (Chum, Matas and Kittler, 2003), with models voted on by a sketch of the matches."""

import math
from random import Random
from typing import NamedTuple

import numpy as np

from robustcv.geometry.fitting import RELAXATION, improve
from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.ransac.sampling import Sampler
from robustcv.geometry.ransac.scoring import EXACT, Sketch, Support, measure

_MOST_DRAWS, _FIRST_BATCH, _LARGEST_BATCH = 250_000, 192, 8192  # samples
_MISS = 1e-3  # the accepted probability of stopping before any sample was free of wrong matches
_NATS, _MOST_NATS = 5, 8  # of significance that each inlier of a close fit brings: usually; at most
_HARD = 4000  # with more draws than this to go, ranking the matches by grid support pays
# A model of more nats than this has grid support too, and ranked draws find it so much sooner.
_STRONG, _RANKING_GAIN = 200.0, 20
# The sketch would hold this many inliers of the best model, but grows only with the draws.
_SKETCH_INLIERS, _DRAWS_PER_GROWTH = 24, 32
_CLOSE_RIVAL, _HOPELESS = 0.7, 0.08  # of the significance to beat: worth keeping; worth refitting
_LOCAL_ROWS, _LOCAL_TURNS, _LOCAL_STEPS = 256, 12, 3  # of the l1 fit: matches, rounds, IRLS steps
_SMOOTHING = 0.25  # of the RMS error: where its loss is rounded off
_LEAST_GAIN, _NEARLY_ALL = 0.03, 0.75  # of the significance, and of the matches: either ends it


class Candidate(NamedTuple):
    """A matrix between normalised points, and its support."""

    matrix: np.ndarray
    support: Support


def search(
    model: Model,
    pairs: Pairs,
    reflections: bool,
    rng: Random,
    most_draws: int = _MOST_DRAWS,
) -> list[Candidate]:
    """Return the best-supported model, then any other that is nearly as good on other matches.

    The list is empty if no sample gave a model with any support.
    """
    sampler, sketch = Sampler(pairs, rng), Sketch(pairs)
    leaders: list[Candidate] = []
    inliers, drawn, batch = 0.0, 0, _FIRST_BATCH
    while True:
        samples = sampler.draw(batch, model.sample_size)
        matrices, usable = _propose(model, pairs, samples, reflections)
        size = _SKETCH_INLIERS * min(pairs.distinct / max(inliers, 1), drawn / _DRAWS_PER_GROWTH)
        winner = sketch.best_model(matrices, usable, samples, int(size))
        if winner >= 0:
            bar = _CLOSE_RIVAL * leaders[0].support.log_significance if leaders else 0.0
            found = optimize_locally(model, pairs, matrices[winner].astype(float), reflections, bar)
            if found.support.log_significance > bar:
                leaders = _leaders([*leaders, found]) if leaders else [found]
                # A loose fit to many matches could still lose to a close fit to fewer.
                inliers = min(leaders[0].support.size, leaders[0].support.log_significance / _NATS)
        drawn += batch
        needed = _draws_needed(model, pairs.distinct, inliers)
        if leaders and leaders[0].support.log_significance > _STRONG:
            needed = min(needed, max(needed // _RANKING_GAIN, 2 * _HARD))
        remaining = min(needed, most_draws) - drawn
        if remaining <= 0:
            return leaders
        batch = min(4 * batch, _LARGEST_BATCH, max(remaining, _FIRST_BATCH))
        # Only what the best model leaves unexplained can show a better one.
        explained = _near(leaders[0].support)[: pairs.distinct] if leaders else None
        if explained is not None:
            sketch.exclude(explained)
        sampler.turn(explained, hard=drawn > _FIRST_BATCH and remaining > _HARD)


def _leaders(candidates: list[Candidate]) -> list[Candidate]:
    best, *others = sorted(candidates, key=lambda candidate: -candidate.support.log_significance)
    for other in others:
        if other.support.log_significance > _CLOSE_RIVAL * best.support.log_significance:
            shared = _near(best.support)[other.support.chances < other.support.limit]
            if 2 * np.count_nonzero(shared) < len(shared):
                return [best, other]
    return [best]


def _near(support: Support) -> np.ndarray:
    return support.chances < _reach(support)


def _reach(support: Support) -> float:
    """Return the chance of a match at twice the radius of the support."""
    return min(4 * support.limit, 1.0)


def _draws_needed(model: Model, count: int, inliers: float) -> int:
    """Return how many draws find a sample of `inliers`, or of the fewest that could convince."""
    size = model.sample_size
    inliers = min(max(inliers, size + math.log(math.comb(count, size)) / _MOST_NATS), count)
    clean = math.prod([(inliers - taken) / count for taken in range(size)])
    return math.ceil(-math.log(_MISS) / clean)


def _propose(
    model: Model, pairs: Pairs, samples: np.ndarray, reflections: bool
) -> tuple[np.ndarray, np.ndarray]:
    matrices = np.zeros((len(samples), model.dim + 1, model.dim + 1), np.float32)
    matrices[:, -1, -1] = 1
    usable = np.empty(len(samples), np.int8)
    model.propose(pairs.points, samples, matrices, usable)
    return matrices, np.abs(usable) if reflections else usable


def optimize_locally(
    model: Model, pairs: Pairs, matrix: np.ndarray, reflections: bool, bar: float = 0.0
) -> Candidate:
    """Refit a rough model by l1 to a sketch of its support, while that may yet pass `bar`."""
    best = Candidate(matrix, measure(model, matrix, pairs))
    for turn in range(_LOCAL_TURNS):
        before = best.support
        near, squares = before.within(_reach(before), math.inf, pairs.distinct)
        chosen = near[:_LOCAL_ROWS]
        if len(chosen) <= model.sample_size or before.log_significance < _HOPELESS * bar:
            break
        error = math.sqrt(np.add.reduce(squares[:_LOCAL_ROWS]) / len(chosen)) + EXACT
        floor = _SMOOTHING * error
        matrix, moved = improve(
            model,
            best.matrix,
            pairs.points,
            chosen,
            "l1",
            floor,
            _LOCAL_STEPS,
            relaxation=RELAXATION,
        )
        after = measure(model, matrix, pairs)
        gain = after.log_significance - before.log_significance
        if gain >= 0 and (reflections or not mirrors(matrix, pairs.points[chosen[0]])):
            best = Candidate(matrix, after)
        else:
            break
        reachable = after.log_significance + (_LOCAL_TURNS - turn) * gain
        if gain <= _LEAST_GAIN * after.log_significance or reachable < bar:
            break
        if after.size > _NEARLY_ALL * pairs.distinct or moved < error:  # little is left to gather
            break
    return best


def mirrors(matrix: np.ndarray, point: np.ndarray) -> bool:
    """Return whether `matrix` is a reflection near a source `point`."""
    dim = len(matrix) - 1
    depth = matrix[dim, :dim] @ point[:dim] + matrix[dim, dim]
    return bool(np.linalg.det(matrix) * depth ** (dim + 1) < 0)
