"""Deciding whether two photos overlap, and finding precise matches where they do."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustcv.errors import NoSolutionError, RobustCVError
from robustcv.geometry.api import find_homography
from robustcv.geometry.estimate import Estimate
from robustcv.images.features import Features
from robustcv.images.matching import Matches, match_features
from robustcv.panorama.cameras import FAR_OUTSIDE, apply_homography, inside, local_linear, radius
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.matching.tracking import SIDE, grey_factors, nearest_factor, track_photos
from robustcv.panorama.photos import Photo

log = logging.getLogger(__name__)

_FEWEST_INLIERS = 8
_THRESHOLD = 2.5  # in pixels of the copy that features were found on
_PROBES = 120  # patches spread over an overlap
_FEWEST_PROBES = 8
_CORRELATION = 0.75
_BLANK = 2.5  # grey levels of deviation: a fainter probe may be noise, and is not missed
_AGREEMENT = 0.2  # the share of probes that must be found for an overlap to be real
_FULL_AGREEMENT = 0.6  # the same, where the features leave room for doubt
_SURE_AGREEMENT = 0.7
_GUESSES = 3  # homographies tried for one pair
_PLAIN_RATIO = 0.7  # a plain fit cannot shed wrong matches, so it gets only the clearest
_PLAIN_FAILURE = 0.1  # of the half-diagonal
_GREATEST_ZOOM = 8.0


@dataclass(frozen=True, eq=False)
class Link:
    """Two photos that overlap: the homography from the first to the second, and sure matches."""

    first: int
    second: int
    matrix: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    noise: float  # the median distance of the matches from the homography, in full-size pixels
    agreement: float = 1.0  # the share of the overlap in which the photos look alike

    @property
    def doubtful(self) -> bool:
        """Whether it may lay one row of windows on the next, and a better link should be sought."""
        return self.agreement < _SURE_AGREEMENT


@dataclass(frozen=True)
class Matcher:
    """Matches photos of one set. `fitting` holds the keywords of `find_homography`."""

    photos: list[Photo]
    features: list[Features]
    fitting: dict[str, Any] = field(default_factory=dict)

    def match(self, first: int, second: int) -> tuple[Pair, Link | None]:
        """Return the record of the attempt, and the link if the photos overlap."""
        matches = match_features(self.features[first], self.features[second], ratio=0.85)
        src, dst, left = matches.src, matches.dst, np.ones(len(matches), bool)
        pair = Pair((first, second), src, dst, ~left)
        threshold = _THRESHOLD * self.features[second].pixel
        links = []
        # A stamped date or a repeated pattern can match better than the scene, so look past it.
        for _ in range(_GUESSES):
            estimate = self._estimate(src[left], dst[left], matches.scores[left], threshold)
            if estimate is None:
                break
            inliers = left.copy()
            inliers[left] = estimate.inliers
            pair = pair if pair.inliers.any() else replace(pair, inliers=inliers)
            link = self._verify(first, second, estimate.matrix, src[inliers], dst[inliers])
            if link is not None:
                links.append(link)
                if not link.doubtful:
                    break
            left &= ~inliers
        if not links:
            return pair, None
        link = max(links, key=lambda each: each.agreement)
        link = self._plain_fit(link, matches, threshold) if self.plain else link
        return _record(link, src, dst, threshold), link

    def follow(self, first: int, second: int, guess: np.ndarray) -> tuple[Pair, Link | None]:
        """As `match`, for photos that the other links place over each other by `guess`."""
        link = None if self.plain else self._track(first, second, guess, _FULL_AGREEMENT)
        if link is None:
            return self.match(first, second)
        link = replace(link, agreement=1.0)  # the other links vouch for it
        return _record(link, link.src, link.dst, _THRESHOLD * self.features[second].pixel), link

    @property
    def plain(self) -> bool:
        """Whether a plain l1 or l2 fit was asked for, which is then used as it comes."""
        return self.fitting.get("estimator", "auto") != "auto"

    def _estimate(
        self, src: np.ndarray, dst: np.ndarray, scores: np.ndarray | None, threshold: float
    ) -> Estimate | None:
        if len(src) < _FEWEST_INLIERS:
            return None
        keywords = {**self.fitting, "estimator": "auto", "threshold": threshold}
        try:
            estimate = find_homography(src, dst, scores=scores, reflections=False, **keywords)
        except RobustCVError:  # the matches are noise, or lie on one line
            return None
        return estimate if estimate.inliers.sum() >= _FEWEST_INLIERS else None

    def _verify(
        self, first: int, second: int, matrix: np.ndarray, src: np.ndarray, dst: np.ndarray
    ) -> Link | None:
        matrix = _facing(matrix, src)
        areas = np.linalg.det(local_linear(matrix, src))
        if not _GREATEST_ZOOM**-2 < areas.min() <= areas.max() < _GREATEST_ZOOM**2:
            return None
        unmoved = np.median(np.abs(dst - src).sum(1)) < 2 * self.features[second].pixel
        return self._track(first, second, matrix, _FULL_AGREEMENT if unmoved else _AGREEMENT)

    def _plain_fit(self, link: Link, matches: Matches, threshold: float) -> Link:
        """Replace a link's homography by the plain fit of the matches, and say if that is off."""
        count = max(np.count_nonzero(matches.scores < _PLAIN_RATIO), _FEWEST_INLIERS)
        fit = find_homography(matches.src[:count], matches.dst[:count], **self.fitting)
        matrix = _facing(fit.matrix, link.src)
        dst = apply_homography(matrix, link.src)
        errors = np.linalg.norm(dst - link.dst, axis=1)
        first, second = self.photos[link.first], self.photos[link.second]
        complaint = (
            f"the plain {self.fitting['estimator']} fit of {first.name} and {second.name} is "
            f"{np.median(errors):.0f} pixels off, pulled by wrong matches; the default is robust"
        )
        if np.median(errors) > _PLAIN_FAILURE * radius(second.size) or dst.min() <= FAR_OUTSIDE:
            raise NoSolutionError(complaint, [])
        if np.median(errors) > threshold:
            log.warning("%s", complaint)
        return replace(link, matrix=matrix, dst=dst, noise=0.0)

    def _track(self, first: int, second: int, matrix: np.ndarray, agreement: float) -> Link | None:
        """Seek patches from all over the overlap: in small copies, then in the largest."""
        a, b = self.photos[first], self.photos[second]
        src = _probes(a, b, self.features[first], self.features[second], matrix)
        if len(src) < _FEWEST_PROBES:
            return None
        wanted = max(_FEWEST_PROBES, agreement * len(src))
        linear = local_linear(matrix, src)
        zoom = math.sqrt(np.median(np.abs(np.linalg.det(linear))))
        coarse, fine = (grey_factors(a, b, zoom, p) for p in (self.features[first].pixel, 1))
        tracks = track_photos(a, b, coarse, src, apply_homography(matrix, src), linear, 4)
        found = tracks.scores > _CORRELATION
        if found.sum() < wanted:
            return None
        share = float(found[found | (tracks.contrasts > _BLANK)].mean())
        src, dst = tracks.src[found], tracks.dst[found]
        if fine != coarse:
            tracks = track_photos(a, b, fine, src, dst, linear[found], 2)
            found = tracks.scores > _CORRELATION
            if found.sum() >= max(_FEWEST_PROBES, len(src) / 2):  # else the photos are too soft
                src, dst = tracks.src[found], tracks.dst[found]
        estimate = self._estimate(src, dst, None, 2.0 * coarse[1])
        if estimate is None or estimate.inliers.sum() < 0.75 * wanted:
            return None
        matrix = _facing(estimate.matrix, src)
        noise = np.median(np.linalg.norm(apply_homography(matrix, src) - dst, axis=1))
        return Link(first, second, matrix, src, dst, float(noise), share)


def _record(link: Link, src: np.ndarray, dst: np.ndarray, threshold: float) -> Pair:
    errors = np.linalg.norm(apply_homography(link.matrix, src) - dst, axis=1)
    inliers = errors <= max(threshold, errors.min())
    rmse = math.sqrt(np.mean(errors[inliers] ** 2))
    matrix = link.matrix / (link.matrix[2, 2] or 1)
    return Pair((link.first, link.second), src, dst, inliers, matrix, rmse)


def _facing(matrix: np.ndarray, src: np.ndarray) -> np.ndarray:
    """Return the multiple of a homography that gives the points `src` a positive depth."""
    return matrix * np.sign(np.median((matrix[2, :2] * src).sum(1) + matrix[2, 2]))


def _probes(a: Photo, b: Photo, in_a: Features, in_b: Features, matrix: np.ndarray) -> np.ndarray:
    """Return a strong feature of either photo for each cell of a grid over the overlap."""
    points = np.concatenate([in_a.points, apply_homography(np.linalg.inv(matrix), in_b.points)])
    points = points[_has_room(a, points, SIDE / 2 + 2, in_a.pixel)]
    points = points[_has_room(b, apply_homography(matrix, points), SIDE / 2 + 5, in_b.pixel)]
    if len(points) < _FEWEST_PROBES:
        return points
    side = math.sqrt(np.prod(np.ptp(points, axis=0) + 1) / _PROBES) / 1.3
    cells = (points // max(side, 4 * in_a.pixel)).astype(np.int64)
    firsts = np.unique(cells[:, 0] << 32 | cells[:, 1], return_index=True)[1]
    return points[np.sort(firsts)[:_PROBES]]


def _has_room(photo: Photo, points: np.ndarray, reach: float, pixel: float) -> np.ndarray:
    keep = inside(points, photo.size, margin=reach * nearest_factor(photo, pixel))
    if photo.opaque is not None:
        last = np.array(photo.opaque.shape[::-1]) - 1
        x, y = np.minimum(points[keep] // photo.factor, last).astype(int).T
        keep[keep] = photo.opaque[y, x] > 0
    return keep
