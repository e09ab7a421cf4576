"""Input photos: decoded once, then held as the reduced copies that each stage needs."""

import functools
import os
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeGuard

import cv2
import numpy as np

from robustcv.checks import PathLike, readable_file
from robustcv.errors import InputError
from robustcv.images.files import ImageLike, as_image, image_files, image_info
from robustcv.images.formats.header import profile_space
from robustcv.images.formats.metadata import Capture
from robustcv.images.profiles import common_profile, converted
from robustcv.images.video import Video
from robustcv.panorama.alignment import Alignment
from robustcv.panorama.keyframes import choose_frames

MEMORY_BUDGET = 250_000_000  # bytes of full-size pixels held at once; the rest is read again
LUMA = (0.114, 0.587, 0.299)  # the shares of blue, green and red in grey
_THUMBNAIL_PIXELS = 250_000  # at most: enough for exposure and seams
_FINEST_GREY_PIXELS = 3_200_000  # at most: patches on more are no more precise
_PLANNING_GREY_PIXELS = 1_000_000  # at most: seams and meshes are tracked on under 800,000
_COARSEST_GREY_PIXELS = 200_000  # at most: the first search for features needs half of it
_BAND_PIXELS = 1_000_000  # are reduced at a time, so that no large colour copy is made
_SHORTEST_SIDE = 8  # pixels: interpolation and masks need as many
_LEAST_WHITE = 1023  # of a 16-bit photo: no camera has under 10 bits, so it is only dark
_VIDEO_NAME = re.compile(r"\.(3gp|avi|flv|m2?ts|m4v|mkv|mov|mp4|mpe?g|ogv|webm|wmv)$", re.I)
Source = ImageLike


@dataclass(eq=False)
class Photo:
    """One input. A copy reduced by a `factor` holds the means of whole factor x factor blocks."""

    source: Source
    name: str
    size: tuple[int, int]
    focal: float | None = None  # from EXIF, in pixels
    icc_profile: bytes | None = None  # of the pixels as they are handed on
    position: int = 0  # in the input
    grey: bool = False
    white: int = 255  # the top level: above 255 for 16 bits, and 4095 where only 12 are used
    factor: int = 1  # of the thumbnail
    thumbnail: np.ndarray = field(init=False)  # BGR
    opaque: np.ndarray | None = None  # uint8 mask of the thumbnail
    greys: dict[int, np.ndarray] = field(default_factory=dict)  # uint8 copies by their factor
    kept: tuple[np.ndarray, np.ndarray | None] | None = None
    stored_profile: bytes | None = None  # of the file
    capture: Capture = field(default_factory=Capture)

    @property
    def dtype(self) -> np.dtype:
        return self.thumbnail.dtype

    def decode(self) -> None:
        """Read the full-size pixels, which stand in for the thumbnail until there is one."""
        image = self._read()
        self.grey, self.kept = image.ndim == 2, _split(image)
        self.thumbnail = self.kept[0]
        if image.dtype == np.uint16:
            self.white = max(_LEAST_WHITE, (1 << int(self.thumbnail.max()).bit_length()) - 1)

    def load(self, *, keep: bool) -> None:
        """Decode the photo and make its reduced copies. Unless `keep`, let go of the full one."""
        self.decode()
        colour, alpha = self.pixels()
        self.kept = self.kept if keep else None
        self.factor = _factor(self.size, _THUMBNAIL_PIXELS)
        finest = _factor(self.size, _FINEST_GREY_PIXELS)
        rows = self.factor * max(_BAND_PIXELS // (self.factor * self.size[0]), 1)
        greys, thumbnails = [], []
        for band in np.split(colour, range(rows, len(colour) - rows, rows)):
            band = _halved(band, finest)
            greys.append(self._to_grey(band))
            thumbnails.append(_halved(band, self.factor // finest))
        self.thumbnail, grey = np.vstack(thumbnails), np.vstack(greys)
        self.greys = {finest: grey}
        while finest < _factor(self.size, _COARSEST_GREY_PIXELS):
            finest, grey = 2 * finest, shrink(grey, 2)
            self.greys[finest] = grey
        if alpha is not None:
            self.opaque = cv2.erode((shrink(alpha, self.factor) == 255).view(np.uint8), None)

    def release_finest_greys(self) -> None:
        """Let go of the copies that only matching needs."""
        small = {f: grey for f, grey in self.greys.items() if grey.size <= _PLANNING_GREY_PIXELS}
        self.greys = small or self.greys

    def pixels(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the full-size BGR pixels, and their mask (0 or 255) if any is transparent."""
        colour, alpha = self.kept or _split(self._read())
        if colour.shape[1::-1] != self.size:
            raise InputError(f"{self.name}: the file changed while it was being stitched")
        return colour, alpha

    @functools.cached_property
    def fingerprint(self) -> int:
        """A number that depends on the content alone, to put photos in an order of their own."""
        return zlib.crc32(self.thumbnail[::4].tobytes())

    def _read(self) -> np.ndarray:
        return converted(as_image(self.source, self.name), self.stored_profile, self.icc_profile)

    def _to_grey(self, colour: np.ndarray) -> np.ndarray:
        grey = cv2.cvtColor(colour, cv2.COLOR_BGR2GRAY)
        return grey if self.white == 255 else cv2.convertScaleAbs(grey, alpha=255 / self.white)


def list_photos(images: PathLike | Iterable[Source], name: str = "images") -> list[Photo]:
    """Check a folder, or a sequence of paths and arrays, reading only the files' headers.

    A video, given alone, is read through, and stands for the frames that are chosen from it.
    """
    if is_video(images):
        images = [images]
    if isinstance(images, str | os.PathLike):
        if not os.path.isdir(images):
            raise InputError(f"{images}: is not a folder or a video; give one, or a list of photos")
        images = image_files(images)
    if isinstance(images, np.ndarray) and (images.ndim < 3 or images.shape[2:] in ((3,), (4,))):
        raise InputError(f"{name} must be a list of photos, not one array of shape {images.shape}")
    if not isinstance(images, Iterable):
        kind = type(images).__name__
        raise InputError(f"{name} must be a list of photos or a folder, got {kind}")
    sources = list(images)
    videos = [source for source in sources if is_video(source)]
    if videos and len(sources) > 1:
        raise InputError(f"{videos[0]}: is a video, which must be the only input")
    if videos:
        video = Video(readable_file(videos[0]))
        frames = choose_frames(video, video.name, MEMORY_BUDGET)
        photos = [_describe(frame.image, f"{video.name} frame {frame.index}") for frame in frames]
    else:
        photos = [_describe(source, f"{name}[{index}]") for index, source in enumerate(sources)]
    profile = common_profile([photo.icc_profile for photo in photos])
    for position, photo in enumerate(photos):
        if profile_space(photo.icc_profile) != b"GRAY":
            photo.stored_profile, photo.icc_profile = photo.icc_profile, profile
        photo.position = position
        if min(photo.size) < _SHORTEST_SIDE:
            raise InputError(f"{photo.name}: {photo.size[0]} x {photo.size[1]} pixels is too small")
    return photos


def is_video(source: object) -> TypeGuard[PathLike]:
    """Return whether `source` is a path that is named as a video is."""
    if not isinstance(source, str | os.PathLike) or os.path.isdir(source):
        return False
    return _VIDEO_NAME.search(os.fsdecode(source)) is not None


def require_sizes(photos: Sequence[Photo], alignment: Alignment) -> list[Photo]:
    """Return the photo for each camera, given one for each input or for each used input."""
    if len(photos) == alignment.count:
        photos = [photos[index] for index in alignment.used]
    elif len(photos) != len(alignment.used):
        raise InputError(f"the alignment is for {alignment.count} photos, got {len(photos)}")
    for photo, camera in zip(photos, alignment.cameras):
        if photo.size != camera.size:
            sizes = "is {} x {}, but its camera's are {} x {}".format(*photo.size, *camera.size)
            raise InputError(f"{photo.name}: {sizes}; give the photos in the alignment's order")
    return list(photos)


def fit_in_memory(photos: Sequence[Photo]) -> list[bool]:
    """Return which photos may keep their full-size pixels."""
    return (np.cumsum([3 * p.size[0] * p.size[1] for p in photos]) <= MEMORY_BUDGET).tolist()


def shrink(image: np.ndarray, factor: int) -> np.ndarray:
    """Return the means of whole `factor` x `factor` blocks."""
    if factor == 1:
        return image
    height, width = image.shape[0] // factor, image.shape[1] // factor
    whole = image[: height * factor, : width * factor]
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)


def _factor(size: tuple[int, int], most_pixels: int) -> int:
    """Return the least power of two that reduces a photo to so many pixels, or to a sliver."""
    factor = 1
    while (size[0] // factor) * (size[1] // factor) > most_pixels and min(size) >= 4 * factor:
        factor *= 2
    return factor


def _halved(image: np.ndarray, factor: int) -> np.ndarray:
    """Shrink by a power of two in steps, since OpenCV halves much faster than it divides."""
    return image if factor == 1 else _halved(shrink(image, 2), factor // 2)


def _describe(source: Source, name: str) -> Photo:
    if isinstance(source, str | os.PathLike):
        info = image_info(source)
        size = (info.width, info.height)
        known = info.focal_pixels, info.icc_profile
        return Photo(source, os.fspath(source), size, *known, capture=info.capture)
    array = as_image(source, name)
    return Photo(array, name, (array.shape[1], array.shape[0]))


def _split(image: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    if image.ndim == 2:
        return cv2.cvtColor(image, cv2.COLOR_GRAY2BGR), None
    if image.shape[2] == 3:
        return np.require(image, requirements=["C", "W"]), None
    alpha = (image[..., 3] > np.iinfo(image.dtype).max // 2) * np.uint8(255)
    # Interpolation reaches two pixels out, and must not fetch the colour hidden under the mask.
    mask = None if alpha.all() else cv2.erode(alpha, np.ones((5, 5), np.uint8))
    return cv2.cvtColor(image, cv2.COLOR_BGRA2BGR), mask
