"""WebP."""

import io
import struct
from typing import BinaryIO

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import pillow
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header, damaged
from robustcv.images.formats.metadata import Metadata
from robustcv.images.formats.pixels import eight_bits, swap_red_blue
from robustcv.reading import Bytes, cut_off

MAX_SIDE = 16_383
_LOSSLESS_EFFORT, _METHOD = 25, 2  # of 100 and of 6; more takes longer and saves little


def read_header(data: Bytes) -> Header:
    """Walk the chunks. Pillow would allocate the whole picture merely to open it."""
    end, position = 8 + int.from_bytes(data[4:8], "little"), 12
    if end > len(data):
        raise cut_off(f"it has {len(data):,} of its {end:,} bytes")
    chunks: dict[bytes, bytes] = {}
    while position + 8 <= end:
        name, length = struct.unpack("<4sI", data[position : position + 8])
        wanted = length if name in (b"EXIF", b"ICCP") else 10
        chunks.setdefault(name, data[position + 8 : position + 8 + wanted])
        position += 8 + length + length % 2
    animated = int.from_bytes(chunks.get(b"VP8X", b"")[:1], "little") & 2
    exif, profile = parse_exif(chunks.get(b"EXIF")), chunks.get(b"ICCP")
    return Header(*_size(chunks), exif, profile, None if animated else end)


def _size(chunks: dict[bytes, bytes]) -> tuple[int, int]:
    if b"VP8X" in chunks:
        bits = int.from_bytes(chunks[b"VP8X"][4:], "little")
        return (bits & 0xFFFFFF) + 1, (bits >> 24) + 1
    if b"VP8L" in chunks:
        bits = int.from_bytes(chunks[b"VP8L"][1:], "little")
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    if b"VP8 " in chunks:
        bits = int.from_bytes(chunks[b"VP8 "][6:], "little")
        return bits & 0x3FFF, bits >> 16 & 0x3FFF
    raise damaged("it holds no picture")


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Decode the first frame. Unlike Pillow's, OpenCV's decoder releases the GIL."""
    if header.layout is None:
        return pillow.decode_as("WEBP", io.BytesIO(data))
    import cv2

    # OpenCV reads 32 bytes to know the format, and prints an error if there are fewer.
    padded = np.frombuffer(data[: header.layout].ljust(32), np.uint8)
    pixels = cv2.imdecode(padded, cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise damaged("its pixels cannot be decompressed")
    return pixels


def write(file: BinaryIO, image: np.ndarray, metadata: Metadata, quality: int) -> None:
    """Encode in 8 bits, and without loss at a `quality` of 100."""
    from PIL import Image

    picture = Image.fromarray(swap_red_blue(eight_bits(image)))
    try:
        picture.save(
            file,
            "WEBP",
            quality=quality if quality < 100 else _LOSSLESS_EFFORT,
            lossless=quality == 100,
            icc_profile=metadata.icc_profile or b"",
            exif=metadata.exif,
            xmp=metadata.xmp or b"",
            method=_METHOD,
        )
    except ValueError as error:  # the format's first partition overflows on large noisy pictures
        raise InputError(f"cannot be written as WebP ({error}); use .jpg, .png or .tif") from None
