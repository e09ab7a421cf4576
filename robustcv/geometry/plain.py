"""The plain fits to all matches, under the l1 or the l2 norm, with no robust start."""

import numpy as np

from robustcv.geometry.fitting import improve
from robustcv.geometry.models.model import Model
from robustcv.geometry.settings import Settings
from robustcv.solver.irls_step import fit_rows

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
    return 8 if last_row[2] > 1e-3 * last_row.max() else 6 + int(last_row.argmax())


def _direct_linear_transform(points: np.ndarray, loss: str, settings: Settings) -> np.ndarray:
    columns = _dlt_rows(points)
    pinned, options = _pinned_entry(columns), settings.options
    columns, b = np.delete(columns, pinned, axis=0), -columns[pinned]
    if loss == "l2" and options.automatic:
        entries = fit_rows(columns, b, loss="l2")
        errors = b - np.einsum("k,kin->in", entries, columns)
        entries = entries + fit_rows(columns, errors, loss="l2")  # wins back the last digits
    else:
        from robustcv.solver.api import solve

        entries = solve(
            columns.T.reshape(-1, 8),
            b.T.reshape(-1),
            loss=loss,
            **options.keywords,
        ).x
    return np.insert(entries, pinned, 1.0).reshape(3, 3)


def _rough_motion(model: Model, points: np.ndarray) -> np.ndarray:
    """Return a start from the cross-covariance. For a rotation, that is the least-squares one."""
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
