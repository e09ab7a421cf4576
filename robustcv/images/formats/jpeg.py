"""JPEG, through simplejpeg.

On damaged data libjpeg only warns, and fills the rest with grey. OpenCV prints that warning and
Pillow discards it; simplejpeg raises it.
"""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import simplejpeg

from robustcv.errors import InputError
from robustcv.images.formats import pillow
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header, damaged
from robustcv.images.formats.pixels import eight_bits, from_cmyk
from robustcv.reading import Bytes, cut_off
from robustcv.threads import parallel_map, spans

MAX_SIDE = 65_500
_SCAN, _END, _EXIF, _ICC, _ADOBE, _JFIF, _RESTARTS = 0xDA, 0xD9, 0xE1, 0xE2, 0xEE, 0xE0, 0xDD
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SEQUENTIAL, _HUFFMAN = (0xC0, 0xC1), (0xC0, 0xC1, 0xC2)
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # all but the restarts inside a scan
_ICC_MARK, _ICC_PART = b"ICC_PROFILE\0", 65_519
_SLACK = 8  # stray bytes after a scan that sloppy encoders leave, too few to be lost blocks


@dataclass(frozen=True)
class _Layout:
    frame: int
    bits: int
    components: int
    one_scan: bool


def _segments(data: Bytes) -> Iterator[tuple[int, int, int]]:
    """Yield each segment's marker, and the start and end of its content."""
    position = 2
    while found := _MARKER.search(data, position):
        marker, start = data[found.end() - 1], found.end() + 2
        if marker == _END:
            yield marker, start, start - 2
            return
        position = found.end() + max(2, int.from_bytes(data[found.end() : start], "big"))
        if position > len(data):
            return
        yield marker, start, position


def read_header(data: Bytes) -> Header:
    """Read the segments before the first scan."""
    frame, kind, exif, parts = b"", 0, None, {}
    for marker, start, end in _segments(data):
        content = data[start:end]
        if marker in _FRAMES:
            frame, kind = content, marker
        elif marker == _EXIF and content.startswith(b"Exif\0"):
            exif = exif or content
        elif marker == _ICC and content.startswith(_ICC_MARK):
            parts[content[12:13]] = content[14:]
        elif marker == _SCAN:
            break
    else:
        raise cut_off("it ends before the picture begins")
    if len(frame) < 6:
        raise damaged("it has no frame header")
    bits, height, width, components = struct.unpack(">BHHB", frame[:6])
    layout = _Layout(kind, bits, components, kind in _SEQUENTIAL and content[:1] == frame[5:6])
    profile = b"".join(parts[number] for number in sorted(parts)) or None
    header = Header(width, height, parse_exif(exif), profile, layout)
    if kind in _HUFFMAN and width * height > 512 * (len(data) - end):  # a bit for each 8x8 block
        raise cut_off(f"{len(data):,} bytes cannot hold {width:,} x {height:,} pixels")
    return header


def decode(data: Bytes, header: Header, factor: int = 1, grey: bool = False) -> np.ndarray:
    """Decode, reduced by `factor` (1, 2, 4 or 8), and skipping the colour if `grey`."""
    layout = header.layout
    if layout.bits != 8:
        raise InputError(f"is a {layout.bits}-bit JPEG; convert it to a 16-bit PNG or TIFF")
    space = (
        "CMYK" if layout.components == 4 else "GRAY" if grey or layout.components == 1 else "BGR"
    )
    size = {"min_width": -(-header.width // factor), "min_height": -(-header.height // factor)}
    options = {"colorspace": space, **(size if factor > 1 else {})}
    try:
        pixels = simplejpeg.decode_jpeg(data, **options)
    except ValueError as error:
        if "subsampling" in str(error):  # a rare layout, which only the slower path knows
            return pillow.decode_as("JPEG", io.BytesIO(_tidied(data, layout)))
        pixels = _decode_untidy(_tidied(data, layout), options)
    if space == "CMYK":
        return from_cmyk(np.invert(pixels, out=pixels), header.icc_profile)
    return pixels.reshape(pixels.shape[:2]) if space == "GRAY" else pixels


def _tidied(data: Bytes, layout: _Layout) -> bytes:
    """Rewrite a file without the harmless faults that libjpeg warns of, so that others show."""
    parts, scan, ended = [b"\xff\xd8"], None, False
    for marker, start, end in _segments(data):
        if scan is not None:
            parts.append(data[scan : start - 4])
        scan, ended, content = end if marker == _SCAN else None, marker == _END, data[start:end]
        if marker == _SCAN and layout.frame in _SEQUENTIAL:
            content = content[:-3] + b"\x00\x3f\x00"  # some phones write zeros here
        elif marker == _JFIF and content.startswith(b"JFIF\0"):
            content = b"JFIF\0\1\1\0\0\1\0\1\0\0"
        elif marker == _END or (marker >= _JFIF and marker != _ADOBE):
            continue
        parts.append(_segment(marker, content))
    if not ended:
        if scan is None or not layout.one_scan:
            raise cut_off("it ends in the middle of the picture")
        parts.append(data[scan:])  # whether only the end marker is missing shows on decoding
    return b"".join([*parts, b"\xff\xd9"])


def _decode_untidy(data: bytes, options: dict[str, object]) -> np.ndarray:
    try:
        return simplejpeg.decode_jpeg(data, **options)
    except ValueError as error:
        message = str(error)
    if "premature end" in message.lower():
        raise InputError("the image is cut off or damaged: its data ends before its last row")
    if stray := re.search(r"(\d+) extraneous bytes before marker 0xd9", message):
        # Every block was read without a fault. Padding may follow them, but not more blocks.
        tail = data[-2 - int(stray[1]) : -2]
        if len(tail.rstrip(b"\0\xff")) <= _SLACK:
            return simplejpeg.decode_jpeg(data, strict=False, **options)
    raise damaged(message.removeprefix("Corrupt JPEG data: "))


def _segment(marker: int, content: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content


def write(file: BinaryIO, image: np.ndarray, profile: bytes | None, quality: int) -> None:
    """Encode bands of rows in parallel, and join them with restart markers."""
    height, width = image.shape[:2]
    side = 8 if image.ndim == 2 else 16  # of one coded unit
    across = -(-width // side)
    down = max(1, 4096 // across)
    coded = parallel_map(
        lambda rows: _encode(image[rows[0] : rows[1]], quality), spans(height, down * side)
    )
    file.write(b"\xff\xd8")
    for marker, start, end in _segments(coded[0]):
        content = coded[0][start:end]
        if marker in _FRAMES:
            content = content[:1] + struct.pack(">H", height) + content[3:]
        elif marker == _SCAN:
            file.write(_segment(_RESTARTS, struct.pack(">H", across * down)))
        file.write(_segment(marker, content))
        if marker == _JFIF and profile:
            file.write(_profile_segments(profile))
        elif marker == _SCAN:
            break
    for number, band in enumerate(coded):
        file.write(memoryview(band)[end:-2])  # every band has a header of the same length
        file.write(bytes([0xFF, _END if number == len(coded) - 1 else 0xD0 + number % 8]))


def _encode(band: np.ndarray, quality: int) -> bytes:
    band = eight_bits(band)
    if band.ndim == 2:
        return simplejpeg.encode_jpeg(
            np.ascontiguousarray(band)[..., None], quality, "GRAY", "Gray"
        )
    if band.shape[2] == 4:  # JPEG has no alpha: lay the picture over black
        band = ((band[..., :3] * band[..., 3:].astype(np.uint16) + 127) // 255).astype(np.uint8)
    return simplejpeg.encode_jpeg(np.ascontiguousarray(band), quality, "BGR", "420", False)


def _profile_segments(profile: bytes) -> bytes:
    parts = spans(len(profile), _ICC_PART)
    if len(parts) > 255:
        raise InputError("the ICC profile is too large for a JPEG")
    return b"".join(
        _segment(_ICC, _ICC_MARK + bytes([number, len(parts)]) + profile[start:stop])
        for number, (start, stop) in enumerate(parts, 1)
    )
