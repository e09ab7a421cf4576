"""Reading and writing point clouds, and taking them in any form."""

import logging
import os
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from robustcv import text
from robustcv.atomic import atomic_write, check_writable
from robustcv.checks import PathLike, whole_number
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats import arrays, kitti, las, pcd, ply, ply_writer, pose, table
from robustcv.errors import InputError
from robustcv.reading import Bytes, describe, file_bytes, naming

log = logging.getLogger(__name__)

_TEXT = (".xyz", ".txt", ".asc", ".csv", ".pts")
_WRITABLE = (".ply", ".pcd", *_TEXT, ".npy", ".bin", ".las", ".laz")
_PLY_START = re.compile(rb"(?i)\s{0,64}ply[ \t]{0,64}[\r\n]")
_PCD_FIELDS = re.compile(rb"(?i)(?:\A|[\r\n])[ \t]*(?:FIELDS|COLUMNS)[ \t]")
_PCD_DATA = re.compile(rb"(?i)[\r\n][ \t]*(?:DATA[ \t]+(?:ascii|binary)|SIZE[ \t]+[1248]\s)")
_MESHES = (".obj", ".stl", ".off", ".glb", ".gltf", ".ptx", ".vtk", ".e57")


def read_cloud(path: PathLike, *, columns: int | None = None) -> Cloud:
    """Read a point cloud or a mesh: every point in order, non-finite ones too.

    Parameters
    ----------
    path : str or path
        A PLY, PCD, XYZ, PTS, CSV, .npy, LAS or LAZ file, known by its content, or a KITTI .bin.
    columns : int, optional
        The floats of one point in a .bin file. By default the values show it.

    Returns
    -------
    Cloud
        With float64 points, and whatever else the file holds.

    Raises
    ------
    InputError
        If the file is missing, cut off, damaged, ambiguous, of another kind, or above a limit.
    """
    with file_bytes(path) as data:
        suffix = os.path.splitext(path)[1].lower()
        if columns is None:
            return parse_cloud(data, suffix)
        if suffix != ".bin":
            raise InputError("columns= applies to .bin files only")
        return kitti.read(data, whole_number(columns, "columns", 3, 64))


def parse_cloud(data: Bytes, suffix: str) -> Cloud:
    """Read a file's bytes. The `suffix` matters only where they do not say what they are."""
    if data[:6] == arrays.NPY_MARK:
        return arrays.read_npy(data)
    if data[:4] == b"LASF":
        return las.read(data)
    if suffix == ".bin" and not (_PLY_START.match(data) or data[:6] == b"# .PCD"):
        return kitti.read(data)
    kind = describe(data)
    data = data if kind else text.ascii_compatible(data)
    start = data[: 1 << 14]
    if _PLY_START.match(start):
        return ply.read(data)
    if start.startswith(b"# .PCD") or (_PCD_FIELDS.search(start) and _PCD_DATA.search(start)):
        return pcd.read(data)
    if kind:
        raise InputError(f"is not a point cloud that can be read: it looks like {kind}")
    if suffix in _MESHES:
        raise InputError(f"{suffix} files cannot be read; convert it to PLY")
    if suffix in _WRITABLE and suffix not in _TEXT:
        raise InputError(
            f"is not a {suffix[1:].upper()} file: it does not start with that format's header"
        )
    return table.read(data, suffix)


def write_cloud(path: PathLike, cloud: Any, *, ascii: bool = False) -> None:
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
    if ascii and suffix not in (".ply", ".pcd", *_TEXT):
        raise InputError(f"{file}: a {suffix} file cannot be ASCII")
    if not len(cloud) and suffix in (*_TEXT, ".npy", ".bin"):
        raise InputError(
            f"{file}: the cloud has no points, which only .ply, .pcd and .las can record"
        )
    with atomic_write(file) as stream, naming(file):
        dropped = _write(stream, cloud, suffix, ascii)
    if dropped:
        log.warning("%s: a %s file cannot keep %s", file, suffix, ", ".join(dropped))


def _write(stream: BinaryIO, cloud: Cloud, suffix: str, ascii: bool) -> list[str]:
    if suffix in (".ply", ".pcd"):
        return (ply_writer.write if suffix == ".ply" else pcd.write)(stream, cloud, ascii)
    if suffix in (".las", ".laz"):
        return las.write(stream, cloud, compress=suffix == ".laz")
    if suffix in _TEXT:
        return table.write(stream, cloud, suffix)
    return (arrays.write_npy if suffix == ".npy" else kitti.write)(stream, cloud)


def check_cloud_output(path: PathLike) -> Path:
    """Refuse, before the work starts, an output of an unknown format or that cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file to write, got {type(path).__name__}")
    file = check_writable(path)
    with naming(file):
        if file.suffix.lower() not in _WRITABLE:
            raise InputError(f"cannot write this kind of cloud; use one of {', '.join(_WRITABLE)}")
        if file.suffix.lower() in (".las", ".laz"):
            las.library()
    return file


def as_cloud(cloud: Any, name: str) -> Cloud:
    """Return a path, an array, or an Open3D cloud or mesh as a `Cloud`.

    An array may be (n, 3), (n, 4) with intensity, (h, w, 3), (n, 1, 3) or records with the fields
    x, y and z. Float32 and float64 points are not copied, so they may be strided or read-only.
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
        parts = {
            key: np.asarray(getattr(geometry, prefix + key, ())) for key in ("colors", "normals")
        }
        parts = {key: values for key, values in parts.items() if len(values)}
        parts["positions"] = np.asarray(geometry.vertices if prefix else geometry.points)
        faces = np.asarray(geometry.triangles) if len(getattr(geometry, "triangles", ())) else None
    else:  # a Tensor or a Vector3dVector
        return arrays.from_array(
            geometry.cpu().numpy() if hasattr(geometry, "cpu") else geometry, name
        )
    with naming(name):
        points = parts.pop("positions", np.empty((0, 3)))
        return Cloud(points, parts.pop("colors", None), parts.pop("normals", None), parts, faces)


def read_pose(path: PathLike) -> np.ndarray:
    """Read a 4x4 matrix from text, a .npy file, or the "matrix" of a report."""
    with file_bytes(path) as data:
        return pose.read(data)
