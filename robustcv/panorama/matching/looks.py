"""The features of a photo, at each of the looks that matching takes."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.images.features import Features, find_features
from robustcv.panorama.cameras import radius
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import Photo

_MOST_FEATURES, _ENOUGH_FEATURES = 4000, 120  # of a photo: with fewer, fainter ones are sought
_FIRST_RESPONSE, _RESPONSE = 5e-4, 1e-3  # AKAZE's threshold: a small copy needs faint features too
_LEAST_ZOOM, _MOST_ZOOM = 1.2, 2  # enlarging a small photo by less or more finds nothing new
_PLENTY = 1000  # features at the closer look, where ordinary photos have some 4,000
_BEST = 600  # matches that are searched for a cluster: the rest are mostly wrong
_SAME_SPOT, _NEAR = 0.01, 0.1  # half-diagonals: one corner gives several features; a cluster
_HINT = 3  # others in one: overlaps that needed the closest look had as many, 1 in 5 strangers too


class Look(NamedTuple):
    """How hard features are sought: the `megapixels` and `effort` of `find_features`."""

    megapixels: float
    effort: int


# Patches give the precision, so the first look can be small. A plain fit has only the features.
FIRST, PLAIN, CLOSER, CLOSEST = Look(0.1, 0), Look(0.7, 0), Look(0.5, 1), Look(2.0, 2)


def worth_closest_look(
    photos: Sequence[Photo], features: Sequence[Features], failed: Iterable[Pair]
) -> bool:
    """Return whether a photo is short of features, or a pair's matches hint at a small overlap."""
    faint = min(len(each) for each in features) < _PLENTY
    return faint or any(_largest_cluster(pair, photos) >= _HINT for pair in failed)


def _largest_cluster(pair: Pair, photos: Sequence[Photo]) -> int:
    """Return the most matches that lie near one match in both photos, but not on its spot."""
    first, second = (
        np.hypot(*(side[:, None] - side for side in points[:_BEST].T)) / radius(photos[index].size)
        for points, index in zip((pair.src, pair.dst), pair.images)
    )
    apart = np.maximum(first, second)
    return int(((apart > _SAME_SPOT) & (apart < _NEAR)).sum(1).max(initial=0))


def look_at(photo: Photo, look: Look) -> Features:
    """Find features on the grey copy that suits `look`."""
    megapixels, effort = look
    pixels = 1e6 * megapixels
    factor = max((f for f, grey in photo.greys.items() if grey.size >= pixels), default=0)
    factor = factor or min(photo.greys)
    grey = photo.greys[factor]
    full_size = grey.shape[1] * factor, grey.shape[0] * factor
    # AKAZE is blind near the border, where a narrow overlap lies, so small photos are enlarged.
    zoom = min(math.sqrt(pixels / grey.size), _MOST_ZOOM if effort else 1)
    if zoom > _LEAST_ZOOM:
        grey = cv2.resize(grey, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
    if photo.opaque is not None:
        alpha = cv2.resize(photo.opaque, grey.shape[::-1], interpolation=cv2.INTER_NEAREST)
        grey = np.dstack([grey, alpha * np.uint8(255)])
    return find_features(
        grey,
        megapixels=megapixels,
        effort=effort,
        full_size=full_size,
        limit=_MOST_FEATURES,
        response=_RESPONSE if effort else _FIRST_RESPONSE,
        enough=_ENOUGH_FEATURES,
        cutout=effort > 0,
    )
