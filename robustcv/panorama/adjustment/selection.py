"""Choosing between a turning camera and a flat subject, and fitting its cameras."""

import copy
import logging
from collections.abc import Sequence

import numpy as np

from robustcv.errors import NoSolutionError
from robustcv.panorama.adjustment import initial
from robustcv.panorama.adjustment.bundle import Bundle, Fitted
from robustcv.panorama.adjustment.straighten import is_bounded, level, square_on
from robustcv.panorama.cameras import Camera, border_rays, radius
from robustcv.panorama.matching.edge import Edge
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
_BARREL, _STRONG_BARREL = -0.02, -0.15  # distortions: one may hide a fisheye, one suggests it
_POOR = 2e-3  # of the half-diagonal: so may an error above this, as the priors then hold it back
_CLEARLY_BETTER = 0.5  # share of the error that a fisheye must come under, short of that
_STAGE_NOISE = 2.5  # times the edges' noise: a stage's shifts may miss by this, for depth and tilt
_STAGE_SLACK = 5e-4  # of the half-diagonal: or by this in three tiles or more, for the lens
_STAGE_WORST = 2.5e-3  # of the half-diagonal: but no edge by more, which a seam could not hide
_WHOLE = 0.1  # pixels: a tile this near a whole place is put there, and keeps its pixels


def fit_cameras(bundle: Bundle, model: str, distortion: bool) -> Fitted:
    """Fit `model`, or for "auto" the simplest one that explains the matches about as well."""
    photos, tree = bundle.photos, initial.spanning_tree(bundle.edges)
    if model in ("auto", "affine") and (shifted := _fit_stage(bundle, tree)):
        return shifted

    def fit(name: str) -> Fitted | None:
        if name == "rotation":
            return _fit_turning(bundle, tree, distortion)
        start = initial.flat_start(photos, tree, name)
        adjusted = bundle.adjust(start, name, distortion)
        cameras = square_on(adjusted.cameras, name, _lead(photos))
        return adjusted._replace(cameras=cameras) if is_bounded(cameras) else None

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
    return _simplest(fits, turned, all(edge.parallax for edge in bundle.edges))


def strongly_curved(cameras: Sequence[Camera]) -> bool:
    """Return whether the lens bends a photo too much for a homography to fit its overlaps."""
    return any(c.lens == "equidistant" or c.distortion < _STRONG_BARREL for c in cameras)


def _fit_stage(bundle: Bundle, tree: Sequence[Edge]) -> Fitted | None:
    """Return cameras that are only shifted, if that is all that the matches show.

    A narrow overlap cannot tell a slight turn or stretch from noise, and along a row they add up.
    """
    photos, size = bundle.photos, bundle.radii.min()
    allowed = _MARGINS["affine"] * bundle.noise + _INVISIBLE
    if len(photos) > 2:
        allowed = max(_STAGE_NOISE * bundle.noise + _INVISIBLE, _STAGE_SLACK * size)

    if any(edge.shift()[1] > _STAGE_WORST * size for edge in bundle.edges):
        return None
    fitted = bundle.adjust(initial.flat_start(photos, tree, "shift"), "shift", False)
    if fitted.errors.mean() > allowed or fitted.errors.max() > _STAGE_WORST * size:
        return None
    corners = np.array([camera.matrix[:2, 2] for camera in fitted.cameras])
    corners -= corners[np.linalg.norm(corners - corners.mean(0), axis=1).argmin()]
    corners = np.where(np.abs(corners - corners.round()) < _WHOLE, corners.round(), corners)
    shifts = (np.array([[1, 0, x], [0, 1, y], [0, 0, 1]]) for x, y in corners)
    cameras = [Camera(photo.size, shift) for photo, shift in zip(photos, shifts)]
    return fitted._replace(model="affine", cameras=cameras)


def _fit_turning(bundle: Bundle, tree: Sequence[Edge], distortion: bool) -> Fitted:
    """Trust EXIF, unless the photos fit clearly better without it, as resized ones may."""
    photos, unlabelled = bundle.photos, [copy.copy(photo) for photo in bundle.photos]
    for photo in unlabelled:
        photo.focal = None
    stated, guessed = initial.focal_lengths(photos, tree)
    best = bundle.adjust(initial.turning_start(photos, tree, stated), "rotation", distortion)
    if abs(np.log(stated[0] / guessed[0])) > _EXIF_DISAGREES:
        start = initial.turning_start(photos, tree, guessed)
        other = Bundle(unlabelled, bundle.edges, bundle.options).adjust(
            start, "rotation", distortion
        )
        best = other if other.error < _BETTER * best.error else best
    barrel = min(camera.distortion for camera in best.cameras) < _BARREL
    if distortion and (barrel or best.error > _POOR * bundle.radii.min()):
        best = _or_fisheye(best, Bundle(unlabelled, bundle.edges, bundle.options), tree)
    return best._replace(cameras=level(best.cameras, _lead(photos)))


def _or_fisheye(rectilinear: Fitted, bundle: Bundle, tree: Sequence[Edge]) -> Fitted:
    """Return the fit of an equidistant lens if it is better. Parallax can mimic a mild one."""
    curved = strongly_curved(rectilinear.cameras)
    focals, error = initial.fisheye_focals(bundle.photos, tree)
    if not curved and error > rectilinear.error:
        return rectilinear
    start = initial.turning_start(bundle.photos, tree, focals, "equidistant")
    fisheye = bundle.adjust(start, "rotation")
    to_beat = rectilinear.error * (1 if curved else _CLEARLY_BETTER)
    return fisheye if fisheye.error < to_beat else rectilinear


def _lead(photos: Sequence[Photo]) -> int:
    """Return which of the photos was given first."""
    return int(np.argmin([photo.position for photo in photos]))


def _simplest(fits: Sequence[Fitted], turned: bool, deep: bool) -> Fitted:
    """Return the simplest fit that is about as good as any. A `deep` scene is no flat subject."""
    best = min(each.error for each in fits)
    slack = dict.fromkeys(_MARGINS, _INVISIBLE) | ({"rotation": _TURN_ALLOWANCE} if turned else {})
    good = {f.model: f for f in fits if f.error <= _MARGINS[f.model] * best + slack[f.model]}
    # A shift along a flat subject is also a turn of an endlessly long lens.
    if "affine" in good and "rotation" in good and not (deep and turned):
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
