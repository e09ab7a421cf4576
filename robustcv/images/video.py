"""The frames of a video file, decoded one at a time by OpenCV."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np

from robustcv.errors import InputError
from robustcv.limits import enforce
from robustcv.threads import cap_opencv

log = logging.getLogger(__name__)

_WHOLE = 0.9  # of the frames that a file announces: with fewer, it is cut off


class Video:
    """A video file, upright as its metadata says. `count` is a guess until it has been read."""

    def __init__(self, file: Path) -> None:
        self.file, self.name = file, str(file)
        with self._capture() as capture:
            self.count = max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 0)
            sides = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
            width, height = (int(capture.get(side)) for side in sides)
        enforce("pixels", width * height, f"{file}: a frame of {width:,} x {height:,} pixels")
        self.size = width, height

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.frames(lambda index: True)

    def frames(self, wanted: Callable[[int], bool]) -> Iterator[np.ndarray]:
        """Yield the `wanted` frames as BGR. A whole pass warns if the file is cut off."""
        read, reached = 0, 0.0
        with self._capture() as capture:
            while capture.grab():
                if wanted(read):
                    decoded, frame = capture.retrieve()
                    if not decoded:
                        raise InputError(f"{self.name}: a frame cannot be decoded; it is damaged")
                    yield frame
                read += 1
                reached = capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 * capture.get(cv2.CAP_PROP_FPS)
        # At a variable frame rate, fewer frames than announced still reach the announced time.
        if max(read, reached) < _WHOLE * self.count - 2:
            log.warning(
                "%s: only %d of the %d frames that it announces could be read; it may be cut off",
                *(self.name, read, self.count),
            )
        self.count = read

    @contextlib.contextmanager
    def _capture(self) -> Iterator[cv2.VideoCapture]:
        cap_opencv(cv2)
        # An absolute path cannot be mistaken for an address or for a protocol of FFmpeg's.
        path = str(self.file.absolute())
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
