"""Pictures of how a panorama was made: matches, outlines and seams. Each is a BGR uint8 array."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from robustcv.checks import real_array, require_finite
from robustcv.errors import InputError
from robustcv.images.files import ImageLike, as_image
from robustcv.views.lettering import font, one_line, shortened
from robustcv.views.palette import INK, ORANGE, PAPER, SKY, scan_color

_PHOTO_SIDE, _PANORAMA_SIDE = 900, 3000  # the longest side drawn
_MOST_LINES = 60  # of each colour; the other matches get only their marks
_HEADER, _GAP, _NARROWEST = 64, 12, 480  # pixels; the narrowest still holds the legend
_LEGEND = ((16, SKY, "inliers"), (176, ORANGE, "outliers"))  # the x of each mark
_MARK_RADIUS, _LONGEST_LABEL = 3.5, 220  # pixels
_TINT, _DIMMING = 0.3, 0.7  # the share of a photo's colour code; the gain of photos under matches
_FRACTION_BITS = 4  # of OpenCV's coordinates
_Flags: TypeAlias = ArrayLike | None


def draw_matches(
    first: ImageLike, second: ImageLike, matches: Any, inliers: _Flags = None, *, title: str = ""
) -> np.ndarray:
    """Draw two photos side by side, with inliers as blue rings and outliers as orange crosses.

    Parameters
    ----------
    first, second : path or array
    matches : Matches, or one of a panorama's `pairs`
        Its `src` and `dst` are (n, 2) pixels of the first and the second photo.
    inliers : (n,) boolean array, optional
        Such as an `Estimate`'s. By default those of `matches` if it has any, or else all.
    title : str
    """
    src, dst, good = _checked_matches(matches, inliers)
    (left, left_scale), (right, right_scale) = (
        _reduced(as_image(*named), _PHOTO_SIDE) for named in ((first, "first"), (second, "second"))
    )
    start = left.shape[1] + _GAP
    size = max(len(left), len(right)), max(start + right.shape[1], _NARROWEST)
    picture = np.full((*size, 3), 255, np.uint8)
    for photo, x in ((left, 0), (right, start)):  # grey photos leave colour to the matches
        grey = cv2.cvtColor(photo, cv2.COLOR_BGR2GRAY) * _DIMMING
        picture[: len(photo), x : x + photo.shape[1]] = grey[..., None]
    ends = np.stack([_scaled(src, left_scale), _scaled(dst, right_scale) + np.array([start, 0])], 1)
    _draw_pairs(picture, ends[~good], ORANGE)
    _draw_pairs(picture, ends[good], SKY)
    return np.vstack([_header(picture.shape[1], title, good), picture])


def draw_outlines(panorama: Any, *, names: Sequence[object] | None = None) -> np.ndarray:
    """Draw each photo's border on a `Panorama`, labelled with its position in the input.

    `names`, one for each input, are added to the labels.
    """
    picture, scale = _reduced(_checked_panorama(panorama).image, _PANORAMA_SIDE)
    if names is not None and len(names) <= max(panorama.used):
        raise InputError(f"names must have one entry for each input, got {len(names)}")
    labels, last = [], np.array(picture.shape[1::-1]) - 1
    for rank, (index, polygons) in enumerate(zip(panorama.used, panorama.outlines())):
        text = str(index) if names is None else f"{index}: {one_line(names[index])}"
        for polygon in (_scaled(polygon, scale) for polygon in polygons):
            for colour, thickness in ((INK, 4), (scan_color(rank), 2)):
                line = [_fixed_point(polygon)], True, colour[::-1], thickness
                cv2.polylines(picture, *line, cv2.LINE_AA, _FRACTION_BITS)
            labels.append((polygon.clip(0, last).mean(0), text, scan_color(rank)))
    return _labelled(picture, labels)


def draw_seams(panorama: Any) -> np.ndarray:
    """Draw the seams of a `Panorama`, with the part that each photo gives tinted and numbered."""
    picture, _ = _reduced(_checked_panorama(panorama).image, _PANORAMA_SIDE)
    sources = cv2.resize(panorama.sources(), picture.shape[1::-1], interpolation=cv2.INTER_NEAREST)
    labels, seams = [], np.zeros(sources.shape, np.uint8)
    for rank, index in enumerate(panorama.used):
        own = sources == index
        if own.any():
            picture[own] = (1 - _TINT) * picture[own] + _TINT * np.array(scan_color(rank)[::-1])
            seams |= cv2.dilate(own.view(np.uint8), None) & (~own & (sources >= 0))
            depth = cv2.distanceTransform(np.pad(own, 1).view(np.uint8), cv2.DIST_L2, 3)
            labels.append((np.array(cv2.minMaxLoc(depth)[3]), str(index), scan_color(rank)))
    picture[cv2.dilate(seams, None) > 0] = INK[::-1]
    picture[seams > 0] = PAPER
    return _labelled(picture, labels)


def _checked_panorama(panorama: Any) -> Any:
    if not hasattr(panorama, "outlines"):
        raise InputError(f"expected the result of stitch_images, got {type(panorama).__name__}")
    return panorama


def _checked_matches(matches: Any, inliers: _Flags) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not (hasattr(matches, "src") and hasattr(matches, "dst")):
        raise InputError(f"matches must have src and dst, got {type(matches).__name__}")
    src, dst = real_array(matches.src, "src"), real_array(matches.dst, "dst")
    if inliers is None:
        inliers = getattr(matches, "inliers", np.ones(len(src)))
    good = real_array(inliers, "inliers").astype(bool).ravel()
    if not src.shape == dst.shape == (len(good), 2):
        raise InputError(f"src {src.shape}, dst {dst.shape} and {len(good)} inliers do not fit")
    require_finite(src, "src")
    require_finite(dst, "dst")
    return src, dst, good


def _reduced(image: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a BGR uint8 copy no longer than `side`, and its scale in x and y."""
    full = np.array(image.shape[1::-1])
    size = np.maximum(np.rint(full * min(1, side / full.max())), 1).astype(int)
    small = cv2.resize(image, size.tolist(), interpolation=cv2.INTER_AREA)
    small = np.dstack([small] * 3) if small.ndim == 2 else small[..., :3]
    if small.dtype == np.uint16:
        small = cv2.convertScaleAbs(small, alpha=255 / max(int(small.max()), 1))
    return np.ascontiguousarray(small), size / full


def _scaled(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return (points + 0.5) * scale - 0.5


def _fixed_point(points: np.ndarray) -> np.ndarray:
    return np.rint(points.clip(-1e5, 1e5) * (1 << _FRACTION_BITS)).astype(np.int32)


def _draw_pairs(picture: np.ndarray, ends: np.ndarray, colour: tuple) -> None:
    lines = list(_fixed_point(ends[:: len(ends) // _MOST_LINES + 1]))
    cv2.polylines(picture, lines, False, colour[::-1], 1, cv2.LINE_AA, _FRACTION_BITS)
    _draw_marks(picture, ends.reshape(-1, 2), colour)


def _draw_marks(picture: np.ndarray, points: np.ndarray, colour: tuple) -> None:
    angles = np.linspace(0, 2 * np.pi, 13)
    ring = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    shape = np.array([(-1, -1), (1, 1), (0, 0), (1, -1), (-1, 1)]) if colour == ORANGE else ring
    marks = list(_fixed_point(points[:, None] + _MARK_RADIUS * shape))
    cv2.polylines(picture, marks, False, colour[::-1], 2, cv2.LINE_AA, _FRACTION_BITS)


def _header(width: int, title: str, good: np.ndarray) -> np.ndarray:
    header = np.full((_HEADER, width, 3), 255, np.uint8)
    for x, colour, _ in _LEGEND:
        _draw_marks(header, np.array([[x, 47]]), colour)
    page = Image.fromarray(header)
    pen, bold = ImageDraw.Draw(page), font(18, bold=True)
    pen.text((10, 8), shortened(one_line(title), bold, width - 20), INK[::-1], bold)
    for (x, _, name), chosen in zip(_LEGEND, (good, ~good)):
        pen.text((x + _GAP, 38), f"{np.count_nonzero(chosen):,} {name}", INK[::-1], font(16))
    return np.array(page)


def _labelled(picture: np.ndarray, labels: Sequence[tuple[np.ndarray, str, tuple]]) -> np.ndarray:
    page, face = Image.fromarray(picture), font(18, bold=True)
    pen = ImageDraw.Draw(page)
    for (x, y), text, colour in labels:
        text = shortened(text, face, _LONGEST_LABEL)
        half = face.getlength(text) / 2 + 7
        x = max(min(x, page.width - half), half)
        pen.rectangle((x - half, y - 15, x + half, y + 15), PAPER, colour[::-1], 3)
        pen.text((x - half + 7, y - 11), text, INK[::-1], face)
    return np.array(page)
