"""Reading Wavefront OBJ: vertices with their colours and normals, and polygons."""

import re

import numpy as np

from robustcv import text
from robustcv.clouds.cloud import Cloud, Column, Ragged, as_column, byte_colors
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.numbers import Numbers, read_numbers
from robustcv.errors import InputError
from robustcv.reading import Bytes

VERTEX = re.compile(rb"(?:\A|[\r\n])[ \t]*v(?:[ \t]+[-+.,\deE]+){3}")
OTHER_STATEMENT = re.compile(rb"(?:\A|[\r\n])(?:mtllib|vn|vt|f)[ \t]")
_CONTINUED = re.compile(rb"(?:\\\n[^\n\\]*)+")
_OWN_NORMAL = re.compile(rb"(?<![\d/-])(-?\d+)/-?\d*/\1(?!\d)")  # a corner such as 7//7
_VERTEX_WIDTHS = (3, 4, 6, 7)  # a point; with a weight; with a colour; with alpha too
_PADDING = b"\n" * 5  # lets the longest keyword be looked for on the last line
_SPACE, _NEWLINE = ord(" "), ord("\n")


class _Lines:
    """A file's statements, one a line, from which all those of one keyword are taken at once."""

    def __init__(self, data: Bytes) -> None:
        if data.find(b"\0") >= 0:
            raise InputError("is not text, or is damaged: it holds zero bytes")
        body = data[:]
        if not body.isascii() or b"\x1a" in body:
            body = text.plain(text.decode(body)).encode()
        if b"\r" in body:
            body = body.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        body = re.sub(rb"#[^\n]*", b"", body).replace(b"\t", b" ")
        body = _CONTINUED.sub(_joined, body)
        self.body = re.sub(rb"\n +", b"\n", body.lstrip(b" ")) + _PADDING
        self.codes = np.frombuffer(self.body, np.uint8)
        self.starts = np.r_[0, np.flatnonzero(self.codes[: -len(_PADDING)] == _NEWLINE) + 1]

    def starting(self, keyword: bytes) -> np.ndarray:
        """Return the lines, from 0, of one keyword."""
        found = self.codes[self.starts + len(keyword)] <= _SPACE
        for place, letter in enumerate(keyword):
            found &= self.codes[self.starts + place] | 32 == letter
        return np.flatnonzero(found)

    def arguments(self, keyword: bytes) -> bytes:
        """Return the text with only what follows `keyword`. Lines keep their numbers."""
        lines = self.starting(keyword)
        chosen = np.zeros(len(self.starts), bool)
        chosen[lines] = True
        kept = np.repeat(chosen, np.diff(self.starts, append=len(self.codes)))
        kept[self.starts[lines, None] + np.arange(len(keyword))] = False
        return self.codes[kept | (self.codes == _NEWLINE)].tobytes()


def _joined(parts: re.Match[bytes]) -> bytes:
    return parts[0].replace(b"\\\n", b" ") + b"\n" * parts[0].count(b"\n")


def read(data: Bytes) -> Cloud:
    """Read every object and group as one mesh. Materials and textures are left out."""
    lines = _Lines(data)
    vertex_lines, face_lines = lines.starting(b"v"), lines.starting(b"f")
    if not len(vertex_lines):
        raise InputError("is not an OBJ file, or is empty: no line starts with v")
    fields.check_count(len(vertex_lines))
    if (strays := np.isin(lines.codes[lines.starts], list(b"0123456789-."))).any():
        raise InputError(f"line {strays.argmax() + 1} has numbers but no keyword")
    if not len(face_lines) and len(lines.starting(b"surf")):
        raise InputError("holds free-form surfaces; export it as a polygon mesh")
    points, colors = _vertices(read_numbers(lines.arguments(b"v"), 0), vertex_lines)
    corners, faces = lines.arguments(b"f") if len(face_lines) else b"", None
    if corners:
        numbers = read_numbers(re.sub(rb"(?<=\d)/[-/\d]*", b"", corners), 0)
        faces = _faces(numbers, face_lines, vertex_lines)
    return Cloud(points, colors, _normals(lines, len(points), corners), faces=faces)


def _vertices(numbers: Numbers, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    counts = numbers.counts[lines]
    if (wrong := ~np.isin(counts, _VERTEX_WIDTHS)).any():
        raise _misfit(lines, counts, wrong, "a vertex has 3, or 6 with a colour")
    first = (np.cumsum(counts) - counts)[:, None] + np.arange(3)
    coloured = counts >= 6
    if not coloured.any():
        return numbers.values[first], None
    colours = numbers.values[first[coloured] + 3]
    colors = np.full(first.shape, 128, np.uint8)  # grey, for objects without any
    colors[coloured] = byte_colors(colours)
    return numbers.values[first], colors


def _faces(numbers: Numbers, lines: np.ndarray, vertex_lines: np.ndarray) -> Column:
    sizes, named = numbers.counts[lines].astype(np.int64), numbers.values
    if (sizes < 3).any():
        raise _misfit(lines, sizes, sizes < 3, "a face has 3 or more")
    line_of = np.repeat(lines, sizes)
    # Vertices count from 1, or back from the latest one.
    corners = np.where(named < 0, named + np.searchsorted(vertex_lines, line_of), named - 1)
    valid = (corners >= 0) & (corners < len(vertex_lines)) & (corners == np.rint(corners))
    if not valid.all():
        at = valid.argmin()
        raise InputError(
            f"line {line_of[at] + 1}: a face names vertex {named[at]:.15g}, but there are "
            f"{len(vertex_lines):,}"
        )
    return as_column(Ragged(sizes, corners.astype(np.int64)))


def _normals(lines: _Lines, count: int, corners: bytes) -> np.ndarray | None:
    """Return the normals if each vertex has its own. Those of a face's corners are left out."""
    normal_lines = lines.starting(b"vn")
    if len(normal_lines) != count or re.search(rb"/-?\d*/", _OWN_NORMAL.sub(b"", corners)):
        return None
    numbers = read_numbers(lines.arguments(b"vn"), 0)
    counts = numbers.counts[normal_lines]
    if (counts != 3).any():
        raise _misfit(normal_lines, counts, counts != 3, "a normal has 3")
    return numbers.values.reshape(-1, 3)


def _misfit(lines: np.ndarray, counts: np.ndarray, wrong: np.ndarray, rule: str) -> InputError:
    at = wrong.argmax()
    detail = f"line {lines[at] + 1} has {counts[at]} numbers, but {rule}"
    return InputError(f"{detail}; the file may be cut off or damaged")
