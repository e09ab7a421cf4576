"""Choosing between a turning camera and a flat subject, and fitting its cameras."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustcv.errors import NoSolutionError
from robustcv.panorama.adjustment.bundle import Bundle
from robustcv.panorama.adjustment.initial import (
    flat_start,
    focal_lengths,
    spanning_tree,
    turning_start,
)
from robustcv.panorama.adjustment.straighten import is_bounded, level, square_on
from robustcv.panorama.cameras import Camera, border, radius
from robustcv.panorama.matching.graph import Graph
from robustcv.panorama.matching.pairs import Link, Matcher
from robustcv.panorama.photos import Photo

log = logging.getLogger(__name__)

_INVISIBLE = 0.03  # pixels: a simpler model may always be this much worse
_MARGINS = {"rotation": 2.0, "affine": 1.5, "homography": 1.0}  # and this many times worse
_TURN_ALLOWANCE = 0.15  # pixels, in place of the first, for a camera that clearly turned
_TOO_WIDE_FOR_FLAT = np.radians(60)  # from the middle
_EXIF_DISAGREES = 0.15  # as a share of the focal length
_HOPELESS = 0.15  # of the half-diagonal
_LITTLE_AGREEMENT = 0.55
_STRAY_LINK = 0.02  # of the half-diagonal: a link that the cameras miss by more is in doubt


@dataclass(frozen=True, eq=False)
class Fitted:
    """One model's cameras, in their final frame."""

    model: str
    cameras: list[Camera]
    errors: np.ndarray  # of each link, in pixels
    error: float


def fit_group(graph: Graph, matcher: Matcher, group: Sequence[int], model: str) -> Fitted:
    """Fit the cameras of linked photos, adding the links they reveal and dropping false ones."""
    photos = [matcher.photos[index] for index in group]

    def fit() -> Fitted:
        graph.progress("adjusting cameras", 0, 1)
        return fit_cameras(photos, _links_within(graph, group), model, not matcher.plain)

    fitted = fit()
    for _ in range(2):
        if len(group) < 4 or not graph.close_loops(matcher, dict(zip(group, fitted.cameras))):
            break
        fitted = fit()
    while _drop_worst_link(graph, group, fitted):
        fitted = fit()
    _check_fit(fitted, photos, _links_within(graph, group), model != "auto")
    return fitted


def _check_fit(
    fitted: Fitted, photos: Sequence[Photo], links: Sequence[Link], forced: bool
) -> None:
    """Warn of the link that the cameras fit worst if it will show, and refuse if it is hopeless."""
    shares = fitted.errors / [radius(photos[link.second].size) for link in links]
    worst = links[int(shares.argmax())]
    advice = "leave the model to be chosen" if forced else "turn the camera without moving it"
    names = f"{photos[worst.first].name} and {photos[worst.second].name}"
    gap = fitted.errors[shares.argmax()]
    complaint = f"{names} stay {gap:.0f} pixels apart under the {fitted.model} model; {advice}"
    if shares.max() > _HOPELESS and not forced:
        raise NoSolutionError(complaint)
    if shares.max() > _STRAY_LINK:
        log.warning("%s", complaint)
    link = min(links, key=lambda each: each.agreement)
    if link.agreement < _LITTLE_AGREEMENT:
        log.warning(
            "%s and %s look alike in only %.0f%% of their overlap; check the join, since a "
            "repeated pattern or a moved camera can mislead it",
            *(photos[link.first].name, photos[link.second].name, 100 * link.agreement),
        )


def fit_cameras(
    photos: Sequence[Photo], links: Sequence[Link], model: str, distortion: bool
) -> Fitted:
    """Fit `model`, or for "auto" the simplest one that explains the matches about as well."""
    bundle, tree = Bundle(photos, links), spanning_tree(links)

    def fit(name: str) -> Fitted | None:
        if name == "rotation":
            return _fit_turning(bundle, links, tree, distortion)
        adjusted = bundle.adjust(flat_start(photos, tree, name == "affine"), name, distortion)
        cameras = square_on(adjusted.cameras, name, _lead(photos))
        return (
            Fitted(name, cameras, adjusted.errors, adjusted.error) if is_bounded(cameras) else None
        )

    first = fit("rotation" if model == "auto" else model)
    if first is None:
        raise NoSolutionError(
            f"the photos reach too far round for the {model} model; leave the model to be chosen"
        )
    if model != "auto":
        return first
    turned = _clearly_turned(first.cameras, photos)
    explained = turned and first.error <= _MARGINS["rotation"] * bundle.noise + _TURN_ALLOWANCE
    if explained and (_reach(first.cameras) > _TOO_WIDE_FOR_FLAT or all(p.focal for p in photos)):
        return first
    affine = fit("affine")
    if explained and (affine is None or first.error < affine.error):
        return first
    fits = [first, *filter(None, [affine, fit("homography")])]
    log.debug("errors in pixels: %s", {each.model: round(each.error, 2) for each in fits})
    return _simplest(fits, turned)


def _fit_turning(
    bundle: Bundle, links: Sequence[Link], tree: Sequence[Link], distortion: bool
) -> Fitted:
    """Trust EXIF, unless the photos fit clearly better without it, as resized ones may."""
    photos, unlabelled = bundle.photos, [copy.copy(photo) for photo in bundle.photos]
    for photo in unlabelled:
        photo.focal = None
    stated, guessed = focal_lengths(photos, tree), focal_lengths(unlabelled, tree)
    best = bundle.adjust(turning_start(photos, tree, stated), "rotation", distortion)
    if abs(np.log(stated[0] / guessed[0])) > _EXIF_DISAGREES:
        start = turning_start(photos, tree, guessed)
        other = Bundle(unlabelled, links).adjust(start, "rotation", distortion)
        best = other if other.error < 0.8 * best.error else best
    return Fitted("rotation", level(best.cameras, _lead(photos)), best.errors, best.error)


def _lead(photos: Sequence[Photo]) -> int:
    """Return which of the photos was given first."""
    return int(np.argmin([photo.position for photo in photos]))


def _simplest(fits: Sequence[Fitted], turned: bool) -> Fitted:
    best = min(each.error for each in fits)
    slack = dict.fromkeys(_MARGINS, _INVISIBLE) | ({"rotation": _TURN_ALLOWANCE} if turned else {})
    good = {f.model: f for f in fits if f.error <= _MARGINS[f.model] * best + slack[f.model]}
    # A shift along a flat subject is also a turn of an endlessly long lens.
    if "affine" in good and "rotation" in good:
        to_beat = good["affine"].error if turned else 0.8 * good["affine"].error - _INVISIBLE
        return good["rotation" if good["rotation"].error < to_beat else "affine"]
    return next(iter(good.values()))


def _clearly_turned(cameras: Sequence[Camera], photos: Sequence[Photo]) -> bool:
    """Return whether the focal lengths are those of ordinary lenses, and the camera turned."""
    ahead = np.array([camera.rays(np.array(camera.size) / 2) for camera in cameras])
    spread = np.ptp(ahead, axis=0).max()
    ordinary = all(
        (camera.focal or 0) < (1.2 * photo.focal if photo.focal else 5 * radius(photo.size))
        for camera, photo in zip(cameras, photos)
    )
    return bool(ordinary and spread > 0.05) or _reach(cameras) > _TOO_WIDE_FOR_FLAT


def _reach(cameras: Sequence[Camera]) -> float:
    x, y, z = np.concatenate([camera.rays(border(camera.size, 1)) for camera in cameras]).T
    return float(np.arctan2(np.hypot(x, y), z).max())


def _links_within(graph: Graph, group: Sequence[int]) -> list[Link]:
    """Return a group's links, with its photos numbered from zero."""
    place = {photo: position for position, photo in enumerate(group)}
    links = (link for link in graph.links.values() if link.first in place)
    return [replace(k, first=place[k.first], second=place[k.second]) for k in links]


def _drop_worst_link(graph: Graph, group: Sequence[int], fitted: Fitted) -> bool:
    """Drop a link that the others contradict, as repeated windows or tiles can make."""
    keys = [key for key in graph.links if key[0] in group]
    worst = int(fitted.errors.argmax())
    size = radius(fitted.cameras[group.index(keys[worst][1])].size)
    if fitted.errors[worst] < max(_STRAY_LINK * size, 6 * float(np.median(fitted.errors))):
        return False
    others = {key: link for key, link in graph.links.items() if key != keys[worst]}
    if list(group) not in replace(graph, links=others).groups():
        return False
    graph.unlink(keys[worst])
    return True
