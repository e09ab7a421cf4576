"""The segments that a JPEG file is made of."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from robustcv.reading import Bytes

SCAN, END, EXIF, ICC, ADOBE, JFIF, RESTARTS = 0xDA, 0xD9, 0xE1, 0xE2, 0xEE, 0xE0, 0xDD
FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
SEQUENTIAL, HUFFMAN, LOSSLESS = (0xC0, 0xC1), (0xC0, 0xC1, 0xC2), 0xC3
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # all but the restarts inside a scan


@dataclass(frozen=True)
class Layout:
    """How the picture is coded."""

    frame: int  # its marker
    bits: int
    components: int
    one_scan: bool


def segments(data: Bytes) -> Iterator[tuple[int, int, int]]:
    """Yield each segment's marker, and the start and end of its content."""
    position = 2
    while found := _MARKER.search(data, position):
        marker, start = data[found.end() - 1], found.end() + 2
        if marker == END:
            yield marker, start, start - 2
            return
        position = found.end() + max(2, int.from_bytes(data[found.end() : start], "big"))
        if position > len(data):
            return
        yield marker, start, position


def segment(marker: int, content: bytes) -> bytes:
    """Return a whole segment."""
    return struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content
