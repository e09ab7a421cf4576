"""JPEG, decoded by simplejpeg, or by Pillow where that is not installed.

On damaged data libjpeg only warns, and fills the rest with grey. OpenCV prints that warning and
Pillow discards it; simplejpeg raises it.
"""

import struct
from typing import BinaryIO

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import jpeg_markers as markers
from robustcv.images.formats import jpeg_pillow
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header, damaged
from robustcv.images.formats.jpeg_faults import check_large_size, decode_untidy, simplejpeg, tidied
from robustcv.images.formats.jpeg_markers import Layout, segment, segments
from robustcv.images.formats.metadata import Metadata
from robustcv.images.formats.pixels import Rows, eight_bits, from_cmyk, from_pillow
from robustcv.reading import Bytes, cut_off
from robustcv.threads import parallel_map, spans, thread_count

MAX_SIDE = 65_500
_ICC_MARK, _ICC_PART = b"ICC_PROFILE\0", 65_519
_XMP_MARK = b"http://ns.adobe.com/xap/1.0/\0"
_PIXELS_A_BYTE = 512  # at most: Huffman coding spends a bit on each 8x8 block
_BAND_UNITS = 2048  # coded units that one thread encodes at a time, about half a megapixel
_BANDS_A_THREAD = 8  # that are held until they are written: with fewer, threads wait for each other


def read_header(data: Bytes) -> Header:
    """Read the segments before the first scan."""
    frame, kind, exif, parts = b"", 0, None, {}
    for marker, start, end in segments(data):
        content = data[start:end]
        if marker in markers.FRAMES:
            frame, kind = content, marker
        elif marker == markers.EXIF and content.startswith(b"Exif\0"):
            exif = exif or content
        elif marker == markers.ICC and content.startswith(_ICC_MARK):
            parts[content[12:13]] = content[14:]
        elif marker == markers.SCAN:
            break
    else:
        raise cut_off("it ends before the picture begins")
    if len(frame) < 6:
        raise damaged("it has no frame header")
    bits, height, width, components = struct.unpack(">BHHB", frame[:6])
    one_scan = kind in markers.SEQUENTIAL and content[:1] == frame[5:6]
    layout = Layout(kind, bits, components, one_scan)
    profile = b"".join(parts[number] for number in sorted(parts)) or None
    header = Header(width, height, parse_exif(exif), profile, layout)
    if kind in markers.HUFFMAN and width * height > _PIXELS_A_BYTE * (len(data) - end):
        raise cut_off(f"{len(data):,} bytes cannot hold {width:,} x {height:,} pixels")
    return header


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Return the grey or BGR pixels."""
    layout = header.layout
    if layout.bits != 8:
        raise InputError(f"is a {layout.bits}-bit JPEG; convert it to a 16-bit PNG or TIFF")
    space = {1: "GRAY", 4: "CMYK"}.get(layout.components, "BGR")
    check_large_size(data, header)
    pixels = _by_simplejpeg(data, layout, space)
    if pixels is None:
        image = jpeg_pillow.decode(tidied(data, layout))
        if space == "CMYK":
            return from_cmyk(np.asarray(image), header.icc_profile)
        return from_pillow(image)
    if space == "CMYK":
        return from_cmyk(np.invert(pixels, out=pixels), header.icc_profile)
    return pixels.reshape(pixels.shape[:2]) if space == "GRAY" else pixels


def _by_simplejpeg(data: Bytes, layout: Layout, space: str) -> np.ndarray | None:
    """Return None if it is not installed, or does not know the subsampling."""
    if (decoder := simplejpeg()) is None:
        return None
    try:
        return decoder.decode_jpeg(data, space)
    except ValueError as error:
        if "subsampling" in str(error):
            return None
    return decode_untidy(decoder, tidied(data, layout), space)


def write(file: BinaryIO, image: np.ndarray | Rows, metadata: Metadata, quality: int) -> None:
    """Encode bands of rows in parallel, and join them with restart markers."""
    height, width = image.shape[:2]
    side = 8 if len(image.shape) == 2 else 16  # of one coded unit
    across = -(-width // side)
    down = max(1, _BAND_UNITS // across)
    bands = spans(height, down * side)
    for first, last in spans(len(bands), _BANDS_A_THREAD * thread_count()):
        coded = parallel_map(lambda rows: _encode(image[slice(*rows)], quality), bands[first:last])
        if first == 0:
            start = _write_header(file, coded[0], height, across * down, metadata)
        for number, band in enumerate(coded, first):
            file.write(memoryview(band)[start:-2])  # every band has a header of the same length
            file.write(bytes([0xFF, 0xD0 + number % 8 if number + 1 < len(bands) else markers.END]))


def _write_header(file: BinaryIO, band: bytes, height: int, units: int, metadata: Metadata) -> int:
    """Write a band's header as the whole picture's, and return where the band's data starts."""
    file.write(b"\xff\xd8")
    for marker, start, end in segments(band):
        content = band[start:end]
        if marker in markers.FRAMES:
            content = content[:1] + struct.pack(">H", height) + content[3:]
        elif marker == markers.SCAN:
            file.write(segment(markers.RESTARTS, struct.pack(">H", units)))
        file.write(segment(marker, content))
        if marker == markers.JFIF:
            file.write(_metadata_segments(metadata))
        elif marker == markers.SCAN:
            break
    return end


def _encode(band: np.ndarray, quality: int) -> bytes:
    import cv2  # simplejpeg's encoder uses the less accurate transform

    band = eight_bits(band)
    if band.shape[2:] == (4,):  # JPEG has no alpha: lay the picture over black
        band = cv2.cvtColor(band, cv2.COLOR_RGBA2mRGBA)
    return cv2.imencode(".jpg", band, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def _metadata_segments(metadata: Metadata) -> bytes:
    marked = {b"Exif\0\0": metadata.exif, _XMP_MARK: metadata.xmp}
    start = b"".join(segment(markers.EXIF, mark + part) for mark, part in marked.items() if part)
    profile = metadata.icc_profile or b""
    parts = spans(len(profile), _ICC_PART)
    if len(parts) > 255:
        raise InputError("the ICC profile is too large for a JPEG")
    return start + b"".join(
        segment(markers.ICC, _ICC_MARK + bytes([number, len(parts)]) + profile[start:stop])
        for number, (start, stop) in enumerate(parts, 1)
    )
