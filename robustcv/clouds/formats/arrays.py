"""Clouds as bare arrays: in memory, and in NumPy's .npy files."""

import math
from typing import Any, BinaryIO

import numpy as np

from robustcv.checks import real_array
from robustcv.clouds.cloud import Cloud, Columns, values_of
from robustcv.clouds.depth import MOST_COLUMNS, NEEDS_INTRINSICS
from robustcv.clouds.formats import fields
from robustcv.clouds.names import NORMAL, RGB, XYZ, position_names
from robustcv.clouds.npy import load_npy
from robustcv.errors import InputError
from robustcv.reading import Bytes, naming


def from_array(value: Any, name: str) -> Cloud:
    """Return (n, 2 + k), (h, w, 3 + k) or named records as a cloud, copying only if needed."""
    if hasattr(value, "to_records") and position_names(map(str, value.columns)):
        value = value.select_dtypes("number").to_records(index=False)  # a pandas table
    if isinstance(value, np.ndarray) and value.dtype.names:
        columns: Columns = {key: value.reshape(-1)[key] for key in value.dtype.names}
        with naming(name):
            return fields.assemble(columns, metadata=_grid(value.shape))
    array = real_array(value, name)
    if array.shape[1:] in ((2,), (1, 2)):
        return Cloud(array.reshape(-1, 2))
    if array.ndim not in (2, 3) or not 3 <= array.shape[-1] <= MOST_COLUMNS:
        transposed = array.ndim == 2 and len(array) in (2, 3, 4) and array.shape[1] > 4
        hint = "; transpose it" if transposed else ""
        if array.ndim == 2 and min(array.shape) > MOST_COLUMNS:
            hint = f"; if it is a depth image, {NEEDS_INTRINSICS}"
        raise InputError(
            f"{name} must have shape (n, 2), (n, 3), (n, 4) or (h, w, 3), got {array.shape}{hint}"
        )
    table = array.reshape(-1, array.shape[-1])
    if len(table) == 3 and table.shape[1] > 4:
        raise InputError(f"{name} has shape {array.shape}; transpose it, so that a row is a point")
    names = fields.guess_names(table) if table.shape[1] > 4 else [*XYZ, "intensity"]
    rest: Columns = dict(zip(names[3:], table.T[3:]))
    colors, normals = (
        table[:, names.index(triple[0]) :][:, :3] if triple[0] in names else None
        for triple in (RGB, NORMAL)
    )
    attributes = {k: v for k, v in rest.items() if k not in (*RGB, *NORMAL)}
    return Cloud(table[:, :3], colors, normals, attributes, metadata=_grid(array.shape[:-1]))


def _grid(shape: tuple[int, ...]) -> dict[str, object]:
    return {"grid": shape} if len(shape) == 2 and min(shape) > 1 else {}


def read_npy(data: Bytes) -> Cloud:
    """Read any array that `from_array` takes."""
    array = load_npy(data)
    fields.check_count(math.prod(array.shape if array.dtype.names else array.shape[:-1]))
    return _owned(from_array(array, "its array"))


def _owned(cloud: Cloud) -> Cloud:
    """Copy a cloud out of a file's bytes."""
    colors, normals = (v if v is None else fields.native(v) for v in (cloud.colors, cloud.normals))
    attributes: Columns = {k: fields.native(values_of(v)) for k, v in cloud.attributes.items()}
    with np.errstate(invalid="ignore"):
        points = np.require(cloud.points, np.float64, ["C", "O", "W"])
    return Cloud(points, colors, normals, attributes, metadata=cloud.metadata)


def write_npy(file: BinaryIO, cloud: Cloud) -> list[str]:
    """Write an (n, 3) or (h, w, 3) array; or named records, if there is more than points."""
    dropped = fields.mesh_parts(cloud)
    columns = fields.keep_plain(fields.point_columns(cloud), dropped, words=True)
    array = cloud.points if len(columns) == 3 else fields.records(columns, 0, len(cloud))
    grid = cloud.metadata.get("grid", (0, 0))
    if 0 < math.prod(grid) == len(cloud):
        array = array.reshape(*grid, *array.shape[1:])
    np.save(file, array, allow_pickle=False)
    return dropped
