"""Reading ASTM E57, through the extra `e57`: each scan with its pose, colour and intensity."""

import os
import struct
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NoReturn
from xml.parsers import expat

import numpy as np

from robustcv.checks import PathLike
from robustcv.clouds.cloud import Cloud, Columns, byte_colors
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.pose import from_quaternion
from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.reading import Bytes, cut_off, too_short

MARK = b"ASTM-E57"
_HEADER = struct.Struct("<16x4Q")  # the file's length; the XML's place and length; a page's size
_PAGE, _CHECKSUM = 1024, 4  # bytes
_DEEPEST = 100  # levels of XML. Scans need 7, and the library recurses on each.
_CHUNK = 1 << 18  # points decoded at once, so that a false count costs little
_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_COLOUR = ("colorRed", "colorGreen", "colorBlue")
_NORMAL = ("nor:normalX", "nor:normalY", "nor:normalZ")
_ATTRIBUTES = {"rowIndex": "row", "columnIndex": "column", "timeStamp": "time"}


def library() -> ModuleType:
    """Import the extra. Its upper layer would cut colours to 8 bits, and skip unknown fields."""
    return require("pye57.libe57", extra="e57", purpose="E57")


def read(data: Bytes, path: PathLike) -> list[Cloud]:
    """Read each scan into the file's frame. Records marked invalid give no point."""
    libe57 = library()
    _check_xml(data)
    try:
        file = libe57.ImageFile(os.fspath(path), "r")
        try:
            nodes = file.root()["data3D"]
            scans = [nodes[index] for index in range(len(nodes))]
            count = sum(scan["points"].childCount() for scan in scans)
            fields.check_count(count)
            if count > 8 * len(data):  # points that differ take a bit each
                raise too_short(count)
            clouds = [_scan(libe57, file, scan) for scan in scans]
        finally:
            file.close()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a node of the wrong kind raises Python's own errors
        detail = str(error).strip().partition("\n")[0]
        raise InputError(f"is damaged: {detail or type(error).__name__}") from None
    if not clouds:
        raise InputError("holds no scans")
    return clouds


def _check_xml(data: Bytes) -> None:
    """Refuse a cut, and XML that could exhaust the library's parser or make it open other files."""
    if len(data) < _HEADER.size:
        raise cut_off("it ends inside its header")
    length, at, left, page = _HEADER.unpack(data[: _HEADER.size])
    if length > len(data):
        raise cut_off(f"it has {len(data):,} of its {length:,} bytes")
    if page != _PAGE or at + left > len(data) or at % _PAGE >= _PAGE - _CHECKSUM:
        raise InputError("is damaged: its header is not valid")
    depth = 0

    def refuse(*_: object) -> NoReturn:
        raise InputError("is damaged: its XML has a document type, or too many levels")

    def step(levels: int) -> None:
        nonlocal depth
        if (depth := depth + levels) > _DEEPEST:
            refuse()

    parser = expat.ParserCreate("utf-8")
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: step(1), lambda _: step(-1)
    try:
        while left > 0 and at < len(data):
            size = min(left, _PAGE - _CHECKSUM - at % _PAGE)
            parser.Parse(data[at : at + size])
            at, left = at + size + _CHECKSUM, left - size
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise InputError(f"is damaged: its XML is not valid: {error}") from None


def _scan(libe57: ModuleType, file: Any, scan: Any) -> Cloud:
    prototype = libe57.StructureNode(scan["points"].prototype())
    kinds = {node.elementName(): node.type() for node in map(prototype.get, range(len(prototype)))}
    whole = libe57.NodeType.E57_INTEGER
    numeric = (whole, libe57.NodeType.E57_FLOAT, libe57.NodeType.E57_SCALED_INTEGER)
    names = [name for name, kind in kinds.items() if kind in numeric]
    if not any(set(system) <= set(names) for system in (_CARTESIAN, _SPHERICAL)):
        raise InputError("has a scan with neither Cartesian nor spherical coordinates")
    chunks = list(_chunks(libe57, file, scan["points"], names))
    columns = {
        name: np.concatenate([chunk.pop(name) for chunk in chunks]) for name in list(chunks[0])
    }
    points, colors, normals = _points(columns), _colours(scan, prototype, columns), None
    if set(_NORMAL) <= set(columns):
        normals = np.column_stack([columns.pop(name) for name in _NORMAL])
    attributes: Columns = {
        _ATTRIBUTES.get(name, name): column.astype(np.int64) if kinds[name] == whole else column
        for name, column in columns.items()
    }
    metadata: dict[str, object] = {"viewpoint": np.eye(4)}
    if scan.isDefined("name"):
        metadata["name"] = scan["name"].value()
    return Cloud(points, colors, normals, attributes, metadata=metadata).transformed(_pose(scan))


def _chunks(
    libe57: ModuleType, file: Any, records: Any, names: list[str]
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the valid records, a part at a time. The first part is empty."""
    left = records.childCount()
    state = "cartesianInvalidState" if set(_CARTESIAN) <= set(names) else "sphericalInvalidState"
    kept = [name for name in names if not name.endswith("InvalidState")]
    yield {name: np.empty(0) for name in kept}
    if not left:
        return
    capacity = min(left, max(1, _CHUNK * len(_CARTESIAN) // len(names)))
    arrays, buffers = {name: np.empty(capacity) for name in names}, libe57.VectorSourceDestBuffer()
    for name, array in arrays.items():
        buffers.append(libe57.SourceDestBuffer(file, name, array, capacity, True, True))
    reader = records.reader(buffers)
    try:
        while left > 0:
            if not (count := min(reader.read(), left)):
                raise too_short(records.childCount())
            valid = arrays[state][:count] == 0 if state in arrays else np.ones(count, bool)
            yield {name: arrays[name][:count][valid] for name in kept}
            left -= count
    finally:
        reader.close()


def _points(columns: dict[str, np.ndarray]) -> np.ndarray:
    spherical = [columns.pop(name) for name in _SPHERICAL if name in columns]
    if set(_CARTESIAN) <= set(columns):
        return np.column_stack([columns.pop(name) for name in _CARTESIAN])
    distance, azimuth, elevation = spherical
    with np.errstate(invalid="ignore"):
        level, up = distance * np.cos(elevation), distance * np.sin(elevation)
        return np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), up])


def _colours(scan: Any, prototype: Any, columns: dict[str, np.ndarray]) -> np.ndarray | None:
    """Scale the colours by the limits that the scan states, or else by those of their fields."""
    if not set(_COLOUR) <= set(columns):
        return None
    colours = np.column_stack([columns.pop(name) for name in _COLOUR])
    for name, channel in zip(_COLOUR, colours.T):
        low, high = (_number(scan, f"colorLimits/{name}{end}") for end in ("Minimum", "Maximum"))
        if not low < high and not hasattr(field := prototype[name], "precision"):
            low, high = 0, getattr(field, "scaledMaximum", field.maximum)()
        if not 0 < high - low <= 65535:
            return byte_colors(colours)
        channel[:] = (channel.clip(low, high) - low) / (high - low)
    return byte_colors(colours)


def _number(node: Any, path: str) -> float:
    for name in path.split("/"):
        if not node.isDefined(name):
            return 0.0
        node = node[name]
    return float(node.scaledValue() if hasattr(node, "scaledValue") else node.value())


def _pose(scan: Any) -> np.ndarray:
    quaternion = [_number(scan, f"pose/rotation/{axis}") for axis in "wxyz"]
    position = [_number(scan, f"pose/translation/{axis}") for axis in "xyz"]
    pose = from_quaternion(position, quaternion if any(quaternion) else [1, 0, 0, 0])
    if pose is None:
        raise InputError("is damaged: a scan's pose is not a rotation and a shift")
    return pose
