"""The cloud formats: one table of suffix, reader and writer, and which of them a file is."""

import re
from collections.abc import Callable
from functools import partial
from typing import BinaryIO, NamedTuple, TypeAlias

from robustcv import text
from robustcv.checks import PathLike
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.depth import NEEDS_INTRINSICS
from robustcv.clouds.formats import (
    arrays,
    e57,
    kitti,
    las,
    las_writer,
    obj,
    pcd,
    ply,
    ply_writer,
    ptx,
    stl,
    table,
)
from robustcv.clouds.npy import NPY_MARK
from robustcv.errors import InputError
from robustcv.reading import Bytes, describe

_PLY_START = re.compile(rb"(?i)\s{0,64}ply[ \t]{0,64}[\r\n]")
_PCD_FIELDS = re.compile(rb"(?i)(?:\A|[\r\n])[ \t]*(?:FIELDS|COLUMNS)[ \t]")
_PCD_DATA = re.compile(rb"(?i)[\r\n][ \t]*(?:DATA[ \t]+(?:ascii|binary)|SIZE[ \t]+[1248]\s)")
_SNIFFED = 1 << 14  # bytes in which a header shows its keywords, even after long comments
_UNREAD = (".off", ".glb", ".gltf", ".vtk")
_TABLES = (".xyz", ".txt", ".asc", ".csv", ".pts")


Reader: TypeAlias = Callable[[Bytes, PathLike], list[Cloud]]  # gives the file's scans
Writer: TypeAlias = Callable[[BinaryIO, Cloud], list[str]]  # gives what it could not keep


class Format(NamedTuple):
    """How the files of one suffix are read and written."""

    read: Reader
    write: Writer | None = None
    write_ascii: Writer | None = None
    has_header: bool = True  # without one, an empty cloud would be an empty file
    library: Callable[[], object] = object  # imports the extra that writing needs


def _one(read: Callable[[Bytes], Cloud]) -> Reader:
    return lambda data, path: [read(data)]


def _table(suffix: str) -> Format:
    write = partial(table.write, suffix=suffix)
    return Format(_one(partial(table.read, suffix=suffix)), write, write, has_header=False)


FORMATS = {
    ".ply": Format(_one(ply.read), ply_writer.write, partial(ply_writer.write, ascii=True)),
    ".pcd": Format(_one(pcd.read), pcd.write, partial(pcd.write, ascii=True)),
    **{suffix: _table(suffix) for suffix in _TABLES},
    ".npy": Format(_one(arrays.read_npy), arrays.write_npy, has_header=False),
    ".bin": Format(_one(kitti.read), kitti.write, has_header=False),
    ".las": Format(_one(las.read), las_writer.write, library=las.library),
    ".laz": Format(_one(las.read), partial(las_writer.write, compress=True), library=las.library),
    ".stl": Format(_one(stl.read)),
    ".obj": Format(_one(obj.read)),
    ".ptx": Format(lambda data, path: ptx.read(data)),
    ".e57": Format(e57.read),
}
WRITABLE = [suffix for suffix, kind in FORMATS.items() if kind.write]


def identify(data: Bytes, suffix: str) -> tuple[Format, Bytes]:
    """Return a file's format, and its bytes for the reader. The content outranks the `suffix`."""
    for mark, name in ((NPY_MARK, ".npy"), (b"LASF", ".las"), (e57.MARK, ".e57")):
        if data[: len(mark)] == mark:
            return FORMATS[name], data
    if suffix == ".bin" and not (_PLY_START.match(data) or data[:6] == b"# .PCD"):
        return FORMATS[".bin"], data
    if stl.is_binary(data):
        return FORMATS[".stl"], data
    if data[:4] == b"\x89PNG" and data[24:26] == b"\x10\0":  # 16 bits of grey
        raise InputError(f"is a depth image; {NEEDS_INTRINSICS}")
    kind = describe(data)
    data = data if kind else text.ascii_compatible(data)
    start = data[:_SNIFFED]
    if _PLY_START.match(start):
        return FORMATS[".ply"], data
    if start.startswith(b"# .PCD") or (_PCD_FIELDS.search(start) and _PCD_DATA.search(start)):
        return FORMATS[".pcd"], data
    if kind:
        raise InputError(f"is not a point cloud that can be read: it looks like {kind}")
    if stl.is_text(data):
        return FORMATS[".stl"], data
    if ptx.is_ptx(data):
        return FORMATS[".ptx"], data
    if obj.VERTEX.search(start) and (suffix not in _TABLES or obj.OTHER_STATEMENT.search(start)):
        return FORMATS[".obj"], data
    if suffix in (".stl", ".obj", ".ptx"):  # they have no mark, so their readers name the fault
        return FORMATS[suffix], data
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files cannot be read; convert it to PLY")
    if suffix in FORMATS and suffix not in _TABLES:
        name = suffix[1:].upper()
        raise InputError(f"is not a {name} file: it does not start with that format's header")
    return _table(suffix), data
