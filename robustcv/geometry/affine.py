"""Affine transforms: any invertible linear map and a shift, in 2-D or 3-D."""

import numpy as np

from robustcv.geometry.model import Model, entries


def _propose(
    points: np.ndarray, samples: np.ndarray, matrices: np.ndarray, usable: np.ndarray
) -> None:
    dim = points.shape[1] // 2
    corners = points[samples]
    edges = corners[:, 1:] - corners[:, :1]
    source, target = edges[..., :dim], edges[..., dim:]
    normals = _normals(source)
    volume = np.einsum("ki,ki->k", source[:, 0], normals[:, 0])
    usable[:] = np.sign(volume * np.einsum("ki,ki->k", target[:, 0], _normals(target)[:, 0]))
    linear = target.transpose(0, 2, 1) @ normals / np.where(usable, volume, 1)[:, None, None]
    matrices[:, :dim, :dim] = linear
    moved = np.einsum("kij,kj->ki", linear, corners[:, 0, :dim])
    matrices[:, :dim, dim] = corners[:, 0, dim:] - moved


def _normals(edges: np.ndarray) -> np.ndarray:
    """Return the cofactors: for each edge of a simplex, the normal of the other edges."""
    if edges.shape[1] == 2:
        return edges[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])


AFFINE = {
    dim: Model(
        name="an affine transform",
        dim=dim,
        sample_size=dim + 1,
        span=dim,
        generators=entries(dim, [(row, column) for row in range(dim) for column in range(dim + 1)]),
        propose=_propose,
    )
    for dim in (2, 3)
}
