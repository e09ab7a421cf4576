"""Depth images as points: back-projection through a pinhole camera."""

import os

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import PathLike, positive_number, real_array
from robustcv.clouds.intrinsics import IntrinsicsLike, as_intrinsics
from robustcv.clouds.npy import NPY_MARK, load_npy
from robustcv.errors import InputError
from robustcv.reading import Bytes, file_bytes, naming

NEEDS_INTRINSICS = "give the camera's intrinsics: --intrinsics FILE, or Cloud.from_depth in Python"
MOST_COLUMNS = 16  # of an array of points; a wider one is a depth image, or transposed
_MILLIMETRES = 1000.0  # to a metre: the unit of most depth cameras
_NO_RETURN = 65535  # what some cameras store in place of 0


def is_depth(data: Bytes) -> bool:
    """Say whether a file is meant as a depth image, where a cloud would do too."""
    if data[:6] == NPY_MARK:
        shape = load_npy(data).shape
        return len(shape) == 2 and min(shape) > MOST_COLUMNS and not load_npy(data).dtype.names
    return data[:4] == b"\x89PNG"


def back_project(
    depth: PathLike | ArrayLike,
    intrinsics: IntrinsicsLike,
    depth_scale: float | None,
    max_depth: float | None,
    color: PathLike | ArrayLike | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the points and the RGB colours of `Cloud.from_depth`."""
    camera = as_intrinsics(intrinsics)
    name = os.fspath(depth) if isinstance(depth, str | os.PathLike) else "depth"
    image = _read(depth) if isinstance(depth, str | os.PathLike) else real_array(depth, name)
    image = image[..., 0] if image.shape[2:] == (1,) else image
    with naming(name):
        if image.ndim != 2 or not image.size:
            raise InputError(f"a depth image has one value a pixel, but its shape is {image.shape}")
        if image.itemsize == 1:
            raise InputError(
                "has 8 bits a pixel, so it is a picture of depths; give the 16-bit one"
            )
        camera = camera.for_image(image.shape[1], image.shape[0])
    if depth_scale is None:
        depth_scale = 1.0 if image.dtype.kind == "f" else _MILLIMETRES
    metres = image.astype(np.float64) / positive_number(depth_scale, "depth_scale")
    valid = (metres > 0) & np.isfinite(metres)
    if image.dtype.kind != "f":
        valid &= image != _NO_RETURN
    if max_depth is not None:
        valid &= metres <= positive_number(max_depth, "max_depth")
    rows, columns = np.nonzero(valid)
    down = (rows - camera.cy) / camera.fy
    across = (columns - camera.cx - camera.skew * down) / camera.fx
    z = metres[valid]
    points = np.column_stack([across * z, down * z, z])
    return points, None if color is None else _colours(color, valid)


def _read(path: PathLike) -> np.ndarray:
    from robustcv.images.files import read_image

    with file_bytes(path) as data:
        if data[:6] == NPY_MARK:
            return real_array(load_npy(data), "its array").copy()
        if not is_depth(data):  # other images are scaled as they are read
            raise InputError("is not a depth image, which is a 16-bit PNG or a .npy array")
    return read_image(path)


def _colours(color: PathLike | ArrayLike, valid: np.ndarray) -> np.ndarray:
    from robustcv.images.files import as_image
    from robustcv.images.formats.pixels import eight_bits

    image = np.atleast_3d(as_image(color, "color"))
    if image.shape[:2] != valid.shape:
        raise InputError(f"color must have the depth's shape {valid.shape}, got {image.shape[:2]}")
    return eight_bits(image[valid][:, [0, 0, 0] if image.shape[2] == 1 else [2, 1, 0]])
