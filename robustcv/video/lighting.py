"""How a frame is lit, relative to the background: a smooth gain and an offset for each channel.

Light varies slowly across a picture, so it is fitted on thumbnails. They are float32
(h, w, channels), with NaN where the frame does not cover the background.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from robustcv.solver.irls_step import fit_rows
from robustcv.solver.options import SolverOptions

_THUMBNAIL_PIXELS, _FITTED_PIXELS, _LEAST_PIXELS = 12_000, 1500, 50  # the last for a regression
_BLUR = 3.0  # thumbnail pixels over which the local gain is smooth
_MOST_ROUNDS, _STEPS = 20, 15  # of the local gain; of IRLS
_FOLLOWED, _LEAST_GROWTH = 0.7, 0.002  # of a frame: explained by the last light; gained in a round
_UNCHANGED, _CAUCHY = 9.0, 3  # grey levels: within which a pixel shows the background; half weight
_DARKEST, _BURNT, _CONTRAST = 0.02, 0.98, (80, 20)  # the least gain; of the peak; percentiles


def thumbnail(image: np.ndarray, covered: np.ndarray | None = None) -> np.ndarray:
    """Reduce an (h, w, channels) image, of which only the part `covered` is known."""
    height, width, channels = image.shape
    zoom = min((_THUMBNAIL_PIXELS / (height * width)) ** 0.5, 1.0)
    size = max(round(width * zoom), 1), max(round(height * zoom), 1)
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA).astype(np.float32)
    small = small.reshape(size[1], size[0], channels)
    if covered is not None:
        small[cv2.resize(covered, size, interpolation=cv2.INTER_AREA) < 255] = np.nan
    return small


@dataclass(frozen=True, eq=False)
class Light:
    """``frame ≈ gain * background + offset``."""

    gain: np.ndarray  # a thumbnail
    offset: np.ndarray  # (channels,)
    local: np.ndarray  # the factor of the gain that is not linear across the picture
    explained: float  # the share of the frame that shows the background

    def apply(self, background: np.ndarray) -> np.ndarray:
        """Return the background in this light, as float32."""
        lit = self._full_gain(background)
        lit *= background
        return _add(lit, self.offset)

    def remove(self, frame: np.ndarray) -> np.ndarray:
        """Return the frame in the background's light, as float32."""
        unlit = _add(frame.astype(np.float32), -self.offset)
        unlit /= self._full_gain(frame)
        return unlit

    def _full_gain(self, image: np.ndarray) -> np.ndarray:
        return cv2.resize(self.gain, image.shape[1::-1]).reshape(image.shape)


def _add(image: np.ndarray, offset: np.ndarray) -> np.ndarray:
    rows = image.reshape(len(image), -1)  # NumPy is slow along an axis of three
    rows += np.tile(offset, image.shape[1])
    return image


@dataclass(frozen=True, eq=False)
class LightModel:
    """Fits the light of frames against the thumbnail of a background."""

    background: np.ndarray
    level: float  # the value of one of 255 grey levels
    peak: float  # the value at which the camera saturates
    options: SolverOptions

    def fit(self, frame: np.ndarray, previous: Light | None = None) -> Light:
        """Fit a frame's thumbnail. With the `previous` frame's light, slow changes are followed."""
        if previous is not None:
            followed = self._grow(frame, previous.local)
            if followed.explained > _FOLLOWED:
                return followed
        fresh = self._grow(frame, np.ones_like(self.background))
        return fresh if previous is None or fresh.explained > followed.explained else followed

    def _grow(self, frame: np.ndarray, local: np.ndarray) -> Light:
        """Refit the local gain where the frame is explained, for as long as that region grows.

        It creeps across a soft patch of light, and stops at the edge of an object.
        """
        gain, offset = self._linear_light(frame, local * self.background)
        base, seen, explained = gain * self.background, np.nan_to_num(frame - offset), -1.0
        covered = max(int(np.count_nonzero(~np.isnan(frame[..., 0]))), 1)
        for _ in range(_MOST_ROUNDS):
            gaps = np.abs(np.minimum(local * base + offset, self.peak) - frame)
            same = largest_channel(gaps) < _UNCHANGED * self.level
            before, explained = explained, int(np.count_nonzero(same)) / covered
            if explained < before + _LEAST_GROWTH:
                break
            clear = cv2.erode(same.view(np.uint8), None)[..., None] & (frame < _BURNT * self.peak)
            weighted = base * clear
            prior = np.float32(self.level**2)  # holds the gain where nothing is seen
            local = (_blur(weighted * seen) + prior * local) / (_blur(weighted * base) + prior)
        return Light(np.maximum(local * gain, _DARKEST), offset, local, explained)

    def _linear_light(self, frame: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regress each channel on `base`, with a gain that is linear in x and y, and an offset."""
        height, width, channels = frame.shape
        y, x = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
        rng = np.random.default_rng(self.options.seed)
        some = rng.integers(height * width, size=_FITTED_PIXELS)
        gain, offset = np.ones_like(frame), np.zeros(channels, np.float32)
        for c in range(channels):
            b, seen = (
                image.reshape(-1, channels)[some, c].astype(float) for image in (base, frame)
            )
            usable, white = seen < _BURNT * self.peak, b >= _BURNT * self.peak
            # While a burnt-out background stays so, what is darker there is foreground.
            if np.count_nonzero(white & usable) < np.count_nonzero(white & (seen > 0) & ~usable):
                usable &= ~white
            kept, b, seen = some[usable], b[usable], seen[usable]
            if len(kept) < _LEAST_PIXELS:
                continue
            # A plain wall cannot tell gain from offset: the offset is then what is left out.
            plain = np.subtract(*np.percentile(b, _CONTRAST)) < _UNCHANGED * self.level
            columns = np.array([b, b * x.flat[kept], b * y.flat[kept], np.full(len(b), not plain)])
            fit = fit_rows(columns, seen - b, scale=self.level, steps=_STEPS, options=self.options)
            rest = seen - b - fit @ columns
            scale = _CAUCHY * self.level
            fit += fit_rows(columns, rest, loss="cauchy", scale=scale, options=self.options)
            gain[..., c], offset[c] = 1 + fit[0] + fit[1] * x + fit[2] * y, fit[3]
        return gain, offset


def largest_channel(image: np.ndarray) -> np.ndarray:
    """Return the largest of each pixel's channels."""
    return np.maximum.reduce([image[..., c] for c in range(image.shape[2])])


def _blur(image: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), _BLUR).reshape(image.shape)
