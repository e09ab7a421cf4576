"""`find_homography` and `find_transform`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcv.errors import InputError, NoSolutionError
from robustcv.geometry.affine import AFFINE
from robustcv.geometry.fitting import improve
from robustcv.geometry.homography import HOMOGRAPHY
from robustcv.geometry.model import Model
from robustcv.geometry.pairs import prepare
from robustcv.geometry.search import search
from robustcv.geometry.similarity import RIGID, SIMILARITY
from robustcv.geometry.support import measure
from robustcv.solver.options import SolverOptions

MODELS = {"rigid": RIGID, "similarity": SIMILARITY, "affine": AFFINE}
ESTIMATORS = ("auto", "l1", "l2")


@dataclass(frozen=True, eq=False)
class Estimate:
    matrix: np.ndarray
    inliers: np.ndarray
    rmse: float
    threshold: float


def find_homography(
    src: Any,
    dst: Any,
    *,
    scores: Any = None,
    threshold: float | None = None,
    estimator: str = "auto",
    reflections: bool = True,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Estimate:
    return _estimate(
        HOMOGRAPHY,
        src,
        dst,
        scores,
        threshold,
        reflections,
        SolverOptions(method, sketch, sketch_size),
        seed,
    )


def find_transform(
    src: Any,
    dst: Any,
    *,
    model: str = "rigid",
    scores: Any = None,
    threshold: float | None = None,
    estimator: str = "auto",
    reflections: bool = True,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Estimate:
    return _estimate(
        MODELS[model][np.shape(src)[-1]],
        src,
        dst,
        scores,
        threshold,
        reflections,
        SolverOptions(method, sketch, sketch_size),
        seed,
    )


def _estimate(
    model: Model,
    src: Any,
    dst: Any,
    scores: Any,
    threshold: float | None,
    reflections: bool,
    options: SolverOptions,
    seed: int,
) -> Estimate:
    dim = model.dim
    raw = np.hstack([np.reshape(src, (-1, dim)), np.reshape(dst, (-1, dim))]).astype(np.float64)
    if len(raw) < model.sample_size:
        raise InputError(f"too few matches: {len(raw)}")
    rng = np.random.default_rng(seed)
    pairs = prepare(raw, model, rng)
    reach = threshold / pairs.units[1] if threshold else math.inf
    best = search(model, pairs, scores, reach, reflections, rng)
    if best is None or best.support.size == 0:
        raise NoSolutionError("the matches are only noise")
    matrix, support = best
    for _ in range(3):
        chosen = (support.chances < min(4 * support.limit, 1)).nonzero()[0]
        typical = math.sqrt(np.median(support.squares[chosen])) + 1e-9
        matrix = improve(
            model,
            matrix,
            pairs.points,
            chosen,
            loss="l1",
            scale=typical / 2,
            steps=3,
            options=options,
        )
        support = measure(matrix, pairs.columns, pairs.distinct, model.sample_size, reach)
    matrix = pairs.restore(matrix)
    matrix /= matrix[-1, -1]
    mapped = raw[:, :dim] @ matrix[:, :dim].T + matrix[:, dim]
    errors = np.linalg.norm(mapped[:, :dim] / mapped[:, dim:] - raw[:, dim:], axis=1)
    threshold = threshold or 4 * typical * pairs.units[1]
    inliers = errors <= threshold
    result = Estimate(matrix, inliers, math.sqrt(np.mean(errors[inliers] ** 2)), threshold)
    if support.surprise < math.log(math.comb(pairs.distinct, model.sample_size)) + 10:
        raise NoSolutionError("the matches are only noise", result)
    return result
