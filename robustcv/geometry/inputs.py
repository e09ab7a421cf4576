"""The points, scores and options that callers pass, checked."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import real_array, require_finite
from robustcv.errors import InputError
from robustcv.geometry.models.model import Model
from robustcv.solver.options import AUTOMATIC, SolverOptions

_LARGEST = 1e60  # fourth powers must not overflow


class Settings(NamedTuple):
    """The options of `find_homography` and `find_transform`, checked."""

    scores: np.ndarray | None = None
    threshold: float = math.inf  # in the caller's units; infinity to find it from the data
    reflections: bool = True
    options: SolverOptions = AUTOMATIC


def matched_points(src: ArrayLike, dst: ArrayLike, dims: tuple[int, ...]) -> np.ndarray:
    """Return a new (n, 2 dim) float64 array of source, then target coordinates."""
    source, target = point_rows(src, "src", dims), point_rows(dst, "dst", dims)
    if source.shape != target.shape:
        raise InputError(
            "src and dst must hold one point each for every match; "
            f"got shapes {source.shape} and {target.shape}"
        )
    dim = source.shape[1]
    raw = np.empty((len(source), 2 * dim))
    for axis in range(dim):  # by columns: NumPy is slow to copy rows this short
        raw[:, axis], raw[:, dim + axis] = source[:, axis], target[:, axis]
    # Both find a NaN, and take a third of the time of `min` and `max`.
    if len(raw) and not -_LARGEST < raw.item(raw.argmin()) <= raw.item(raw.argmax()) < _LARGEST:
        require_finite(source, "src")
        require_finite(target, "dst")
        raise InputError(f"coordinates must lie within ±{_LARGEST:g}")
    return raw


def point_rows(value: ArrayLike, name: str, dims: tuple[int, ...]) -> np.ndarray:
    """Return points as an (n, dim) array, also from a cloud or OpenCV's n x 1 x dim."""
    points = real_array(getattr(value, "points", value), name)
    if points.ndim == 3 and 1 in points.shape[:2]:
        points = points.reshape(-1, points.shape[2])
    if points.shape == (0,):
        return points.reshape(0, dims[0])
    if points.ndim != 2 or points.shape[1] not in dims:
        shapes = " or ".join(f"(n, {dim})" for dim in dims)
        hint = "; transpose it" if points.ndim == 2 and len(points) in dims else ""
        raise InputError(f"{name} must have shape {shapes}; got {points.shape}{hint}")
    return points


def require_enough(model: Model, count: int, kind: str = "") -> None:
    """Refuse a `count` of matches that cannot determine the model."""
    if count < model.sample_size:
        raise InputError(
            f"too few points: {model.name} needs at least {model.sample_size} {kind}matches, "
            f"got {count}"
        )


def match_scores(scores: ArrayLike | None, count: int) -> np.ndarray | None:
    """Return one finite score for each of `count` matches, or None if none were given."""
    if scores is None:
        return None
    values = real_array(scores, "scores")
    if values.shape not in ((count,), (count, 1)):
        raise InputError(f"scores must have shape ({count},), one a match; got {values.shape}")
    require_finite(values, "scores")
    return values.reshape(count)
