"""The frames of a video or of a set of photos, read one at a time."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from robustcv.checks import PathLike, readable_file
from robustcv.errors import InputError
from robustcv.images.files import image_files, image_info, read_image
from robustcv.limits import enforce
from robustcv.progress import Progress
from robustcv.threads import cap_opencv, parallel_map

log = logging.getLogger(__name__)

LEAST_FRAMES = 3  # two frames cannot outvote each other
_MOST_SAMPLED, _LEAST_SAMPLED = 60, 15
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
        frames: list[Any] = [None] * count

        def read(place: int) -> None:
            frames[place] = _opaque(read_image(self.files[place * self.count // count]))
            progress("reading", sum(frame is not None for frame in frames), count)

        parallel_map(read, range(count))
        return frames


class Video:
    """A video file, upright as its metadata says. `count` is a guess until it has been sampled."""

    icc_profile = None

    def __init__(self, file: Path) -> None:
        self.files, self.name = [file], str(file)
        with self._capture() as capture:
            self.count = max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 0)
            sides = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
            width, height = (int(capture.get(side)) for side in sides)
        enforce("pixels", width * height, f"{file}: a frame of {width:,} x {height:,} pixels")
        self.size = width, height

    def __iter__(self) -> Iterator[np.ndarray]:
        with self._capture() as capture:
            while capture.grab():
                yield self._retrieve(capture)

    def label(self, index: int) -> str:
        """Return a name for what is made of a frame, which no other frame has."""
        return f"{index:06d}"

    def sample(self, progress: Progress) -> list[np.ndarray]:
        """Return a bounded number of evenly spaced frames, the first among them.

        The length that a header states can be wrong, so it only shows progress. Whenever the
        sample is full, every other frame of it is dropped.
        """
        frames: list[np.ndarray] = []
        capacity, stride, read, reached = _capacity(self.size), 1, 0, 0.0
        with self._capture() as capture:
            while capture.grab():
                if read % stride == 0 and len(frames) == capacity:
                    frames, stride = frames[::2], 2 * stride
                if read % stride == 0:
                    frames.append(self._retrieve(capture))
                read += 1
                reached = capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 * capture.get(cv2.CAP_PROP_FPS)
                progress("reading", read, self.count)
        # At a variable frame rate, fewer frames than announced still reach the announced time.
        if max(read, reached) < 0.9 * self.count - 2:
            log.warning(
                "%s: only %d of the %d frames that it announces could be read; it may be cut off",
                *(self.name, read, self.count),
            )
        self.count = read
        _require_enough(read, self.name)
        return frames

    def _retrieve(self, capture: Any) -> np.ndarray:
        decoded, frame = capture.retrieve()
        if not decoded:
            raise InputError(f"{self.name}: a frame cannot be decoded; the file is damaged")
        return frame

    @contextlib.contextmanager
    def _capture(self) -> Iterator[Any]:
        cap_opencv(cv2)
        # An absolute path cannot be mistaken for an address or for a protocol of FFmpeg's.
        path = str(self.files[0].absolute())
        try:
            path.encode()
        except UnicodeEncodeError:
            raise InputError(f"{self.name}: OpenCV cannot open a video of this name") from None
        capture = cv2.VideoCapture(path)
        try:
            codec = int(capture.get(cv2.CAP_PROP_FOURCC)) & 0xFFFFFFFF
            # FFmpeg would show a text file as a film of a terminal.
            if not capture.isOpened() or codec.to_bytes(4, "little") == b"ansi":
                raise InputError(f"{self.name}: is not a video that can be read, or is damaged")
            capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
            yield capture
        finally:
            capture.release()


Frames = Photos | Video


def open_frames(paths: Sequence[PathLike]) -> Frames:
    """Open one video, one folder of photos, or several photos."""
    if len(paths) > 1:
        return Photos([readable_file(path) for path in paths], "the input")
    if Path(paths[0]).is_dir():
        return Photos(image_files(paths[0]), str(paths[0]))
    return Video(readable_file(paths[0]))


def conform(frame: np.ndarray, channels: int, dtype: Any) -> np.ndarray:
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
