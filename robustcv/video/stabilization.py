"""Registering hand-held frames to one reference frame."""

from dataclasses import dataclass

import cv2
import numpy as np

from robustcv.errors import RobustCVError
from robustcv.geometry.api import find_homography
from robustcv.images.features import Features, find_features
from robustcv.images.matching import match_features
from robustcv.solver.options import SolverOptions
from robustcv.video.lighting import thumbnail

_MEGAPIXELS, _FEATURES = 0.4, 3000  # enough for frames that show nearly the same view
_LEAST_INLIERS, _MOST_ZOOM = 15, 2.0  # of a frame that is believed; a hand does not zoom so much
_LEAST_CORRELATION = 0.3  # of the pictures themselves; a logo matches even across a cut


@dataclass(frozen=True, eq=False)
class Stabilized:
    """A frame in the reference's view."""

    image: np.ndarray  # (h, w, channels)
    covered: np.ndarray | None = None  # 255 where the frame has pixels; None for everywhere
    H_reference_frame: np.ndarray | None = None

    def to_frame(self, mask: np.ndarray) -> np.ndarray:
        """Return a mask of the reference's view in the frame's own pixels."""
        if self.H_reference_frame is None:
            return mask
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        return cv2.warpPerspective(mask, self.H_reference_frame, mask.shape[::-1], flags=flags)


class Stabilizer:
    """Matches each frame with the reference itself, so that errors do not add up."""

    def __init__(self, reference: np.ndarray, options: SolverOptions) -> None:
        self._features, self._options = _features(reference), options
        self._thumbnail = thumbnail(reference)

    def stabilize(self, frame: np.ndarray) -> Stabilized | None:
        """Warp an (h, w, channels) frame onto the reference; None if they cannot be matched."""
        H_reference_frame = self._register(frame)
        if H_reference_frame is None:
            return None
        size = frame.shape[1::-1]
        image = cv2.warpPerspective(
            frame, H_reference_frame, size, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
        )
        whole = np.full(frame.shape[:2], 255, np.uint8)
        covered = cv2.warpPerspective(whole, H_reference_frame, size, flags=cv2.INTER_NEAREST)
        image = image.reshape(frame.shape)
        if _rank_correlation(thumbnail(image, covered), self._thumbnail) < _LEAST_CORRELATION:
            return None
        return Stabilized(image, covered, H_reference_frame)

    def _register(self, frame: np.ndarray) -> np.ndarray | None:
        matches = match_features(_features(frame), self._features)
        src, dst = matches.src, matches.dst
        try:
            estimate = find_homography(src, dst, scores=matches.scores, **self._options.keywords)
        except RobustCVError:
            return None
        plausible = estimate.inliers.sum() >= _LEAST_INLIERS and _keeps_size(estimate.matrix, frame)
        return estimate.matrix if plausible else None


def _features(frame: np.ndarray) -> Features:
    return find_features(frame, megapixels=_MEGAPIXELS, limit=_FEATURES)


def _rank_correlation(frame: np.ndarray, reference: np.ndarray) -> float:
    """Return the rank correlation of two thumbnails' brightness, where the first is known."""
    known = ~np.isnan(frame[..., 0])
    if known.sum() < 2:
        return 0.0
    ranks = [image[known].sum(axis=1).argsort().argsort() for image in (frame, reference)]
    return float(np.corrcoef(ranks)[0, 1])


def _keeps_size(H: np.ndarray, frame: np.ndarray) -> bool:
    """Return whether H neither mirrors the frame nor scales any of its corners by much."""
    height, width = frame.shape[:2]
    depths = np.array([[0, 0, 1], [width, 0, 1], [0, height, 1], [width, height, 1]]) @ H[2]
    with np.errstate(divide="ignore", invalid="ignore"):
        areas = np.linalg.det(H) / depths**3
    return bool(((areas > _MOST_ZOOM**-2) & (areas < _MOST_ZOOM**2)).all())
