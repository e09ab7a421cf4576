"""Evidence that two photos overlap though no homography fits them, as when the camera moved.

Right matches move as their neighbours do, whatever the depth. A shared poster or logo has such
matches too, so the rest of the overlap must also look alike, at a size too small to show parallax.
"""

import cv2
import numpy as np

from robustcv.panorama.cameras import apply_homography, inside, radius
from robustcv.panorama.photos import Photo

_BEST_MATCHES = 600  # are compared with each other: the rest are mostly wrong
_NEIGHBOURS, _SUPPORT = 8, 3  # a match must move as this many of its nearest do
_SHEAR = 0.15  # how much two neighbours' steps may differ, for each pixel between them
_MOST_PARALLAX = 0.3  # half-diagonals from the homography
_TINY = 80  # pixels to a diagonal, at which ordinary parallax is under two
_DETAIL = 3  # tiny pixels: anything wider, such as sky above ground, is common to unrelated photos
_FLAT = 2  # grey levels of deviation: fainter detail is not raised to full contrast
_AROUND_MATCH = 2  # tiny pixels that a match explains, and that so say nothing new
_FEWEST_PIXELS = 300  # tiny ones: fewer correlate by chance


def coherent(
    src: np.ndarray, dst: np.ndarray, matrix: np.ndarray, threshold: float, size: tuple[int, int]
) -> np.ndarray:
    """Return the positions of the matches that leave `matrix` as their neighbours do."""
    src, dst = src[:_BEST_MATCHES], dst[:_BEST_MATCHES]
    parallax = dst - apply_homography(matrix, src)
    apart = np.hypot(*(side[:, None] - side for side in src.T))
    nearest = np.argsort(apart, axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
    allowed = threshold + _SHEAR * np.take_along_axis(apart, nearest, axis=1)
    alike = np.linalg.norm(parallax[:, None] - parallax[nearest], axis=2) < allowed
    modest = np.hypot(*parallax.T) < _MOST_PARALLAX * radius(size)
    return np.flatnonzero((alike.sum(1) >= _SUPPORT) & modest)


def likeness(a: Photo, b: Photo, matrix: np.ndarray, matched: np.ndarray) -> tuple[float, float]:
    """Return the overlap's correlation away from `a`'s `matched` points, and their share of it."""
    (first, pixel), (second, other_pixel) = _tiny_detail(a), _tiny_detail(b)
    spots = (np.indices(first.shape)[::-1].reshape(2, -1).T + 0.5) * pixel - 0.5
    landed = apply_homography(matrix, spots).reshape(*first.shape, 2)
    places = ((landed + 0.5) / other_pixel - 0.5).astype(np.float32)
    seen = cv2.remap(second, places, None, cv2.INTER_LINEAR)
    explained = np.zeros(first.shape, np.uint8)
    for x, y in (matched / pixel).astype(int).tolist():
        cv2.circle(explained, (x, y), _AROUND_MATCH, 1, cv2.FILLED)
    overlap = inside(landed, b.size)
    rest = overlap & (explained == 0)
    if rest.sum() < _FEWEST_PIXELS:
        return 0.0, 0.0
    energy = np.linalg.norm(first[rest]) * np.linalg.norm(seen[rest])
    return float(first[rest] @ seen[rest] / (energy or 1)), float(explained[overlap].mean())


def _tiny_detail(photo: Photo) -> tuple[np.ndarray, np.ndarray]:
    """Return a tiny copy with even contrast, and the sides of its pixel in full-size ones."""
    size = np.ceil(np.multiply(photo.size, _TINY / 2 / radius(photo.size))).astype(int)
    grey = photo.greys[max(photo.greys)]
    tiny = cv2.resize(grey, size.tolist(), interpolation=cv2.INTER_AREA).astype(np.float32)
    detail = tiny - cv2.GaussianBlur(tiny, (0, 0), _DETAIL)
    contrast = np.sqrt(cv2.GaussianBlur(detail * detail, (0, 0), _DETAIL) + _FLAT**2)
    return detail / contrast, np.divide(photo.size, size)
