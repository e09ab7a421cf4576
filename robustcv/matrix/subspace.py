"""The subspace with the least sum of a loss of the points' distances.

The reductions are those of Clarkson and Woodruff, "Input Sparsity and Hardness for Robust
Subspace Approximation". IRLS solves the small problems that they leave.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import one_of, positive_number, real_array, whole_number
from robustcv.errors import InputError
from robustcv.matrix.points import Plane, Points, Rows
from robustcv.matrix.reweighted_pca import Problem, descend, first_fit, point_costs
from robustcv.solver.losses import Loss, Quantile, as_loss
from robustcv.solver.rows.storage import as_matrix, check_finite
from robustcv.solver.rows.tiles import is_sparse
from robustcv.solver.sketching.operators import CountSketch
from robustcv.solver.sketching.randomized import leverage_scores
from robustcv.threads import serial_blas

METHODS = ("auto", "sampled", "irls")
_ROWS_PER_DIM, _LEAST_ROWS, _LEAST_PER_DIM = 300, 3000, 10  # of the second sample; of the first
_SAMPLE_TOL, _COSTLY_TOL = 0.03, 1e-3  # gains: of a sample's own error; worth a pass over all
_LARGEST = 1e140  # squares must not overflow
_POOL = 8  # the samples are first drawn from a uniform pool of this many times their size
_CHEAP = 2_000_000  # entries, up to which the fit always finishes on all points
_OVERFIT = 0.008  # a sample that flatters the cost by this share is about half of it off


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    """The points ``center + t @ basis``, for all t."""

    basis: np.ndarray  # (dim, d), orthonormal rows
    center: np.ndarray  # (d,), zero unless affine
    distances: np.ndarray  # (n,), of each point from the subspace
    cost: float  # the sum of the loss of the distances
    loss: Loss  # with its scale, if that was found from the data
    converged: bool

    def __repr__(self) -> str:
        dim, width = self.basis.shape
        return f"Subspace({dim} of {width} dimensions, cost={self.cost:.6g})"


def fit_subspace(
    points: ArrayLike,
    dim: int,
    *,
    loss: str | Loss = "l1",
    affine: bool = False,
    method: str = "auto",
    sketch_size: int | None = None,
    tol: float = 1e-6,
    max_iterations: int = 200,
    seed: int = 0,
) -> Subspace:
    """Fit a subspace to points of which some are outliers: a robust PCA of whole rows.

    Parameters
    ----------
    points : (n, d) array or SciPy sparse matrix
        One finite point in each row. Sparse input stays sparse, also if `affine`.
    dim : int
        From 1 to d - 1.
    loss : str or loss object
        Of each point's Euclidean distance: "l1" (the sum of distances), ``Lp(p)``, "l2",
        "huber", "pseudo-huber", "cauchy" or "tukey". An object such as ``Tukey(0.2)`` gives the
        scale, in the points' units; a name finds it from the median distance.
    affine : bool
        Let the subspace leave the origin, as a plane in a scan does.
    method : {"auto", "sampled", "irls"}
        "sampled" fits a sample chosen by leverage and then by residual, and "irls" all points.
        "auto" samples, and goes on with all points if they are few or the sample was overfitted.
    sketch_size : int, optional
        The points of the residual sample. The default is 300 `dim`, and at least 3,000.
    tol : float
        Stop once an iteration lowers the cost by less than this share.
    max_iterations : int
    seed : int

    Returns
    -------
    Subspace
        `basis`, `center`, `distances`, `cost`, `loss` and `converged`.
    """
    everything = Points(_checked_points(points))
    dim = whole_number(dim, "dim", 1, everything.width - 1)
    if everything.count < dim + bool(affine):
        raise InputError(f"dim={dim} needs {dim + bool(affine)} points, got {everything.count}")
    loss = as_loss(loss)
    if isinstance(loss, Quantile):
        raise InputError("a distance has no sign, so loss cannot be a Quantile")
    one_of(method, "method", METHODS)
    size = max(_ROWS_PER_DIM * dim, _LEAST_ROWS) if sketch_size is None else sketch_size
    size = whole_number(size, "sketch_size", dim + 1)
    tol = positive_number(tol, "tol")
    steps = whole_number(max_iterations, "max_iterations", 1)
    rng = np.random.default_rng(whole_number(seed, "seed"))
    whole = Problem(everything, np.ones(everything.count), loss, bool(affine))
    with serial_blas(), np.errstate(invalid="ignore", over="ignore"):
        if method == "irls" or everything.count <= size:
            _check_values(everything, everything)
            whole, plane = first_fit(whole, dim, rng)
            finish = True
        else:
            fit = _fit_samples(whole, dim, size, max(tol, _SAMPLE_TOL * dim / size), steps, rng)
            whole, plane = replace(whole, loss=fit.loss), fit.plane
            distances, converged = fit.distances, fit.converged
            finish = method == "auto" and (everything.entries <= _CHEAP or fit.overfit > _OVERFIT)
            if everything.entries > _CHEAP:
                tol = max(tol, _COSTLY_TOL)
        if finish:
            plane, converged = descend(whole, plane, tol, steps)
            distances = whole.distances(plane)
        cost = whole.cost(distances)
    return Subspace(plane.basis, plane.center, distances, cost, whole.loss, converged)


class _SampledFit(NamedTuple):
    plane: Plane
    loss: Loss
    distances: np.ndarray  # of all points
    overfit: float  # how much more of its cost the sample lost than the points it came from
    converged: bool


def _fit_samples(
    whole: Problem, dim: int, size: int, tol: float, steps: int, rng: np.random.Generator
) -> _SampledFit:
    """Fit a leverage sample roughly, and then a sample by the residuals of that fit."""
    n = whole.points.count
    rows = np.sort(rng.choice(n, min(n, _POOL * size), replace=False))
    points = whole.points if len(rows) == n else whole.points.take(rows)
    _check_values(points, whole.points)
    pool = replace(whole, points=points, counts=np.ones(len(rows)))
    leverages = _embedded_leverages(pool, dim, rng)
    first_size = max(size // 3, min(size, _LEAST_PER_DIM * dim))
    sample = _sample(pool, _mixed(leverages), first_size, rng)[1]
    sample, plane = first_fit(sample, dim, rng)
    pool, whole = replace(pool, loss=sample.loss), replace(whole, loss=sample.loss)
    before, chances = _importance(pool, plane, sample)
    chosen, sample = _sample(pool, chances, size, rng)
    plane, converged = descend(sample, plane, tol, steps)
    distances, chances = _importance(whole, plane, sample)
    # A few far points can decide the answer. If so, the pool is worth fewer points than the
    # sample and may have missed them, so the sample is drawn again from all points.
    if len(rows) < n and len(rows) / (n * (chances @ chances)) < size / 2:
        pool, rows, before = whole, np.arange(n), distances
        chosen, sample = _sample(pool, chances, size, rng)
        plane, converged = descend(sample, first_fit(sample, dim, rng, plane)[1], tol, steps)
        distances = whole.distances(plane)
    after = distances[rows]
    in_pool = pool.cost(after) / (pool.cost(before) or 1.0)
    in_sample = sample.cost(after[chosen]) / (sample.cost(before[chosen]) or 1.0)
    return _SampledFit(plane, whole.loss, distances, in_pool - in_sample, converged)


def _embedded_leverages(problem: Problem, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Return the rows' lengths in an orthonormal basis of a sparse embedding of the points."""
    points, width = problem.points, 2 * dim + 8
    first, second = (int(key) for key in rng.integers(2**62, size=2))
    if points.width > width:
        thin = (CountSketch(points.width, width, seed=first) @ points.rows.T).T
    else:
        thin = points.dense(np.arange(points.count))
    if problem.affine:
        thin = np.column_stack([thin - thin.mean(axis=0), np.ones(len(thin))])
    return np.sqrt(leverage_scores(thin, seed=second))


def _importance(problem: Problem, plane: Plane, sample: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances, and chances by each point's cost and its leverage in the plane."""
    inside = sample.points.scatter(sample.counts, *plane)
    values, vectors = np.linalg.eigh(inside)
    axes = vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1] + 1e-300))
    distances, leverages = problem.points.measure(plane, axes)
    if not np.isfinite(distances).all():
        _check_values(problem.points, problem.points)
    return distances, _mixed(point_costs(problem.loss, distances), leverages)


def _mixed(*scores: np.ndarray) -> np.ndarray:
    """Return chances that follow each of the `scores`, and a uniform share, in equal parts."""
    chances = np.full(len(scores[0]), 1 / len(scores[0]))
    for score in scores:
        chances += score / (score.sum() or 1.0)
    return chances / chances.sum()


def _sample(
    problem: Problem, chances: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, Problem]:
    """Keep about `size` points, each counting for one over its chance of being kept."""
    kept = np.minimum(size * chances, 1.0)
    # Evenly spaced marks on the running total keep the size fixed, as independent draws do not.
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(kept) + rng.random()), prepend=0.0))
    return rows, replace(problem, points=problem.points.take(rows), counts=1 / kept[rows])


def _checked_points(points: Rows) -> Rows:
    if not is_sparse(points):
        points = real_array(getattr(points, "points", points), "points")
        if points.ndim == 3 and points.shape[1] == 1:
            points = points[:, 0]
    points = as_matrix(points, "points")
    if points.shape[0] == 0 or points.shape[1] < 2:
        raise InputError(f"points must have shape (n, d) with n > 0 and d > 1, got {points.shape}")
    if is_sparse(points) and (points.dtype != np.float64 or not points.has_canonical_format):
        points = points.astype(np.float64, copy=True)
        points.sum_duplicates()
    return points


def _check_values(some: Points, everything: Points) -> None:
    """Refuse what is not finite, or cannot be squared, among `some` of the points."""
    values = np.asarray(some.rows.data if some.sparse else some.rows)
    if not max(-float(values.min(initial=0)), float(values.max(initial=0))) < _LARGEST:
        check_finite(everything.rows, "points")
        raise InputError("points has entries above 1e140, whose squares overflow; scale them down")
