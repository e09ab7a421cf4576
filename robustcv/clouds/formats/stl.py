"""Reading STL, binary or text. Its loose triangles are joined at their equal corners."""

import re

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.numbers import read_numbers
from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off, too_short

_HEADER = 84  # bytes: a title, and the number of triangles
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SNIFFED = 1024  # bytes that show text, or its end: several triangles in either encoding
_TEXT = re.compile(rb"(?is)(?:\A|[\r\n])[ \t]*(?:facet|endsolid)\b")
_SOLID = re.compile(rb"(?i)\s*solid\b")
_TITLES = re.compile(rb"solid[^\r\n]*")
_NORMALS = re.compile(rb"normal(?:[^o\r\n]|o(?!uter))*")  # often zero or NaN, and never needed
_KEYWORDS = (b"facet", b"outer", b"loop", b"vertex", b"end")


def is_binary(data: Bytes) -> bool:
    """Say whether the file has just the size that its count implies. It has no other mark."""
    return len(data) > _HEADER and len(data) == _HEADER + _count(data) * _TRIANGLE.itemsize


def is_text(data: Bytes) -> bool:
    """Say whether this is text STL. Many binary files start with "solid" too."""
    start = data[:_SNIFFED]
    return bool(_SOLID.match(start) and _TEXT.search(start)) and b"\0" not in start


def read(data: Bytes) -> Cloud:
    """Read the triangles of every solid."""
    text = not is_binary(data) and (is_text(data) or not data[:_SNIFFED].count(b"\0"))
    corners = _text_corners(data) if text else _binary_corners(data)
    if not len(corners):
        raise InputError("holds no triangles")
    order = np.lexsort(corners.T)  # stable, so each run starts with its earliest corner
    ordered = corners[order]
    starts = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    earliest = np.empty_like(order)
    earliest[order] = order[starts][np.cumsum(starts) - 1]
    kept = earliest == np.arange(len(corners))
    fields.check_count(int(kept.sum()))
    with np.errstate(invalid="ignore"):  # signalling NaNs
        points = corners[kept].astype(np.float64)
    return Cloud(points, faces=(np.cumsum(kept) - 1)[earliest].reshape(-1, 3))


def _count(data: Bytes) -> int:
    return int.from_bytes(data[_HEADER - 4 : _HEADER], "little")


def _binary_corners(data: Bytes) -> np.ndarray:
    if len(data) < _HEADER:
        raise cut_off("it ends inside its header")
    room, spare = divmod(len(data) - _HEADER, _TRIANGLE.itemsize)
    count = _count(data) or (0 if spare else room)  # a writer that streams may leave it at 0
    if count > room:
        raise too_short(count, "triangles")
    rest = np.frombuffer(data, np.uint8, offset=_HEADER + count * _TRIANGLE.itemsize)
    if count < room and rest.any():
        raise InputError(f"holds more data than the {count:,} triangles that its header declares")
    return np.frombuffer(data, _TRIANGLE, count, _HEADER)["corners"].reshape(-1, 3).copy()


def _text_corners(data: Bytes) -> np.ndarray:
    if not _TEXT.search(data[:_SNIFFED]):
        raise InputError("is not an STL file, or is cut off: it has no facet")
    end = data[-_SNIFFED:].lower()
    if not re.search(rb"end ?solid[^\r\n]*[\s\0\x1a]*\Z", end):
        raise cut_off("it does not end with endsolid")
    body = _NORMALS.sub(b"", _TITLES.sub(b"", data[:].lower().rstrip(b"\0\x1a")))
    loops, vertices = body.count(b"outer"), body.count(b"vertex")
    for keyword in _KEYWORDS:
        body = body.replace(keyword, b" ")
    numbers = read_numbers(body, 0)
    if (wrong := np.flatnonzero(numbers.counts % 3)).size:
        line = wrong[0] + 1
        raise InputError(f"line {line} has {numbers.counts[wrong[0]]} numbers; a vertex has 3")
    if not len(numbers.values) == 3 * vertices == 9 * loops:
        raise InputError(f"is damaged: its {loops:,} facets do not have 3 vertices each")
    return numbers.values.reshape(-1, 3)
