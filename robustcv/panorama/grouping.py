"""Sorting photos into panoramas (Brown and Lowe, 2007), and saying why some belong to none."""

import functools
import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import cv2
import numpy as np

from robustcv.errors import NoSolutionError
from robustcv.images.features import Features
from robustcv.panorama.alignment import Alignment
from robustcv.panorama.canvas import fit_canvas
from robustcv.panorama.matching.looks import (
    CLOSER,
    CLOSEST,
    FIRST,
    PLAIN,
    Look,
    look_at,
    worth_closest_look,
)
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import Photo, fit_in_memory
from robustcv.panorama.stages import counted_map
from robustcv.progress import Progress
from robustcv.solver.options import SolverOptions

if TYPE_CHECKING:
    from robustcv.panorama.adjustment.group import Doubts
    from robustcv.panorama.matching.graph import Graph
    from robustcv.panorama.matching.pairs import Matcher

_FEW_PHOTOS = 3  # with more, the closest look is not worth its time
_FEW_FEATURES = 30  # a photo with fewer is blamed for its lack of detail
_NAMED = 5  # photos that a refusal lists before the last
_ADVICE = "overlap neighbouring photos by a fifth or more, with some detail in the shared part"


@dataclass(frozen=True, eq=False)
class PhotoSet:
    """How a set of photos hangs together.

    Inside, photos are numbered in an order that depends only on their content, so that the
    order of the input cannot change the result. `positions` leads back to the input.
    """

    positions: Sequence[int]
    graph: "Graph"
    matcher: "Matcher"

    @functools.cached_property
    def groups(self) -> list[list[int]]:
        """The input positions of each panorama's photos, the largest panorama first."""
        groups = [sorted(self.positions[i] for i in group) for group in self.graph.groups()]
        return sorted((g for g in groups if len(g) > 1), key=lambda group: (-len(group), group))

    def align(
        self, group: Sequence[int], model: str, projection: str, scale: float
    ) -> tuple[Alignment, "Doubts"]:
        """Fit the cameras and the canvas of one of `groups`."""
        from robustcv.panorama.adjustment.group import fit_group
        from robustcv.panorama.adjustment.straighten import face

        members = np.flatnonzero(np.isin(self.positions, group)).tolist()
        try:
            fitted, doubts = fit_group(self.graph, self.matcher, members, model)
        except NoSolutionError as error:
            raise NoSolutionError(str(error), self.pairs()) from None
        cameras = fitted.cameras
        if fitted.model == "rotation" and projection in ("auto", "plane"):
            cameras = face(cameras, always=projection == "plane")
        canvas = fit_canvas(cameras, projection, scale)
        by_position = dict(zip((self.positions[i] for i in members), cameras))
        ordered = tuple(by_position[position] for position in group)
        return Alignment(len(self.positions), tuple(group), fitted.model, ordered, canvas), doubts

    def pairs(self) -> list[Pair]:
        """Return every pair that was tried, by input position."""
        pairs = (self._renumbered(pair) for pair in self.graph.pairs.values())
        return sorted(pairs, key=lambda pair: pair.images)

    def reason(self, position: int) -> str:
        """Say why a photo is not in the panorama at hand."""
        index, photos = self.positions.index(position), self.matcher.photos
        if group := next((group for group in self.groups if position in group), None):
            return f"it belongs to another panorama, of {len(group)} photos"
        if (count := len(self.matcher.features[index])) < _FEW_FEATURES:
            return f"it has too little detail to match ({count} features)"
        tried = [pair for key, pair in self.graph.pairs.items() if index in key]
        best = max(tried, key=lambda pair: pair.inliers.sum(), default=None)
        if best is None or not best.inliers.any():
            return "it shares no view with another photo"
        other = photos[sum(best.images) - index].name
        return f"{best.inliers.sum()} of its features match {other}, but the rest of it does not"

    def _renumbered(self, pair: Pair) -> Pair:
        first, second = (self.positions[index] for index in pair.images)
        if first < second:
            return replace(pair, images=(first, second))
        pair = Pair((second, first), pair.dst, pair.src, pair.inliers, pair.matrix)
        if pair.matrix is None:
            return pair
        matrix = np.linalg.inv(pair.matrix)
        landed = cv2.perspectiveTransform(pair.src[None, pair.inliers], matrix)[0]
        rmse = math.sqrt(((landed - pair.dst[pair.inliers]) ** 2).sum(1).mean())
        return replace(pair, matrix=matrix / (matrix[2, 2] or 1), rmse=rmse)


def link_photos(
    photos: Sequence[Photo], estimator: str, options: SolverOptions, progress: Progress
) -> PhotoSet:
    """Read the photos and link those that overlap, trying harder while any stay apart."""
    looks = [FIRST if estimator == "auto" else PLAIN, CLOSER, CLOSEST]
    features = _read(photos, looks[0], progress)
    from robustcv.panorama.matching.graph import Graph
    from robustcv.panorama.matching.pairs import Matcher
    from robustcv.panorama.matching.tiles import Tiles

    positions = sorted(range(len(photos)), key=lambda i: photos[i].fingerprint)
    ordered, features = [photos[i] for i in positions], [features[i] for i in positions]
    graph, tiles = Graph(len(photos), progress), Tiles(ordered)
    for look in looks:
        if look is CLOSEST and (
            len(photos) > _FEW_PHOTOS or not worth_closest_look(ordered, features, graph.failed())
        ):
            break
        if look.effort:
            search = functools.partial(look_at, look=look)
            features = counted_map(search, ordered, "looking closer", progress)
        matcher = Matcher(ordered, features, estimator, options, look)
        graph.join_groups(matcher)
        if not matcher.plain:
            tiles.join_groups(graph, faint=look.effort > 0)
        if look.effort:  # a closer look has found nothing better
            graph.use_reserve()
        if len(graph.groups()) == 1:
            break
    found = PhotoSet(positions, graph, matcher)
    if not graph.edges:
        raise NoSolutionError(_refusal(photos, found), found.pairs())
    return found


def _read(photos: Sequence[Photo], look: Look, progress: Progress) -> list[Features]:
    keep = fit_in_memory(photos)

    def read(index: int) -> Features | None:
        if index < 0:  # Python holds one thread here, while OpenCV needs no lock on the others
            _start_numba()
            return None
        photos[index].load(keep=keep[index])
        return look_at(photos[index], look)

    def photos_only(stage: str, done: int, total: int) -> None:
        progress(stage, done - 1, total - 1)

    found = counted_map(read, range(-1, len(photos)), "reading", photos_only)
    return [features for features in found if features is not None]


@functools.cache
def _start_numba() -> None:
    """Import the stages that have kernels, and run one: the slowest part of a small job."""
    for stage in ("adjustment.group", "matching.tiles", "compositing.plan"):
        importlib.import_module(f"robustcv.panorama.{stage}")
    from robustcv.images.hamming import two_nearest

    two_nearest(*np.zeros((2, 1, 64), np.uint8))


def _refusal(photos: Sequence[Photo], found: PhotoSet) -> str:
    names = [photo.name for photo in photos]
    listed = ", ".join(names[:-1][:_NAMED]) + ", ..." * (len(names) > _NAMED + 1)
    reasons = {name: found.reason(position) for position, name in enumerate(names)}
    special = [f"{name}: {why}" for name, why in reasons.items() if "no view" not in why]
    return "; ".join([f"{listed} and {names[-1]} do not overlap", *special[:1], _ADVICE])
