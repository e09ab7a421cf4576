"""Choosing between a turning camera and a flat subject, and fitting its cameras."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustcv.errors import NoSolutionError
from robustcv.panorama.adjustment import initial
from robustcv.panorama.adjustment.bundle import Bundle, Fitted
from robustcv.panorama.adjustment.straighten import is_bounded, level, square_on
from robustcv.panorama.cameras import Camera, border_rays, radius
from robustcv.panorama.matching.graph import Graph
from robustcv.panorama.matching.pairs import Edge, Matcher
from robustcv.panorama.photos import Photo

log = logging.getLogger(__name__)

_INVISIBLE = 0.03  # pixels: a simpler model may always be this much worse
_MARGINS = {"rotation": 2.0, "affine": 1.5, "homography": 1.0}  # and this many times worse
_TURN_ALLOWANCE = 0.15  # pixels, in place of the first, for a camera that clearly turned
_TOO_WIDE_FOR_FLAT = np.radians(60)  # from the middle
_EXIF_DISAGREES = 0.15  # as a share of the focal length
_BETTER = 0.8  # the share of a rival's error that a less likely fit must come under
_LONGEST_STATED, _LONGEST_LENS = 1.2, 5  # a lens: times EXIF's focal length, or half-diagonals
_LEAST_TURN = 0.05  # radians between the photos' axes, for a camera that clearly turned
_HOPELESS = 0.15  # of the half-diagonal: cameras that miss an edge by more give no picture
_LITTLE_AGREEMENT = 0.55  # share of an overlap: a join with less is worth a look
_STRAY_RATIO = 6  # times the median edge's error: the others contradict such an edge
_STRAY_EDGE = 0.02  # of the half-diagonal: an edge that the cameras miss by more is in doubt


def fit_group(graph: Graph, matcher: Matcher, group: Sequence[int], model: str) -> Fitted:
    """Fit the cameras of linked photos, adding the edges they reveal and dropping false ones."""
    photos = [matcher.photos[index] for index in group]

    def fit() -> Fitted:
        graph.progress("adjusting cameras", 0, 1)
        return fit_cameras(photos, _edges_within(graph, group), model, not matcher.plain)

    fitted = fit()
    for _ in range(2):
        if len(group) < 4 or not graph.close_loops(matcher, dict(zip(group, fitted.cameras))):
            break
        fitted = fit()
    while _drop_worst_edge(graph, group, fitted):
        fitted = fit()
    _check_fit(fitted, photos, _edges_within(graph, group), model != "auto")
    return fitted


def _check_fit(
    fitted: Fitted, photos: Sequence[Photo], edges: Sequence[Edge], forced: bool
) -> None:
    """Warn of the edge that the cameras fit worst if it will show, and refuse if it is hopeless."""
    shares = fitted.errors / [radius(photos[edge.second].size) for edge in edges]
    worst = edges[int(shares.argmax())]
    advice = "leave the model to be chosen" if forced else "turn the camera without moving it"
    names = f"{photos[worst.first].name} and {photos[worst.second].name}"
    gap = fitted.errors[shares.argmax()]
    complaint = f"{names} stay {gap:.0f} pixels apart under the {fitted.model} model; {advice}"
    if shares.max() > _HOPELESS and not forced:
        raise NoSolutionError(complaint)
    if shares.max() > _STRAY_EDGE:
        log.warning("%s", complaint)
    edge = min(edges, key=lambda each: each.agreement)
    if edge.agreement < _LITTLE_AGREEMENT:
        log.warning(
            "%s and %s look alike in only %.0f%% of their overlap; check the join, since a "
            "repeated pattern or a moved camera can mislead it",
            *(photos[edge.first].name, photos[edge.second].name, 100 * edge.agreement),
        )


def fit_cameras(
    photos: Sequence[Photo], edges: Sequence[Edge], model: str, distortion: bool
) -> Fitted:
    """Fit `model`, or for "auto" the simplest one that explains the matches about as well."""
    bundle, tree = Bundle(photos, edges), initial.spanning_tree(edges)

    def fit(name: str) -> Fitted | None:
        if name == "rotation":
            return _fit_turning(bundle, edges, tree, distortion)
        start = initial.flat_start(photos, tree, name == "affine")
        adjusted = bundle.adjust(start, name, distortion)
        cameras = square_on(adjusted.cameras, name, _lead(photos))
        return replace(adjusted, cameras=cameras) if is_bounded(cameras) else None

    first = fit("rotation" if model == "auto" else model)
    if first is None:
        raise NoSolutionError(
            f"the photos reach too far round for the {model} model; leave the model to be chosen"
        )
    if model != "auto":
        return first
    turned = _clearly_turned(first.cameras, photos)
    explained = turned and first.error <= _MARGINS["rotation"] * bundle.noise + _TURN_ALLOWANCE
    wide = _widest_angle(first.cameras) > _TOO_WIDE_FOR_FLAT
    if explained and (wide or all(photo.focal for photo in photos)):
        return first
    affine = fit("affine")
    if explained and (affine is None or first.error < affine.error):
        return first
    fits = [first, *filter(None, [affine, fit("homography")])]
    log.debug("errors in pixels: %s", {each.model: round(each.error, 2) for each in fits})
    return _simplest(fits, turned)


def _fit_turning(
    bundle: Bundle, edges: Sequence[Edge], tree: Sequence[Edge], distortion: bool
) -> Fitted:
    """Trust EXIF, unless the photos fit clearly better without it, as resized ones may."""
    photos, unlabelled = bundle.photos, [copy.copy(photo) for photo in bundle.photos]
    for photo in unlabelled:
        photo.focal = None
    stated, guessed = (initial.focal_lengths(each, tree) for each in (photos, unlabelled))
    best = bundle.adjust(initial.turning_start(photos, tree, stated), "rotation", distortion)
    if abs(np.log(stated[0] / guessed[0])) > _EXIF_DISAGREES:
        start = initial.turning_start(photos, tree, guessed)
        other = Bundle(unlabelled, edges).adjust(start, "rotation", distortion)
        best = other if other.error < _BETTER * best.error else best
    return replace(best, cameras=level(best.cameras, _lead(photos)))


def _lead(photos: Sequence[Photo]) -> int:
    """Return which of the photos was given first."""
    return int(np.argmin([photo.position for photo in photos]))


def _simplest(fits: Sequence[Fitted], turned: bool) -> Fitted:
    best = min(each.error for each in fits)
    slack = dict.fromkeys(_MARGINS, _INVISIBLE) | ({"rotation": _TURN_ALLOWANCE} if turned else {})
    good = {f.model: f for f in fits if f.error <= _MARGINS[f.model] * best + slack[f.model]}
    # A shift along a flat subject is also a turn of an endlessly long lens.
    if "affine" in good and "rotation" in good:
        to_beat = good["affine"].error if turned else _BETTER * good["affine"].error - _INVISIBLE
        return good["rotation" if good["rotation"].error < to_beat else "affine"]
    return next(iter(good.values()))


def _clearly_turned(cameras: Sequence[Camera], photos: Sequence[Photo]) -> bool:
    """Return whether the focal lengths are those of ordinary lenses, and the camera turned."""
    ahead = np.array([camera.rays(np.array(camera.size) / 2) for camera in cameras])
    spread = np.ptp(ahead, axis=0).max()
    longest = (_LONGEST_STATED * (p.focal or 0) or _LONGEST_LENS * radius(p.size) for p in photos)
    ordinary = all((camera.focal or 0) < limit for camera, limit in zip(cameras, longest))
    return bool(ordinary and spread > _LEAST_TURN) or _widest_angle(cameras) > _TOO_WIDE_FOR_FLAT


def _widest_angle(cameras: Sequence[Camera]) -> float:
    x, y, z = border_rays(cameras, 1).T
    return float(np.arctan2(np.hypot(x, y), z).max())


def _edges_within(graph: Graph, group: Sequence[int]) -> list[Edge]:
    """Return a group's edges, with its photos numbered from zero."""
    place = {photo: position for position, photo in enumerate(group)}
    edges = (edge for edge in graph.edges.values() if edge.first in place)
    return [replace(k, first=place[k.first], second=place[k.second]) for k in edges]


def _drop_worst_edge(graph: Graph, group: Sequence[int], fitted: Fitted) -> bool:
    """Drop an edge that the others contradict, as repeated windows or tiles can make."""
    keys = [key for key in graph.edges if key[0] in group]
    worst = int(fitted.errors.argmax())
    size = radius(fitted.cameras[group.index(keys[worst][1])].size)
    if fitted.errors[worst] < max(_STRAY_EDGE * size, _STRAY_RATIO * np.median(fitted.errors)):
        return False
    others = {key: edge for key, edge in graph.edges.items() if key != keys[worst]}
    if list(group) not in replace(graph, edges=others).groups():
        return False
    graph.drop(keys[worst])
    return True
