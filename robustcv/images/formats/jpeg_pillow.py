"""Decoding JPEG with Pillow, which discards libjpeg's warning that the data ended too soon.

So libjpeg is never shown where a single scan ends, and has to ask for more if it lacks any. A file
of several scans is read to its end marker; its last scan is whole if bytes after it change nothing.
"""

import io
import re
from typing import Any

from robustcv.errors import InputError
from robustcv.images.formats import jpeg_markers as markers
from robustcv.images.formats import pillow
from robustcv.images.formats.header import damaged

_END = b"\xff\xd9"
_READ_AHEAD = b"\xff\0" * 8  # libjpeg fetches up to 64 bits before it needs them
_NOISE = bytes(index * 151 % 255 for index in range(1, 512))  # any bytes that hold no marker


def ends_early() -> InputError:
    """Return the error for a picture that libjpeg would finish in grey."""
    return InputError("the image is cut off or damaged: its data ends before its last row")


class _Endless(io.BytesIO):
    """Refuses a read past its end, whatever Pillow's LOAD_TRUNCATED_IMAGES is set to."""

    def read(self, size: int | None = -1) -> bytes:
        if (content := super().read(size)) or size == 0:
            return content
        raise ends_early()


def decode(data: bytes, draft: bool = False) -> Any:
    """Return the Pillow image of a file. A `draft` is grey, and an eighth of the size."""
    found = list(markers.segments(data))
    scans = [end for marker, _, end in found if marker == markers.SCAN]
    if not scans:
        raise ends_early()
    last = data[scans[-1] :].partition(_END)[0]
    restarts = re.findall(rb"\xff([\xd0-\xd7])", last)
    if b"".join(restarts) != bytes(0xD0 + number % 8 for number in range(len(restarts))):
        raise damaged("some of its restart intervals are missing")
    body = data[: scans[-1]] + last
    if len(scans) == 1 and any(marker in markers.SEQUENTIAL for marker, _, _ in found):
        return _load(body + _READ_AHEAD, draft)
    image = _load(body + _END, draft)
    if image.tobytes() != _load(body + _NOISE + _END, draft).tobytes():
        raise ends_early()
    return image


def _load(data: bytes, draft: bool) -> Any:
    with _Endless(data) as stream, pillow.decoding():
        image = pillow.open_as("JPEG", stream)
        if draft:
            image.draft("L", (1, 1))
        image.load()
    return image
