"""Conversions to and from the library's pixels: grey, BGR or BGRA, as uint8 or uint16."""

import contextlib
import io
from typing import Any, Protocol

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats.header import damaged, profile_space
from robustcv.threads import spans

_BAND = 1 << 20  # pixels converted at once, so that no second full-size copy is made
_OVERSHOOT = 0.25  # share of the range by which sharpening may leave it
_FLOAT_BYTES = 384  # floats up to here are bytes that overshot; 16-bit pixels reach far higher


class Rows(Protocol):
    """A grey or BGR picture that is made a band at a time, on any thread."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray: ...


def bands(width: int, height: int) -> list[tuple[int, int]]:
    """Split an image's rows into (top, bottom) pairs of about a megapixel."""
    return spans(height, max(1, _BAND // width))


def standard_depth(image: np.ndarray, float_depth: type = np.uint8) -> np.ndarray:
    """Return any real pixels as uint8 or uint16, judging their range from their values."""
    if image.dtype.kind == "u" and image.itemsize <= 2:
        return image.astype(f"=u{image.itemsize}", copy=False)
    if image.dtype.kind == "b":
        return image.astype(np.uint8) * np.uint8(255)
    low, high = float(image.min()), float(image.max())
    if not np.isfinite([low, high]).all():
        raise InputError("has pixels that are NaN or infinite")
    unit = image.dtype.kind == "f" and high < 2
    narrow = high < (_FLOAT_BYTES if image.dtype.kind == "f" else 256)
    depth = float_depth if unit else np.uint8 if narrow else np.uint16
    full = int(np.iinfo(depth).max)
    gain = full if unit else 1
    if low * gain < -_OVERSHOOT * full or high > (1 + _OVERSHOOT) * 65535:
        raise InputError(
            f"has pixels from {low:g} to {high:g}; scale them to 0..1, 0..255 or 0..65535"
        )
    return np.rint(image.astype(np.float32) * gain).clip(0, full).astype(depth)


def eight_bits(image: np.ndarray) -> np.ndarray:
    """Return uint8 or uint16 pixels as uint8."""
    if image.dtype == np.uint8:
        return image
    return ((image.astype(np.uint32) + 128) // 257).astype(np.uint8)


def swap_red_blue(image: np.ndarray) -> np.ndarray:
    """Return a copy in RGB(A) order of BGR(A) pixels, or the reverse. Grey is returned as it is."""
    if image.ndim == 2:
        return image
    swapped = image.copy()
    swapped[..., 0], swapped[..., 2] = image[..., 2], image[..., 0]
    return swapped


def from_cmyk(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Return uint8 CMYK, where 0 is no ink, as BGR; in sRGB if `profile` describes the inks."""
    from PIL import Image

    height, width = inks.shape[:2]
    image = Image.frombytes("CMYK", (width, height), inks.tobytes())
    if profile_space(profile) == b"CMYK":
        from PIL import ImageCms

        with contextlib.suppress(ImageCms.PyCMSError):  # a damaged profile counts as none
            source, target = io.BytesIO(profile or b""), ImageCms.createProfile("sRGB")
            return from_pillow(ImageCms.profileToProfile(image, source, target, outputMode="RGB"))
    return from_pillow(image)


def from_pillow(image: Any) -> np.ndarray:
    """Return the pixels of a Pillow image of any mode."""
    from PIL import Image

    if image.mode in ("I", "F") or image.mode.startswith("I;"):
        grey = np.array(image)
        if image.mode == "I" and 0 <= grey.min() <= grey.max() <= 65535:  # how it holds 16 bits
            grey = grey.astype(np.uint16)
        return standard_depth(_keyed(grey, image.info.get("transparency")), np.uint16)
    if image.mode == "LAB":
        from PIL import ImageCms

        lab, srgb = ImageCms.createProfile("LAB"), ImageCms.createProfile("sRGB")
        image = ImageCms.buildTransform(lab, srgb, "LAB", "RGB").apply(image)
    if image.mode == "P" and image.palette is None:
        raise damaged("it has no palette")
    alpha = image.mode in ("RGBA", "RGBa", "LA", "PA") or "transparency" in image.info
    alpha = alpha or (image.mode == "P" and image.palette.mode == "RGBA")
    mode = "RGBA" if alpha else "L" if image.mode in ("1", "L") else "RGB"
    if image.mode != mode:
        image = image.convert(mode)
    order = {"L": "L", "RGB": "BGR", "RGBA": "BGRA"}[mode]
    pixels = np.empty((image.height, image.width, len(order)), np.uint8)
    for top, bottom in bands(image.width, image.height):
        band = Image.new(mode, (image.width, bottom - top), None)
        band.paste(image, (0, -top))  # crop() would apply Pillow's own pixel limit
        pixels[top:bottom].reshape(-1)[:] = np.frombuffer(band.tobytes("raw", order), np.uint8)
    return pixels.reshape(image.height, image.width) if mode == "L" else pixels


def _keyed(grey: np.ndarray, key: int | None) -> np.ndarray:
    if key is None:
        return grey
    return np.dstack([grey, grey, grey, np.where(grey == key, 0, 65535)]).astype(np.uint16)
