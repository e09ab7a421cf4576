"""The cloud formats: one table of suffix, reader and writer, and which of them a file is."""

import re
from collections.abc import Callable
from functools import partial
from typing import BinaryIO, NamedTuple

from robustcv import text
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats import arrays, kitti, las, pcd, ply, ply_writer, table
from robustcv.errors import InputError
from robustcv.reading import Bytes, describe

_PLY_START = re.compile(rb"(?i)\s{0,64}ply[ \t]{0,64}[\r\n]")
_PCD_FIELDS = re.compile(rb"(?i)(?:\A|[\r\n])[ \t]*(?:FIELDS|COLUMNS)[ \t]")
_PCD_DATA = re.compile(rb"(?i)[\r\n][ \t]*(?:DATA[ \t]+(?:ascii|binary)|SIZE[ \t]+[1248]\s)")
_SNIFFED = 1 << 14  # bytes in which a header shows its keywords, even after long comments
_UNREAD = (".obj", ".stl", ".off", ".glb", ".gltf", ".ptx", ".vtk", ".e57")
_TABLES = (".xyz", ".txt", ".asc", ".csv", ".pts")


class Format(NamedTuple):
    """A writer returns what the format could not keep."""

    read: Callable[[Bytes], Cloud]
    write: Callable[[BinaryIO, Cloud], list[str]]
    write_ascii: Callable[[BinaryIO, Cloud], list[str]] | None = None
    has_header: bool = True  # without one, an empty cloud would be an empty file
    library: Callable[[], object] = object  # imports the extra that it needs


def _table(suffix: str) -> Format:
    write = partial(table.write, suffix=suffix)
    return Format(partial(table.read, suffix=suffix), write, write, has_header=False)


FORMATS = {
    ".ply": Format(ply.read, ply_writer.write, partial(ply_writer.write, ascii=True)),
    ".pcd": Format(pcd.read, pcd.write, partial(pcd.write, ascii=True)),
    **{suffix: _table(suffix) for suffix in _TABLES},
    ".npy": Format(arrays.read_npy, arrays.write_npy, has_header=False),
    ".bin": Format(kitti.read, kitti.write, has_header=False),
    ".las": Format(las.read, las.write, library=las.library),
    ".laz": Format(las.read, partial(las.write, compress=True), library=las.library),
}


def identify(data: Bytes, suffix: str) -> tuple[Format, Bytes]:
    """Return a file's format, and its bytes for the reader. The content outranks the `suffix`."""
    for mark, name in ((arrays.NPY_MARK, ".npy"), (b"LASF", ".las")):
        if data[: len(mark)] == mark:
            return FORMATS[name], data
    if suffix == ".bin" and not (_PLY_START.match(data) or data[:6] == b"# .PCD"):
        return FORMATS[".bin"], data
    kind = describe(data)
    data = data if kind else text.ascii_compatible(data)
    start = data[:_SNIFFED]
    if _PLY_START.match(start):
        return FORMATS[".ply"], data
    if start.startswith(b"# .PCD") or (_PCD_FIELDS.search(start) and _PCD_DATA.search(start)):
        return FORMATS[".pcd"], data
    if kind:
        raise InputError(f"is not a point cloud that can be read: it looks like {kind}")
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files cannot be read; convert it to PLY")
    if suffix in FORMATS and suffix not in _TABLES:
        name = suffix[1:].upper()
        raise InputError(f"is not a {name} file: it does not start with that format's header")
    return _table(suffix), data
