"""Decoding with Pillow, past its pixel limit and without touching that global.

On its own this module reads the formats that need no more care: BMP, GIF, PNM, AVIF, JPEG 2000.
"""

import contextlib
import importlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats.exif import parse_exif, upright
from robustcv.images.formats.header import Header, damaged
from robustcv.images.formats.metadata import ORIENTATION
from robustcv.images.formats.pixels import from_pillow
from robustcv.reading import Bytes, cut_off

_PLUGINS = {"JPEG": "Jpeg", "PNG": "Png", "TIFF": "Tiff", "WEBP": "WebP", "BMP": "Bmp"}
_PLUGINS |= {"GIF": "Gif", "PPM": "Ppm", "AVIF": "Avif", "JPEG2000": "Jpeg2K"}
_HEADER = 1 << 24  # bytes that hold any header with its profile; AVIF must be opened whole
_MARKS = {
    "BMP": (b"BM",),
    "GIF": (b"GIF87a", b"GIF89a"),
    "PPM": tuple(b"P%d%c" % (kind, space) for kind in range(1, 7) for space in b" \t\r\n"),
    "JPEG2000": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
}


def format_of(data: Bytes) -> str | None:
    """Return Pillow's name for the format, if it is one of this module's."""
    if data[4:12] in (b"ftypavif", b"ftypavis"):
        return "AVIF"
    return next((name for name, marks in _MARKS.items() if data[:12].startswith(marks)), None)


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    """Turn whatever a codec raises on a bad file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if "truncated" in str(error).lower() or isinstance(error, EOFError):
            raise cut_off("it ends in the middle of the picture") from error
        raise damaged(" ".join(str(error).split()) or type(error).__name__) from error


def open_as(name: str, stream: io.BytesIO) -> Any:
    """Open an image of a known format. ``Image.open`` would apply Pillow's pixel limit."""
    try:
        plugin = importlib.import_module(f"PIL.{_PLUGINS[name]}ImagePlugin")
    except ImportError:
        raise InputError(f"reading {name} needs a newer Pillow: pip install -U pillow") from None
    with decoding():
        return getattr(plugin, f"{_PLUGINS[name]}ImageFile")(stream)


def decode_as(name: str, stream: io.BytesIO) -> np.ndarray:
    """Decode the first image in `stream`, and close it."""
    with stream, decoding():
        image = open_as(name, stream)
        image.load()
    return from_pillow(image)


def upright_pixels(image: Any) -> np.ndarray:
    """Return the pixels of a user's Pillow image, turned as its EXIF says. Pillow turns TIFFs."""
    with decoding():
        orientation = image.getexif().get(ORIENTATION) if image.format != "TIFF" else 1
        return upright(from_pillow(image), orientation if orientation in range(1, 9) else 1)


def read_header(data: Bytes) -> Header:
    """Read the size, EXIF and ICC profile."""
    name = format_of(data) or ""
    image = open_as(name, io.BytesIO(data[: None if name == "AVIF" else _HEADER]))
    exif, profile = parse_exif(image.info.get("exif")), image.info.get("icc_profile")
    return Header(image.width, image.height, exif, profile or None, name)


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Decode the first image of the file."""
    return decode_as(header.layout, io.BytesIO(data))
