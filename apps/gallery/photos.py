"""The gallery's panoramas, each with what it was made from or is compared with."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

import robustcv
from apps.gallery import subjects
from data.render_photos import paint_world, turned

DATA = Path(__file__).resolve().parents[2] / "data"
WIDTH, _GAP = 1400, 12  # pixels


def pair() -> np.ndarray:
    """The two sample photos, above their panorama."""
    return _with_panorama([robustcv.read_image(DATA / f"{side}.jpg") for side in ("left", "right")])


def circle() -> np.ndarray:
    """Photos on automatic exposure, above their closed circle."""
    return _with_panorama(subjects.backlit_circle())


def parallax() -> np.ndarray:
    """The middles of the panoramas of two hand-held photos, without and with the mesh."""
    world = paint_world(8192, seed=3)
    photos = [subjects.quay(world, 0.15 * s, 1.5 + 0.07 * s, turned(11 * s, -6)) for s in (-1, 1)]
    both = [robustcv.stitch_images(photos, warp=warp, crop=True) for warp in ("global", "auto")]
    return _sheet([[np.hstack(np.array_split(p.image, 4, axis=1)[1:3]) for p in both]])


def tiles() -> np.ndarray:
    """A microscope's tiles, beside their mosaic."""
    parts, columns = subjects.slide_tiles(), 5
    grid = _sheet([parts[start : start + columns] for start in range(0, len(parts), columns)])
    return _sheet([[grid, robustcv.stitch_images(parts, crop=True).image]])


def _with_panorama(photos: Sequence[np.ndarray]) -> np.ndarray:
    return _sheet([photos, [robustcv.stitch_images(photos, crop=True).image]])


def _sheet(rows: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Lay pictures out on white, each row at the height that fills the width."""
    lines = []
    for row in rows:
        aspects = [image.shape[1] / image.shape[0] for image in row]
        height = int((WIDTH - _GAP * (len(row) - 1)) / sum(aspects))
        line, left = np.full((height + _GAP, WIDTH, 3), 255, np.uint8), 0
        for image, aspect in zip(row, aspects):
            size = int(height * aspect), height
            small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
            line[:height, left : left + size[0]] = small
            left += size[0] + _GAP
        lines.append(line)
    return np.vstack(lines)[:-_GAP]
