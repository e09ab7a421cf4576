"""PCD, the Point Cloud Library's format, in its three encodings."""

import logging
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from robustcv import text
from robustcv.clouds.cloud import Cloud, Columns, values_of
from robustcv.clouds.formats import fields, numbers
from robustcv.clouds.formats.headers import count_in, header_lines
from robustcv.clouds.formats.pose import from_quaternion
from robustcv.clouds.names import XYZ, position_names
from robustcv.errors import InputError
from robustcv.reading import Bytes, too_short
from robustcv.threads import spans

log = logging.getLogger(__name__)

_TYPES = {f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)} | {"f2", "f4", "f8"}
_PACKED = ("rgb", "rgba")
_PADDING = "_"
_MOST_FIELDS = 4096
_BEST_RATIO = 88  # in LZF, three bytes repeat at most 264
_SINGLE_ERROR = 1e-6  # share of a cloud's size: some ten steps of a float32


@dataclass(frozen=True)
class _Field:
    name: str
    dtype: np.dtype
    count: int

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.count


def read(data: Bytes) -> Cloud:
    """Read a file of any version."""
    lines, start = header_lines(data, rb"DATA[ \t]+\w+", "DATA")
    header = {words[0].upper(): words[1:] for _, line in lines if (words := line.split())}
    layout, (rows, columns) = _layout(header), _grid(header)
    fields.check_count(rows * columns)
    encoding = header["DATA"][0].lower()
    if encoding not in _DECODERS:
        raise InputError(f"DATA must be one of {', '.join(_DECODERS)}; got {text.quoted(encoding)}")
    table: Columns = {}
    for item, values in zip(layout, _DECODERS[encoding](data, start, layout, rows * columns)):
        packed = item.name.lower() in _PACKED and item.size == values.itemsize == 4
        if packed and "red" not in table:
            table |= _unpack_colours(values[:, 0], alpha=item.name.lower() == "rgba")
        elif item.name != _PADDING and item.count:
            table[fields.unique(item.name, table)] = values[:, 0] if item.count == 1 else values
    metadata = {"grid": (rows, columns)} if min(rows, columns) > 1 else {}
    return fields.assemble(table, metadata=metadata | _viewpoint(header.get("VIEWPOINT", [])))


def _layout(header: dict[str, list[str]]) -> list[_Field]:
    names = header.get("FIELDS", header.get("COLUMNS", []))
    if not position_names(names):
        raise fields.no_coordinates(names)
    if len(names) > _MOST_FIELDS:
        raise InputError(f"has more than {_MOST_FIELDS:,} fields")
    defaults = {"TYPE": "F", "SIZE": "4", "COUNT": "1"}
    lists = {key: header.get(key, [default] * len(names)) for key, default in defaults.items()}
    for key, words in lists.items():
        if len(words) != len(names):
            raise InputError(f"its header has {len(names)} FIELDS but {len(words)} values of {key}")
    layout = []
    for name, kind, size, count in zip(names, *lists.values()):
        if kind.lower() + size not in _TYPES:
            raise InputError(
                f"the field {text.quoted(name)} has the unknown type {text.quoted(kind + size)}"
            )
        layout.append(_Field(name, np.dtype(f"<{kind.lower()}{size}"), count_in(count, "COUNT")))
    if not 0 < sum(item.size for item in layout) < 2**31:
        raise InputError("its COUNT line gives a point no size, or an impossible one")
    return layout


def _grid(header: dict[str, list[str]]) -> tuple[int, int]:
    width, height, points = (
        count_in(" ".join(header[key]), key) if key in header else None
        for key in ("WIDTH", "HEIGHT", "POINTS")
    )
    if width is None:
        if points is None:
            raise InputError("its header has neither WIDTH nor POINTS")
        return 1, points
    height = 1 if height is None else height
    if points is not None and points != width * height:
        if width * height:
            raise InputError(
                f"its header has POINTS {points}, but WIDTH x HEIGHT is {width * height}"
            )
        return 1, points
    return height, width


def _ascii(data: Bytes, start: int, layout: list[_Field], count: int) -> list[np.ndarray]:
    if numbers.count_lines(data, start) < count:
        raise too_short(count)
    parsed = numbers.read_numbers(data, start)
    lines = np.flatnonzero(parsed.counts)
    widths = [item.count for item in layout]
    if len(lines) and parsed.counts[lines[0]] < sum(widths):  # some writers leave out padding
        widths = [0 if item.name == _PADDING else item.count for item in layout]
    wrong = lines[parsed.counts[lines] != sum(widths)]
    if len(wrong) and (len(lines) >= count or wrong[0] != lines[-1]):
        raise InputError(
            f"line {numbers.line_at(data, start) + wrong[0]} has {parsed.counts[wrong[0]]} values, "
            f"but the header declares {sum(widths)}"
        )
    if len(lines) < count:
        raise too_short(count)
    if len(lines) > count:
        raise InputError(f"holds {len(lines):,} points, but its header declares {count:,}")
    parts = np.split(parsed.values.reshape(count, sum(widths)), np.cumsum(widths)[:-1], axis=1)
    exact = position_names(item.name for item in layout) or []
    return [part if item.name in exact else _typed(part, item) for item, part in zip(layout, parts)]


def _typed(values: np.ndarray, item: _Field) -> np.ndarray:
    typed = numbers.as_declared(values, item.dtype, item.name)
    if item.name.lower() in _PACKED and not np.array_equal(typed, values):
        # Some writers declare a float and print the packed integer.
        whole = numbers.as_declared(values, np.dtype(np.uint32), item.name)
        return whole if whole.dtype == np.uint32 else typed
    return typed


def _binary(data: Bytes, start: int, layout: list[_Field], count: int) -> list[np.ndarray]:
    step = sum(item.size for item in layout)
    if start + count * step > len(data):
        raise too_short(count)
    rest = data[start + count * step :][: 1 << 16]
    if rest.strip(b"\0\r\n"):  # PCL pads its files with zeros
        raise InputError(f"holds more data than the {count:,} points that its header declares")
    rows = np.frombuffer(data, np.uint8, count * step, start).reshape(count, step)
    parts = np.split(rows, np.cumsum([item.size for item in layout])[:-1], axis=1)
    return [part.view(item.dtype) for item, part in zip(layout, parts)]


def _compressed(data: Bytes, start: int, layout: list[_Field], count: int) -> list[np.ndarray]:
    if not count:
        return [np.empty((0, item.count), item.dtype) for item in layout]
    packed, size = struct.unpack("<II", data[start : start + 8].ljust(8, b"\xff"))
    if start + 8 + packed > len(data):
        raise too_short(count)
    sizes = [count * item.size for item in layout]
    if size != sum(sizes):  # PCL leaves out padding
        sizes = [0 if item.name == _PADDING else count * item.size for item in layout]
    if size != sum(sizes) or size > packed * _BEST_RATIO:
        raise InputError(f"is damaged: its compressed data does not hold {count:,} points")
    from robustcv.clouds.formats import lzf

    unpacked = np.empty(size, np.uint8)
    if not lzf.decompress(np.frombuffer(data, np.uint8, packed, start + 8), unpacked):
        raise InputError("is damaged: its data cannot be decompressed")
    parts = np.split(unpacked, np.cumsum(sizes)[:-1])  # one field after another
    return [part.view(item.dtype).reshape(count, -1) for item, part in zip(layout, parts)]


_DECODERS = {"ascii": _ascii, "binary": _binary, "binary_compressed": _compressed}


def _unpack_colours(packed: np.ndarray, alpha: bool) -> Columns:
    little = np.ascontiguousarray(packed, packed.dtype.newbyteorder("<"))
    bgra = little.view(np.uint8).reshape(-1, 4)
    return dict(zip(("blue", "green", "red", "alpha"), bgra.T[: 3 + alpha]))


def _viewpoint(words: list[str]) -> dict[str, np.ndarray]:
    """Return the sensor's pose, from its position and its quaternion (w first)."""
    values = np.array([text.parse_number(word) for word in words], float)
    pose = from_quaternion(values[:3], values[3:]) if len(values) == 7 else None
    return {} if pose is None or np.array_equal(pose, np.eye(4)) else {"viewpoint": pose}


def _viewpoint_words(pose: np.ndarray | None) -> str:
    if pose is None:
        return "0 0 0 1 0 0 0"
    from scipy.spatial.transform import Rotation

    left, _, right = np.linalg.svd(pose[:3, :3])  # without any scale
    x, y, z, w = Rotation.from_matrix(left @ right * np.linalg.det(left @ right)).as_quat()
    return " ".join(repr(float(value)) for value in (*pose[:3, 3], w, x, y, z))


def write(file: BinaryIO, cloud: Cloud, ascii: bool = False) -> list[str]:
    """Write binary or text. Returns what could not be kept."""
    dropped = fields.mesh_parts(cloud)
    exact = fields.point_columns(cloud, ("normal_x", "normal_y", "normal_z"))
    columns = _pack_colours(fields.keep_plain(fields.narrowed(exact, _slack(cloud)), dropped))
    if columns["x"].itemsize == 8 and not ascii:
        log.warning(
            "the PCD file has 64-bit coordinates, which Open3D and PCL's usual point types "
            "misread; write PLY for them"
        )
    columns = {
        k: v.astype("f8") if v.dtype.str[1:] not in _TYPES - {"f2"} else v
        for k, v in columns.items()
    }
    rows, width = cloud.metadata.get("grid", (0, 0))
    rows, width = (rows, width) if 0 < rows * width == len(cloud) else (1, len(cloud))
    header: dict[str, Sequence[object]] = {
        "VERSION": [0.7],
        "FIELDS": fields.header_words(columns),
        "SIZE": [column.itemsize for column in columns.values()],
        "TYPE": [column.dtype.kind.upper() for column in columns.values()],
        "COUNT": [column.shape[1] if column.ndim > 1 else 1 for column in columns.values()],
        "WIDTH": [width],
        "HEIGHT": [rows],
        "VIEWPOINT": [_viewpoint_words(cloud.metadata.get("viewpoint"))],
        "POINTS": [len(cloud)],
        "DATA": ["ascii" if ascii else "binary"],
    }
    lines = [" ".join(map(str, [key, *words])) for key, words in header.items()]
    file.write("\n".join(["# .PCD v0.7 - Point Cloud Data file format", *lines, ""]).encode())
    if ascii:
        columns |= {name: values_of(exact[name]).astype(np.float64) for name in XYZ}
        file.writelines(numbers.format_rows(list(columns.values()), " "))
    else:
        for start, stop in spans(len(cloud), fields.BLOCK):
            file.write(fields.records(columns, start, stop).tobytes())
    return dropped


def _slack(cloud: Cloud) -> float:
    """Return how far points may be rounded: those that came as float32 may go as such."""
    if "single" not in cloud.metadata:
        return 0.0
    sample = cloud.points[:: len(cloud) // fields.SAMPLE + 1]
    sample = sample[np.isfinite(sample).all(axis=1)]
    return _SINGLE_ERROR * float(np.ptp(sample, axis=0).max()) if len(sample) else 0.0


def _pack_colours(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Pack bytes of colour into one field, as PCL does. Finer colours stay three fields."""
    plain = [k for k, v in columns.items() if v.dtype == np.uint8 and v.ndim == 1]
    names = [name for name in ("blue", "green", "red", "alpha") if name in plain]
    if names[:3] != ["blue", "green", "red"] or any(name in columns for name in _PACKED):
        return columns
    bgra = np.zeros((len(columns["x"]), 4), np.uint8)
    bgra[:, : len(names)] = np.column_stack([columns[name] for name in names])
    # PCL's point types declare rgb a float and rgba an integer.
    packed = {"rgba": bgra.view("<u4")} if "alpha" in names else {"rgb": bgra.view("<f4")}
    kept = {name: column for name, column in columns.items() if name not in names}
    return kept | {name: column[:, 0] for name, column in packed.items()}
