"""A pinhole camera's intrinsics, from the arrays and files that depth cameras come with."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from robustcv import limits, text
from robustcv.checks import PathLike, real_array, require_finite
from robustcv.clouds.npy import NPY_MARK, load_npy
from robustcv.errors import InputError
from robustcv.reading import Bytes, describe, file_bytes, naming

log = logging.getLogger(__name__)

_WANTED = "a 3x3 camera matrix, or fx fy cx cy"
_SAME_SHAPE = 0.01  # share by which a resized image's aspect may differ, from rounding its sides
_MATRIX_NAMES = ("intrinsicmatrix", "cameramatrix", "k", "camk", "intrinsics", "intrinsic")
_SPELLINGS = {"ppx": "cx", "ppy": "cy", "flx": "fx", "fly": "fy", "w": "width", "h": "height"}
_SPELLINGS |= {"imagewidth": "width", "imageheight": "height"}
_PINHOLE = ("fx", "fy", "cx", "cy")
_SIZES = (4, 9, 12, 16)  # those four, or a matrix: alone, or in the corner of a larger one
_MILLIMETRES = (1000, 1, 0.001)  # as Open3D, BOP and RealSense each state that unit
_NAME = re.compile(r"""(?<![\w.])([A-Za-z][\w.]{0,60})["']?[ \t]{0,20}[:=]|<(\w{1,60})""")
_SHAPE = re.compile(r"\b(?:rows|cols|dt)(?: ?: ?|>)\w+|\bdata(?: ?:|>)|<data>|\b(?:dtype|type_id)=")
_MARKUP = re.compile(r'</\w+>|<(?=rows|cols|dt)|"\d+" ?:')  # closing tags, and numbered frames


@dataclass(frozen=True)
class Intrinsics:
    """In pixels, with the centre of the first pixel at (0, 0)."""

    fx: float
    fy: float
    cx: float
    cy: float
    skew: float = 0.0
    size: tuple[float, float] | None = None  # width and height of the calibrated image, if known

    def for_image(self, width: int, height: int) -> "Intrinsics":
        """Return the intrinsics of a depth image, which phones store smaller than their photos."""
        if self.size is None:
            if not (0 <= self.cx <= width and 0 <= self.cy <= height):
                raise InputError(
                    f"the principal point ({self.cx:g}, {self.cy:g}) lies outside its {width} x "
                    f"{height} pixels; give the intrinsics of the depth image itself"
                )
            return self
        across, down = width / self.size[0], height / self.size[1]
        if abs(across / down - 1) > _SAME_SHAPE:
            stated = "{:g} x {:g}".format(*self.size)
            raise InputError(f"has {width} x {height} pixels, but the intrinsics are for {stated}")
        cx, cy = self.cx * across + (across - 1) / 2, self.cy * down + (down - 1) / 2
        return Intrinsics(self.fx * across, self.fy * down, cx, cy, self.skew * across)


class Open3DIntrinsics(Protocol):
    """Open3D's PinholeCameraIntrinsic, known without importing Open3D."""

    intrinsic_matrix: np.ndarray


IntrinsicsLike: TypeAlias = (
    Intrinsics | PathLike | ArrayLike | Mapping[str, object] | Open3DIntrinsics
)


def as_intrinsics(value: IntrinsicsLike) -> Intrinsics:
    """Return a file, a matrix, (fx, fy, cx, cy), a dict of those or Open3D's camera, checked."""
    if isinstance(value, Intrinsics):
        return value
    if isinstance(value, str | os.PathLike):
        with file_bytes(value) as data:
            return _read(data)
    with naming("intrinsics"):
        if isinstance(value, Mapping):
            return _from_entries({_key(str(name)): entry for name, entry in value.items()})
        return _from_numbers(getattr(value, "intrinsic_matrix", value))


def _read(data: Bytes) -> Intrinsics:
    """Read bare numbers, or named ones: JSON, YAML, XML and ``fx = 525`` are all read alike."""
    if data[:6] == NPY_MARK:
        return _from_numbers(load_npy(data))
    if kind := describe(data):
        raise InputError(f"is not {_WANTED}: it looks like {kind}")
    limits.enforce("header", len(data), "the size of a file of intrinsics")
    lines = text.lines_of(text.ascii_compatible(data))
    content = "\n".join(re.split(r"#|//|%", line)[0] for line in lines)
    _, *parts = _NAME.split(_SHAPE.sub(" ", _MARKUP.sub(" ", content)))
    entries: dict[str, object] = {}
    for name, tag, rest in zip(parts[::3], parts[1::3], parts[2::3]):
        key = _key(name or tag)
        if key in (*_MATRIX_NAMES, *_PINHOLE, "width", "height", "depthscale"):
            numbers = _numbers(rest, _SIZES if key in _MATRIX_NAMES else (1,))
            if any(numbers) and entries.setdefault(key, numbers) != numbers:
                raise InputError(f"describes several cameras ({name or tag}); keep the depth one")
    if any(key in entries for key in (*_MATRIX_NAMES, *_PINHOLE)):
        return _from_entries(entries)
    rows = [line for line in content.split("\n") if _mostly_numbers(line)]
    values = _numbers("\n".join(rows), _SIZES)
    for line in lines:  # a header may put the four in any order
        header = [_key(word) for word in _words(line, ",:=#")]
        if set(_PINHOLE) <= set(header) and len(header) == len(values):
            return _from_entries(dict(zip(header, values)))
    return _from_numbers(values)


def _key(name: str) -> str:
    key = name.rpartition(".")[2].replace("_", "").lower()  # "Camera.fx" is ORB-SLAM's
    return _SPELLINGS.get(key, key)


def _words(content: str, separators: str) -> list[str]:
    return re.findall(rf"""[^\s;|"'\[\](){{}}<>{separators}]+""", content)


def _mostly_numbers(line: str) -> bool:
    words = _words(line, ",:=")
    return 2 * sum(map(text.is_number, words)) > len(words)


def _numbers(content: str, counts: tuple[int, ...]) -> list[float]:
    """Return the numbers among the words. Commas mark decimals if that gives one of `counts`."""
    for separators in (":=", ",:="):
        words = (word.strip(",") for word in _words(content, separators))
        numbers = [number for word in words if (number := text.parse_number(word)) is not None]
        if len(numbers) in counts:
            break
    return numbers


def _from_entries(entries: Mapping[str, object]) -> Intrinsics:
    def single(name: str) -> float:
        values = real_array(entries[name], name)
        if values.size != 1:
            raise InputError(f"{name} must be one number, got {values.size}")
        return float(values.item())

    size = (single("width"), single("height")) if {"width", "height"} <= set(entries) else None
    size = size if size and 1 <= min(size) <= max(size) < np.inf else None
    if "depthscale" in entries and (scale := single("depthscale")) not in _MILLIMETRES:
        log.warning(
            "the intrinsics' depth_scale of %g is not used, as programs differ on its meaning; "
            "give the depth values to a metre as --depth-scale or depth_scale=",
            scale,
        )
    if matrices := [entries[name] for name in _MATRIX_NAMES if name in entries]:
        return _from_numbers(matrices[0], size)
    if missing := [name for name in _PINHOLE if name not in entries]:
        raise InputError(f"has no {', '.join(missing)}; give {_WANTED}")
    return _from_numbers([single(name) for name in _PINHOLE], size)


def _from_numbers(numbers: object, size: tuple[float, float] | None = None) -> Intrinsics:
    values = real_array(numbers, "the camera").astype(np.float64).ravel()
    require_finite(values, "the camera")
    if len(values) == 4:
        (fx, fy, cx, cy), skew = values.tolist(), 0.0
    elif len(values) in (9, 12, 16):
        matrix = values.reshape(-1, 3 if len(values) == 9 else 4)[:3, :3]
        matrix = matrix if matrix[:2, 2].any() else matrix.T  # Open3D and MATLAB store columns
        if np.tril(matrix, -1).any() or matrix[2, 2] != 1:
            raise InputError("is not a camera matrix, whose rows are fx 0 cx, 0 fy cy and 0 0 1")
        (fx, skew, cx), (_, fy, cy), _ = matrix.tolist()
    else:
        raise InputError(f"holds {len(values)} numbers; give {_WANTED}")
    if min(abs(fx), abs(fy)) < 1:  # the sign is free: ICL-NUIM's fy is negative
        raise InputError(f"the focal lengths must be in pixels, got {fx:g} and {fy:g}")
    return Intrinsics(fx, fy, cx, cy, skew, size)
