"""Decoding one TIFF directory with Pillow's libtiff, in silence."""

import contextlib
import ctypes
import functools
import io
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import pillow
from robustcv.images.formats.header import damaged
from robustcv.images.formats.tags import Value, file_start, pack_directory
from robustcv.reading import Bytes

START = 16  # bytes of a file's start, which `bare_file` writes over
_LARGEST_CLASSIC = 0xFFF00000  # bytes, which leaves the directory room below 4 GB
_lock = threading.Lock()
_readers = 0
_handler = None


class UnknownKind(InputError):
    """Pillow has no mode for these samples."""


def bare_file(data: Bytes, tags: Mapping[int, Value], order: str) -> io.BytesIO:
    """Return a TIFF with only these `tags`, whose strips or tiles lie in `data`."""
    stream, offset = io.BytesIO(data), len(data) + len(data) % 2
    big = offset > _LARGEST_CLASSIC  # only then, as Pillow cannot open a big-endian BigTIFF
    longs = {k: v for k, v in tags.items() if isinstance(v, np.ndarray) and v.itemsize == 8}
    narrow = {} if big else {tag: values.astype(np.uint32) for tag, values in longs.items()}
    stream.write(file_start(order, big, offset))
    stream.seek(offset)
    stream.write(pack_directory({**tags, **narrow}, order, big, offset))
    stream.seek(0)
    return stream


def load(stream: io.BytesIO) -> Any:
    """Return the Pillow image of a `bare_file`, and close that."""
    from PIL import Image

    with stream, _no_printing():
        try:
            image = pillow.open_as("TIFF", stream)
        except InputError as error:
            raise UnknownKind(str(error)) from None
        image.im = Image.new(image.mode, image.size, None).im  # or load() applies Pillow's limit
        try:
            with pillow.decoding():
                image.load()
        except InputError:
            raise damaged("its pixels cannot be decompressed") from None
    return image


@functools.cache
def _handler_setter() -> Any:
    from PIL import Image

    try:
        setter = ctypes.CDLL(Image.core.__file__).TIFFSetErrorHandler
    except (OSError, AttributeError):  # linked statically
        return lambda handler: None
    setter.argtypes, setter.restype = [ctypes.c_void_p], ctypes.c_void_p
    return setter


@contextlib.contextmanager
def _no_printing() -> Iterator[None]:
    """Keep libtiff from printing the errors that Pillow raises anyway, while any thread reads."""
    global _readers, _handler
    with _lock:
        if not _readers:
            _handler = _handler_setter()(None)
        _readers += 1
    try:
        yield
    finally:
        with _lock:
            _readers -= 1
            if not _readers:
                _handler_setter()(_handler)
