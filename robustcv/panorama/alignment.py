"""The geometry of a panorama, and its form in a report."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from robustcv import checks
from robustcv.errors import InputError
from robustcv.panorama.cameras import LENSES, MODELS, Camera, border
from robustcv.panorama.canvas import PROJECTIONS, Canvas, check_size, poles_seen
from robustcv.panorama.mesh import STEEPEST, WarpedCamera, with_mesh

WARPS = ("auto", "global", "mesh")
FORMATS = (1, 2)  # of a report; the second has a mesh or an equidistant lens, which 1 would misread
_LARGEST = 1e15  # of any number in a report: beyond it a float cannot count pixels
_SINGULAR = 1e14  # the condition number at which a camera's matrix has no usable inverse
_DISTORTIONS = -0.8, 0.25  # beyond these, the division model folds a photo's corners


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where each of `count` inputs goes: `cameras[k]` places the input `used[k]` on `canvas`."""

    count: int
    used: tuple[int, ...]
    model: str
    cameras: tuple[Camera, ...]
    canvas: Canvas
    crop: tuple[int, int, int, int] | None = None  # x, y, width, height

    def cropped(self, picture: np.ndarray) -> np.ndarray:
        """Return the part of a picture of the whole canvas that is kept."""
        if self.crop is None:
            return picture
        x, y, width, height = self.crop
        return picture[y : y + height, x : x + width].copy()

    def scaled(self, factor: float) -> "Alignment":
        """Return the same view with `factor` times as many pixels each way."""
        canvas, crop = self.canvas.scaled(factor), None
        if self.crop is not None:
            growth = canvas.scale / self.canvas.scale
            x, y = (math.ceil(start * growth) for start in self.crop[:2])
            width, height = (max(1, int(side * growth) - 2) for side in self.crop[2:])
            crop = x, y, width, height
        return replace(self, canvas=canvas, crop=crop)

    def fields(self) -> dict[str, Any]:
        """Return the entries of a report that `read_alignment` needs."""
        cameras = [_camera_fields(*each) for each in zip(self.used, self.cameras)]
        return {
            "format": FORMATS[any("mesh" in camera or "lens" in camera for camera in cameras)],
            "used": list(self.used),
            "left_out": [index for index in range(self.count) if index not in self.used],
            "size": list(self.crop[2:] if self.crop else self.canvas.size),
            "model": self.model,
            "canvas": asdict(self.canvas),
            "crop": self.crop and list(self.crop),
            "cameras": cameras,
        }


def read_alignment(report: object) -> Alignment:
    """Check a report, which may have been edited, and return its alignment."""
    if not isinstance(report, Mapping):
        raise InputError(f"expected a Panorama or its report, got {type(report).__name__}")
    if report.get("format", 1) not in FORMATS:
        raise InputError(f"is a report of format {report['format']!r}, from a later robustcv")
    try:
        count = len(report["used"]) + len(report["left_out"])
        used = tuple(_whole(index, "used", 0, count - 1) for index in report["used"])
        model = checks.one_of(report["model"], "model", MODELS)
        canvas = _read_canvas(report["canvas"])
        cameras = tuple(_read_camera(fields, canvas) for fields in report["cameras"])
        crop = None if report["crop"] is None else _read_crop(report["crop"], canvas)
        if not 0 < len(cameras) == len(used) == len(set(used)):
            raise InputError("it needs one camera for each used photo")
    except KeyError as error:
        raise InputError(f"is not the report of a panorama: it has no {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"is not a usable alignment: {error}") from None
    return Alignment(count, used, model, cameras, canvas, crop)


def _camera_fields(index: int, camera: Camera) -> dict[str, Any]:
    fields = {
        "image": index,
        "size": list(camera.size),
        "matrix": camera.matrix.tolist(),
        "distortion": camera.distortion,
        "focal": camera.focal,
        "rotation": None if camera.rotation is None else camera.rotation.tolist(),
    }
    if camera.lens != LENSES[0]:
        fields["lens"] = camera.lens
    if isinstance(camera, WarpedCamera):
        fields["mesh"] = np.moveaxis(camera.mesh, -1, 0).tolist()
    return fields


def _numbers(value: object, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = checks.real_array(value, name).astype(np.float64)
    if array.shape != shape or not (np.abs(array) < _LARGEST).all():
        raise InputError(f"{name} must be {math.prod(shape)} finite number(s), in shape {shape}")
    return array


def _whole(value: object, name: str, low: int = 0, high: int | None = None) -> int:
    """Accept 3.0 for 3: JSON has one kind of number, and some writers add the point."""
    number = int(value) if isinstance(value, float) and value.is_integer() else value
    return checks.whole_number(number, name, low, high)


def _size(value: Iterable[object]) -> tuple[int, int]:
    width, height = (_whole(side, "size", 1) for side in value)
    return width, height


def _read_canvas(fields: Mapping[str, Any]) -> Canvas:
    projection = checks.one_of(fields["projection"], "projection", PROJECTIONS)
    x, y = _numbers(fields["origin"], "origin", (2,)).tolist()
    size, scale = _size(fields["size"]), checks.positive_number(fields["scale"], "scale")
    check_size(*size)
    return Canvas(projection, scale, (x, y), size, bool(fields["vertical"]), bool(fields["wraps"]))


def _read_camera(fields: Mapping[str, Any], canvas: Canvas) -> Camera:
    matrix = _numbers(fields["matrix"], "matrix", (3, 3))
    distortion = float(_numbers(fields["distortion"], "distortion", ()))
    focal = None if fields["focal"] is None else checks.positive_number(fields["focal"], "focal")
    if np.linalg.cond(matrix) > _SINGULAR or not min(_DISTORTIONS) < distortion < max(_DISTORTIONS):
        raise InputError("a camera's matrix is singular, or its distortion is out of range")
    lens = checks.one_of(fields.get("lens", LENSES[0]), "lens", LENSES)
    if lens != LENSES[0] and focal is None:
        raise InputError(f"an {lens} lens needs a focal length")
    camera = Camera(_size(fields["size"]), matrix, distortion, focal, lens)
    if fields.get("mesh") is not None:
        camera = _read_mesh(fields["mesh"], camera)
    behind = canvas.projection == "plane" and camera.rays(border(camera.size))[:, 2].min() <= 0
    if behind or (canvas.projection == "cylinder" and poles_seen(camera, canvas.vertical)):
        raise InputError(f"a camera looks past the edge of the {canvas.projection}")
    return camera


def _read_mesh(value: object, camera: Camera) -> Camera:
    shifts = checks.real_array(value, "mesh")
    if shifts.ndim != 3 or min(shifts.shape) < 2:
        raise InputError("mesh must hold two tables, of x and of y shifts, of at least 2 x 2")
    warped = with_mesh(camera, np.moveaxis(_numbers(shifts, "mesh", (2, *shifts.shape[1:])), 0, -1))
    if warped.steepness >= STEEPEST:
        raise InputError("a camera's mesh folds its photo")
    return warped


def _read_crop(value: Iterable[object], canvas: Canvas) -> tuple[int, int, int, int]:
    x, y, width, height = (_whole(number, "crop") for number in value)
    if not (0 < width <= canvas.size[0] - x and 0 < height <= canvas.size[1] - y):
        raise InputError("crop must lie inside the canvas")
    return x, y, width, height
