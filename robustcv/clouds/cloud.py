"""A point cloud with everything that its file held."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import PathLike, real_array, require_finite
from robustcv.clouds import names
from robustcv.clouds.depth import back_project
from robustcv.clouds.intrinsics import IntrinsicsLike
from robustcv.clouds.names import NORMAL
from robustcv.errors import InputError

_BLOCK = 8192  # points that stay in the cache while they are moved
_LAST_ROW_ERROR = 1e-6  # of a pose's 0 0 0 1: what inverting it in float32 leaves


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of unequal length, such as a mix of triangles and quads. ``rows[i]`` is one row."""

    sizes: np.ndarray  # (m,)
    values: np.ndarray  # (sizes.sum(),), row after row

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self.sizes, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, row: int) -> np.ndarray:
        return self.values[self._ends[row] - self.sizes[row] : self._ends[row]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[row] for row in range(len(self)))

    def part(self, start: int, stop: int) -> "Ragged":
        """Return the rows from `start` up to `stop`, of which there must be some."""
        first = self._ends[start] - self.sizes[start]
        return Ragged(self.sizes[start:stop], self.values[first : self._ends[stop - 1]])

    def __repr__(self) -> str:
        return f"Ragged({len(self):,} rows)"


Column: TypeAlias = np.ndarray | Ragged  # (m,), (m, k), or m lists of unequal length
Columns: TypeAlias = dict[str, Column]


def as_ragged(column: Column) -> Ragged:
    """Return any column as a list for each row."""
    if isinstance(column, Ragged):
        return column
    width = column.shape[1] if column.ndim > 1 else 1
    return Ragged(np.full(len(column), width, np.int64), column.reshape(-1))


def as_column(rows: Ragged) -> Column:
    """Return rows of one length as an (m, k) array, and others as they are."""
    if len(rows) and rows.sizes.min() != rows.sizes.max():
        return rows
    return rows.values.reshape(len(rows), int(rows.sizes[0]) if len(rows) else 0)


def values_of(column: Column) -> np.ndarray:
    """Return the array that holds a column's numbers."""
    return column.values if isinstance(column, Ragged) else column


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points, and what belongs to them. Arrays of the right type are not copied.

    Attributes
    ----------
    points : (n, 3) float64 or float32 array
        In the file's order, non-finite ones too. Files are read as float64. An (n, 2) array
        gets z = 0. Records with the fields x, y and z give their other fields too.
    colors : (n, 3) uint8 array or None
        Red, green, blue. Floats from 0 to 1 and 16-bit values are converted.
    normals : (n, 3) float array or None
    attributes : dict
        Every other value of a point, by its name in the file: an (n,) or (n, k) array.
    faces : (m, k) integer array, Ragged or None
        The corners of each polygon; `Ragged` where the polygons differ in size.
    elements : dict
        A PLY file's other tables, as ``{element: {property: array}}``, such as a range grid.
        ``elements["face"]`` has the properties of the faces other than their corners.
    metadata : dict
        What the header held: ``"comments"`` (PLY), ``"grid"`` (rows and columns of an organised
        cloud), ``"viewpoint"`` (the sensor's 4x4 pose), ``"name"`` (of an E57 scan), ``"las"``
        (a laspy header) and ``"resolution"`` (the step of a LAS file's coordinates). A moved cloud
        may have ``"single"``, if its points had only float32's digits, and ``"frame"``, the LAS
        header (or None) whose coordinate system it is in.
    """

    points: np.ndarray
    colors: np.ndarray | None = None
    normals: np.ndarray | None = None
    attributes: Columns = field(default_factory=dict)
    faces: Column | None = None
    elements: dict[str, Columns] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.points, np.ndarray) and self.points.dtype.names:
            self._take_records(self.points.reshape(-1))
        points = real_array(self.points, "points")
        if points.shape[1:] == (2,):
            points = np.pad(points, ((0, 0), (0, 1)))
        points = _floats(_triples(points, "points", None))
        n = len(points)
        settled: dict[str, object] = {
            "points": points,
            "attributes": _table(self.attributes or {}, "attributes", n),
            "elements": {k: _table(v, f"elements[{k!r}]", None) for k, v in self.elements.items()},
        }
        if self.colors is not None:
            settled["colors"] = byte_colors(_triples(self.colors, "colors", n))
        if self.normals is not None:
            settled["normals"] = _floats(_triples(self.normals, "normals", n))
        if self.faces is not None:
            settled["faces"] = faces = _faces(self.faces, n)
            _table(self.elements.get("face", {}), "elements['face']", len(faces))
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    def _take_records(self, records: np.ndarray) -> None:
        """Share out the fields of a structured array. What was given beside it comes first."""
        rest = {name: records[name] for name in records.dtype.names or ()}
        found = names.triples(tuple(name for name in rest if rest[name].ndim == 1))
        if found[0] is None:
            raise InputError(f"points has no fields named x, y and z; it has: {', '.join(rest)}")
        for part, triple in zip(("points", "colors", "normals"), found):
            if triple and (part == "points" or getattr(self, part) is None):
                object.__setattr__(self, part, np.column_stack([rest.pop(key) for key in triple]))
        object.__setattr__(self, "attributes", rest | (self.attributes or {}))

    @classmethod
    def from_depth(
        cls,
        depth: PathLike | ArrayLike,
        intrinsics: IntrinsicsLike,
        *,
        depth_scale: float | None = None,
        max_depth: float | None = None,
        color: PathLike | ArrayLike | None = None,
    ) -> "Cloud":
        """Return the points of a depth image, row by row, with x right, y down and z forward.

        Parameters
        ----------
        depth : path or (h, w) array
            Distances along the optical axis. A file is a 16-bit PNG or a .npy array. Pixels that
            are not positive and finite, or are 65535 in 16 bits, give no point.
        intrinsics : path, array, dict or Open3D's PinholeCameraIntrinsic
            A 3x3 camera matrix or (fx, fy, cx, cy), in pixels. No lens distortion is undone.
        depth_scale : float, optional
            Depth values to a metre. By default 1000 for integers, and 1 for floats.
        max_depth : float, optional
            In metres. Farther pixels give no point.
        color : path or array, optional
            A grey or BGR image of the same size and view.
        """
        return cls(*back_project(depth, intrinsics, depth_scale, max_depth, color))

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} points"]
        parts += [name for name in ("colors", "normals") if getattr(self, name) is not None]
        others = list(self.attributes)
        parts += others if len(others) <= 4 else [f"{len(others)} attributes"]
        parts += [] if self.faces is None else [f"{len(self.faces):,} faces"]
        return f"Cloud({', '.join(parts)})"

    def transformed(self, matrix: ArrayLike, *, frame: "Cloud | None" = None) -> "Cloud":
        """Return the cloud moved by a 4x4 or 3x4 `matrix`, in float64, with its normals turned.

        Normals keep their length. Colours, attributes and faces are shared with this cloud.
        `frame` is the cloud that it is moved onto, whose coordinate system a LAS file of the
        result will declare.
        """
        matrix = as_pose(matrix, "matrix")
        elements, metadata = dict(self.elements), dict(self.metadata)
        face = elements.get("face", {})
        axes = [column for name in NORMAL if isinstance(column := face.get(name), np.ndarray)]
        if [column.ndim for column in axes] == [1, 1, 1]:
            elements["face"] = face | dict(zip(NORMAL, _turn(np.column_stack(axes), matrix).T))
        if "viewpoint" in metadata:
            metadata["viewpoint"] = matrix @ metadata["viewpoint"]
        if "resolution" in metadata:
            metadata["resolution"] *= float(np.linalg.norm(matrix[:3, :3], -2))
        if frame is not None:
            if not isinstance(frame, Cloud):
                raise InputError(f"frame must be a Cloud, got {type(frame).__name__}")
            metadata["frame"] = frame.metadata.get("frame", frame.metadata.get("las"))
        if _is_single(self.points):
            metadata["single"] = True
        return dataclasses.replace(
            self,
            points=_apply(self.points, matrix[:3, :3], matrix[:3, 3]),
            normals=None if self.normals is None else _turn(self.normals, matrix),
            elements=elements,
            metadata=metadata,
        )


def _is_single(points: np.ndarray) -> bool:
    """Say whether a sample of the coordinates are float32 values, or those printed as text."""
    sample = points[:: len(points) // 8 + 1]
    values = sample[np.abs(sample) < np.finfo(np.float32).max].tolist()
    return all(value in (float(np.float32(value)), float(f"{value:.7g}")) for value in values)


def as_pose(matrix: ArrayLike, name: str) -> np.ndarray:
    """Return `matrix` as a float64 4x4, if it is an invertible affine one or its first 3 rows."""
    pose = real_array(matrix, name).astype(np.float64)
    if pose.shape == (3, 4):
        pose = np.vstack([pose, (0, 0, 0, 1)])
    if pose.shape != (4, 4):
        raise InputError(f"{name} must have shape (4, 4) or (3, 4), got {pose.shape}")
    require_finite(pose, name)
    if np.abs(pose[3] - (0, 0, 0, 1)).max() > _LAST_ROW_ERROR:
        hint = "" if pose[:3, 3].any() else "; it looks transposed"
        found = " ".join(f"{value:g}" for value in pose[3])
        raise InputError(f"the last row of {name} must be 0 0 0 1, got {found}{hint}")
    if np.linalg.matrix_rank(pose[:3, :3]) < 3:
        raise InputError(f"{name} is singular: it would flatten the cloud")
    pose[3] = 0, 0, 0, 1
    return pose


def byte_colors(colors: np.ndarray) -> np.ndarray:
    """Return colours as uint8, judging from their values whether 1, 255 or 65535 is full."""
    if colors.dtype == np.uint8:
        return colors
    if colors.dtype == np.int8:  # bytes that the header calls signed
        return colors.view(np.uint8)
    values = np.nan_to_num(colors.astype(np.float64), posinf=0, neginf=0)
    top = values.max(initial=0)
    if colors.dtype.kind in "fb" and top < 2:
        values = np.maximum(values, 0) * 255
    elif top >= 256:
        values /= 257
    return np.rint(values.clip(0, 255)).astype(np.uint8)


def _apply(points: np.ndarray, linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    moved = np.empty((len(points), 3))
    with np.errstate(all="ignore"):  # non-finite points stay non-finite
        for start in range(0, len(points), _BLOCK):
            x, y, z = np.array(points[start : start + _BLOCK].T, np.float64, order="C")
            for axis, (a, b, c) in enumerate(linear):  # not BLAS, whose bits vary with threads
                moved[start : start + _BLOCK, axis] = a * x + b * y + c * z + shift[axis]
    return moved


def _turn(normals: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    turned = _apply(normals, np.linalg.inv(matrix[:3, :3]).T, np.zeros(3))
    with np.errstate(all="ignore"):
        before, after = (np.einsum("ij,ij->i", v, v, dtype=np.float64) for v in (normals, turned))
        squared_gain = np.divide(before, after, out=np.ones_like(after), where=after > 0)
        turned *= np.sqrt(squared_gain)[:, None]
        return turned.astype(normals.dtype if normals.dtype.kind == "f" else np.float64, copy=False)


def _triples(value: ArrayLike, name: str, count: int | None) -> np.ndarray:
    array = real_array(value, name)
    if array.ndim != 2 or array.shape[1] != 3 or count not in (None, len(array)):
        rows = "n" if count is None else count
        raise InputError(f"{name} must have shape ({rows}, 3), got {array.shape}")
    return array


def _floats(array: np.ndarray) -> np.ndarray:
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)


def _table(columns: Mapping[str, ArrayLike | Ragged], name: str, count: int | None) -> Columns:
    table: Columns = {}
    for key, value in columns.items():
        if not isinstance(key, str) or not key.strip():
            raise InputError(f"the names in {name} must be text, got {key!r}")
        column = value if isinstance(value, Ragged) else np.asarray(value)
        if not isinstance(column, Ragged) and column.dtype.kind != "U":
            column = real_array(value, f"{name}[{key!r}]")
        if not isinstance(column, Ragged) and column.ndim not in (1, 2):
            raise InputError(f"{name}[{key!r}] must have 1 or 2 dimensions, got {column.ndim}")
        count = len(column) if count is None else count
        if len(column) != count:
            raise InputError(f"{name}[{key!r}] must have {count} rows, got {len(column)}")
        table[key] = column
    return table


def _faces(value: ArrayLike | Ragged, points: int) -> Column:
    if isinstance(value, list | tuple) and len({np.size(face) for face in value}) > 1:
        value = Ragged(np.array([np.size(face) for face in value]), np.hstack(value))
    faces = value if isinstance(value, Ragged) else real_array(value, "faces")
    corners = values_of(faces)
    if corners.dtype.kind not in "iu" or (corners is faces and corners.ndim != 2):
        raise InputError("faces must hold a row of whole point numbers for each polygon")
    if corners.size and not 0 <= corners.min() <= corners.max() < points:
        wrong = corners.min() if corners.min() < 0 else corners.max()
        raise InputError(f"a face names point {wrong}, but there are {points:,} points")
    return faces
