"""The still background of a set of frames.

The frames are the columns of a matrix that has a low rank but for the things that move. A rank-1
l1 fit gives each frame's brightness; a smooth gain for each frame takes up the rest of the light;
and each pixel then gets the value that most frames agree on.
"""

import itertools
import logging
from dataclasses import dataclass, replace

import cv2
import numpy as np

from robustcv.errors import NoSolutionError
from robustcv.matrix.consensus import agreed_values
from robustcv.matrix.factorization import low_rank
from robustcv.progress import Progress, silent
from robustcv.solver.options import AUTOMATIC, SolverOptions
from robustcv.solver.quantiles import nan_quantiles
from robustcv.threads import cap_opencv, parallel_map, spans
from robustcv.video.frames import LEAST_FRAMES, Frames, conform
from robustcv.video.lighting import LightModel, largest_channel, thumbnail
from robustcv.video.stabilization import Stabilized, Stabilizer

log = logging.getLogger(__name__)

_STRIP_PIXELS, _SAMPLED_PIXELS, _BATCH, _SWEEPS = 4096, 2000, 8, 15  # bounds on memory and time
_LEAST_TOLERANCE, _NOISES = 7.0, 3  # grey levels, and usual deviations, within which frames agree
_DIM, _LEAST_LEVEL = 150, 0.3  # with no pixel brighter than this, a grey level shrinks, to so much
_TOO_DARK, _USUAL = 0.2, 75  # of that percentile of brightness: such a frame is only noise
_LEAST_EXPLAINED = 0.35  # of the median frame
_SHAKE, _SHAKE_FRAMES = 0.0015, 9  # of the diagonal, and at least a pixel; among so many frames
_LEAST_TILE, _TILE = 32, 256  # pixels along a square whose shift is measured


@dataclass(frozen=True, eq=False, repr=False)
class Background:
    """The scene without what moves, in the frames' usual light."""

    image: np.ndarray  # (h, w, channels), of the frames' depth
    spread: np.ndarray  # (h, w) float32, how far a pixel usually is from `image`
    lighting: LightModel
    stabilizer: Stabilizer | None
    frames_used: int


def find_background(
    frames: Frames,
    *,
    align: bool = False,
    options: SolverOptions = AUTOMATIC,
    progress: Progress = silent,
) -> Background:
    """Find the background from a bounded sample of `frames`; if `align`, in the first's view."""
    cap_opencv(cv2)
    images = frames.sample(progress)
    channels = max(image.shape[2] if image.ndim == 3 else 1 for image in images)
    dtype = np.result_type(*(image.dtype for image in images))
    images = _without_dark([conform(image, channels, dtype) for image in images])
    stabilizer = Stabilizer(images[0], options) if align else None
    sample = _stabilize(images, stabilizer, frames.name, progress)
    rng = np.random.default_rng(options.seed)

    small = parallel_map(lambda frame: thumbnail(frame.image, frame.covered), sample)
    peak = float(np.iinfo(dtype).max)
    level = _grey_level(float(np.nanmax(small)), dtype)
    lighting = LightModel(_rough_background(small, level, rng), level, peak, options)

    def even_out(place: int) -> float:
        light, frame = lighting.fit(small[place]), sample[place]
        sample[place] = replace(frame, image=_to_depth(light.remove(frame.image), dtype))
        return light.explained

    explained = float(np.median(parallel_map(even_out, range(len(sample)))))
    tolerance = max(_NOISES * _noise(sample, rng), _LEAST_TOLERANCE * level)
    image, spread = _consensus(sample, tolerance, progress)
    lighting = replace(lighting, background=thumbnail(image))
    background = Background(image, spread, lighting, stabilizer, len(sample))
    _check_stillness(background, sample, explained, frames.name)
    return background


def _grey_level(brightest: float, dtype: np.dtype) -> float:
    """Return one of 255 grey levels, which is less in a night scene or in 12 bits of 16."""
    dim = min(max(brightest / _DIM, _LEAST_LEVEL), 1.0)
    return dim if dtype == np.uint8 else max(brightest / 255, 1.0)


def _without_dark(images: list[np.ndarray]) -> list[np.ndarray]:
    """Leave out frames that are nearly black, as in a fade."""
    brightness = np.array([image[::4, ::4].mean() for image in images])
    lit = brightness >= _TOO_DARK * np.percentile(brightness, _USUAL)
    return [image for image, keep in zip(images, lit) if keep or lit.sum() < LEAST_FRAMES]


def _stabilize(
    images: list[np.ndarray], stabilizer: Stabilizer | None, name: str, progress: Progress
) -> list[Stabilized]:
    """Register `images` to the first. The list is emptied, so that no frame is held twice."""
    count, sample = len(images), [Stabilized(images.pop(0))]
    while images:
        batch, images[:_BATCH] = images[:_BATCH], []
        stabilized = parallel_map(stabilizer.stabilize if stabilizer else Stabilized, batch)
        sample += [frame for frame in stabilized if frame is not None]
        if stabilizer:
            progress("aligning", count - len(images), count)
    if len(sample) < max(LEAST_FRAMES, count / 4):
        raise NoSolutionError(
            f"{name}: only {len(sample) - 1} of {count - 1} frames could be aligned with the "
            "first; they show too little of its view, or too little detail"
        )
    if len(sample) < count:
        log.warning("%d of %d sampled frames could not be aligned", count - len(sample), count)
    return sample


def _rough_background(
    small: list[np.ndarray], level: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the background's thumbnail, taking each frame's light as one gain for each channel."""
    stack = np.stack(small, axis=-1)
    samples = stack.reshape(-1, *stack.shape[2:])
    some = rng.integers(len(samples), size=_SAMPLED_PIXELS)
    for c in range(samples.shape[1]):
        M = samples[some, c]
        seen = ~np.isnan(M).all(axis=0)
        gains = low_rank(M[:, seen], 1, max_iterations=_SWEEPS).V[0]
        if (usual := np.median(gains)) > 0:
            samples[:, c, seen] /= np.maximum(gains / usual, _TOO_DARK)
    tolerance = 2 * _LEAST_TOLERANCE * level  # wide, since patches of light are still in
    return agreed_values(samples, tolerance)[0].reshape(stack.shape[:3])


def _gather(sample: list[Stabilized], pixels: slice | np.ndarray) -> np.ndarray:
    """Return some pixels of all frames as (pixels, channels, frames), NaN where not covered."""
    values = np.stack([frame.image.reshape(-1, frame.image.shape[2])[pixels] for frame in sample])
    samples = values.transpose(1, 2, 0).astype(np.float32, order="C")
    for t, frame in enumerate(sample):
        if frame.covered is not None and not (covered := frame.covered.ravel()[pixels]).all():
            samples[covered == 0, :, t] = np.nan
    return samples


def _noise(sample: list[Stabilized], rng: np.random.Generator) -> float:
    """Return how far a pixel usually is from its median over the frames."""
    height, width = sample[0].image.shape[:2]
    samples = _gather(sample, rng.integers(height * width, size=_SAMPLED_PIXELS))
    return float(np.nanmedian(np.abs(samples - nan_quantiles(samples)[..., None]).max(axis=1)))


def _consensus(
    sample: list[Stabilized], tolerance: float, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    image = np.empty(sample[0].image.shape, sample[0].image.dtype)
    spread = np.empty(image.shape[:2], np.float32)

    def fill(span: tuple[int, int]) -> None:
        pixels = slice(*span)
        values, spread.ravel()[pixels] = agreed_values(_gather(sample, pixels), tolerance)
        image.reshape(spread.size, -1)[pixels] = _to_depth(values, image.dtype)
        progress("comparing", span[1], spread.size)

    parallel_map(fill, spans(spread.size, _STRIP_PIXELS))
    return image, spread


def _to_depth(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    values += 0.5
    return np.clip(values, 0, np.iinfo(dtype).max, out=values).astype(dtype)


def _check_stillness(
    background: Background, sample: list[Stabilized], explained: float, name: str
) -> None:
    """Refuse frames that share no background, and warn of a camera that shakes."""
    aligned = background.stabilizer is not None
    if explained < _LEAST_EXPLAINED:
        hint = "" if aligned else "; if the camera moves, use --align"
        raise NoSolutionError(
            f"{name}: the frames have no still background: a typical one matches the best "
            f"guess on {explained:.0%} of its area{hint}",
            background,
        )
    if not aligned:
        shift = _typical_shift(
            [frame.image for frame in sample[:: -(-len(sample) // _SHAKE_FRAMES)]], background
        )
        if shift > max(_SHAKE * np.hypot(*background.spread.shape), 1.0):
            log.warning(
                "the camera seems to move by about %.0f px, which blurs the background; "
                "use --align",
                shift,
            )


def _typical_shift(images: list[np.ndarray], background: Background) -> float:
    """Return the median shift between successive images, in the quarter that moves least."""
    height, width = background.spread.shape
    side = min(height // 2, width // 2, _TILE)
    if side < _LEAST_TILE:
        return 0.0
    window, shifts = cv2.createHanningWindow((side, side), cv2.CV_32F), []
    for y, x in itertools.product((1, 3), repeat=2):
        top, left = y * height // 4 - side // 2, x * width // 4 - side // 2
        still, *tiles = (
            largest_channel(image[top : top + side, left : left + side]).astype(np.float32)
            for image in (background.image, *images)
        )
        # On a plain background, only the foreground would be tracked.
        if still.std() > _LEAST_TOLERANCE * background.lighting.level:
            # OpenCV applies the window in place, hence the copies.
            pairs = itertools.pairwise(tiles)
            moves = [cv2.phaseCorrelate(a.copy(), b.copy(), window)[0] for a, b in pairs]
            shifts.append(float(np.median(np.linalg.norm(moves, axis=1))))
    return min(shifts) if len(shifts) > 1 else 0.0
