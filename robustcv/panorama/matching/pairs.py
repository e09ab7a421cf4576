"""Whether two photos overlap: a RANSAC homography, verified by tracking patches all over it."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustcv.errors import NoSolutionError, RobustCVError
from robustcv.geometry.api import find_homography
from robustcv.geometry.estimate import Estimate
from robustcv.images.features import Features
from robustcv.images.matching import Matches, match_features
from robustcv.panorama.cameras import FAR_OUTSIDE, apply_homography, local_linear, radius
from robustcv.panorama.matching import parallax
from robustcv.panorama.matching.clusters import find_cluster
from robustcv.panorama.matching.edge import Edge, Outcome
from robustcv.panorama.matching.guides import (
    SEARCH_RADIUS,
    CameraPair,
    Guide,
    Homography,
    first_in_cells,
    probes,
)
from robustcv.panorama.matching.looks import CLOSER, Look, look_at
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.matching.tracking import SIDE, grey_factors, track_photos
from robustcv.panorama.photos import Photo
from robustcv.solver.options import SolverOptions

log = logging.getLogger(__name__)

_RATIO = 0.85  # Lowe's ratio, loose because the patches verify the result
_FEWEST_INLIERS = 8  # matches or patches: twice what any homography fits
_THRESHOLD, _TRACK_THRESHOLD = 2.5, 2.0  # of an inlier feature and patch, in pixels of their copy
_UNMOVED = 2  # pixels of that copy: matches that move less may be a stamp
_FINE_RADIUS = 2  # pixels searched around a track, on the largest copy
_CORRELATION = 0.75  # of a patch that counts as found: unrelated ones seldom reach it
_BLANK = 2.5  # grey levels of deviation: a fainter probe may be noise, and is not missed
_AGREEMENT = 0.2  # the share of probes that must be found for an overlap to be real
_FULL_AGREEMENT = 0.6  # the same, where the features leave room for doubt
_CONSISTENT = 0.75  # the share of those probes that one homography must fit
_EXACT = 0.005  # half-diagonals: the misfit that a seam can still hide
_FEWEST_COHERENT = 15  # patches, each in a square of its own, where they alone tie two photos
_LIKENESS = 0.2  # the correlation of the rest of such an overlap: unrelated photos reach 0.14
_GUESSES = 3  # homographies tried for one pair: a stamp, a pattern, the scene
_PLAIN_RATIO = 0.7  # a plain fit cannot shed wrong matches, so it gets only the clearest
_PLAIN_FAILURE = 0.1  # of the half-diagonal: a plain fit that is farther off gives no picture
_GREATEST_ZOOM = 8.0  # between two photos: AKAZE's octaves span no more


class Matcher(NamedTuple):
    """Matches photos of one set."""

    photos: list[Photo]
    features: list[Features]
    estimator: str
    options: SolverOptions
    look: Look  # that found the features

    def match(self, first: int, second: int) -> Outcome:
        """Match the features of two photos, and verify the homography that they give."""
        matches = match_features(self.features[first], self.features[second], ratio=_RATIO)
        src, dst = matches.src, matches.dst
        pair = Pair((first, second), src, dst, np.zeros(len(matches), bool))
        threshold = _THRESHOLD * self.features[second].pixel
        edges: list[Edge] = []
        guesses = []
        for matrix, inliers in self._guesses(matches, threshold):
            pair = pair if pair.inliers.any() else replace(pair, inliers=inliers)
            if _plausible(matrix, src[inliers]):
                guesses += [matrix] if self._moved(pair, inliers) else []
                edges += filter(None, [self._verify(pair, matrix, inliers)])
            if edges and not edges[-1].doubtful:
                break
        if not edges and self.look.effort:
            rough = filter(None, (self._with_parallax(first, second, H, matches) for H in guesses))
            edges = [edge for _, edge in sorted(rough, key=lambda each: each[0])[-1:]]
        # The matches of a small overlap are too few, or too close together, for a homography.
        if not edges and self.look.effort and (cluster := find_cluster(pair, self.photos)):
            edges += filter(None, [self._verify(pair, *cluster)])
        if not edges:
            return pair, None
        edge = max(edges, key=lambda each: each.rank)
        edge = self._plain_fit(edge, matches, threshold) if self.plain else edge
        return edge.record(src, dst, threshold), edge

    def match_closer(self, first: int, second: int) -> Outcome:
        """As `match`, after a closer look at these two photos alone."""
        features = list(self.features)
        for index in (first, second):
            features[index] = look_at(self.photos[index], CLOSER)
        return self._replace(features=features, look=CLOSER).match(first, second)

    def follow(self, first: int, second: int, guide: Guide) -> tuple[Pair, Edge] | None:
        """Find the overlap that the cameras predict, if it is there, without matching features."""
        edge = None if self.plain else self._track(first, second, guide, _FULL_AGREEMENT)
        if edge is None:
            return None
        edge = edge._replace(agreement=1.0)  # the other edges vouch for it
        return edge.record(edge.src, edge.dst, _THRESHOLD * self.features[second].pixel), edge

    @property
    def plain(self) -> bool:
        """Whether a plain l1 or l2 fit was asked for, which is then used as it comes."""
        return self.estimator != "auto"

    def _guesses(
        self, matches: Matches, threshold: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield several homographies and their inliers: a stamp may match better than the scene."""
        src, dst, left = matches.src, matches.dst, np.ones(len(matches), bool)
        for _ in range(_GUESSES):
            estimate = self._estimate(src[left], dst[left], matches.scores[left], threshold)
            if estimate is None:
                break
            inliers = left.copy()
            inliers[left] = estimate.inliers
            yield _facing(estimate.matrix, src[inliers]), inliers
            left &= ~inliers

    def _moved(self, pair: Pair, inliers: np.ndarray) -> bool:
        steps = np.abs(pair.dst - pair.src)[inliers].sum(1)
        return bool(np.median(steps) >= _UNMOVED * self.features[pair.images[1]].pixel)

    def _verify(self, pair: Pair, matrix: np.ndarray, inliers: np.ndarray) -> Edge | None:
        agreement = _AGREEMENT if self._moved(pair, inliers) else _FULL_AGREEMENT
        return self._track(*pair.images, Homography(matrix), agreement)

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

    def _plain_fit(self, edge: Edge, matches: Matches, threshold: float) -> Edge:
        """Replace an edge's homography by the plain fit of the matches, and say if that is off."""
        count = max(np.count_nonzero(matches.scores < _PLAIN_RATIO), _FEWEST_INLIERS)
        clearest = matches.src[:count], matches.dst[:count]
        fit = find_homography(*clearest, estimator=self.estimator, **self.options.keywords)
        matrix = _facing(fit.matrix, edge.src)
        dst, errors = apply_homography(matrix, edge.src), _errors(matrix, edge.src, edge.dst)
        first, second = self.photos[edge.first], self.photos[edge.second]
        complaint = (
            f"the plain {self.estimator} fit of {first.name} and {second.name} is "
            f"{np.median(errors):.0f} pixels off, pulled by wrong matches; the default is robust"
        )
        if np.median(errors) > _PLAIN_FAILURE * radius(second.size) or dst.min() <= FAR_OUTSIDE:
            raise NoSolutionError(complaint, [])
        if np.median(errors) > threshold:
            log.warning("%s", complaint)
        return edge._replace(matrix=matrix, dst=dst, noise=0.0)

    def _track(self, first: int, second: int, guide: Guide, agreement: float) -> Edge | None:
        """Seek patches from all over the overlap: in small copies, then in the largest."""
        a, b = self.photos[first], self.photos[second]
        src = probes(a, b, self.features[first], self.features[second], guide)
        if len(src) < _FEWEST_INLIERS:
            return None
        wanted = max(_FEWEST_INLIERS, agreement * len(src))
        linear = guide.linear(src)
        coarse, fine = (
            grey_factors(a, b, _zoom(linear), p) for p in (self.features[first].pixel, 1)
        )
        tracks = track_photos(a, b, coarse, src, guide.forward(src), linear, SEARCH_RADIUS)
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
        # Through curved lenses, a homography fits only what the cameras leave to be explained.
        start = guide.forward(src) if isinstance(guide, CameraPair) else src
        estimate = self._estimate(start, dst, None, _TRACK_THRESHOLD * coarse[1])
        if estimate is None or estimate.inliers.sum() < _CONSISTENT * wanted:
            return None
        matrix = _facing(estimate.matrix, start)
        errors = _errors(matrix, start, dst)
        exact = float(np.mean(errors < _EXACT * radius(b.size)))
        if isinstance(guide, CameraPair):
            matrix = _facing(find_homography(src, dst, estimator="l1").matrix, src)
        return Edge(first, second, matrix, src, dst, float(np.median(errors)), share, exact)

    def _with_parallax(
        self, first: int, second: int, matrix: np.ndarray, matches: Matches
    ) -> tuple[float, Edge] | None:
        """Seek patches at the matches that move together, however far from the homography.

        Return how alike the rest of the overlap is, and the edge.
        """
        a, b, pixel = self.photos[first], self.photos[second], self.features[first].pixel
        threshold = _THRESHOLD * self.features[second].pixel
        chosen = parallax.coherent(matches.src, matches.dst, matrix, threshold, b.size)
        if len(chosen) < _FEWEST_COHERENT:
            return None
        src, dst = matches.src[chosen], matches.dst[chosen]
        linear = local_linear(matrix, src)
        factors = grey_factors(a, b, _zoom(linear), pixel)
        tracks = track_photos(a, b, factors, src, dst, linear, _FINE_RADIUS)
        found = np.flatnonzero(tracks.scores > _CORRELATION)
        found = found[first_in_cells(tracks.src[found], SIDE * factors[0])]
        if len(found) < _FEWEST_COHERENT:
            return None
        src, dst = tracks.src[found], tracks.dst[found]
        rest, share = parallax.likeness(a, b, matrix, src)
        if rest < _LIKENESS:
            return None
        noise, agreement = float(np.median(_errors(matrix, src, dst))), min(share, _AGREEMENT)
        return rest, Edge(first, second, matrix, src, dst, noise, agreement, parallax=True)


def _plausible(matrix: np.ndarray, src: np.ndarray) -> bool:
    """Return whether a homography neither mirrors the points nor zooms beyond belief."""
    areas = np.linalg.det(local_linear(matrix, src))
    return bool(_GREATEST_ZOOM**-2 < areas.min() <= areas.max() < _GREATEST_ZOOM**2)


def _zoom(linear: np.ndarray) -> float:
    return math.sqrt(np.median(np.abs(np.linalg.det(linear))))


def _errors(matrix: np.ndarray, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    return np.linalg.norm(apply_homography(matrix, src) - dst, axis=1)


def _facing(matrix: np.ndarray, src: np.ndarray) -> np.ndarray:
    """Return the multiple of a homography that gives the points `src` a positive depth."""
    return matrix * np.sign(np.median((matrix[2, :2] * src).sum(1) + matrix[2, 2]))
