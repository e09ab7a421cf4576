"""HEIC, through the extra `heic`. No opener is registered with the user's Pillow."""

import dataclasses
import io
from types import ModuleType
from typing import BinaryIO

import numpy as np

from robustcv.extras import require
from robustcv.images.formats import pillow
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header
from robustcv.images.formats.metadata import Metadata
from robustcv.images.formats.pixels import swap_red_blue
from robustcv.reading import Bytes

BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
MAX_SIDE = 16_384


def library() -> ModuleType:
    """Import the extra."""
    return require("pillow_heif", extra="heic", purpose="HEIC")


def read_header(data: Bytes) -> Header:
    """Read the primary image's size, EXIF and ICC profile."""
    opener = library().open_heif
    with pillow.decoding():
        image = opener(io.BytesIO(data), convert_hdr_to_8bit=False, bgr_mode=True)
        info, (width, height) = image.info, image.size
    # The container has its own orientation, which the decoder applies; EXIF only repeats it.
    exif = dataclasses.replace(parse_exif(info.get("exif")), orientation=1)
    return Header(width, height, exif, info.get("icc_profile") or None, image)


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Decode the primary image. Ten and twelve bits are scaled to sixteen."""
    with pillow.decoding():
        pixels = np.array(np.asarray(header.layout)[:, : header.width])
    return pixels[..., [0, 0, 0, 1]].copy() if pixels.shape[2:] == (2,) else pixels


def write(file: BinaryIO, image: np.ndarray, metadata: Metadata, quality: int) -> None:
    """Encode in 8 bits, or 16-bit pixels in 10."""
    mode = ("RGB", "RGBA")[image.shape[2] - 3] if image.ndim == 3 else "L"
    mode += ";16" if image.dtype == np.uint16 else ""
    size, pixels = (image.shape[1], image.shape[0]), swap_red_blue(image).tobytes()
    parts = {"icc_profile": metadata.icc_profile, "xmp": metadata.xmp}
    parts["exif"] = metadata.exif and b"Exif\0\0" + metadata.exif
    extras = {name: content for name, content in parts.items() if content}
    library().encode(mode, size, pixels, file, quality=quality, **extras)
