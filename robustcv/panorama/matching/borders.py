"""The shift between two tiles, from the normalised cross-correlation of their borders.

Every overlap is tried at once by FFT, as in Lewis's fast normalised cross-correlation (1995).
"""

import functools
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.photos import Photo, shrink

_MOST_PIXELS = 130_000  # of the copy that is searched: a 3% overlap is still several pixels wide
_NARROWEST = 4  # pixels of that copy: a narrower overlap is mostly the filter's edge
_WIDEST, _SIDEWAYS = 0.25, 0.15  # shares of a tile: the overlap, and the slip along the border
_NOISE, _DETAIL = 0.5, 1.2  # pixels, of two blurs: a band this fine gives edges a sharp peak
_PERFECT = 0.99  # a correlation that rounding and resampling leave room for
_PEAK_RADIUS = 3  # pixels around the best shift that belong to its peak
_MOST_CLIMB = 4  # pixels that a shift may move on each finer copy


class Peak(NamedTuple):
    """The best way to lay one tile's border on another's."""

    offset: np.ndarray  # (x, y) of the second tile in the first, in full-size pixels
    correlation: float
    score: float  # its significance
    lead: float  # that over the best other shift's


class Borders:
    """The spectra of a tile's four borders."""

    def __init__(self, photo: Photo) -> None:
        grey = cv2.cvtColor(photo.thumbnail.astype(np.float32), cv2.COLOR_BGR2GRAY)
        halving = 1 if grey.size <= _MOST_PIXELS else 2
        self.factor = photo.factor * halving
        detail = _band_pass(shrink(grey, halving))
        power = cv2.GaussianBlur(detail * detail, (0, 0), _DETAIL)
        # Loud parts are damped, or any two specks would match.
        detail /= np.sqrt(power + power.mean() + np.finfo(np.float32).eps)
        self.sides = [_Sides(detail), _Sides(detail.T)]

    def peak(self, other: "Borders", axis: int) -> Peak:
        """Return where `other` fits best to the right of this tile (axis 0), or below it (1)."""
        mine, theirs = self.sides[axis], other.sides[axis]
        product = cv2.mulSpectrums(mine.end, theirs.start, 0, conjB=True)
        sums = cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE)
        correlations = sums[mine.slips, : len(mine.widths)] * mine.end_scale * theirs.start_scale
        # Fisher's z, by which a near-perfect fit stands out from one that slides along an edge.
        scores = np.arctanh(np.clip(correlations, 0, _PERFECT)) * mine.root_areas
        row, column = divmod(int(scores.argmax()), scores.shape[1])
        best = float(scores[row, column])
        top, left = max(row - _PEAK_RADIUS, 0), max(column - _PEAK_RADIUS, 0)
        scores[top : row + _PEAK_RADIUS + 1, left : column + _PEAK_RADIUS + 1] = 0
        offset = np.array([mine.length - mine.widths[column], mine.slips[row]])
        lead = best / max(float(scores.max()), 1)  # white noise alone scores 1
        offset = self.factor * offset[:: -1 if axis else 1]
        return Peak(offset, float(correlations[row, column]), best, lead)


class _Sides:
    """The left and the right border of a picture: `start` and `end`."""

    def __init__(self, detail: np.ndarray) -> None:
        height, self.length = detail.shape
        width, slip = max(round(_WIDEST * self.length), _NARROWEST), round(_SIDEWAYS * height)
        self.slips, self.widths = np.arange(-slip, slip + 1), np.arange(width, _NARROWEST - 1, -1)
        self.root_areas = np.sqrt(np.outer(height - abs(self.slips), self.widths), dtype=np.float32)
        shape = cv2.getOptimalDFTSize(height + slip), cv2.getOptimalDFTSize(2 * width)
        start, end = detail[:, :width], detail[:, -width:]
        self.start, self.end = (
            cv2.dft(np.pad(strip, ((0, shape[0] - height), (0, shape[1] - width))))
            for strip in (start, end)
        )
        self.start_scale, self.end_scale = self._scales(start), self._scales(end[::-1, ::-1])

    def _scales(self, strip: np.ndarray) -> np.ndarray:
        """Return one over the norm of the part of a left border that each shift overlaps."""
        sums = cv2.integral(strip * strip, sdepth=cv2.CV_64F)[:, self.widths]
        energy = sums[len(strip) - np.maximum(self.slips, 0)] - sums[np.maximum(-self.slips, 0)]
        return (1 / np.sqrt(energy + 1)).astype(np.float32)


def refine_offset(a: Photo, b: Photo, offset: np.ndarray) -> np.ndarray:
    """Climb to the best `offset` of `b` in `a` on ever finer copies, to a fraction of a pixel."""
    around = np.array([(0, 0), (-1, 0), (0, -1), (1, 0), (0, 1)])
    for factor in sorted(a.greys, reverse=True):
        score = functools.cache(functools.partial(_correlation, a.greys[factor], b.greys[factor]))
        place = np.rint(offset / factor).astype(int)
        for _ in range(_MOST_CLIMB):
            place = place + max(around, key=lambda step: score(*(place + step)))
        here, *others = (score(*(place + step)) for step in around)
        before, after = np.reshape(others, (2, 2))
        bend = np.maximum(2 * here - before - after, np.finfo(np.float32).eps)
        offset = factor * (place + np.clip((after - before) / (2 * bend), -0.5, 0.5))
    return offset


def _correlation(first: np.ndarray, second: np.ndarray, x: int, y: int) -> float:
    """Correlate the overlap of two pictures of one size, with the second at (x, y)."""
    height, width = first.shape
    if abs(x) >= width or abs(y) >= height:
        return -1.0
    a, b = (
        _band_pass(grey[max(v, 0) : height + min(v, 0), max(u, 0) : width + min(u, 0)])
        for grey, u, v in ((first, x, y), (second, -x, -y))
    )
    return float((a * b).sum() / (cv2.norm(a) * cv2.norm(b) or 1))


def _band_pass(grey: np.ndarray) -> np.ndarray:
    grey = grey.astype(np.float32)
    return cv2.GaussianBlur(grey, (0, 0), _NOISE) - cv2.GaussianBlur(grey, (0, 0), _DETAIL)
