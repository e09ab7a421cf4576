"""Degenerate sets, which determine no model: points at one place, on one line, or in one plane."""

import numpy as np

from robustcv.errors import InputError
from robustcv.geometry.models.model import Model
from robustcv.jit import kernel

DEGENERACIES = ("coincident (all in one place)", "collinear", "coplanar")
_MOST, _SAMPLE = 0.66, 48  # a degenerate set holds this share of so many of the points
# The points that each of 24 trials passes through. A quarter of them find such a set.
_CORNERS = np.arange(24) + np.outer(range(3), 1 + np.arange(24) // 8)
_QUARTER_TURN = np.array([[0.0, 1], [-1, 0]])
_FEW_THIN = 2  # of 16 triples; with nine points in ten on a line, about 12 are
_FARTHEST = 3  # median distances, beyond which only a point's direction counts


def require_spread(model: Model, raw: np.ndarray, thinness: float) -> None:
    """Refuse matches whose source or target points are flat to within `thinness` of their size."""
    for name, points in (("src", raw[:, : model.dim]), ("dst", raw[:, model.dim :])):
        offsets = points - points[0]
        # Directions alone, so that one wild point does not make the rest look flat.
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        cap = _FARTHEST * np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        offsets = offsets / np.maximum(lengths, cap)
        squares = np.linalg.eigvalsh(np.einsum("ni,nj->ij", offsets, offsets))
        span = int(np.count_nonzero(squares > thinness**2 * squares[-1]))
        if span < model.span:
            raise InputError(
                f"the points of {name} are {DEGENERACIES[span]}, so they do not determine "
                f"{model.name}"
            )


def degenerate_set(
    points: np.ndarray, members: np.ndarray, span: int, tolerance: float
) -> np.ndarray | None:
    """Return which `points` lie in a subspace that holds most of ``points[members]``, if one does.

    `points` has a row for each coordinate, and `members` is in random order. The subspace passes
    through `span` points: it is a place, a line or a plane.
    """
    sample = points.take(members[:_SAMPLE], axis=1)
    if span == len(points) == 2 and len(members) >= _SAMPLE and _is_spread(sample, tolerance):
        return None
    corners = sample.take(_CORNERS[:span], axis=1, mode="wrap")  # (dim, span, trials)
    normals = _normals(corners)
    levels = np.add.reduce(normals * corners[:, 0].T[None], axis=2, keepdims=True)
    held = np.add.reduce(_within(normals, levels, sample, tolerance), axis=1)
    best = held.argmax()
    if held[best] <= max(span, _MOST * sample.shape[1]):
        return None
    return _within(normals[:, best], levels[:, best], points, tolerance)


@kernel
def _is_spread(sample: np.ndarray, tolerance: float) -> bool:
    """Return whether hardly any triple of 2-D points is collinear, the usual case."""
    thin = 0
    for i in range(0, sample.shape[1] - 2, 3):
        x, y = sample[0, i], sample[1, i]
        ax, ay = sample[0, i + 1] - x, sample[1, i + 1] - y
        bx, by = sample[0, i + 2] - x, sample[1, i + 2] - y
        thin += abs(ax * by - ay * bx) <= tolerance * (abs(ax) + abs(ay) + abs(bx) + abs(by))
    return thin <= _FEW_THIN


def _normals(corners: np.ndarray) -> np.ndarray:
    """Return (k, trials, dim) vectors whose products with an offset square up to its distance.

    They are NaN where the corners of a trial do not span a subspace.
    """
    dim, span, trials = corners.shape
    if span == 1:
        return np.repeat(np.eye(dim)[:, None], trials, axis=1)
    axis = corners[:, 1] - corners[:, 0]
    if span == 3:
        axis = np.cross(axis, corners[:, 2] - corners[:, 0], axis=0)
    axis = (axis / np.sqrt(np.add.reduce(axis * axis))).T
    if span < dim:  # a line in space
        return np.eye(3)[:, None] - axis.T[:, :, None] * axis
    return (axis if span == 3 else axis.dot(_QUARTER_TURN))[None]


def _within(
    normals: np.ndarray, levels: np.ndarray, points: np.ndarray, tolerance: float
) -> np.ndarray:
    heights = normals @ points - levels
    return np.add.reduce(heights * heights) <= tolerance * tolerance
