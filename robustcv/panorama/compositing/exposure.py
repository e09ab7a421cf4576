"""Evening out exposure, white balance, contrast and vignetting.

Where two photos see the same spot, their corrected levels should agree. In logarithms that is a
linear system: gain compensation (Brown and Lowe, 2007) for each channel of each photo, with two
terms for the shape of its tone curve, and one vignetting that all photos share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustcv.panorama.compositing.warp import Layer, coincident, colours_at, off_centre
from robustcv.panorama.photos import LUMA, Photo
from robustcv.solver.irls_step import fit_blocks

_SAMPLES_PER_PHOTO = 900  # nodes: far more than its five unknowns need
_DARKEST, _BRIGHTEST = 0.02, 0.97  # of white; outside these, noise or clipping hides the level
_TERMS = 5  # of one photo: three gains and two shapes
# The pull to zero of each term, of vignetting and of each term's mean, against one photo's rows.
_STIFFNESS, _VIGNETTING_STIFFNESS, _MEAN_STIFFNESS = (2e-4, 2e-4, 2e-4, 0.015, 0.01), 0.003, 100
_CAUCHY_SCALES = (0.3, 0.1, 0.04, 0.02)  # log levels: from a third of a stop down to the noise
_VIGNETTING = -0.1, 0.8  # the log gain from centre to corner that a lens can need
_NEUTRAL_RADIUS = 0.25  # squared, in half-diagonals: undoing vignetting keeps the level here
_MIDDLE_GREY, _TOE = 0.4, 0.05  # of white: where a tone curve pivots, and where its log flattens
_TOP_RANK, _TOP_STRIDE = 200, 5  # highlights are the top level in 200, of every fifth pixel
_BLOWN, _BLOWN_FROM = 0.99, 0.9  # of white: clipped highlights, and where levels rise back to it
_FLAT_FROM = 0.9  # of that rise; it ends flat, not to magnify a JPEG's blocks of 254 and 255
_OVERFLOW_DIMMING = 0.55  # of a rise above white, in stops, met by dimming and not by the knee
_MOST_DIMMING = 0.85  # the least gain that makes room for brightened corners
_KNEE = 0.7  # above this share of white, brightened highlights are eased down to fit


@dataclass(frozen=True, eq=False)
class Exposure:
    """The correction of every photo. Levels are shares of `white`."""

    terms: np.ndarray  # (photos, _TERMS)
    vignetting: float
    peak: float = 1.0  # the brightest corrected level
    blown: frozenset[int] = frozenset()  # the photos with highlights that are clipped
    dimming: float = 1.0  # leaves room for the highlights that `vignetting_gain` brightens

    def curves(self, index: int, dtype: np.dtype, white: int) -> np.ndarray:
        """Return the (3, levels) float32 table of one photo's corrected levels."""
        levels = np.arange(np.iinfo(dtype).max + 1) / white
        toned = np.maximum.accumulate(_toned(self.terms[index], levels), axis=1)
        if self.peak > 1:
            over = np.maximum(toned - _KNEE, 0) / (1 - _KNEE)
            bend = 1 - (1 - _KNEE) / (self.peak - _KNEE)
            toned = np.minimum(toned, _KNEE) + (1 - _KNEE) * over / (1 + bend * over)
        toned *= self.dimming
        if index in self.blown:  # darkening must not turn their white to a tinted grey
            rise = np.clip((levels - _BLOWN_FROM) / (1 - _BLOWN_FROM), 0, 1) ** 3
            rise = np.sin(np.pi / 2 * np.minimum(rise / _FLAT_FROM, 1)) ** 2
            toned += np.maximum(1 - toned[:, white, None], 0) * rise
        return (toned * white).astype(np.float32)

    def vignetting_gain(self, where: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        """Return the factor that undoes vignetting at some pixels of a photo."""
        return np.exp(self.vignetting * (off_centre(where, size) - _NEUTRAL_RADIUS))


def unchanged(count: int) -> Exposure:
    """Return the correction that does nothing."""
    return Exposure(np.zeros((count, _TERMS)), 0.0)


def fit_exposure(
    photos: Sequence[Photo], layers: Sequence[Layer], whites: Sequence[int]
) -> Exposure:
    """Fit the corrections under a robust loss, so that things that moved do not count."""
    owners, levels, radii = _shared_spots(photos, layers, whites)
    if not len(owners):
        return unchanged(len(photos))
    values, columns, b = _rows(owners, levels, radii, len(photos))
    penalty = _prior(len(photos), (values[..., 0] ** 2).sum() / len(photos))
    x = np.zeros(len(penalty))
    for scale in _CAUCHY_SCALES:
        residuals = b - np.einsum("ngk,nk->ng", values, x[columns])
        pull = -np.einsum("ij,j->i", penalty, x)
        x += fit_blocks(values, columns, residuals, penalty, pull, scale=scale)
    terms = x[:-1].reshape(-1, _TERMS)
    tops = [_top_level(_sparse(photo)) / white for photo, white in zip(photos, whites)]
    peak = max(_toned(row, np.array([top])).max() for row, top in zip(terms, tops))
    # Keep the highlights about as bright as they were, and meet a rise above white part way.
    gain = max(tops) / peak if peak < max(tops) else max(peak, 1) ** -_OVERFLOW_DIMMING
    terms[:, :3] += math.log(gain)
    blown = frozenset(index for index, top in enumerate(tops) if top > _BLOWN)
    exposure = Exposure(terms, float(np.clip(x[-1], *_VIGNETTING)), float(peak * gain), blown)
    whole = (index for index in range(len(photos)) if index not in blown)
    top = max((_corrected_top(exposure, i, photos[i], whites[i]) for i in whole), default=1.0)
    return replace(exposure, dimming=max(1 / max(top, 1.0), _MOST_DIMMING))


def _sparse(photo: Photo) -> np.ndarray:
    return photo.thumbnail[::_TOP_STRIDE, ::_TOP_STRIDE]


def _top_level(levels: np.ndarray) -> float:
    rank = -levels.size // _TOP_RANK
    return max(float(np.partition(levels.ravel(), rank)[rank]), 1.0)


def _corrected_top(exposure: Exposure, index: int, photo: Photo, white: int) -> float:
    """Return a photo's top level after every correction, as a share of white."""
    size = photo.thumbnail.shape[1], photo.thumbnail.shape[0]
    where = np.dstack(np.meshgrid(*(np.arange(0, side, _TOP_STRIDE) for side in size))).astype("f4")
    levels = np.minimum(_sparse(photo) * (255 / white), 255).astype(np.uint8)
    toned = exposure.curves(index, levels.dtype, 255)[np.arange(3), levels]
    return _top_level(toned * exposure.vignetting_gain(where, size)[..., None]) / 255


def _shapes(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two bends of a tone curve, which are about zero at a middle grey."""
    levels = np.minimum(levels, 1)
    return np.log((levels + _TOE) / (_MIDDLE_GREY + _TOE)), levels**2 - _MIDDLE_GREY**2


def _toned(terms: np.ndarray, levels: np.ndarray) -> np.ndarray:
    shadows, highlights = _shapes(levels)
    return levels * np.exp(terms[:3, None] + terms[3] * shadows + terms[4] * highlights)


def _shared_spots(
    photos: Sequence[Photo], layers: Sequence[Layer], whites: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (n, 2) photos that see one node, their (n, 2, 3) levels and (n, 2) radii squared."""
    nodes = float(np.median([np.count_nonzero(layer.covered) for layer in layers]))
    stride = max(1, round(math.sqrt(nodes / _SAMPLES_PER_PHOTO)))
    parts = []
    for index, (photo, layer, white) in enumerate(zip(photos, layers, whites)):
        height, width = layer.grid.shape
        lattice = np.outer(layer.rows % height % stride == 0, layer.columns % width % stride == 0)
        spots = np.nonzero(lattice & layer.covered)
        where = layer.where[spots]
        seen = colours_at(photo, where) / white, off_centre(where, layer.size)
        parts.append((layer.node_numbers(*spots), np.full(len(where), index), *seen))
    numbers, owners, levels, radii = (np.concatenate(part) for part in zip(*parts))
    pairs = coincident(numbers)
    pairs = pairs[np.lexsort(owners[pairs].T)]
    grey = np.array([photo.grey for photo in photos])[owners[pairs]].any(1)
    levels = levels[pairs]
    levels[grey] = (levels[grey] * LUMA).sum(-1, keepdims=True)
    usable = ((levels > _DARKEST) & (levels < _BRIGHTEST)).all(1).any(1)
    return owners[pairs][usable], levels[usable], radii[pairs][usable]


def _rows(
    owners: np.ndarray, levels: np.ndarray, radii: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the blocks of the system. Bright spots count more, as their logarithms are surer."""
    usable = ((levels > _DARKEST) & (levels < _BRIGHTEST)).all(1)
    weights = usable * np.sqrt(levels.mean(1))
    values = np.zeros((len(owners), 3, 2 * _TERMS + 1))
    for side, sign in enumerate((1, -1)):
        first = side * _TERMS
        values[:, :, first : first + 3] = sign * np.eye(3)
        values[:, :, first + 3], values[:, :, first + 4] = sign * np.array(_shapes(levels[:, side]))
    values[:, :, -1] = (radii[:, 0] - radii[:, 1])[:, None]
    columns = (owners[:, :, None] * _TERMS + np.arange(_TERMS)).reshape(len(owners), -1)
    columns = np.column_stack([columns, np.full(len(owners), count * _TERMS)])
    logs = np.log(np.maximum(levels, _DARKEST))
    return values * weights[..., None], columns, (logs[:, 1] - logs[:, 0]) * weights


def _prior(count: int, evidence: float) -> np.ndarray:
    """Hold each term loosely at zero, and its mean firmly: else all would fade to one grey."""
    penalty = np.zeros((count * _TERMS + 1,) * 2)
    means = np.kron(np.full((count, count), _MEAN_STIFFNESS / count), np.eye(_TERMS))
    penalty[:-1, :-1] = np.diag(np.tile(_STIFFNESS, count)) + means
    penalty[-1, -1] = _VIGNETTING_STIFFNESS * count
    return penalty * max(evidence, 1.0)
