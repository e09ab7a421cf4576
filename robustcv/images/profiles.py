"""ICC profiles: Adobe RGB for cameras that embed none, and one colour space for mixed photos."""

import contextlib
import functools
import io
import logging
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from robustcv.images.formats.header import profile_space
from robustcv.images.formats.pixels import bands, eight_bits

if TYPE_CHECKING:
    from PIL.ImageCms import ImageCmsProfile, ImageCmsTransform

log = logging.getLogger(__name__)

# From Adobe RGB (1998) Color Image Encoding: XYZ of its primaries under D50, and its gamma.
_ADOBE_PRIMARIES = {
    b"rXYZ": (0.60974, 0.31111, 0.01947),
    b"gXYZ": (0.20528, 0.62567, 0.06087),
    b"bXYZ": (0.14919, 0.06322, 0.74457),
}
_ADOBE_GAMMA = 563  # in 256ths
_D50, _D65 = (0.9642, 1.0, 0.82491), (0.95045, 1.0, 1.08905)
_PROBE_LEVELS = (16, 64, 128, 192, 240)  # of each channel, on which two profiles are compared
_SAME = 2  # levels of 255 by which the many profiles of sRGB differ there


@functools.cache
def adobe_rgb() -> bytes:
    """Return a version 2 matrix profile of Adobe RGB (1998)."""

    def fixed(values: Sequence[float]) -> bytes:
        return struct.pack(">3i", *(round(value * 65536) for value in values))

    name = b"Compatible with Adobe RGB (1998)\0"
    tags = {b"desc": b"desc" + struct.pack(">4xI", len(name)) + name + bytes(78)}
    tags[b"cprt"] = b"text" + bytes(4) + b"No copyright\0"
    for tag, xyz in {b"wtpt": _D65, **_ADOBE_PRIMARIES}.items():
        tags[tag] = b"XYZ " + bytes(4) + fixed(xyz)
    curve = b"curv" + struct.pack(">4xIH", 1, _ADOBE_GAMMA)
    tags |= dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve)
    table, body, start = struct.pack(">I", len(tags)), b"", 128 + 4 + 12 * len(tags)
    for tag, content in tags.items():
        table += struct.pack(">4sII", tag, start + len(body), len(content))
        body += content + bytes(-len(content) % 4)
    header = struct.pack(
        ">I4xI12s6H", start + len(body), 0x02100000, b"mntrRGB XYZ ", 1998, 1, 1, 0, 0, 0
    )
    return (header + b"acsp" + bytes(28) + fixed(_D50)).ljust(128, b"\0") + table + body


def common_profile(profiles: Sequence[bytes | None]) -> bytes | None:
    """Return the profile of the RGB space that most photos are in. None stands for sRGB.

    sRGB wins a tie, as every program shows it rightly. Grey profiles have no say.
    """
    voters = [profile for profile in profiles if profile_space(profile) != b"GRAY"]
    kinds = sorted(set(voters), key=lambda profile: (-voters.count(profile), profile or b""))
    if len(kinds) < 2:
        return next(iter(kinds), None)
    votes = {a: sum(voters.count(b) for b in kinds if _transform(b, a) is None) for a in kinds}
    best = max(kinds, key=lambda a: (votes[a], _transform(a, None) is None, a is not None))
    if others := len(voters) - votes[best]:
        log.info("the photos are in different colour spaces; converting %d to match", others)
    return best


def converted(image: np.ndarray, source: bytes | None, target: bytes | None) -> np.ndarray:
    """Return BGR or BGRA pixels in the `target` profile's space. Grey is returned as it is.

    Pillow converts 8 bits. Of 16, what lies below those is added back unchanged.
    """
    if image.ndim == 2 or (transform := _transform(source, target)) is None:
        return image
    result = image.copy()
    for top, bottom in bands(*image.shape[1::-1]):
        band = result[top:bottom, :, :3]
        before = eight_bits(band)
        after = _apply(transform, before)
        if band.dtype == np.uint16:
            after = (band + 257 * (after.astype(np.int32) - before)).clip(0, 65535)
        band[:] = after
    return result


def _apply(transform: "ImageCmsTransform", bgr: np.ndarray) -> np.ndarray:
    from PIL import Image

    image = Image.frombytes("RGB", bgr.shape[1::-1], bgr.tobytes(), "raw", "BGR")
    packed = transform.apply(image).tobytes("raw", "BGR")
    return np.frombuffer(packed, np.uint8).reshape(bgr.shape)


@functools.lru_cache(64)
def _transform(source: bytes | None, target: bytes | None) -> "ImageCmsTransform | None":
    """Return the conversion, or None if it would change nothing."""
    if source == target:
        return None
    from PIL import ImageCms

    # Without its cache of the last pixel (0x40), several threads may use one transform.
    intent, flags = ImageCms.Intent.RELATIVE_COLORIMETRIC, cast("ImageCms.Flags", 0x40)
    try:
        transform = ImageCms.ImageCmsTransform(
            _open(source), _open(target), "RGB", "RGB", intent, flags=flags
        )
    except (ValueError, OSError):  # a profile that lacks its tables
        return None
    probe = np.array(np.meshgrid(*[_PROBE_LEVELS] * 3), np.uint8).reshape(3, 1, -1).T
    return transform if np.abs(_apply(transform, probe) - probe.astype(int)).max() > _SAME else None


def _open(profile: bytes | None) -> "ImageCmsProfile":
    from PIL import ImageCms

    if profile and profile_space(profile) == b"RGB ":
        with contextlib.suppress(OSError):  # a damaged profile counts as none
            return ImageCms.ImageCmsProfile(io.BytesIO(profile))
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
