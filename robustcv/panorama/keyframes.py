"""Choosing the frames of a video to stitch: sharp ones, by how far the view has moved.

The motion between frames is the median of Lucas-Kanade tracks on small copies, so a logo or a
passer-by does not count.
"""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from robustcv.errors import NoSolutionError

_SMALL_SIDE = 320  # pixels of the longer side of the copy that is tracked
_SHARP_SIDE = 960  # the same, of the copy that shows blur
_CORNERS, _CORNER_QUALITY, _CORNER_SPACING = 40, 0.001, 20  # faint ones too, all over that copy
_FEWEST_TRACKS = 5  # with fewer, the view is blank or has been cut
_TRACK_ERROR = 20  # mean grey levels by which a track's patch may differ, with blur and exposure
_NEAREST, _FARTHEST = 0.25, 0.4  # shares of a frame between those chosen: each overlaps two more
_END = 0.03  # share of a frame that may be given up at the ends of a sweep, for a sharper one
_MOST_FRAMES = 500  # chosen: a view that moves farther is a journey, not a panorama


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame of a video, and where its view lies."""

    index: int
    image: np.ndarray
    place: np.ndarray  # (x, y) from the first frame, in widths and heights
    sharpness: float


def choose_frames(images: Iterable[np.ndarray], name: str, budget: int) -> list[Frame]:
    """Return the frames to stitch. Pixels beyond `budget` bytes are held in temporary files."""
    chosen: list[Frame] = []
    for frame in _keyframes(_placed(images)):
        if len(chosen) == _MOST_FRAMES:
            raise NoSolutionError(
                f"{name}: the view moves too far for one panorama, by frame {frame.index}; "
                "cut out the part that pans"
            )
        if (len(chosen) + 1) * frame.image.nbytes > budget:
            frame = Frame(frame.index, _on_disk(frame.image), frame.place, frame.sharpness)
        chosen.append(frame)
    if len(chosen) < 2:
        raise NoSolutionError(f"{name}: the view does not move, so there is no panorama in it")
    return chosen


def _keyframes(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Yield the sharpest frame of each step into new ground, and of each end of a sweep."""
    start = itertools.takewhile(lambda frame: np.abs(frame.place).max() <= _END, frames)
    first = max(start, key=lambda frame: frame.sharpness, default=None)
    if first is None:
        return
    yield first
    places = first.place[None]  # of the frames yielded
    sharpest, farthest, reached = None, first, 0.0  # since the last of them

    def novelty(frame: Frame) -> float:
        return float(np.abs(frame.place - places).max(1).min())

    def is_an_end(frame: Frame) -> bool:
        beyond = np.maximum(places.min(0) - frame.place, frame.place - places.max(0)).max()
        return beyond > _END or novelty(frame) > _NEAREST

    for frame in frames:
        new = novelty(frame)
        stepped, turned_back = new > _FARTHEST, new < reached / 2
        if stepped or turned_back:
            taken = (sharpest or frame) if stepped else farthest
            if is_an_end(taken):
                yield taken
                places = np.vstack([places, taken.place])
            sharpest, farthest, reached, new = None, taken, 0.0, novelty(frame)
        if new > _NEAREST:
            sharpest = _sharper(sharpest, frame)
        if new > reached + _END:
            farthest, reached = frame, new
        elif new >= reached:
            farthest = _sharper(farthest, frame)
    if is_an_end(farthest):
        yield farthest


def _sharper(best: Frame | None, frame: Frame) -> Frame:
    return best if best and best.sharpness >= frame.sharpness else frame


def _placed(images: Iterable[np.ndarray]) -> Iterator[Frame]:
    place, previous = np.zeros(2), None
    for index, image in enumerate(images):
        grey = _reduced(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), _SHARP_SIDE)
        # Motion blurs along one direction, so neither may make up for the other.
        slopes = (cv2.Sobel(grey, cv2.CV_16S, *order) for order in ((2, 0), (0, 2)))
        sharpness = float(np.prod([cv2.norm(slope) for slope in slopes]))
        small = _reduced(grey, _SMALL_SIDE)
        if previous is not None and previous.shape == small.shape:
            place = place + _motion(previous, small)
        previous = small
        yield Frame(index, image, place, sharpness)


def _motion(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return how far the view moved, in widths and heights: not at all, if that is not seen."""
    corners = cv2.goodFeaturesToTrack(before, _CORNERS, _CORNER_QUALITY, _CORNER_SPACING)
    if corners is None:
        return np.zeros(2)
    landed, found, errors = cv2.calcOpticalFlowPyrLK(before, after, corners, None)
    steps = (corners - landed)[(found > 0) & (errors < _TRACK_ERROR)]
    return (
        np.median(steps, axis=0) / before.shape[::-1]
        if len(steps) >= _FEWEST_TRACKS
        else np.zeros(2)
    )


def _reduced(grey: np.ndarray, side: int) -> np.ndarray:
    while max(grey.shape) > side and min(grey.shape) > 1:
        grey = cv2.pyrDown(grey)
    return grey


def _on_disk(image: np.ndarray) -> np.ndarray:
    """Return a copy in a file that has no name, and lasts as long as the array."""
    with tempfile.TemporaryFile() as file:
        file.write(image.data)
        file.flush()
        return np.asarray(np.memmap(file, image.dtype, "r+", shape=image.shape))
