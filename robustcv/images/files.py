"""Reading and writing images. Nothing here imports Numba, and the codecs release the GIL."""

import importlib
import logging
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from robustcv.atomic import atomic_write, check_writable
from robustcv.checks import PathLike, real_array, whole_number
from robustcv.errors import InputError
from robustcv.images.formats import heic, pillow, tags
from robustcv.images.formats.exif import upright
from robustcv.images.formats.header import damaged, profile_space
from robustcv.images.formats.metadata import Capture, Metadata
from robustcv.images.formats.pixels import Rows, standard_depth
from robustcv.images.profiles import adobe_rgb
from robustcv.reading import Bytes, describe, file_bytes, naming

log = logging.getLogger(__name__)

# Each value is a module of `formats` with read_header, decode, write and MAX_SIDE.
_WRITERS = {".jpg": "jpeg", ".jpeg": "jpeg", ".png": "png", ".tif": "tiff", ".tiff": "tiff"}
_WRITERS |= {".webp": "webp", ".heic": "heic", ".heif": "heic"}
_READ_ONLY = (".jpe", ".jfif", ".hif", ".avif", ".bmp", ".gif", ".jp2", ".pbm", ".pgm", ".ppm")


class PillowImage(Protocol):
    """An image of Pillow's, known without importing Pillow."""

    def getbands(self) -> tuple[str, ...]: ...


ImageLike: TypeAlias = PathLike | ArrayLike | PillowImage  # what `as_image` takes


@dataclass(frozen=True)
class ImageInfo:
    """What a header says about the image that `read_image` returns."""

    width: int
    height: int
    focal_pixels: float | None  # from EXIF, which editors can leave wrong: a first guess
    icc_profile: bytes | None = field(repr=False)
    capture: Capture = field(default_factory=Capture, repr=False)


def read_image(path: PathLike) -> np.ndarray:
    """Read an image, turned upright as its EXIF orientation says.

    Parameters
    ----------
    path : str or path
        A JPEG, PNG, TIFF, WebP, HEIC, BMP or other file; its content decides, not its name.

    Returns
    -------
    array of uint8 or uint16
        (h, w) grey, (h, w, 3) BGR or (h, w, 4) BGRA, in the file's depth.

    Raises
    ------
    InputError
        If the file is missing, cut off, damaged, not an image, or above the pixel limit.
    """
    with file_bytes(path) as data:
        codec = _reader(data)
        header = codec.read_header(data)
        image = codec.decode(data, header)
        if image.shape[:2] != (header.height, header.width):
            raise damaged("its picture is not of the size that its header gives")
    return upright(image, header.exif.orientation)


def image_info(path: PathLike) -> ImageInfo:
    """Return the upright size, the focal length and the ICC profile, without decoding."""
    with file_bytes(path) as data:
        header = _reader(data).read_header(data)
    size = (header.width, header.height)
    profile = header.icc_profile or (adobe_rgb() if header.exif.adobe_rgb else None)
    # CMYK and Lab are converted as they are read, so their profiles no longer apply.
    usable = profile_space(profile) in (b"RGB ", b"GRAY")
    return ImageInfo(
        *(size[::-1] if header.exif.orientation >= 5 else size),
        header.exif.focal_pixels(*size),
        profile if usable else None,
        header.exif.capture,
    )


def write_image(
    path: PathLike, image: ImageLike, *, icc_profile: bytes | None = None, quality: int = 95
) -> None:
    """Write an image. If that fails, an older file of the same name is left as it was.

    Parameters
    ----------
    path : str or path
        Ending in .jpg, .png, .tif, .webp or .heic. PNG and TIFF keep 16 bits. JPEG has no alpha,
        so the picture is laid over black.
    image : array
        (h, w) grey, (h, w, 3) BGR or (h, w, 4) BGRA.
    icc_profile : bytes, optional
        The colour profile to embed.
    quality : int
        From 1 to 100, for JPEG, WebP and HEIC. WebP is lossless at 100.
    """
    save_image(path, as_image(image, "image"), Metadata(icc_profile), quality)


def save_image(path: PathLike, pixels: np.ndarray | Rows, metadata: Metadata, quality: int) -> None:
    """Do as `write_image` does, with EXIF and XMP too. Only a JPEG can be written from `Rows`."""
    icc_profile = metadata.icc_profile
    quality = whole_number(quality, "quality", 1, 100)
    file = check_image_output(path, size=(pixels.shape[1], pixels.shape[0]))
    name = _WRITERS[file.suffix.lower()]
    if icc_profile is not None and not isinstance(icc_profile, bytes):
        raise InputError(f"icc_profile must be bytes, got {type(icc_profile).__name__}")
    space = b"GRAY" if len(pixels.shape) == 2 and name != "webp" else b"RGB "
    if icc_profile and profile_space(icc_profile) != space:
        wanted = space.decode().strip()
        log.warning("%s: the ICC profile is left out: it is not for %s", file, wanted)
        metadata = replace(metadata, icc_profile=None)
    if pixels.dtype == np.uint16 and name not in ("png", "tiff"):
        bits = 10 if name == "heic" else 8
        log.warning("%s: written with %d bits; .png and .tif keep all 16", file, bits)
    with atomic_write(file) as stream, naming(file):
        _codec(name).write(stream, pixels, metadata, quality)


def names_jpeg(path: PathLike) -> bool:
    """Return whether an image written to `path` will be a JPEG."""
    return _WRITERS.get(Path(path).suffix.lower()) == "jpeg"


def check_image_output(path: PathLike, *, size: tuple[int, int] | None = None) -> Path:
    """Refuse, before the work starts, an output of an unknown format or that cannot be written.

    `size`, as (width, height), is held against the largest that the format allows.
    """
    file = check_writable(path)
    with naming(file):
        name = _WRITERS.get(file.suffix.lower())
        if name is None:
            raise InputError(f"cannot write this kind of image; use one of {', '.join(_WRITERS)}")
        if name == "heic":
            heic.library()
        if size and max(size) > _codec(name).MAX_SIDE:
            raise InputError(
                f"{size[0]:,} x {size[1]:,} pixels is too large for {name.upper()}, whose sides "
                f"end at {_codec(name).MAX_SIDE:,}; write a .png or .tif"
            )
    return file


def as_image(image: ImageLike, name: str) -> np.ndarray:
    """Return a path, a Pillow image or any real array as grey, BGR or BGRA uint8 or uint16.

    The result is C-contiguous. An array that is already so is not copied, and may be read-only.
    """
    if isinstance(image, str | os.PathLike):
        return read_image(image)
    if image is None:
        raise InputError(f"{name} is None; cv2.imread returns that for a file it cannot read")
    if hasattr(image, "getbands"):
        with naming(name):
            return pillow.upright_pixels(image)
    array = real_array(image, name)
    if array.ndim not in (2, 3) or array.shape[2:] > (4,) or not array.size:
        raise InputError(
            f"{name} must have shape (h, w), (h, w, 3) or (h, w, 4), got {array.shape}"
        )
    if array.ndim == 3 and array.shape[2] < 3:
        array = array[..., 0] if array.shape[2] == 1 else array[..., [0, 0, 0, 1]]
    with naming(name):
        return np.ascontiguousarray(standard_depth(array))


def image_files(folder: PathLike) -> list[Path]:
    """Return the images in `folder`, hidden ones left out, with 2.jpg before 10.jpg."""
    try:
        entries = list(Path(folder).iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed: {error.strerror}") from None
    files = [
        entry
        for entry in entries
        if entry.suffix.lower() in (*_WRITERS, *_READ_ONLY)
        and not entry.name.startswith(".")
        and not entry.is_dir()
    ]
    if not files:
        raise InputError(f"{folder}: the folder holds no images")
    return sorted(files, key=_natural_order)


def _natural_order(file: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"([0-9]+)", file.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], file.name


def _codec(name: str) -> ModuleType:
    return importlib.import_module(f"robustcv.images.formats.{name}")


def _reader(data: Bytes) -> ModuleType:
    if data[:3] == b"\xff\xd8\xff":
        return _codec("jpeg")
    if data[:8] == b"\x89PNG\r\n\x1a\n":
        return _codec("png")
    if data[:4] in tags.MARKS:
        return _codec("tiff")
    if data[:4] == b"RIFF" and data[8:12] == b"WEBP":
        return _codec("webp")
    if data[4:8] == b"ftyp" and data[8:12] in heic.BRANDS:
        return heic
    if pillow.format_of(data):
        return pillow
    if kind := describe(data):
        raise InputError(f"is not an image that can be read: it looks like {kind}")
    raise InputError("is not an image, or not JPEG, PNG, TIFF, WebP, HEIC or another known format")
