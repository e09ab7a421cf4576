"""The orientation and the focal length that a camera recorded."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats.tags import Directory
from robustcv.reading import Bytes

ORIENTATION, _CAMERA_DIRECTORY = 0x0112, 0x8769
_FOCAL_MM, _FOCAL_35MM, _WIDTH, _HEIGHT = 0x920A, 0xA405, 0xA002, 0xA003
_SENSOR_RESOLUTION, _SENSOR_UNIT = 0xA20E, 0xA210
_MILLIMETRES = {1: 25.4, 2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FILM_DIAGONAL = math.hypot(36, 24)
_CROPPED = 0.02  # share of the short side by which a resized copy may be off the recorded shape
_FILM_ERROR = 0.05  # share: the 35 mm figure is rounded to whole millimetres
_PLAUSIBLE_FOCAL = (0.1, 100)  # diagonals: from a fisheye to a telescope
_CANON_PIXELS, _CANON_MILS = range(640, 20_001), range(150, 1501)  # widths of real sensors


@dataclass(frozen=True)
class Exif:
    """Zero stands for a value that was not recorded."""

    orientation: int = 1
    focal_35mm: float = 0
    focal_sensor_pixels: float = 0
    recorded_size: tuple[int, int] = (0, 0)

    def focal_pixels(self, width: int, height: int) -> float | None:
        """Return the focal length in pixels of this copy, which may have been resized since."""
        long, short = max(width, height), min(width, height)
        recorded_long, recorded_short = max(self.recorded_size), min(self.recorded_size)
        scale = long / recorded_long if recorded_short > 0 else 1
        if recorded_short > 0 and abs(scale * recorded_short - short) > _CROPPED * short + 1:
            return None  # cropped, and perhaps resized too
        diagonal = math.hypot(width, height)
        film = self.focal_35mm / _FILM_DIAGONAL * diagonal
        sensor = self.focal_sensor_pixels * scale
        # The sensor's figure is finer, but editors leave it stale when they resize.
        focal = sensor if not film or abs(sensor - film) < _FILM_ERROR * film else film
        return focal if _PLAUSIBLE_FOCAL[0] < focal / diagonal < _PLAUSIBLE_FOCAL[1] else None


def parse_exif(data: Bytes | None) -> Exif:
    """Read what can be read. Damaged EXIF does not make a photo unusable."""
    if not data:
        return Exif()
    if data[:4] == b"Exif":
        data = data[6:]
    orientation = 1
    with contextlib.suppress(InputError):
        main = Directory(data)
        orientation = main.integer(ORIENTATION)
        orientation = orientation if 1 <= orientation <= 8 else 1
        has_camera = _CAMERA_DIRECTORY in main
        camera = Directory(data, main.integer(_CAMERA_DIRECTORY)) if has_camera else main
        unit = _MILLIMETRES.get(camera.integer(_SENSOR_UNIT, 2), math.inf)
        size = camera.integer(_WIDTH), camera.integer(_HEIGHT)
        focal = camera.number(_FOCAL_MM) * camera.number(_SENSOR_RESOLUTION) / unit
        return Exif(orientation, camera.number(_FOCAL_35MM), focal * _shrinkage(camera, size), size)
    return Exif(orientation)


def _shrinkage(camera: Directory, size: tuple[int, int]) -> float:
    """Return how much an editor shrank a photo while leaving the sensor's resolution as it was.

    That shows where the resolution is written as Canon does: the full width in pixels, times
    1000, over the sensor's width in thousandths of an inch.
    """
    fraction = camera.values(_SENSOR_RESOLUTION, divide=False).tolist()
    if len(fraction) != 2 or camera.integer(_SENSOR_UNIT, 2) != 2 or min(size) < 1:
        return 1
    full_width, rest = divmod(fraction[0], 1000)
    as_canon = not rest and full_width in _CANON_PIXELS and fraction[1] in _CANON_MILS
    return min(max(size) / full_width, 1) if as_canon and fraction[1] != 1000 else 1


def upright(image: np.ndarray, orientation: int) -> np.ndarray:
    """Return the stored `image` as it is meant to be seen. It may be changed in place."""
    if orientation == 1:
        return image
    import cv2  # several times faster than NumPy's copy of a turned view

    if orientation >= 5:
        image = cv2.transpose(image)
    axis = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}.get(orientation)
    return image if axis is None else cv2.flip(image, axis, dst=image)
