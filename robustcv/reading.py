"""Opening a file for one of the format readers."""

import contextlib
import gc
import io
import mmap
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from robustcv.checks import PathLike, open_file
from robustcv.errors import InputError

Bytes: TypeAlias = bytes | mmap.mmap
_SMALL = 1 << 16  # bytes, which are read sooner than mapped


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any `InputError` from the block."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise


@contextlib.contextmanager
def file_bytes(path: PathLike) -> Iterator[Bytes]:
    """Yield a file's bytes, and name the file in errors. Results must be copied out of them.

    A large file is mapped, so one that its header rules out costs neither time nor memory.
    """
    stream, size = open_file(path)
    with naming(Path(path)):
        with stream:
            data = _contents(stream, size)
        outer = sys.exc_info()[1]  # an error that the caller is handling is not ours to clear
        try:
            yield data
        except InputError as error:
            if isinstance(data, mmap.mmap):
                _unmap(data, error, outer)
            raise


def _unmap(data: mmap.mmap, error: BaseException | None, outer: BaseException | None) -> None:
    """Close a map that the error's frames hold, so that Windows can delete the file."""
    while error is not None and error is not outer:
        traceback.clear_frames(error.__traceback__)  # their arrays are views of the map
        error = error.__context__
    try:
        data.close()
    except BufferError:
        gc.collect()
        with contextlib.suppress(BufferError):
            data.close()


def _contents(stream: io.FileIO, size: int) -> Bytes:
    if size > _SMALL:
        with contextlib.suppress(OSError, ValueError):  # not every file system can map
            return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        return stream.readall()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def take(data: Bytes, start: int, stop: int) -> bytes:
    """Return ``data[start:stop]`` and unmap its pages, so that a pass over a file holds none."""
    piece = data[start:stop]
    if piece and isinstance(data, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        first = start - start % mmap.PAGESIZE
        with contextlib.suppress(OSError):  # locked memory cannot be given up
            data.madvise(mmap.MADV_DONTNEED, first, start + len(piece) - first)
    return piece


def cut_off(detail: str) -> InputError:
    """Return the error for a file that holds less than it says."""
    return InputError(f"the file is cut off: {detail}")


def too_short(count: int, what: str = "points") -> InputError:
    """Return the error for a file with fewer records than its header declares."""
    return cut_off(f"it ends before the {count:,} {what} that its header declares")


def describe(data: Bytes) -> str | None:
    """Say what kind of file this is, for the message about a wrong kind. None if unknown."""
    start = data[:64]
    if start[4:8] == b"ftyp":
        return "a video or a HEIC image"
    if start.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return "a web page, perhaps from a failed download"
    found = _MARKS.match(start)
    return _KINDS[found[0]] if found else None


_KINDS = {
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89PNG": "a PNG image",
    b"II*\0": "a TIFF image",
    b"MM\0*": "a TIFF image",
    b"GIF8": "a GIF image",
    b"RIFF": "a WebP image or a video",
    b"ply\n": "a PLY point cloud",
    b"ply\r": "a PLY point cloud",
    b"# .PCD": "a PCD point cloud",
    b"LASF": "a LAS point cloud",
    b"ASTM-E57": "an E57 scan",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF": "a PDF document",
    b"PK\x03\x04": "a zip archive (or an .npz or .xlsx file)",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
}
_MARKS = re.compile(b"|".join(map(re.escape, _KINDS)))
