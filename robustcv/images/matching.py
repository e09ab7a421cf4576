"""Matches between two pictures: nearest descriptors, Lowe's ratio test (2004), a mutual check."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import positive_number, real_array, require_finite
from robustcv.errors import InputError
from robustcv.geometry.estimate import Estimate
from robustcv.images.features import Features, find_features
from robustcv.images.files import ImageLike, as_image
from robustcv.images.hamming import NONE, two_nearest, two_nearest_within
from robustcv.threads import parallel_map

_GUIDE_PIXELS = 8.0  # the radius of a guided search, in pixels of the searched copy
_DISTINCT, _LIMIT = 0.7, 20_000  # wrong matches seldom score under this; features of a picture
_RIVAL_BITS = 170  # a small window may hold no rival, so one this near is assumed


@dataclass(frozen=True, eq=False, repr=False)
class Matches:
    """Points that look alike in two pictures, best first. Some may be wrong.

    Attributes
    ----------
    src, dst : (n, 2) float64 arrays
        (x, y) in the full-size pixels of the first and the second picture.
    scores : (n,) float64 array
        The distance to the nearest descriptor over that to the second nearest. Lower is better.
    """

    src: np.ndarray
    dst: np.ndarray
    scores: np.ndarray

    def __len__(self) -> int:
        return len(self.scores)

    def __repr__(self) -> str:
        return f"Matches({len(self)} pairs)"


def match_images(
    a: ImageLike,
    b: ImageLike,
    *,
    ratio: float | None = 0.8,
    mutual: bool = True,
    guide: Estimate | ArrayLike | None = None,
    radius: float | None = None,
    megapixels: float | None = 2.0,
) -> Matches:
    """Match AKAZE features of picture `a` to those of picture `b`.

    Parameters
    ----------
    a, b : path or array
        Grey, BGR or BGRA, of any depth and size. Alpha is a mask.
    ratio : float or None
        Keep a match only if its distance is under this share of the runner-up's. 1 or None keeps
        every nearest neighbour.
    mutual : bool
        Keep a match only if each feature is the other's nearest.
    guide : Estimate or (3, 3) array, optional
        A model from `a` to `b`. Each feature is then sought only near where the model puts it,
        which finds more matches, above all in repeated patterns.
    radius : float, optional
        How near, in pixels of `b`. By default it follows from the guide's threshold and the
        size of `b`.
    megapixels : float or None
        Larger pictures are searched at this size; None searches them in full. The points are in
        full-size pixels either way.

    Returns
    -------
    Matches
        Empty if the pictures have nothing alike.
    """
    if ratio is not None and positive_number(ratio, "ratio") > 1:
        raise InputError(f"ratio must be at most 1; got {ratio!r}")
    if megapixels is not None:
        positive_number(megapixels, "megapixels")
    if guide is not None:
        _guide_matrix(guide)  # refused before the slow part
    if radius is not None:
        positive_number(radius, "radius")
        if guide is None:
            raise InputError("radius limits a guided search, so it needs a guide")

    def views(named: tuple[ImageLike, str]) -> list[Features]:
        """A small picture may be a thumbnail of the other, or a piece cut out of it."""
        search = partial(find_features, _picture(*named), megapixels=megapixels, limit=_LIMIT)
        usual = search()
        return [usual, search(cutout=True) if usual.pixel < 1 else usual]

    first, second = parallel_map(views, [(a, "a"), (b, "b")])
    match = partial(match_features, ratio=ratio, mutual=mutual, guide=guide, radius=radius)
    tries = [match(*pair) for pair in dict.fromkeys(zip(first, second))]
    return max(tries, key=lambda matches: np.maximum(_DISTINCT - matches.scores, 0).sum())


def _picture(image: ImageLike, name: str) -> np.ndarray:
    """Return `as_image`, but take measurements in any range: only their contrast matters."""

    if type(image) is np.ndarray and image.dtype.kind in "fi" and image.size:
        low, high = float(image.min()), float(image.max())
        if 0 < high - low < math.inf:
            image = ((image.astype(np.float64) - low) / (high - low) * 65535).astype(np.uint16)
    return as_image(image, name)


def match_features(
    a: Features,
    b: Features,
    *,
    ratio: float | None = 0.8,
    mutual: bool = True,
    guide: Estimate | ArrayLike | None = None,
    radius: float | None = None,
) -> Matches:
    """Match features that are already found. The options are those of `match_images`."""
    if guide is None:
        nearest, best, second = two_nearest(a.descriptors, b.descriptors)
    else:
        expected = _expected_points(_guide_matrix(guide), a.points)
        radius = radius or max(_GUIDE_PIXELS * b.pixel, 2 * getattr(guide, "threshold", 0.0))
        nearest, best, second = two_nearest_within(
            a.descriptors, b.descriptors, expected, b.points, radius
        )
    rival = np.minimum(second, NONE if guide is None and len(b) > 1 else _RIVAL_BITS)
    scores = np.where(best < rival, best / np.maximum(rival, 1), 1.0)
    limit = math.inf if ratio is None or ratio >= 1 else ratio
    in_a = np.flatnonzero((nearest >= 0) & (scores < limit))
    if mutual:
        targets, slots = np.unique(nearest[in_a], return_inverse=True)
        if guide is None:
            back = two_nearest(b.descriptors[targets], a.descriptors)[0]
        else:
            back = two_nearest_within(
                b.descriptors[targets], a.descriptors, b.points[targets], expected, radius or 0.0
            )[0]
        in_a = in_a[back[slots] == in_a]
    in_a = in_a[np.argsort(scores[in_a], kind="stable")]
    return Matches(a.points[in_a], b.points[nearest[in_a]], scores[in_a])


def _guide_matrix(guide: Estimate | ArrayLike) -> np.ndarray:
    matrix = real_array(getattr(guide, "matrix", guide), "guide").astype(np.float64)
    if matrix.shape == (2, 3):
        matrix = np.vstack([matrix, [0, 0, 1]])
    if matrix.shape != (3, 3):
        raise InputError(f"guide must be an Estimate or a 3 x 3 matrix; got shape {matrix.shape}")
    require_finite(matrix, "guide")
    return matrix


def _expected_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    mapped = points[:, :1] * matrix[:, 0] + points[:, 1:] * matrix[:, 1] + matrix[:, 2]
    with np.errstate(all="ignore"):
        return mapped[:, :2] / mapped[:, 2:]
