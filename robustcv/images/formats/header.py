"""What every image format tells before it is decoded."""

from dataclasses import dataclass, field
from typing import Any

from robustcv import limits
from robustcv.errors import InputError
from robustcv.images.formats.exif import Exif


@dataclass(frozen=True)
class Header:
    """An image as stored, before it is turned upright. Making one enforces the pixel limit."""

    width: int
    height: int
    exif: Exif = field(default_factory=Exif)
    icc_profile: bytes | None = None
    layout: Any = None  # whatever the format's decoder needs besides

    def __post_init__(self) -> None:
        check_size(self.width, self.height)


def check_size(width: int, height: int) -> None:
    """Refuse an image with no pixels, or with more than the limit."""
    if width < 1 or height < 1:
        raise damaged(f"its header gives a size of {width} x {height}")
    limits.enforce("pixels", width * height, f"a size of {width:,} x {height:,} pixels")


def damaged(detail: object) -> InputError:
    """Return the error for a file whose contents make no sense."""
    return InputError(f"the image is damaged: {detail}")


def profile_space(profile: bytes | None) -> bytes | None:
    """Return ``b"RGB "``, ``b"GRAY"`` or ``b"CMYK"`` for an ICC profile; None if it is not one."""
    return profile[16:20] if profile and profile[36:40] == b"acsp" else None
