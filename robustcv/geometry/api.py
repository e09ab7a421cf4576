"""`find_homography` and `find_transform`: checks, the choice of estimator, and the result."""

import math

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import one_of, positive_number
from robustcv.errors import NoSolutionError
from robustcv.geometry.estimate import Estimate
from robustcv.geometry.inputs import Settings, match_scores, matched_points, require_enough
from robustcv.geometry.models.affine import AFFINE
from robustcv.geometry.models.homography import HOMOGRAPHY
from robustcv.geometry.models.model import Model
from robustcv.geometry.models.similarity import RIGID, SIMILARITY
from robustcv.geometry.ransac.pipeline import GEOMETRIC, fit_plainly, fit_robustly
from robustcv.geometry.ransac.scoring import squared_errors
from robustcv.jit import LEAN, kernel
from robustcv.solver.options import AUTOMATIC, ESTIMATORS, SolverOptions

MODELS = {"rigid": RIGID, "similarity": SIMILARITY, "affine": AFFINE}


class TightThresholdError(NoSolutionError):
    """The model in `result` is sound, but the caller's threshold leaves it no inlier."""


def find_homography(
    src: ArrayLike,
    dst: ArrayLike,
    *,
    scores: ArrayLike | None = None,
    threshold: float | None = None,
    estimator: str = "auto",
    reflections: bool = True,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Estimate:
    """Fit the homography taking `src` points onto `dst`, though most matches may be wrong.

    Parameters
    ----------
    src, dst : (n, 2) or (n, 1, 2) arrays
        Matched points as (x, y), in any units. At least 4.
    scores : (n,) array, optional
        Lower for matches more likely to be right. They guide the search, not the fit.
    threshold : float, optional
        The largest error of an inlier, in the units of `dst`. By default it is found from the data.
    estimator : {"auto", "l1", "l2"}
        "auto" is a robust start, the l1 fit and a polish. "l1" and "l2" are plain fits of the
        normalised DLT rows of all matches, and are not tested against chance.
    reflections : bool
        Whether the answer may mirror the points, as between image and map coordinates.
    method, sketch, sketch_size
        Passed to `solve` for the l1 or l2 fit.
    seed : int
        The same seed gives the same bits.

    Returns
    -------
    Estimate

    Raises
    ------
    InputError
        If the points are too few, collinear, not finite or of the wrong shape.
    NoSolutionError
        If the matches look like noise, or those that agree are collinear.
    """
    raw, options = matched_points(src, dst, (2,)), SolverOptions(method, sketch, sketch_size, seed)
    one_of(estimator, "estimator", ESTIMATORS)
    return _estimate(HOMOGRAPHY, raw, scores, threshold, estimator, reflections, options)


def find_transform(
    src: ArrayLike,
    dst: ArrayLike,
    *,
    model: str = "rigid",
    scores: ArrayLike | None = None,
    threshold: float | None = None,
    estimator: str = "auto",
    reflections: bool = True,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Estimate:
    """Fit the transform taking 2-D or 3-D `src` points onto `dst`, though most may be wrong.

    Parameters
    ----------
    src, dst : (n, 2) or (n, 3) arrays, or clouds
        Matched points, row by row, in any units.
    model : {"rigid", "similarity", "affine"}
        A rotation and a shift; those and a scale; or any invertible linear map and a shift.
    scores, threshold, method, sketch, sketch_size, seed
        As for `find_homography`.
    estimator : {"auto", "l1", "l2"}
        "l1" and "l2" minimise the sum of all distances, or of their squares, with no robust start.
    reflections : bool
        Whether an affine answer may mirror the points. The other models never do.

    Returns
    -------
    Estimate
        With a 3 x 3 or 4 x 4 `matrix`.

    Raises
    ------
    InputError, NoSolutionError
        As `find_homography` does.
    """
    raw = matched_points(src, dst, (2, 3))
    options = SolverOptions(method, sketch, sketch_size, seed)
    kind = MODELS[one_of(model, "model", MODELS)][raw.shape[1] // 2]
    one_of(estimator, "estimator", ESTIMATORS)
    return _estimate(kind, raw, scores, threshold, estimator, reflections, options)


def least_squares_homography(src: ArrayLike, dst: ArrayLike, threshold: float) -> Estimate:
    """Fit the homography with the least sum of squared distances, over all matches."""
    raw = matched_points(src, dst, (2,))
    return _estimate(HOMOGRAPHY, raw, None, threshold, GEOMETRIC, True, AUTOMATIC)


def _estimate(
    model: Model,
    raw: np.ndarray,
    scores: ArrayLike | None,
    threshold: float | None,
    estimator: str,
    reflections: bool,
    options: SolverOptions,
) -> Estimate:
    require_enough(model, len(raw))
    limit = math.inf if threshold is None else positive_number(threshold, "threshold")
    settings = Settings(match_scores(scores, len(raw)), limit, bool(reflections), options)
    with np.errstate(all="ignore"):  # wild samples overflow, and then simply get no support
        if estimator == "auto":
            normalization, outcome = fit_robustly(model, raw, settings)
        else:
            normalization, outcome = fit_plainly(model, raw, estimator, settings)
        matrix = None if outcome.matrix is None else normalization.restore(outcome.matrix)
    if matrix is None or not all(map(math.isfinite, matrix.ravel().tolist())):
        raise NoSolutionError(outcome.refusal or "the coordinates differ too much in size")
    if threshold is None:
        limit = max(outcome.threshold, normalization.resolution(model)) * normalization.units[1]
    result = _with_inliers(matrix, raw, limit)
    if outcome.refusal:
        raise NoSolutionError(outcome.refusal, result)
    if estimator == "auto" and np.count_nonzero(result.inliers) < model.sample_size:
        if limit < normalization.resolution(model) * normalization.units[1]:
            raise NoSolutionError(f"rounding errors exceed the threshold of {limit:g}", result)
        if not result.inliers.any():
            advice = "raise the threshold, or leave it out"
            raise TightThresholdError(f"the matches agree, but not to {limit:g}; {advice}", result)
    return result


def _with_inliers(matrix: np.ndarray, raw: np.ndarray, threshold: float) -> Estimate:
    """Take the inliers from the very matrix that is returned, so that the two always agree."""
    squares = squared_errors(matrix, raw)
    inliers = np.empty(len(raw), np.bool_)
    return Estimate(
        matrix, inliers, _mark_within(squares, threshold * threshold, inliers), threshold
    )


@kernel(**LEAN)
def _mark_within(squares: np.ndarray, limit: float, marks: np.ndarray) -> float:
    """Mark the squares up to `limit`, and return their root mean, or NaN if there are none."""
    total = count = 0.0
    for i in range(len(squares)):
        marks[i] = within = squares[i] <= limit
        total, count = total + (squares[i] if within else 0.0), count + within
    return math.sqrt(total / count)
