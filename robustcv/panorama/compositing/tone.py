"""From a photo's levels to the panorama's: its curve, then smooth gains, then a shoulder.

Each step scales a pixel's three channels by one factor, white balance aside, so hue is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustcv.panorama.cameras import Camera, only_shifted
from robustcv.panorama.compositing.brackets import spare_frames
from robustcv.panorama.compositing.exposure import Exposure, fit_exposure, unchanged
from robustcv.panorama.compositing.flat_field import fit_flat_field
from robustcv.panorama.compositing.samples import Samples, find_overlaps, sample_photos, top_channel
from robustcv.panorama.compositing.shade import Shade, fit_shade
from robustcv.panorama.compositing.warp import Layer, from_centre
from robustcv.panorama.photos import Photo
from robustcv.solver.options import SolverOptions

_TOP_RANK = 200  # a photo's highlights are its top level in 200
_BLOWN, _BLOWN_FROM = 0.99, 0.85  # of white: clipped highlights, and where levels rise back to it
_FLAT_FROM = 0.9  # of that rise; it ends flat, not to magnify a JPEG's blocks of 254 and 255
_OVERFLOW_DIMMING = 0.55  # of a rise above white, in stops, met by dimming and not by the shoulder
_KNEE = 0.7  # of white: where the shoulder starts


class Tone(NamedTuple):
    """The whole correction of every photo. Levels are shares of white."""

    exposure: Exposure
    spare: np.ndarray  # the bracketed frames that only fill gaps
    blown: np.ndarray  # the level that each photo's clipped highlights rise to; 0 if it has none
    shade: Shade | None = None
    peak: float = 1.0  # the brightest corrected level, which the shoulder brings down to white

    def curves(self, index: int, dtype: np.dtype, white: int) -> np.ndarray:
        """Return a photo's (3, levels) float32 factors, by the level of the largest channel."""
        tops = np.maximum(np.arange(np.iinfo(dtype).max + 1), 1) / white
        toned = np.maximum.accumulate(self.exposure.factors(index, tops).T * tops, axis=1)
        if self.blown[index]:  # a clipped level is unknown, so it stays as bright as it was shot
            rise = np.clip((tops - _BLOWN_FROM) / (1 - _BLOWN_FROM), 0, 1) ** 3
            rise = np.sin(np.pi / 2 * np.minimum(rise / _FLAT_FROM, 1)) ** 2
            top = max(self.blown[index], toned[:, white].max()) * np.maximum(tops, 1)
            toned += (top - toned) * rise
        return np.ascontiguousarray(toned / tops, np.float32)

    def gains(self, layer: Layer) -> np.ndarray:
        """Return the (rows, columns, 3) float32 factors of vignetting and shade at some nodes."""
        gains = self.exposure.vignetting_gain(from_centre(layer.where, layer.size))
        return gains * self.shade.on(layer) if self.shade else gains

    def shoulder(self, white: int) -> tuple[float, float]:
        """Return (knee, bend): a level `over` above the knee keeps ``over / (1 + bend * over)``."""
        bend = 1 / (1 - _KNEE) - 1 / (self.peak - _KNEE)
        return _KNEE * white, bend / white


def as_shot(count: int) -> Tone:
    """Return the tone that changes nothing."""
    return Tone(unchanged(count), np.zeros(count, bool), np.zeros(count))


def fit_tone(
    photos: Sequence[Photo],
    whites: Sequence[int],
    cameras: Sequence[Camera],
    layers: Sequence[Layer],
    options: SolverOptions,
) -> Tone:
    """Match the photos where they overlap, and then keep the shade and the highlights."""
    samples = sample_photos(photos, layers, whites)
    count, spare = len(samples), spare_frames(samples, layers)
    overlaps = find_overlaps(samples, spare)
    if overlaps.identical:
        return as_shot(count)._replace(spare=spare)
    shown = [index for index in range(count) if len(samples[index].nodes) and not spare[index]]
    own = {index: _highlight(samples[index].levels) for index in shown}
    tiles = only_shifted(cameras) and not spare.any()
    exposure = fit_flat_field(overlaps, photos, cameras, options) if tiles else None
    if exposure is None:
        exposure = _anchored(fit_exposure(overlaps, spare, options), samples, own)
    corrected = [_corrected(exposure, index, samples[index]) for index in shown]
    ratios = [_mean(new) / _mean(samples[index].levels) for index, new in zip(shown, corrected)]
    pixels = [samples[index].where for index in shown]
    shade = fit_shade([cameras[index] for index in shown], pixels, np.array(ratios))
    peak, blown = 1.0, np.zeros(count)
    for index, where, levels in zip(shown, pixels, corrected):
        gain = shade.at(cameras[index].rays(where)) if shade else np.ones(3)
        peak = max(peak, _highlight(levels * gain))
        blown[index] = (own[index] > _BLOWN) / gain.mean()
    return Tone(exposure, spare, blown * peak, shade, peak)


def _anchored(
    exposure: Exposure, samples: Sequence[Samples], highlights: dict[int, float]
) -> Exposure:
    """Keep the photos' highlights about as bright as they were. Meet an overflow part way."""
    levels = {index: samples[index].levels for index in highlights}
    peak = max(_highlight(v * exposure.factors(i, top_channel(v))) for i, v in levels.items())
    before = max(highlights.values())
    gain = before / peak if peak < before else max(peak, 1) ** -_OVERFLOW_DIMMING
    return exposure._replace(terms=exposure.terms + np.log([gain, gain, gain, 1, 1]))


def _corrected(exposure: Exposure, index: int, samples: Samples) -> np.ndarray:
    factors = exposure.factors(index, top_channel(samples.levels))
    return samples.levels * factors * exposure.vignetting_gain(samples.offsets)


def _highlight(levels: np.ndarray) -> float:
    rank = -len(levels) // _TOP_RANK
    return max(float(np.partition(top_channel(levels), rank)[rank]), 1 / 255)


def _mean(levels: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(levels, 1).mean(0), 1 / 255)
