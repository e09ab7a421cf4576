"""Matches with a known transform, and plain NumPy to check answers with."""

import numpy as np
from scipy.spatial.transform import Rotation

from robustcv import find_homography, find_transform

H = np.array([[0.9, 0.12, 40], [-0.08, 1.05, 15], [1.5e-4, -1e-4, 1]])
KINDS = [("homography", 2)] + [(m, d) for m in ("rigid", "similarity", "affine") for d in (2, 3)]


def apply(matrix, points):
    mapped = np.column_stack([points, np.ones(len(points))]) @ np.transpose(matrix)
    return mapped[:, :-1] / mapped[:, -1:]


def distances(matrix, src, dst):
    return np.linalg.norm(apply(matrix, src) - dst, axis=1)


def gap(found, truth, points):
    """The mean distance between where two matrices take the points."""
    return distances(found, points, apply(truth, points)).mean()


def true_matrix(model, dim, rng):
    if model == "homography":
        return H
    turn = rng.normal(size=3) * ([0, 0, 2] if dim == 2 else 2)
    linear = Rotation.from_rotvec(turn).as_matrix()[:dim, :dim]
    if model == "affine":
        linear = linear @ (np.eye(dim) + rng.uniform(-0.25, 0.25, (dim, dim)))
    matrix = np.eye(dim + 1)
    matrix[:dim, :dim] = linear * (1 if model == "rigid" else 1.3)
    matrix[:dim, dim] = rng.uniform(-300, 300, dim)
    return matrix


def planted(right, wrong=0, noise=1.0, model="homography", dim=2, seed=0):
    """Return src, dst and the truth. The first `right` matches are right. Points span 1,000."""
    rng = np.random.default_rng(seed)
    truth = true_matrix(model, dim, rng)
    src = rng.uniform(0, 1000, (right + wrong, dim))
    dst = apply(truth, src) + rng.normal(0, noise, src.shape)
    dst[right:] = apply(truth, rng.uniform(0, 1000, (wrong, dim)))
    return src, dst, truth


def find(model, src, dst, **options):
    if model == "homography":
        return find_homography(src, dst, **options)
    return find_transform(src, dst, model=model, **options)
