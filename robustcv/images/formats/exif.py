"""What a camera recorded in EXIF: orientation, focal length, colour space and capture."""

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats.metadata import CAMERA_DIRECTORY, ORIENTATION, Capture, read_capture
from robustcv.images.formats.tags import Directory
from robustcv.reading import Bytes

_COLOUR_SPACE, _INTEROPERABILITY, _UNCALIBRATED = 0xA001, 0xA005, 0xFFFF
_FOCAL_MM, _FOCAL_35MM, _WIDTH, _HEIGHT = 0x920A, 0xA405, 0xA002, 0xA003
_SENSOR_RESOLUTION, _SENSOR_RESOLUTION_DOWN, _SENSOR_UNIT = 0xA20E, 0xA20F, 0xA210
_MILLIMETRES = {1: 25.4, 2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FILM_DIAGONAL = math.hypot(36, 24)
_CROPPED = 0.02  # share of the short side by which a resized copy may be off the recorded shape
_FILM_ERROR = 0.05  # share: the 35 mm figure is rounded to whole millimetres
_PLAUSIBLE_FOCAL = (0.1, 100)  # diagonals: from a fisheye to a telescope
_CANON_PIXELS, _CANON_MILS = range(480, 20_001), range(110, 1501)  # sides of real sensors


@dataclass(frozen=True)
class Exif:
    """Zero stands for a value that was not recorded."""

    orientation: int = 1
    focal_35mm: float = 0
    focal_sensor_pixels: float = 0
    recorded_size: tuple[int, int] = (0, 0)
    adobe_rgb: bool = False
    capture: Capture = field(default_factory=Capture)

    def focal_pixels(self, width: int, height: int) -> float | None:
        """Return the focal length in pixels of this copy, which may have been resized since."""
        recorded = min(self.recorded_size) > 0
        if recorded and _is_cropped((width, height), self.recorded_size):
            return None  # and perhaps resized too
        scale = max(width, height) / max(self.recorded_size) if recorded else 0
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
    exif = Exif()
    with contextlib.suppress(InputError):
        main = Directory(data)
        exif = Exif(main.integer(ORIENTATION) if 1 <= main.integer(ORIENTATION) <= 8 else 1)
        camera = (
            Directory(data, main.integer(CAMERA_DIRECTORY)) if CAMERA_DIRECTORY in main else main
        )
        with contextlib.suppress(InputError):
            exif = Exif(exif.orientation, camera.number(_FOCAL_35MM), *_sensor_focal(camera))
        with contextlib.suppress(InputError):
            exif = replace(exif, capture=read_capture(main, camera))
        exif = replace(exif, adobe_rgb=_is_adobe_rgb(camera))
    return exif


def _is_cropped(size: tuple[int, int], original: tuple[int, int]) -> bool:
    return abs(max(size) / max(original) * min(original) - min(size)) > _CROPPED * min(size) + 1


def _sensor_focal(camera: Directory) -> tuple[float, tuple[int, int]]:
    """Return the focal length in pixels, and the size of image that it holds for.

    Editors leave the sensor's resolution as it was when they resize, and update or drop the size.
    With no size the resolution says nothing, unless it shows the sensor's own size.
    """
    unit = _MILLIMETRES.get(camera.integer(_SENSOR_UNIT, 2), math.inf)
    focal = camera.number(_FOCAL_MM) * camera.number(_SENSOR_RESOLUTION) / unit
    size = camera.integer(_WIDTH), camera.integer(_HEIGHT)
    full = _canon_pixels(camera, _SENSOR_RESOLUTION), _canon_pixels(camera, _SENSOR_RESOLUTION_DOWN)
    if min(size) < 1:
        return focal, full
    if max(size) >= full[0]:
        return focal, size
    return 0 if full[1] and _is_cropped(size, full) else focal * (max(size) / full[0]), size


def _canon_pixels(camera: Directory, tag: int) -> int:
    """Return a side of the sensor in pixels, or 0, where its resolution is written as Canon does.

    That is the pixels times 1000, over the side's length in thousandths of an inch.
    """
    fraction = camera.values(tag, divide=False).tolist()
    if len(fraction) != 2 or camera.integer(_SENSOR_UNIT, 2) != 2 or fraction[1] == 1000:
        return 0
    pixels, rest = divmod(fraction[0], 1000)
    return int(pixels) if not rest and pixels in _CANON_PIXELS and fraction[1] in _CANON_MILS else 0


def _is_adobe_rgb(camera: Directory) -> bool:
    """By DCF 2.0 a camera marks it as uncalibrated with the index R03. Some write a 2 instead."""
    space = camera.integer(_COLOUR_SPACE)
    if space == _UNCALIBRATED and _INTEROPERABILITY in camera:
        return Directory(camera.data, camera.integer(_INTEROPERABILITY)).text(1) == b"R03"
    return space == 2


def upright(image: np.ndarray, orientation: int) -> np.ndarray:
    """Return the stored `image` as it is meant to be seen. It may be changed in place."""
    if orientation == 1:
        return image
    import cv2  # several times faster than NumPy's copy of a turned view

    if orientation >= 5:
        image = cv2.transpose(image)
    axis = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}.get(orientation)
    return image if axis is None else cv2.flip(image, axis, dst=image)
