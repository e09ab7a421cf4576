"""The frames of a video or of a set of photos, read one at a time."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import DTypeLike

from robustcv.checks import PathLike, readable_file
from robustcv.errors import InputError
from robustcv.images.files import image_files, image_info, read_image
from robustcv.images.video import Video
from robustcv.progress import Progress
from robustcv.threads import parallel_map

LEAST_FRAMES = 3  # two frames cannot outvote each other
_MOST_SAMPLED, _LEAST_SAMPLED = 60, 15  # frames: enough to outvote what passes by
_SAMPLE_PIXELS = 250_000_000  # of all sampled frames, unless that leaves too few


class Photos:
    """Photos of one size, in the order given."""

    def __init__(self, files: Sequence[Path], name: str) -> None:
        self.files, self.name, self.count = list(files), name, len(files)
        _require_enough(self.count, name)
        first = image_info(files[0])
        self.size, self.icc_profile = (first.width, first.height), first.icc_profile
        for file in files[1:]:
            info = image_info(file)
            if (info.width, info.height) != self.size:
                raise InputError(
                    f"{file}: is {info.width} x {info.height} pixels, but {files[0]} is "
                    f"{first.width} x {first.height}; all frames must have the same size"
                )
        self._stems_differ = len({file.stem.casefold() for file in files}) == len(files)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (_opaque(read_image(file)) for file in self.files)

    def label(self, index: int) -> str:
        """Return a name for what is made of a frame, which no other frame has."""
        stem = self.files[index].stem
        return stem if self._stems_differ else f"{index:06d}-{stem}"

    def sample(self, progress: Progress) -> list[np.ndarray]:
        """Return a bounded number of evenly spaced frames, the first among them."""
        count = min(self.count, _capacity(self.size))
        frames: dict[int, np.ndarray] = {}

        def read(place: int) -> None:
            frames[place] = _opaque(read_image(self.files[place * self.count // count]))
            progress("reading", len(frames), count)

        parallel_map(read, range(count))
        return [frames[place] for place in range(count)]


class Film(Video):
    """A video, with the same methods as `Photos`."""

    icc_profile = None

    @property
    def files(self) -> list[Path]:
        return [self.file]

    def label(self, index: int) -> str:
        return f"{index:06d}"

    def sample(self, progress: Progress) -> list[np.ndarray]:
        """A header's length can be wrong, so whenever the sample is full, half of it is dropped."""
        frames: list[np.ndarray] = []
        stride = 1

        def wanted(index: int) -> bool:
            nonlocal stride
            if index % stride == 0 and len(frames) == _capacity(self.size):
                frames[:], stride = frames[::2], 2 * stride
            progress("reading", index + 1, self.count)
            return index % stride == 0

        for frame in self.frames(wanted):
            frames.append(frame)
        _require_enough(self.count, self.name)
        return frames


Frames = Photos | Film


def open_frames(paths: Sequence[PathLike]) -> Frames:
    """Open one video, one folder of photos, or several photos."""
    if len(paths) > 1:
        return Photos([readable_file(path) for path in paths], "the input")
    if Path(paths[0]).is_dir():
        return Photos(image_files(paths[0]), str(paths[0]))
    return Film(readable_file(paths[0]))


def conform(frame: np.ndarray, channels: int, dtype: DTypeLike) -> np.ndarray:
    """Return a grey or BGR frame as (h, w, channels) of this depth."""
    frame = frame.reshape(*frame.shape[:2], -1)
    if frame.shape[2] != channels:
        code = cv2.COLOR_GRAY2BGR if channels == 3 else cv2.COLOR_BGR2GRAY
        frame = cv2.cvtColor(frame, code).reshape(*frame.shape[:2], channels)
    if frame.dtype == dtype:
        return frame
    return frame.astype(np.uint16) * 257 if dtype == np.uint16 else (frame >> 8).astype(np.uint8)


def _opaque(image: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(image[..., :3]) if image.ndim == 3 else image


def _capacity(size: tuple[int, int]) -> int:
    return min(max(_SAMPLE_PIXELS // max(math.prod(size), 1), _LEAST_SAMPLED), _MOST_SAMPLED)


def _require_enough(count: int, name: str) -> None:
    if count < LEAST_FRAMES:
        frames = "1 frame" if count == 1 else f"{count} frames"
        raise InputError(f"{name}: has {frames}; a background needs at least {LEAST_FRAMES}")
