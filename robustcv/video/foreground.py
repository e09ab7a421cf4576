"""Masks of what differs from the background, frame by frame, as the light changes."""

import itertools
from collections.abc import Iterable, Iterator

import cv2
import numpy as np

from robustcv.threads import parallel_map
from robustcv.video.background import Background
from robustcv.video.frames import conform
from robustcv.video.lighting import Light, largest_channel, thumbnail
from robustcv.video.stabilization import Stabilized

_BATCH, _BURNT = 4, 0.97  # frames held at a time; of the peak
_LEAST_CHANGE, _SPREADS = 18.0, 5.0  # of the foreground: grey levels, and times the usual change
_PINHOLE = 500  # a hole in a mask is closed up to the diagonal over this
_SLACK = 0.3  # pixels by which an aligned frame's edges may be off


def foreground_masks(
    frames: Iterable[np.ndarray], background: Background
) -> Iterator[np.ndarray | None]:
    """Yield a mask in each frame's own pixels, 255 on the foreground; None if it won't align."""
    thresholds, stabilizer, light = _thresholds(background), background.stabilizer, None

    def prepare(image: np.ndarray) -> Stabilized | None:
        image = conform(image, background.image.shape[2], background.image.dtype)
        return stabilizer.stabilize(image) if stabilizer else Stabilized(image)

    def mask(job: tuple[Stabilized, Light] | None) -> np.ndarray | None:
        return None if job is None else _mask(*job, background, thresholds)

    stream = iter(frames)
    while batch := list(itertools.islice(stream, _BATCH)):
        jobs: list[tuple[Stabilized, Light] | None] = []
        for frame in parallel_map(prepare, batch):
            if frame is None:
                jobs.append(None)
                continue
            fitted = background.lighting.fit(thumbnail(frame.image, frame.covered), light)
            jobs.append((frame, fitted))
            if fitted.explained > 0.5:  # otherwise the fit may have followed the foreground
                light = fitted
        yield from parallel_map(mask, jobs)


def _thresholds(background: Background) -> np.ndarray:
    """Return the change above which each pixel is foreground."""
    spread = cv2.blur(background.spread, (3, 3))
    least = max(_LEAST_CHANGE * background.lighting.level, _SPREADS * float(np.median(spread)))
    thresholds = np.clip(_SPREADS * spread, least, 3 * least)
    if background.stabilizer is not None:
        edges = cv2.morphologyEx(background.image, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
        thresholds += _SLACK / 2 * largest_channel(edges.reshape(background.image.shape))
    return thresholds


def _mask(
    frame: Stabilized, light: Light, background: Background, thresholds: np.ndarray
) -> np.ndarray:
    change = light.apply(background.image)
    np.clip(change, 0, background.lighting.peak, out=change)
    change -= frame.image
    # Where the background is burnt out it may be brighter still, and so may a dimmer frame.
    np.maximum(change, 0, out=change, where=background.image >= _BURNT * background.lighting.peak)
    mask = (largest_channel(np.abs(change, out=change)) > thresholds).view(np.uint8) * np.uint8(255)
    if frame.covered is not None:
        mask &= frame.covered
    # Drop specks, then close the pinholes where an object happens to match what is behind it.
    side = 2 * round(np.hypot(*mask.shape) / _PINHOLE) + 3
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    return frame.to_frame(cv2.morphologyEx(cv2.medianBlur(mask, 3), cv2.MORPH_CLOSE, disc))
