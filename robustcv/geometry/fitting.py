"""Rows for the shared solver: Gauss-Newton steps on the geometric error, and the plain l1 and l2
fits to all matches, which for a homography are of the normalised DLT (Hartley, 1997).
"""

import math

import numpy as np

from robustcv.geometry.models.model import Model
from robustcv.jit import LEAN, kernel
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.options import AUTOMATIC, SolverOptions

_TURNS, _SKETCHED_TURNS, _STEPS = 50, 8, 20  # linearisations (sketches never rest); IRLS in each
_SMOOTHING, _SETTLED = 1e-9, 1e-10  # of the half-width: a residual, and a step, that count as none
_WILD, _SHARES = 1e60, (1, 0.3, 0.1, 0.01, 0.001)  # a step that would overflow; see `least_squares`
RELAXATION = 1.8  # on IRLS steps, which go about half the way: two such do the work of four
_LEAST_H33 = 1e-3  # of the last row's largest entry, for h33 to be held at 1


def improve(
    model: Model,
    matrix: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    loss: str,
    scale: float,
    steps: int,
    options: SolverOptions = AUTOMATIC,
    relaxation: float = 1.0,
) -> tuple[np.ndarray, float]:
    """Take one linearised step on the matches ``points[chosen]``, as `fit_rows` weighs them.

    Returns the new matrix, and about how far the step moved the points.
    """
    jacobian, residuals = rows(model, matrix, points, chosen)
    x = fit_rows(
        jacobian,
        residuals,
        loss=loss,
        scale=scale,
        steps=steps,
        relaxation=relaxation,
        options=options,
    )
    length = math.hypot(*x.tolist())
    return (_moved(model, matrix, x), length) if length < _WILD else (matrix, 0.0)


def _moved(model: Model, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    moved = np.empty(matrix.shape)
    _add_step(model.generators, x, matrix, moved)
    if model.nearest is not None:
        moved[:-1, :-1] = model.nearest(moved[:-1, :-1])
    return moved


@kernel
def _add_step(generators: np.ndarray, x: np.ndarray, matrix: np.ndarray, moved: np.ndarray) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            change = 0.0
            for k in range(len(x)):
                for m in range(len(matrix)):
                    change += x[k] * generators[k, i, m] * matrix[m, j]
            moved[i, j] = matrix[i, j] + change


def rows(
    model: Model, matrix: np.ndarray, points: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how each generator moves the mapped points, and how far they are from the targets."""
    generators, shape = model.generators, (model.dim, len(chosen))
    jacobian, residuals = np.empty((len(generators), *shape)), np.empty(shape)
    _linearise(matrix, points, chosen, generators, np.empty(shape), jacobian, residuals)
    return jacobian, residuals


@kernel(**LEAN)
def _linearise(
    matrix: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    generators: np.ndarray,
    mapped: np.ndarray,
    jacobian: np.ndarray,
    residuals: np.ndarray,
) -> None:
    dim, n = residuals.shape
    depth = dim - 2.0  # in 2-D, z stands for y again and is given no weight
    for i in range(n):
        match = chosen[i]
        x, y, z = points[match, 0], points[match, 1], depth * points[match, dim - 1]
        w = 1 / (matrix[dim, 0] * x + matrix[dim, 1] * y + matrix[dim, dim])
        for j in range(dim):
            value = matrix[j, 0] * x + matrix[j, 1] * y + matrix[j, 2] * z + matrix[j, dim]
            mapped[j, i] = value * w
            residuals[j, i] = points[match, dim + j] - value * w
    for k in range(len(generators)):
        g, h = generators[k, dim, 0], generators[k, dim, 1]
        for j in range(dim):
            a, b, c = generators[k, j, 0], generators[k, j, 1], depth * generators[k, j, 2]
            shift = generators[k, j, dim]
            for i in range(n):
                x, y, z = mapped[0, i], mapped[1, i], mapped[dim - 1, i]
                jacobian[k, j, i] = a * x + b * y + c * z + shift - mapped[j, i] * (g * x + h * y)


def plain_fit(model: Model, points: np.ndarray, loss: str, options: SolverOptions) -> np.ndarray:
    """Return the matrix that fits all normalised matches, the rows of `points`, under `loss`."""
    if model.projective:
        return _direct_linear_transform(points, loss, options)
    matrix, every = _rough_motion(model, points), np.arange(len(points))
    if loss == "l2" and model.nearest is not None and options.automatic:
        return matrix
    turns = _TURNS if options.automatic else _SKETCHED_TURNS
    for _ in range(turns):
        matrix, moved = improve(model, matrix, points, every, loss, _SMOOTHING, _STEPS, options)
        if moved < _SETTLED:
            break
    return matrix


def least_squares(model: Model, points: np.ndarray, turns: int = _TURNS) -> np.ndarray:
    """Return the matrix with the least sum of squared distances, which the DLT only approaches."""
    matrix, every = plain_fit(model, points, "l2", AUTOMATIC), np.arange(len(points))
    jacobian, residuals = rows(model, matrix, points, every)
    for _ in range(turns if model.projective else 0):
        x, cost = fit_rows(jacobian, residuals, loss="l2"), np.square(residuals).sum()
        for share in _SHARES:  # of the step: near the horizon a whole one overshoots
            moved = _moved(model, matrix, share * x)
            jacobian, residuals = rows(model, moved, points, every)
            if (gain := cost - np.square(residuals).sum()) >= 0:
                matrix = moved
                break
        if not gain > _SETTLED * cost:
            break
    return matrix


def _dlt_rows(points: np.ndarray) -> np.ndarray:
    """Return the transposed rows of the DLT, as (9, 2, n): two rows for each match."""
    source = np.array([points[:, 0], points[:, 1], np.ones(len(points))])
    columns = np.zeros((9, 2, len(points)))
    columns[0:3, 0] = columns[3:6, 1] = source
    columns[6:9] = -source[:, None] * points[:, 2:].T
    return columns


def _pinned_entry(columns: np.ndarray) -> int:
    """Return the entry to hold at 1. It is h33, unless the horizon passes through the centre."""
    last_row = np.abs(np.linalg.eigh(np.einsum("jin,kin->jk", columns, columns))[1][6:, 0])
    return 8 if last_row[2] > _LEAST_H33 * last_row.max() else 6 + int(last_row.argmax())


def _direct_linear_transform(points: np.ndarray, loss: str, options: SolverOptions) -> np.ndarray:
    columns = _dlt_rows(points)
    pinned = _pinned_entry(columns)
    columns, b = np.delete(columns, pinned, axis=0), -columns[pinned]
    if loss == "l2" and options.automatic:
        entries = fit_rows(columns, b, loss="l2")
        errors = b - np.einsum("k,kin->in", entries, columns)
        entries = entries + fit_rows(columns, errors, loss="l2")  # wins back the last digits
    else:
        from robustcv.solver.api import solve

        entries = solve(columns.T.reshape(-1, 8), b.T.ravel(), loss=loss, **options.keywords).x
    return np.insert(entries, pinned, 1.0).reshape(3, 3)


def _rough_motion(model: Model, points: np.ndarray) -> np.ndarray:
    """Return the identity, or for a rotation the least-squares fit (Umeyama, 1991)."""
    dim = model.dim
    matrix = np.eye(dim + 1)
    if model.nearest is not None:
        middle = points.mean(axis=0)
        centred = points - middle
        source, target = centred[:, :dim], centred[:, dim:]
        covariance = np.einsum("ni,nj->ij", target, source) * dim / np.sum(source * source)
        if not np.isfinite(covariance).all():  # the source points coincide
            return matrix
        matrix[:dim, :dim] = model.nearest(covariance)
        matrix[:dim, dim] = middle[dim:] - matrix[:dim, :dim] @ middle[:dim]
    return matrix
