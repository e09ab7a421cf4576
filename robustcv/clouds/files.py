"""Reading and writing point clouds, and taking them in any form."""

import dataclasses
import logging
import os
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from robustcv.atomic import atomic_write, check_writable
from robustcv.checks import PathLike, whole_number
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats import arrays, kitti, pose
from robustcv.clouds.formats.registry import FORMATS, WRITABLE, identify
from robustcv.clouds.merging import merge_clouds
from robustcv.errors import InputError
from robustcv.reading import file_bytes, naming

log = logging.getLogger(__name__)


class Open3DGeometry(Protocol):
    """An Open3D cloud or mesh, known without importing Open3D."""

    def get_center(self) -> object: ...


CloudLike: TypeAlias = Cloud | PathLike | ArrayLike | Open3DGeometry  # what `as_cloud` takes


def read_cloud(path: PathLike, *, columns: int | None = None) -> Cloud:
    """Read a point cloud or a mesh: every point in order, non-finite ones too.

    Parameters
    ----------
    path : str or path
        A PLY, PCD, XYZ, PTS, CSV, .npy, LAS, LAZ, E57, PTX, STL or OBJ file, known by its
        content, or a KITTI .bin.
    columns : int, optional
        The floats of one point in a .bin file. By default the values show it.

    Returns
    -------
    Cloud
        With float64 points, and whatever else the file holds. Several scans are merged at their
        poses, and the attribute ``scan`` numbers them.

    Raises
    ------
    InputError
        If the file is missing, cut off, damaged, ambiguous, of another kind, or above a limit.
    """
    if columns is not None:
        with file_bytes(path) as data:
            if os.path.splitext(path)[1].lower() != ".bin":
                raise InputError("columns= applies to .bin files only")
            return kitti.read(data, whole_number(columns, "columns", 3, 64))
    return as_one_cloud(read_scans(path))


def as_one_cloud(scans: list[Cloud]) -> Cloud:
    """Merge the scans of one file, and number them in the attribute ``scan``."""
    if len(scans) == 1:
        return scans[0]
    merged = merge_clouds(scans)
    numbers = np.repeat(np.arange(len(scans), dtype=np.int32), [len(scan) for scan in scans])
    return dataclasses.replace(merged, attributes=merged.attributes | {"scan": numbers})


def read_scans(path: PathLike) -> list[Cloud]:
    """Read each scan of an E57 or PTX file. Any other file that `read_cloud` takes gives one.

    The points are in the file's common frame: each scan's stored pose has been applied, and is
    its ``metadata["viewpoint"]``, a 4x4 from the scanner's frame to the file's.
    """
    with file_bytes(path) as data:
        kind, content = identify(data, os.path.splitext(path)[1].lower())
        return kind.read(content, path)


def write_cloud(path: PathLike, cloud: CloudLike, *, ascii: bool = False) -> None:
    """Write a cloud. If that fails, an older file of the same name is left as it was.

    Parameters
    ----------
    path : str or path
        Ending in .ply, .pcd, .xyz, .txt, .asc, .csv, .pts, .npy, .bin, .las or .laz. PLY keeps
        every number. What a format cannot hold is named in a logged warning.
    cloud : Cloud, array, Open3D cloud or path
    ascii : bool
        Write PLY or PCD as text, with every digit.
    """
    file = check_cloud_output(path)
    cloud, suffix = as_cloud(cloud, "cloud"), file.suffix.lower()
    write = FORMATS[suffix].write_ascii if ascii else FORMATS[suffix].write
    if write is None:
        raise InputError(f"{file}: a {suffix} file cannot be ASCII")
    if not len(cloud) and not FORMATS[suffix].has_header:
        raise InputError(
            f"{file}: the cloud has no points, which only .ply, .pcd and .las can record"
        )
    with atomic_write(file) as stream, naming(file):
        dropped = write(stream, cloud)
    if dropped:
        log.warning("%s: a %s file cannot keep %s", file, suffix, ", ".join(dropped))


def check_cloud_output(path: PathLike) -> Path:
    """Refuse, before the work starts, an output of an unknown format or that cannot be written."""
    file = check_writable(path)
    with naming(file):
        if file.suffix.lower() not in WRITABLE:
            raise InputError(f"cannot write this kind of cloud; use one of {', '.join(WRITABLE)}")
        FORMATS[file.suffix.lower()].library()
    return file


def as_cloud(cloud: CloudLike, name: str) -> Cloud:
    """Return a path, an array, or an Open3D cloud or mesh as a `Cloud`.

    An array may be (n, 3), (n, 2) for z = 0, (n, 4) with intensity, (h, w, 3), (n, 1, 3) or
    records with the fields x, y and z. Float32 and float64 points are not copied, so they may be
    strided or read-only.
    """
    if isinstance(cloud, Cloud):
        return cloud
    if isinstance(cloud, str | os.PathLike):
        return read_cloud(cloud)
    if any(kind.__module__.startswith("open3d") for kind in type(cloud).__mro__):
        return _from_open3d(cloud, name)
    return arrays.from_array(cloud, name)


def _from_open3d(geometry: Any, name: str) -> Cloud:
    faces = None
    if hasattr(geometry, "to_legacy"):  # the tensor classes
        geometry = geometry.cpu()
        tensors = getattr(geometry, "point", None) or getattr(geometry, "vertex", {})
        parts = {key: tensor.numpy() for key, tensor in tensors.items()}
        parts = {k: v[:, 0] if v.shape[1:] == (1,) else v for k, v in parts.items()}
        if "indices" in getattr(geometry, "triangle", {}):
            faces = geometry.triangle.indices.numpy()
    elif hasattr(geometry, "points") or hasattr(geometry, "vertices"):
        prefix = "" if hasattr(geometry, "points") else "vertex_"
        parts = {key: getattr(geometry, prefix + key, ()) for key in ("colors", "normals")}
        parts = {key: np.asarray(values) for key, values in parts.items() if len(values)}
        parts["positions"] = np.asarray(geometry.vertices if prefix else geometry.points)
        faces = np.asarray(geometry.triangles) if len(getattr(geometry, "triangles", ())) else None
    else:  # a Tensor or a Vector3dVector
        values = geometry.cpu().numpy() if hasattr(geometry, "cpu") else geometry
        return arrays.from_array(values, name)
    with naming(name):
        points = parts.pop("positions", np.empty((0, 3)))
        return Cloud(points, parts.pop("colors", None), parts.pop("normals", None), parts, faces)


def read_pose(path: PathLike) -> np.ndarray:
    """Read a 4x4 matrix from text, a .npy file, or the "matrix" of a report."""
    with file_bytes(path) as data:
        return pose.read(data)
