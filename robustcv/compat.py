"""OpenCV's estimators, with its arguments and its results, on robustcv's pipeline.

Replace ``cv2.findHomography`` by ``robustcv.compat.findHomography``; nothing else changes.
"""

import functools
import numbers
import sys
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from robustcv.errors import InputError, RobustCVError
from robustcv.geometry.api import (
    TightThresholdError,
    find_homography,
    find_transform,
    least_squares_homography,
)
from robustcv.geometry.estimate import Estimate
from robustcv.geometry.inputs import point_rows

__all__ = ["estimateAffine2D", "estimateAffinePartial2D", "findHomography"]

# The values of OpenCV's flags, so that this module needs no OpenCV.
LMEDS, RANSAC, RHO = 4, 8, 16
USAC_DEFAULT, USAC_PARALLEL, USAC_FM_8PTS, USAC_FAST = 32, 33, 34, 35
USAC_ACCURATE, USAC_PROSAC, USAC_MAGSAC = 36, 37, 38
_METHODS = (0, LMEDS, RANSAC, RHO, *range(USAC_DEFAULT, USAC_MAGSAC + 1))
_THRESHOLD = 3.0  # pixels, OpenCV's default
_Result: TypeAlias = tuple[np.ndarray | None, np.ndarray]


class _UsacParams(Protocol):
    threshold: float


def _raises_as_opencv(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Make each `InputError` a ``cv2.error`` too, for callers that catch those."""

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> _Result:
        try:
            return function(*arguments, **options)
        except InputError as error:
            if "cv2" not in sys.modules:
                raise
            raise _both_errors(sys.modules["cv2"].error)(*error.args) from None

    return call


@functools.cache
def _both_errors(opencv_error: type) -> type:
    def as_ours(error: InputError) -> tuple[type, tuple[object, ...]]:
        return InputError, error.args  # a class made here cannot be pickled by its name

    return type("InputError", (InputError, opencv_error), {"__reduce__": as_ours})


@_raises_as_opencv
def findHomography(
    srcPoints: ArrayLike,
    dstPoints: ArrayLike,
    method: int | _UsacParams = 0,
    ransacReprojThreshold: float | None = _THRESHOLD,
    mask: np.ndarray | None = None,
    maxIters: int = 2000,
    confidence: float = 0.995,
    *,
    params: _UsacParams | None = None,
) -> _Result:
    """Stand in for ``cv2.findHomography``.

    Parameters
    ----------
    srcPoints, dstPoints : (n, 2) or (n, 1, 2) arrays, or homogeneous points with 3 coordinates
    method : int or cv2.UsacParams
        0 is least squares on all points. Every robust method runs `find_homography`.
    ransacReprojThreshold : float
        The largest error of an inlier. ``LMEDS`` finds it from the data, as in OpenCV.
    mask : (n, 1) uint8 array, optional
        Also receives the mask.
    maxIters, confidence
        Ignored: the search sets its own length.
    params : cv2.UsacParams, optional
        Only its threshold is used.

    Returns
    -------
    H : (3, 3) float64 array, or None if there is no model to trust
    mask : (n, 1) uint8 array
    """
    src, dst = _pairs(srcPoints, dstPoints, (2, 3))
    if len(src) < 4:
        raise InputError(f"too few points: a homography needs at least 4 matches, got {len(src)}")
    options = _options(params or method, ransacReprojThreshold)
    if options["estimator"] == "l2":
        del options["estimator"]
        return _answer(least_squares_homography, src, dst, mask, options)
    return _answer(find_homography, src, dst, mask, options)


@_raises_as_opencv
def estimateAffinePartial2D(
    from_: ArrayLike,
    to: ArrayLike,
    inliers: np.ndarray | None = None,
    method: int | _UsacParams = RANSAC,
    ransacReprojThreshold: float | None = _THRESHOLD,
    maxIters: int = 2000,
    confidence: float = 0.99,
    refineIters: int = 10,
) -> _Result:
    """Stand in for ``cv2.estimateAffinePartial2D``: a rotation, a scale and a shift.

    The arguments are as for `findHomography`, with `inliers` for its `mask`. The fit is always
    refined. Returns a (2, 3) float64 matrix or None, and an (n, 1) uint8 mask.
    """
    options = _options(method, ransacReprojThreshold) | {"model": "similarity"}
    return _answer(find_transform, *_pairs(from_, to, (2,)), inliers, options)


@_raises_as_opencv
def estimateAffine2D(
    from_: ArrayLike,
    to: ArrayLike,
    inliers: np.ndarray | _UsacParams | None = None,
    method: int | _UsacParams = RANSAC,
    ransacReprojThreshold: float | None = _THRESHOLD,
    maxIters: int = 2000,
    confidence: float = 0.99,
    refineIters: int = 10,
) -> _Result:
    """Stand in for ``cv2.estimateAffine2D``. See `estimateAffinePartial2D`."""
    if inliers is not None and hasattr(inliers, "threshold"):  # the form with cv2.UsacParams
        method, ransacReprojThreshold = RANSAC, inliers.threshold
    options = _options(method, ransacReprojThreshold) | {"model": "affine"}
    return _answer(find_transform, *_pairs(from_, to, (2,)), inliers, options)


def _pairs(src: ArrayLike, dst: ArrayLike, dims: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    source, target = point_rows(src, "the source", dims), point_rows(dst, "the target", dims)
    if len(source) != len(target):
        raise InputError(f"got {len(source)} source points but {len(target)} target points")
    return _cartesian(source), _cartesian(target)


def _cartesian(points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return points[:, :2] / points[:, 2:] if points.shape[1] == 3 else points


def _options(method: int | _UsacParams, threshold: float | None) -> dict[str, Any]:
    if hasattr(method, "threshold"):
        method, threshold = RANSAC, getattr(method, "threshold", None)
    method, threshold = method or 0, _THRESHOLD if threshold is None else threshold
    if method not in _METHODS:
        raise InputError(f"method must be 0, LMEDS, RANSAC, RHO or a USAC flag; got {method!r}")
    if not isinstance(threshold, numbers.Real) or threshold != threshold:
        raise InputError(f"ransacReprojThreshold must be a number; got {threshold!r}")
    threshold = (
        min(float(threshold), sys.float_info.max**0.25) if float(threshold) > 0 else _THRESHOLD
    )
    return {
        "estimator": "auto" if method else "l2",
        "threshold": None if method == LMEDS else threshold,
    }


def _answer(
    find: Callable[..., Estimate],
    src: np.ndarray,
    dst: np.ndarray,
    out: Any,
    options: dict[str, Any],
) -> _Result:
    """Return the matrix or None, and the mask. A match that is not finite is an outlier."""
    mask = np.zeros((len(src), 1), np.uint8)
    usable: slice | np.ndarray = slice(None)
    if not (np.isfinite(src).all() and np.isfinite(dst).all()):
        usable = np.isfinite(src).all(axis=1) & np.isfinite(dst).all(axis=1)
    try:
        estimate: Estimate | None = find(src[usable], dst[usable], **options)
    except RobustCVError as error:
        estimate = error.result if isinstance(error, TightThresholdError) else None
    matrix = None
    if estimate is not None:
        matrix = estimate.matrix[:2] if "model" in options else estimate.matrix
        mask[usable, 0] = estimate.inliers
    writable = isinstance(out, np.ndarray) and out.dtype == np.uint8 and out.flags.writeable
    if writable and out.shape in (mask.shape, mask.shape[:1]):
        out[...] = mask.reshape(out.shape)
    return matrix, mask
