"""Writing PLY, the one format that holds all of a `Cloud`."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from robustcv.clouds.cloud import Cloud, Column, Columns, Ragged, as_ragged, values_of
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.numbers import format_rows
from robustcv.clouds.formats.ply import item_places
from robustcv.clouds.formats.ply_header import TYPE_NAMES
from robustcv.clouds.names import XYZ
from robustcv.threads import spans


def write(file: BinaryIO, cloud: Cloud, ascii: bool = False) -> list[str]:
    """Write little-endian binary or text. Returns what could not be kept."""
    dropped: list[str] = []
    exact = fields.point_columns(cloud)
    tables = {"vertex": fields.narrowed(exact)}
    if cloud.faces is not None:
        tables["face"] = {"vertex_indices": cloud.faces}
    for name, table in cloud.elements.items():
        name = name if name == "face" else fields.unique(name, tables)
        tables[name] = tables.get(name, {}) | table
    tables = {name: _storable(table, dropped) for name, table in tables.items()}
    file.write(_header(tables, cloud.metadata.get("comments", ()), ascii))
    if ascii:
        tables["vertex"] |= {k: values_of(exact[k]).astype(np.float64) for k in XYZ}
    for table in filter(None, tables.values()):
        rows = format_rows(list(table.values()), " ", sizes=True) if ascii else _binary(table)
        file.writelines(rows)
    return dropped


def _storable(table: Columns, dropped: list[str]) -> Columns:
    """Return the columns in PLY's types, which stop at 32-bit integers."""
    stored: Columns = {}
    for name, column in table.items():
        values = values_of(column)
        if values.dtype.kind == "U":
            dropped.append(f"the attribute {name!r}")
            continue
        if values.dtype.kind in "iub" and values.dtype.str[1:] not in TYPE_NAMES:
            largest = max(-int(values.min(initial=0)), int(values.max(initial=0)))
            if largest > 2**53:
                dropped.append(f"the last digits of {name!r}")
            values = values.astype("i4" if largest < 2**31 else "f8")
        elif values.dtype.str[1:] not in TYPE_NAMES:
            values = values.astype("f8")
        stored[name] = Ragged(column.sizes, values) if isinstance(column, Ragged) else values
    return stored


def _length_type(column: Column) -> np.dtype | None:
    if isinstance(column, np.ndarray) and column.ndim == 1:
        return None
    longest = column.sizes.max(initial=0) if isinstance(column, Ragged) else column.shape[1]
    return np.dtype("u1" if longest < 256 else "<u4")


def _header(tables: dict[str, Columns], comments: Iterable[object], ascii: bool) -> bytes:
    lines = ["ply", f"format {'ascii' if ascii else 'binary_little_endian'} 1.0"]
    for comment in [comments] if isinstance(comments, str) else comments:
        for line in str(comment).splitlines():
            line = "".join(c if c.isprintable() else " " for c in line)
            marked = line.split(" ")[0].lower() in ("comment", "obj_info")
            lines.append(line if marked else f"comment {line}")
    for element, table in zip(fields.header_words(tables), tables.values()):
        lines.append(f"element {element} {max(map(len, table.values()), default=0)}")
        for name, column in zip(fields.header_words(table), table.values()):
            length = _length_type(column)
            kind = "" if length is None else f"list {TYPE_NAMES[length.str[1:]]} "
            lines.append(f"property {kind}{TYPE_NAMES[values_of(column).dtype.str[1:]]} {name}")
    return "\n".join([*lines, "end_header\n"]).encode()


def _binary(table: Columns) -> Iterator[bytes]:
    parts: list[Column] = []
    for column in table.values():
        if (length := _length_type(column)) is not None:
            parts.append(as_ragged(column).sizes.astype(length))
        parts.append(column)
    arrays = {str(index): part for index, part in enumerate(parts) if isinstance(part, np.ndarray)}
    for start, stop in spans(len(parts[0]), fields.BLOCK):
        if len(arrays) == len(parts):
            yield fields.records(arrays, start, stop).tobytes()
        else:
            cut = slice(start, stop)
            yield _interleave(
                [p.part(start, stop) if isinstance(p, Ragged) else as_ragged(p[cut]) for p in parts]
            )


def _interleave(parts: list[Ragged]) -> bytes:
    widths = np.column_stack([part.sizes.astype(np.int64) * part.values.itemsize for part in parts])
    starts = np.cumsum(widths).reshape(widths.shape) - widths
    block = np.empty(widths.sum(), np.uint8)
    for part, start, width in zip(parts, starts.T, widths.T):
        values = np.ascontiguousarray(part.values, part.values.dtype.newbyteorder("<"))
        block[item_places(start, width, 1)] = values.view(np.uint8)
    return block.tobytes()
