"""The orientation and the focal length that a camera recorded."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats.tags import Directory
from robustcv.reading import Bytes

_ORIENTATION, _CAMERA_DIRECTORY = 0x0112, 0x8769
_FOCAL_MM, _FOCAL_35MM, _WIDTH, _HEIGHT = 0x920A, 0xA405, 0xA002, 0xA003
_SENSOR_RESOLUTION, _SENSOR_UNIT = 0xA20E, 0xA210
_MILLIMETRES = {1: 25.4, 2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FILM_DIAGONAL = math.hypot(36, 24)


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
        if recorded_short > 0 and abs(scale * recorded_short - short) > 0.02 * short + 1:
            return None  # cropped, and perhaps resized too
        diagonal = math.hypot(width, height)
        film = self.focal_35mm / _FILM_DIAGONAL * diagonal
        sensor = self.focal_sensor_pixels * scale
        # The sensor's figure is finer, but editors leave it stale when they resize.
        focal = sensor if not film or abs(sensor - film) < 0.05 * film else film
        return focal if 0.1 * diagonal < focal < 100 * diagonal else None


def parse_exif(data: Bytes | None) -> Exif:
    """Read what can be read. Damaged EXIF does not make a photo unusable."""
    if not data:
        return Exif()
    if data[:4] == b"Exif":
        data = data[6:]
    orientation = 1
    with contextlib.suppress(InputError):
        main = Directory(data)
        orientation = main.integer(_ORIENTATION)
        orientation = orientation if 1 <= orientation <= 8 else 1
        camera = (
            Directory(data, main.integer(_CAMERA_DIRECTORY)) if _CAMERA_DIRECTORY in main else main
        )
        unit = _MILLIMETRES.get(camera.integer(_SENSOR_UNIT, 2), math.inf)
        size = camera.integer(_WIDTH), camera.integer(_HEIGHT)
        return Exif(
            orientation,
            camera.number(_FOCAL_35MM),
            camera.number(_FOCAL_MM)
            * camera.number(_SENSOR_RESOLUTION)
            / unit
            * _shrinkage(camera, size),
            size,
        )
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
    as_canon = not rest and 640 <= full_width <= 20_000 and 150 <= fraction[1] <= 1500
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
