"""The plain fits to all matches, under the l1 or the l2 norm, with no robust start."""

import numpy as np

from robustcv.geometry.fitting import improve
from robustcv.geometry.model import Model
from robustcv.geometry.settings import Settings
from robustcv.solver.small import fit_rows

_TURNS = 50


def plain_fit(model: Model, points: np.ndarray, loss: str, settings: Settings) -> np.ndarray:
    """Return the matrix that fits all normalised matches, the rows of `points`, under `loss`."""
    if model.projective:
        return _direct_linear_transform(points, loss, settings)
    matrix, everything = _rough_motion(model, points), np.arange(len(points))
    turns = _TURNS if settings.options.automatic else 8
    for _ in range(turns):
        matrix, moved = improve(model, matrix, points, everything, loss, 1e-9, 20, settings)
        if moved < 1e-10:
            break
    return matrix


def dlt_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (8, 2, n) columns and (2, n) right side of the DLT, with h33 = 1.

    Between centred points h33 is the depth of the centre, which is not zero even where it is zero
    between the caller's points.
    """
    x, y = points[:, 0], points[:, 1]
    targets = np.ascontiguousarray(points[:, 2:].T)
    columns = np.zeros((8, 2, len(points)))
    columns[0:3, 0] = columns[3:6, 1] = x, y, np.ones(len(points))
    columns[6], columns[7] = -x * targets, -y * targets
    return columns, targets


def _direct_linear_transform(points: np.ndarray, loss: str, settings: Settings) -> np.ndarray:
    columns, targets = dlt_rows(points)
    options, seed = settings.options, settings.seed
    if loss == "l2" and options.automatic:
        entries = fit_rows(columns, targets, loss="l2")
        errors = targets - np.einsum("k,kin->in", entries, columns)
        entries = entries + fit_rows(columns, errors, loss="l2")  # wins back the last digits
    else:
        from robustcv.solver.api import solve

        entries = solve(
            columns.T.reshape(-1, 8),
            targets.T.reshape(-1),
            loss=loss,
            method=options.method,
            sketch=options.sketch,
            sketch_size=options.sketch_size,
            seed=seed,
        ).x
    return np.append(entries, 1.0).reshape(3, 3)


def _rough_motion(model: Model, points: np.ndarray) -> np.ndarray:
    """Return a start from the cross-covariance. For a rotation, that is the least-squares one."""
    dim = model.dim
    matrix = np.eye(dim + 1)
    if model.nearest is not None:
        middle = points.mean(axis=0)
        centred = points - middle
        source, target = centred[:, :dim], centred[:, dim:]
        covariance = np.einsum("ni,nj->ij", target, source) * dim / np.sum(source * source)
        matrix[:dim, :dim] = model.nearest(covariance)
        matrix[:dim, dim] = middle[dim:] - matrix[:dim, :dim] @ middle[:dim]
    return matrix
