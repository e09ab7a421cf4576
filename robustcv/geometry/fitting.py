"""Lowering a model's geometric error, by the shared solver on linearised rows."""

import math

import numpy as np

from robustcv.geometry.models.model import Model
from robustcv.geometry.settings import Settings
from robustcv.jit import LEAN, kernel
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.options import AUTOMATIC


def improve(
    model: Model,
    matrix: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    loss: str,
    scale: float,
    steps: int,
    settings: Settings | None = None,
) -> tuple[np.ndarray, float]:
    """Take one linearised step on the matches ``points[chosen]``, as `fit_rows` weighs them.

    Returns the new matrix, and about how far the step moved the points.
    """
    columns, errors = rows(model, matrix, points, chosen)
    options = settings.options if settings else AUTOMATIC
    x = fit_rows(columns, errors, loss=loss, scale=scale, steps=steps, options=options)
    step = x.dot(model.generators.reshape(len(x), -1)).reshape(matrix.shape)
    moved = matrix + step.dot(matrix)
    if not math.isfinite(sum(moved.ravel().tolist())):
        return matrix, 0.0
    if model.nearest is not None:
        moved[:-1, :-1] = model.nearest(moved[:-1, :-1])
    return moved, math.hypot(*x.tolist())


def rows(
    model: Model, matrix: np.ndarray, points: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how each generator moves the mapped points, and how far they are from the targets."""
    columns = np.empty((len(model.generators), model.dim, len(chosen)))
    errors = np.empty((model.dim, len(chosen)))
    _linearise(matrix, points, chosen, model.generators, np.empty_like(errors), columns, errors)
    return columns, errors


@kernel(**LEAN)
def _linearise(
    matrix: np.ndarray,
    points: np.ndarray,
    chosen: np.ndarray,
    generators: np.ndarray,
    mapped: np.ndarray,
    columns: np.ndarray,
    errors: np.ndarray,
) -> None:
    dim, n = errors.shape
    depth = dim - 2.0  # in 2-D, z stands for y again and is given no weight
    for i in range(n):
        match = chosen[i]
        x, y, z = points[match, 0], points[match, 1], depth * points[match, dim - 1]
        w = 1 / (matrix[dim, 0] * x + matrix[dim, 1] * y + matrix[dim, dim])
        for j in range(dim):
            value = matrix[j, 0] * x + matrix[j, 1] * y + matrix[j, 2] * z + matrix[j, dim]
            mapped[j, i] = value * w
            errors[j, i] = points[match, dim + j] - value * w
    for k in range(len(generators)):
        g, h = generators[k, dim, 0], generators[k, dim, 1]
        for j in range(dim):
            a, b, c = generators[k, j, 0], generators[k, j, 1], depth * generators[k, j, 2]
            shift = generators[k, j, dim]
            for i in range(n):
                x, y, z = mapped[0, i], mapped[1, i], mapped[dim - 1, i]
                columns[k, j, i] = a * x + b * y + c * z + shift - mapped[j, i] * (g * x + h * y)
