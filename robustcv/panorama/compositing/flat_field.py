"""The uneven light that all tiles of a stage share, as one smooth field of any shape.

Tiles have one exposure, so this is their whole correction: gains would add up the field's slope,
tile after tile, into a false ramp. Overlaps show the field only near a tile's border. Inside, the
subject moves while the light stays, so a slope that most tiles have in one place is the light's
(Weiss, 2001).
"""

import itertools
from collections.abc import Sequence

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera, radius
from robustcv.panorama.compositing.exposure import FIELD_OFFSETS, Exposure, robust_fit, unchanged
from robustcv.panorama.compositing.samples import Overlaps
from robustcv.panorama.photos import Photo
from robustcv.solver.options import SolverOptions
from robustcv.threads import serial_blas

_FEWEST_TILES = 3  # between two, a slope of the light and a change of exposure look the same
_RINGS = np.array([4, 8, 14])  # powers of r²: a microscope's field stop darkens only the corners
_BUMPS = 4, 10  # Gaussians across the diagonal, as wide as their step: broad ones and fine ones
_PLAIN_SIGMAS = 0.1, 0.1, 0.5  # the log gain to be expected of x, y and r²
_SIGMAS = 1e-4, 0.003, 0.015, 0.08, 0.4  # the same, tried for the rings and for each kind of bump
_OVERLAP_SPOTS, _OVERLAP_NOISE = 2000, 0.02  # that are fitted at most; log levels at a middle grey
_CELLS = 16  # across a tile and down it, between which slopes are taken
_FINEST_SLOPE = 0.002  # log levels per cell: the error of a slope, however well the tiles agree
_SLOPE_SPREAD = 3  # median deviations in the error of one slope: twice, as neighbours go together
_KINK = 0.015  # log levels per cell between a slope and those around it
_KINKED_SHARE = 0.15  # of the cells: a field stop makes 0.07, and a faint well in each tile 0.23
# The ring that keeps its level, in half-diagonals. Under vignetting that is between the level of a
# tile's middle and its median, so neither changes much.
_NEUTRAL = 0.42 * np.column_stack([f(np.arange(16) * np.pi / 8) for f in (np.cos, np.sin)])
_STEEPEST = 0.2  # log levels per half-diagonal; a steeper field is a drift of exposure
_STEADY, _STEADY_SHARE = 0.025, 0.75  # a flat field leaves under 2.5% in this share of overlaps


def fit_flat_field(
    overlaps: Overlaps, photos: Sequence[Photo], cameras: Sequence[Camera], options: SolverOptions
) -> Exposure | None:
    """Fit the field that keeps the typical level of each tile, if the overlaps allow one."""
    if len(photos) < _FEWEST_TILES:
        return None
    spots = slice(None, None, len(overlaps.owners) // _OVERLAP_SPOTS + 1)
    seen = overlaps.offsets[spots], overlaps.log_ratios[spots], overlaps.weights[spots]
    ends, ratios, weights = map(np.concatenate, zip(seen, *_common_slopes(photos, cameras)))
    values = _terms(ends[:, 0]) - _terms(ends[:, 1])
    penalty, columns = _penalty(values, ratios[:, 1], weights[:, 1]), np.indices(values.shape)[1]
    x = [
        robust_fit(values[:, None], columns, ratios[:, [c]], weights[:, [c]], penalty, options)
        for c in range(3)
    ]
    logs = np.einsum("...k,ck->...c", _terms(FIELD_OFFSETS) - _terms(_NEUTRAL).mean(0), x)
    exposure = Exposure(unchanged(len(photos)).terms, np.exp(logs).astype(np.float32))
    first, second = (np.log(exposure.vignetting_gain(overlaps.offsets[:, k])) for k in (0, 1))
    left = (overlaps.log_ratios - first + second).mean(1)
    links = np.split(left, np.flatnonzero(np.diff(overlaps.owners, axis=0).any(1)) + 1)
    steady = np.mean([abs(np.median(link)) < _STEADY for link in links]) >= _STEADY_SHARE
    lengths = np.linalg.norm(overlaps.offsets[:, 0] - overlaps.offsets[:, 1], axis=1)
    gentle = np.median(np.abs(first - second).mean(1) - _STEEPEST * lengths) < 0
    return exposure if steady and gentle else None


def _terms(offsets: np.ndarray) -> np.ndarray:
    """Return the (..., k) shapes that the field is made of, at (..., 2) offsets."""
    squared = np.minimum((offsets**2).sum(-1, keepdims=True), 1)
    terms = [offsets, squared, squared**_RINGS]
    for count in _BUMPS:
        places = (np.moveaxis(offsets, -1, 0)[..., None] + 1) * (count - 1) / 2
        x, y = np.exp(-((places - np.arange(count)) ** 2) / 2)
        terms.append((x[..., None] * y[..., None, :]).reshape(*offsets.shape[:-1], count**2))
    return np.concatenate(terms, -1)


@serial_blas()
def _penalty(values: np.ndarray, ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the prior that makes the rows likeliest (MacKay, 1992).

    So where the light is even or radial, a busy subject leaves no pattern of its own in the field.
    """
    rows = values * (weights / _OVERLAP_NOISE)[:, None]
    gram, pull = rows.T @ rows, rows.T @ (ratios * weights / _OVERLAP_NOISE)

    def evidence(prior: np.ndarray) -> float:
        posterior = gram + np.diag(prior)
        fit = pull @ np.linalg.solve(posterior, pull)
        return float(fit + np.log(prior).sum() - np.linalg.slogdet(posterior)[1])

    counts = 1, 1, 1, len(_RINGS), *np.square(_BUMPS)
    choices = itertools.product(*zip(_PLAIN_SIGMAS), _SIGMAS, _SIGMAS[:-1], _SIGMAS[:-2])
    return _OVERLAP_NOISE**2 * max((np.repeat(c, counts) ** -2.0 for c in choices), key=evidence)


def _common_slopes(
    photos: Sequence[Photo], cameras: Sequence[Camera]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the tiles' median slopes along each way that the stage went, as rows of `Overlaps`.

    A slope across a strip may be the subject's, such as sky above ground.
    """
    size = photos[0].size
    if any(photo.size != size or photo.opaque is not None for photo in photos):
        return []
    thumbnails = (photo.thumbnail.astype(np.float32) for photo in photos)
    cells = [cv2.resize(t, (_CELLS, _CELLS), interpolation=cv2.INTER_AREA) for t in thumbnails]
    logs = np.log(np.maximum(cells, 1))
    shares = (np.moveaxis(np.indices((_CELLS, _CELLS))[::-1], 0, -1) + 0.5) / _CELLS - 0.5
    offsets = shares * size / radius(size)
    travels = np.ptp([camera.matrix[:2, 2] for camera in cameras], axis=0) / size
    views, rows = min(np.prod(1 + travels), len(photos)), []  # of different ground
    for axis in np.flatnonzero(travels[::-1] >= 1):
        slopes = np.diff(logs, axis=axis + 1)
        common = np.median(slopes, axis=0)
        spread = cv2.blur(np.median(np.abs(slopes - common), axis=0), (3, 3))
        errors = _FINEST_SLOPE + _SLOPE_SPREAD * spread / np.sqrt(views - 1)
        kinks = np.abs(common - cv2.blur(common, (3, 3))) > _KINK + 2 * errors
        if kinks.mean() > _KINKED_SHARE:  # light has no edges, so the subject repeats, as wells do
            return []
        ends = np.stack([np.delete(offsets, k, axis) for k in (-1, 0)], 2)
        weights = _OVERLAP_NOISE / errors.reshape(-1, 3)
        rows.append((ends.reshape(-1, 2, 2), common.reshape(-1, 3), weights))
    return rows
