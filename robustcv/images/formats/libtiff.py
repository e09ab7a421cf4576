"""Decoding one TIFF directory with Pillow's libtiff, in silence."""

import contextlib
import ctypes
import functools
import io
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import pillow
from robustcv.images.formats.header import damaged
from robustcv.images.formats.tags import Directory, file_start, pack_directory

_lock = threading.Lock()
_readers = 0
_handler = None


def load(source: Directory, tags: dict[int, np.ndarray]) -> Any:
    """Return the Pillow image that `tags` describe, whose strips or tiles lie in `source`.

    Pillow sees these tags alone, so it has no odd metadata to warn of and turns nothing.
    """
    from PIL import Image

    stream, offset = io.BytesIO(source.data), len(source.data) + len(source.data) % 2
    big = source.big or offset > 0xFFF00000
    stream.write(file_start(source.order, big, offset))
    stream.seek(offset)
    stream.write(pack_directory(tags, source.order, big, offset))
    stream.seek(0)
    with stream, _no_printing():
        try:
            image = pillow.open_as("TIFF", stream)
        except InputError as error:
            raise InputError(
                f"is damaged, or a kind of TIFF that is not supported ({error.__cause__})"
            ) from None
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
