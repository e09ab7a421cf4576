"""Whether two photos overlap: a RANSAC homography, verified by tracking patches all over it."""

import logging
import math
from dataclasses import dataclass, replace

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
from robustcv.solver.options import SolverOptions

log = logging.getLogger(__name__)

_RATIO = 0.85  # Lowe's ratio, loose because the patches verify the result
_FEWEST_INLIERS = 8  # matches or patches: twice what any homography fits
_THRESHOLD, _TRACK_THRESHOLD = 2.5, 2.0  # of an inlier feature and patch, in pixels of their copy
_UNMOVED = 2  # pixels of that copy: matches that move less may be a stamp
_PROBES = 120  # patches spread over an overlap: more add time and no precision
_CELL_SURPLUS, _SMALLEST_CELL = 1.3, 4  # cells are finer by this, as some are empty; copy pixels
_COARSE_RADIUS, _FINE_RADIUS = 4, 2  # pixels searched around a homography, and around a track
_CORRELATION = 0.75  # of a patch that counts as found: unrelated ones seldom reach it
_BLANK = 2.5  # grey levels of deviation: a fainter probe may be noise, and is not missed
_AGREEMENT = 0.2  # the share of probes that must be found for an overlap to be real
_FULL_AGREEMENT = 0.6  # the same, where the features leave room for doubt
_SURE_AGREEMENT = 0.7  # the same, above which no better edge is sought
_CONSISTENT = 0.75  # the share of those probes that one homography must fit
_GUESSES = 3  # homographies tried for one pair: a stamp, a pattern, the scene
_PLAIN_RATIO = 0.7  # a plain fit cannot shed wrong matches, so it gets only the clearest
_PLAIN_FAILURE = 0.1  # of the half-diagonal: a plain fit that is farther off gives no picture
_GREATEST_ZOOM = 8.0  # between two photos: AKAZE's octaves span no more


@dataclass(frozen=True, eq=False)
class Edge:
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
        """Whether it may lay one row of windows on the next, and a better edge should be sought."""
        return self.agreement < _SURE_AGREEMENT

    def reversed(self) -> "Edge":
        """Return the same edge, from its second photo to its first."""
        matrix = np.linalg.inv(self.matrix)
        return Edge(self.second, self.first, matrix, self.dst, self.src, self.noise)


Outcome = tuple[Pair, Edge | None]  # the record of an attempt, and the edge if the photos overlap


@dataclass(frozen=True)
class Matcher:
    """Matches photos of one set."""

    photos: list[Photo]
    features: list[Features]
    estimator: str
    options: SolverOptions

    def match(self, first: int, second: int) -> Outcome:
        """Match the features of two photos, and verify the homography that they give."""
        matches = match_features(self.features[first], self.features[second], ratio=_RATIO)
        src, dst, left = matches.src, matches.dst, np.ones(len(matches), bool)
        pair = Pair((first, second), src, dst, ~left)
        threshold = _THRESHOLD * self.features[second].pixel
        edges = []
        # A stamped date or a repeated pattern can match better than the scene, so look past it.
        for _ in range(_GUESSES):
            estimate = self._estimate(src[left], dst[left], matches.scores[left], threshold)
            if estimate is None:
                break
            inliers = left.copy()
            inliers[left] = estimate.inliers
            pair = pair if pair.inliers.any() else replace(pair, inliers=inliers)
            edge = self._verify(first, second, estimate.matrix, src[inliers], dst[inliers])
            if edge is not None:
                edges.append(edge)
                if not edge.doubtful:
                    break
            left &= ~inliers
        if not edges:
            return pair, None
        edge = max(edges, key=lambda each: each.agreement)
        edge = self._plain_fit(edge, matches, threshold) if self.plain else edge
        return _record(edge, src, dst, threshold), edge

    def follow(self, first: int, second: int, guess: np.ndarray) -> Outcome:
        """As `match`, for photos that the other edges place over each other by `guess`."""
        edge = None if self.plain else self._track(first, second, guess, _FULL_AGREEMENT)
        if edge is None:
            return self.match(first, second)
        edge = replace(edge, agreement=1.0)  # the other edges vouch for it
        return _record(edge, edge.src, edge.dst, _THRESHOLD * self.features[second].pixel), edge

    @property
    def plain(self) -> bool:
        """Whether a plain l1 or l2 fit was asked for, which is then used as it comes."""
        return self.estimator != "auto"

    def _estimate(
        self, src: np.ndarray, dst: np.ndarray, scores: np.ndarray | None, threshold: float
    ) -> Estimate | None:
        if len(src) < _FEWEST_INLIERS:
            return None
        keywords = {**self.options.keywords, "threshold": threshold}
        try:
            estimate = find_homography(src, dst, scores=scores, reflections=False, **keywords)
        except RobustCVError:  # the matches are noise, or lie on one line
            return None
        return estimate if estimate.inliers.sum() >= _FEWEST_INLIERS else None

    def _verify(
        self, first: int, second: int, matrix: np.ndarray, src: np.ndarray, dst: np.ndarray
    ) -> Edge | None:
        matrix = _facing(matrix, src)
        areas = np.linalg.det(local_linear(matrix, src))
        if not _GREATEST_ZOOM**-2 < areas.min() <= areas.max() < _GREATEST_ZOOM**2:
            return None
        unmoved = np.median(np.abs(dst - src).sum(1)) < _UNMOVED * self.features[second].pixel
        return self._track(first, second, matrix, _FULL_AGREEMENT if unmoved else _AGREEMENT)

    def _plain_fit(self, edge: Edge, matches: Matches, threshold: float) -> Edge:
        """Replace an edge's homography by the plain fit of the matches, and say if that is off."""
        count = max(np.count_nonzero(matches.scores < _PLAIN_RATIO), _FEWEST_INLIERS)
        clearest = matches.src[:count], matches.dst[:count]
        fit = find_homography(*clearest, estimator=self.estimator, **self.options.keywords)
        matrix = _facing(fit.matrix, edge.src)
        dst = apply_homography(matrix, edge.src)
        errors = np.linalg.norm(dst - edge.dst, axis=1)
        first, second = self.photos[edge.first], self.photos[edge.second]
        complaint = (
            f"the plain {self.estimator} fit of {first.name} and {second.name} is "
            f"{np.median(errors):.0f} pixels off, pulled by wrong matches; the default is robust"
        )
        if np.median(errors) > _PLAIN_FAILURE * radius(second.size) or dst.min() <= FAR_OUTSIDE:
            raise NoSolutionError(complaint, [])
        if np.median(errors) > threshold:
            log.warning("%s", complaint)
        return replace(edge, matrix=matrix, dst=dst, noise=0.0)

    def _track(self, first: int, second: int, matrix: np.ndarray, agreement: float) -> Edge | None:
        """Seek patches from all over the overlap: in small copies, then in the largest."""
        a, b = self.photos[first], self.photos[second]
        src = _probes(a, b, self.features[first], self.features[second], matrix)
        if len(src) < _FEWEST_INLIERS:
            return None
        wanted = max(_FEWEST_INLIERS, agreement * len(src))
        linear = local_linear(matrix, src)
        zoom = math.sqrt(np.median(np.abs(np.linalg.det(linear))))
        coarse, fine = (grey_factors(a, b, zoom, p) for p in (self.features[first].pixel, 1))
        dst = apply_homography(matrix, src)
        tracks = track_photos(a, b, coarse, src, dst, linear, _COARSE_RADIUS)
        found = tracks.scores > _CORRELATION
        if found.sum() < wanted:
            return None
        share = float(found[found | (tracks.contrasts > _BLANK)].mean())
        src, dst = tracks.src[found], tracks.dst[found]
        if fine != coarse:
            tracks = track_photos(a, b, fine, src, dst, linear[found], _FINE_RADIUS)
            found = tracks.scores > _CORRELATION
            if found.sum() >= max(_FEWEST_INLIERS, len(src) / 2):  # else the photos are too soft
                src, dst = tracks.src[found], tracks.dst[found]
        estimate = self._estimate(src, dst, None, _TRACK_THRESHOLD * coarse[1])
        if estimate is None or estimate.inliers.sum() < _CONSISTENT * wanted:
            return None
        matrix = _facing(estimate.matrix, src)
        noise = np.median(np.linalg.norm(apply_homography(matrix, src) - dst, axis=1))
        return Edge(first, second, matrix, src, dst, float(noise), share)


def _record(edge: Edge, src: np.ndarray, dst: np.ndarray, threshold: float) -> Pair:
    errors = np.linalg.norm(apply_homography(edge.matrix, src) - dst, axis=1)
    inliers = errors <= max(threshold, errors.min())
    rmse = math.sqrt(np.mean(errors[inliers] ** 2))
    matrix = edge.matrix / (edge.matrix[2, 2] or 1)
    return Pair((edge.first, edge.second), src, dst, inliers, matrix, rmse)


def _facing(matrix: np.ndarray, src: np.ndarray) -> np.ndarray:
    """Return the multiple of a homography that gives the points `src` a positive depth."""
    return matrix * np.sign(np.median((matrix[2, :2] * src).sum(1) + matrix[2, 2]))


def _probes(a: Photo, b: Photo, in_a: Features, in_b: Features, matrix: np.ndarray) -> np.ndarray:
    """Return a strong feature of either photo for each cell of a grid over the overlap."""
    points = np.concatenate([in_a.points, apply_homography(np.linalg.inv(matrix), in_b.points)])
    points = points[_has_room(a, points, 2, in_a.pixel)]
    points = points[_has_room(b, apply_homography(matrix, points), _COARSE_RADIUS + 1, in_b.pixel)]
    if len(points) < _FEWEST_INLIERS:
        return points
    side = math.sqrt(np.prod(np.ptp(points, axis=0) + 1) / _PROBES) / _CELL_SURPLUS
    cells = (points // max(side, _SMALLEST_CELL * in_a.pixel)).astype(np.int64)
    firsts = np.unique(cells[:, 0] << 32 | cells[:, 1], return_index=True)[1]
    return points[np.sort(firsts)[:_PROBES]]


def _has_room(photo: Photo, points: np.ndarray, spare: float, pixel: float) -> np.ndarray:
    keep = inside(points, photo.size, margin=(SIDE / 2 + spare) * nearest_factor(photo, pixel))
    if photo.opaque is not None:
        last = np.array(photo.opaque.shape[::-1]) - 1
        x, y = np.minimum(points[keep] // photo.factor, last).astype(int).T
        keep[keep] = photo.opaque[y, x] > 0
    return keep
