"""Reading LAS and LAZ, through the extra `las`."""

import io
import struct
from types import ModuleType
from typing import Any

import numpy as np

from robustcv import limits
from robustcv.clouds.cloud import Cloud, Columns, values_of
from robustcv.clouds.formats import fields
from robustcv.clouds.names import RGB, XYZ
from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.reading import Bytes, cut_off, too_short

RAW_COORDINATES = ("X", "Y", "Z")
# For each point format that LAZ stores in layers: how many, and the bytes of one point.
_LAYERS = {6: (9, 30), 7: (10, 36), 8: (11, 38), 9: (10, 59), 10: (12, 67)}
_CHUNK = 1 << 25  # bytes decoded at once, so that a false count costs little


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
    metadata = {"las": header, "resolution": float(np.abs(header.scales).min())}
    if 0 < max(values_of(columns.get(name, np.zeros(0))).max(initial=0) for name in RGB) < 256:
        metadata["byte_colors"] = True  # against the standard, but common; a copy keeps them so
    return fields.assemble(columns, metadata=metadata)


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
    names = [name for name in points.point_format.dimension_names if name not in RAW_COORDINATES]
    with np.errstate(all="ignore"):
        return {name: np.array(points[name]) for name in (*XYZ, *names)}
