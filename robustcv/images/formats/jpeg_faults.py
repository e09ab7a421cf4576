"""Telling a JPEG's harmless faults from those that lose pixels."""

import functools
import importlib
import itertools
import re
import struct
from types import ModuleType

import numpy as np

from robustcv.images.formats import jpeg_markers as markers
from robustcv.images.formats import jpeg_pillow, pillow
from robustcv.images.formats.header import Header, damaged
from robustcv.images.formats.jpeg_markers import Layout, segment, segments
from robustcv.images.formats.jpeg_pillow import ends_early
from robustcv.reading import Bytes, cut_off

_SLACK = 8  # stray bytes after a scan that sloppy encoders leave, too few to be lost blocks
_CHEAP = 150_000_000  # bytes that may be spent on a size that the data has not borne out


@functools.cache
def simplejpeg() -> ModuleType | None:
    """Import the strict decoder. It has no wheel for the newest Python."""
    try:
        return importlib.import_module("simplejpeg")
    except (ImportError, ValueError):  # ValueError: it was built for another NumPy
        return None


def tidied(data: Bytes, layout: Layout) -> bytes:
    """Rewrite a file without the harmless faults that libjpeg warns of, so that others show."""
    parts, scan, ended = [b"\xff\xd8"], None, False
    for marker, start, end in segments(data):
        if scan is not None:
            parts.append(data[scan : start - 4])
        scan = end if marker == markers.SCAN else None
        ended, content = marker == markers.END, data[start:end]
        if marker == markers.SCAN and layout.frame in markers.SEQUENTIAL:
            content = content[:-3] + b"\x00\x3f\x00"  # some phones write zeros here
        elif marker == markers.JFIF and content.startswith(b"JFIF\0"):
            content = b"JFIF\0\1\1\0\0\1\0\1\0\0"
        elif marker == markers.END or (marker >= markers.JFIF and marker != markers.ADOBE):
            continue
        parts.append(segment(marker, content))
    if not ended:
        if scan is None or not layout.one_scan:
            raise cut_off("it ends in the middle of the picture")
        parts.append(data[scan:])  # whether only the end marker is missing shows on decoding
    return b"".join([*parts, b"\xff\xd9"])


def decode_untidy(decoder: ModuleType, data: bytes, space: str) -> np.ndarray:
    """Decode a `tidied` file, accepting no fault but padding."""
    try:
        return decoder.decode_jpeg(data, space)
    except ValueError as error:
        message = str(error)
    if "premature end" in message.lower():
        raise ends_early()
    stray = re.search(r"(\d+) extraneous bytes before marker 0x(d[0-79])", message)
    if stray and _only_padding(data, int(stray[1]), at_end=stray[2] == "d9"):
        with pillow.decoding():
            return decoder.decode_jpeg(data, space, strict=False)
    raise damaged(message.removeprefix("Corrupt JPEG data: "))


def _only_padding(data: bytes, count: int, at_end: bool) -> bool:
    """Say whether `count` stray bytes before a marker are a camera's padding, not lost blocks."""
    if at_end:  # every block was read without a fault
        return len(data[-2 - count : -2].rstrip(b"\0\xff")) <= _SLACK
    # Webcams pad each restart interval. Only the first warning shows, so count the intervals.
    contents = {marker: data[start:end] for marker, start, end in segments(data)}
    frame = contents.get(0xC0, b"")
    interval = int.from_bytes(contents.get(markers.RESTARTS, b""), "big")
    if len(frame) < 9 or not interval or count > _SLACK:
        return False
    height, width, sampling = struct.unpack(">xHHxxB", frame[:8])
    units = -(-width // (8 * (sampling >> 4))) * -(-height // (8 * (sampling & 15)))
    found = re.findall(rb"\xff([\xd0-\xd7])", data[data.rfind(b"\xff\xda") :])
    return b"".join(found) == bytes(0xD0 + n % 8 for n in range((units - 1) // interval))


def check_complete(data: bytes) -> None:
    """Refuse a JPEG that libjpeg would fill with grey in part, by a decode at 1/8 size."""
    if (decoder := simplejpeg()) is None:
        jpeg_pillow.decode(data, draft=True)
        return
    try:
        decoder.decode_jpeg(data, "GRAY", min_width=1, min_height=1)
    except ValueError as error:
        if "premature end" in str(error).lower():
            raise ends_early() from None
        if re.search("bad Huffman|instead of RST", str(error)):
            raise damaged(str(error).removeprefix("Corrupt JPEG data: ")) from None


def check_large_size(data: Bytes, header: Header) -> None:
    """Refuse a false size before it costs gigabytes: libjpeg would fill in all of it.

    A file of several scans is buffered whole at any scale. So its first scan is tried with
    doubling heights, which costs at most twice what the data really holds.
    """
    layout = header.layout
    row_cost = header.width * layout.components * (1 if layout.one_scan else 3)
    if row_cost * header.height <= _CHEAP:
        return
    whole = tidied(data, layout)
    if layout.one_scan:
        return check_complete(whole)
    found = list(segments(whole))
    frame = next(start for marker, start, _ in found if marker in markers.FRAMES)
    after_scan = next(b[1] - 4 for a, b in itertools.pairwise(found) if a[0] == markers.SCAN)
    rows = 0
    while rows < header.height:
        rows = min(2 * rows or int(_CHEAP / 2 / row_cost) + 1, header.height)
        parts = whole[: frame + 1], struct.pack(">H", rows), whole[frame + 3 : after_scan]
        check_complete(b"".join([*parts, b"\xff\xd9"]))
