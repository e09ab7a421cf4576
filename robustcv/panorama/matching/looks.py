"""The features of a photo, at each of the looks that matching takes."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.images.features import Features, find_features
from robustcv.panorama.matching.clusters import find_cluster
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import Photo

_MOST_FEATURES, _ENOUGH_FEATURES = 4000, 120  # of a photo: with fewer, fainter ones are sought
_FIRST_RESPONSE, _RESPONSE = 5e-4, 2.5e-4  # AKAZE's threshold: so low that a bare wall has some
_LEAST_ZOOM, _MOST_ZOOM = 1.2, 2  # enlarging a small photo by less or more finds nothing new
_PLENTY = 1000  # features at the closer look, where ordinary photos have some 4,000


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
    return faint or any(find_cluster(pair, photos) for pair in failed)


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
