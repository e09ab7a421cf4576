"""LAS and LAZ, through the extra `las`."""

import copy
import io
import math
import struct
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from robustcv import limits
from robustcv.clouds.cloud import RGB, XYZ, Cloud, Columns, values_of
from robustcv.clouds.formats import fields
from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.reading import Bytes, cut_off, too_short

_RAW_COORDINATES = ("X", "Y", "Z")
# For each point format that LAZ stores in layers: how many, and the bytes of one point.
_LAYERS = {6: (9, 30), 7: (10, 36), 8: (11, 38), 9: (10, 59), 10: (12, 67)}
_CHUNK = 1 << 25  # bytes decoded at once, so that a false count costs little
_ON_GRID = 1e-4  # steps from the grid that float64's rounding explains


def library() -> ModuleType:
    """Import the extra."""
    return require("laspy", extra="las", purpose="LAS and LAZ")


def read(data: Bytes) -> Cloud:
    """Read every dimension. The header, with its coordinate system, goes in the metadata."""
    laspy = library()
    _check_header(data)
    try:
        # The serial decoder: the parallel one trusts the chunk table, and is not safe after fork.
        with laspy.open(io.BytesIO(data), laz_backend=laspy.LazBackend.Lazrs) as reader:
            header = reader.header
            step = max(1, _CHUNK // header.point_format.size)
            chunks = [_columns(chunk) for chunk in reader.chunk_iterator(step)]
            chunks = chunks or [_columns(laspy.ScaleAwarePointRecord.zeros(0, header=header))]
    except (MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the LAZ decoder is not an Exception
        raise InputError(f"is cut off or damaged: {' '.join(str(error).split())[:200]}") from error
    columns: Columns = {
        key: np.concatenate([chunk.pop(key) for chunk in chunks]) for key in list(chunks[0])
    }
    if len(columns["x"]) < header.point_count:
        raise too_short(header.point_count)
    return fields.assemble(columns, metadata={"las": header})


def _check_header(data: Bytes) -> None:
    """Check the counts that laspy and its decoder would allocate for without a doubt."""
    if len(data) < 227 or len(data) < int.from_bytes(data[94:96], "little"):
        raise cut_off("it ends inside its header")
    start, records, kind, size, count = struct.unpack("<IIBHI", data[96:111])
    extended_start, extended = 0, 0
    if data[25] >= 4 and len(data) >= 255:
        extended_start, extended, count = struct.unpack("<QIQ", data[235:255])
    fields.check_count(count)
    compressed = kind & 0xC0
    if start + (8 if compressed else count * size) > len(data):
        raise too_short(count)
    limits.enforce("header", 54 * records, "the size of its header")
    if 54 * records > start:
        raise InputError("is damaged: its header declares more records than it has room for")
    for _ in range(extended):
        length = int.from_bytes(data[extended_start + 20 : extended_start + 28], "little")
        extended_start += 60 + length
        if extended_start > len(data):
            raise cut_off("it ends before its last extended record")
    if compressed:
        (table,) = struct.unpack("<q", data[start : start + 8])
        (table,) = struct.unpack("<q", data[-8:]) if table == -1 else (table,)
        if not start < table <= len(data) - 8:
            raise cut_off("it ends before its table of compressed chunks")
        if int.from_bytes(data[table + 4 : table + 8], "little") > len(data) // 8:
            raise InputError("is damaged: it declares more compressed chunks than it has room for")
        _check_items(data, start, size)
        if kind & 0x3F in _LAYERS:
            _check_layers(data, start + 8, kind & 0x3F, size, count)


def _check_items(data: Bytes, start: int, size: int) -> None:
    """Check that the parts which LAZ compresses add up to one point."""
    found = data.find(b"laszip encoded\0", 0, start)
    at = found + 52 + 32  # past the record's header and the compressor's settings
    count = int.from_bytes(data[at : at + 2], "little")
    sizes = (data[at + 4 + 6 * item : at + 6 + 6 * item] for item in range(count))
    if found < 0 or sum(int.from_bytes(part, "little") for part in sizes) != size:
        raise InputError("is damaged: its compression record does not match its points")


def _check_layers(data: Bytes, at: int, kind: int, size: int, count: int) -> None:
    """Walk the chunks of LAZ 1.4: a raw point, a count, the layers' sizes, and the layers."""
    layers, standard_size = _LAYERS[kind]
    layers += max(size - standard_size, 0)  # one for each extra byte
    while count > 0:
        words = data[at + size : at + size + 4 + 4 * layers].ljust(4 + 4 * layers, b"\xff")
        points, *sizes = struct.unpack(f"<{1 + layers}I", words)
        at, count = at + size + len(words) + sum(sizes), count - points
        if at > len(data):
            raise cut_off("a compressed chunk runs past the end")


def _columns(points: Any) -> dict[str, np.ndarray]:
    names = [name for name in points.point_format.dimension_names if name not in _RAW_COORDINATES]
    with np.errstate(all="ignore"):
        return {name: np.array(points[name]) for name in (*XYZ, *names)}


def write(file: BinaryIO, cloud: Cloud, compress: bool = False) -> list[str]:
    """Write with the source's header if there is one. Returns what could not be kept."""
    laspy, dropped = library(), fields.mesh_parts(cloud)
    columns = fields.flattened(fields.keep_plain(fields.point_columns(cloud), dropped))
    finite = np.isfinite(cloud.points).all(axis=1)
    if not finite.all():
        dropped.append(f"{np.count_nonzero(~finite):,} points that are not finite")
        columns = {name: column[finite] for name, column in columns.items()}
    points = np.column_stack([columns.pop(axis) for axis in XYZ]).astype(np.float64)
    header = _header(laspy, cloud, points)
    if cloud.colors is not None and columns["red"].dtype != np.uint16:
        columns |= dict(zip(RGB, cloud.colors[finite].T.astype(np.uint16) * 257))
    stored = {
        _dimension(laspy, header, k, column, dropped): column for k, column in columns.items()
    }
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    las.X, las.Y, las.Z = np.rint((points - header.offsets) / header.scales).astype(np.int32).T
    for name, column in stored.items():
        dimension = header.point_format.dimension_by_name(name)
        las[name] = column if dimension.is_scaled else column.astype(dimension.dtype or np.uint8)
    las.write(file, do_compress=compress, laz_backend=laspy.LazBackend.Lazrs)
    error = np.abs(las.xyz - points).max(initial=0)
    exact = error <= 4 * np.spacing(np.abs(points).max(initial=0))
    return dropped + ([] if exact else [f"double precision (points move by up to {error:.1g})"])


def _dimension(
    laspy: ModuleType, header: Any, name: str, column: np.ndarray, dropped: list[str]
) -> str:
    """Return the dimension that will hold a column, adding an extra one if none does."""
    point_format = header.point_format
    if _fits(point_format, name, column):
        return name
    taken = [*point_format.dimension_names, *point_format.dtype().names, *XYZ]
    extra = fields.unique(name.encode("ascii", "replace").decode()[:28], taken)
    if extra != name:
        dropped.append(f"the name {name!r} (those values are in {extra!r})")
    odd_float = column.dtype.kind == "f" and column.itemsize != 4
    dtype = np.float64 if odd_float else column.dtype.newbyteorder("=")
    header.add_extra_dim(laspy.ExtraBytesParams(extra, dtype))
    return extra


def _header(laspy: ModuleType, cloud: Cloud, points: np.ndarray) -> Any:
    source = cloud.metadata.get("las")
    if source is None:
        header = laspy.LasHeader(version="1.4", point_format=6 if cloud.colors is None else 7)
    else:
        header = copy.deepcopy(source)
    if not len(points):
        return header
    with np.errstate(all="ignore"):
        steps = (points - header.offsets) / header.scales
        on_grid = np.abs(steps - np.rint(steps)).max() < _ON_GRID
        if source is not None and on_grid and np.abs(steps).max() < 2**31 - 1:
            return header  # the points have not moved, and are still on the source's grid
    low, high = points.min(axis=0), points.max(axis=0)
    step = 10.0 ** math.ceil(math.log10(max((high / 2 - low / 2).max() / 2e9, 1e-12)))
    header.scales = np.full(3, step)
    header.offsets = np.rint((low / 2 + high / 2) / (1e6 * step)) * (1e6 * step)
    return header


def _fits(point_format: Any, name: str, column: np.ndarray) -> bool:
    """Say whether the format has a dimension of this name that holds these values exactly."""
    if name not in point_format.dimension_names or name in _RAW_COORDINATES:
        return False
    dimension, values = point_format.dimension_by_name(name), values_of(column)
    if dimension.num_elements > 1:
        return False
    if dimension.is_scaled or not len(values):
        return True
    with np.errstate(all="ignore"):
        same = np.array_equal(values.astype(dimension.dtype or np.uint8), values, equal_nan=True)
    return same and not values.max() > dimension.max
