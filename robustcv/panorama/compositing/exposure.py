"""Making photos agree where they overlap, in exposure, white balance, contrast and vignetting.

Where two photos see the same spot, their corrected levels should agree. In logarithms that is a
linear system: gain compensation (Brown and Lowe, 2007) for each channel of each photo, with two
terms for the shape of its tone curve, and one vignetting that all photos share. A curve is read
at a pixel's largest channel and scales all three alike, so it keeps hue.

The tiles of a stage have one exposure. Their whole correction is one shared flat field: gains
would add up its slope, tile after tile, into a false ramp.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robustcv.panorama.compositing.samples import Overlaps
from robustcv.solver.irls_step import fit_blocks
from robustcv.solver.options import SolverOptions

_TERMS = 5  # of one photo: three gains and two shapes
# The pull to zero of each term, of vignetting and of each term's mean, against one photo's rows.
_STIFFNESS, _VIGNETTING_STIFFNESS, _MEAN_STIFFNESS = (2e-4, 2e-4, 2e-4, 0.015, 0.01), 0.003, 100
_SPARE_WEIGHT = 0.1  # of the rows of a spare frame, which must follow the others and not lead
_CAUCHY_SCALES = (0.3, 0.1, 0.04, 0.02)  # log levels: from a third of a stop down to the noise
_VIGNETTING = -0.1, 0.8  # the log gain from centre to corner that a lens can need
_NEUTRAL_RADIUS = 0.25  # squared, in half-diagonals: undoing vignetting keeps the level here
_MIDDLE_GREY, _TOE = 0.4, 0.05  # of white: where a tone curve pivots, and where its log flattens
_CORNER_POWER = 12  # of r²: a microscope's field stop darkens the last tenth of a diagonal
# Of the field's terms from r² on, against all rows. No row shows the slope across a strip.
# Vignetting shows only as a slope within each narrow overlap, so it must be held far less.
_FIELD_STIFFNESS = 3e-5, 1e-3, 1e-3, 1e-3, 3e-5, 3e-4
_FEWEST_TILES = 3  # between two, a slope of the light and a change of exposure look the same
_STEEPEST_FIELD = 0.2  # log levels per half-diagonal; a steeper one is a drift of exposure
_STEADY, _STEADY_SHARE = 0.025, 0.75  # a flat field leaves under 2.5% in this share of overlaps


@dataclass(frozen=True, eq=False)
class Exposure:
    """The corrections that bring all photos to one exposure. Levels are shares of white."""

    terms: np.ndarray  # (photos, _TERMS)
    field: np.ndarray  # (k, 3 or 1): each channel's log gain, by the first k `_field_terms`

    def factors(self, index: int, tops: np.ndarray) -> np.ndarray:
        """Return the (n, 3) factors for a photo's pixels whose largest channels are `tops`."""
        terms, (shadows, highlights) = self.terms[index], _shapes(tops)
        return np.exp(terms[3] * shadows + terms[4] * highlights)[:, None] * np.exp(terms[:3])

    def vignetting_gain(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the (..., 3 or 1) factors that undo uneven light, at offsets in a frame."""
        terms = list(itertools.islice(_field_terms(x, y), len(self.field)))
        logs = (sum(k * t for k, t in zip(ks, terms)) for ks in self.field.T.tolist())
        return np.stack([np.exp(log) for log in logs], -1)


def unchanged(count: int) -> Exposure:
    """Return the correction that does nothing."""
    return Exposure(np.zeros((count, _TERMS)), np.zeros((1, 1)))


def fit_exposure(overlaps: Overlaps, spare: np.ndarray, options: SolverOptions) -> Exposure:
    """Fit each photo's curves and the vignetting. `spare` marks the frames that only fill gaps."""
    owners, count = overlaps.owners, len(spare)
    values = np.zeros((len(owners), 3, 2 * _TERMS + 1))
    for side, sign in enumerate((1, -1)):
        first, shapes = side * _TERMS, np.stack(_shapes(overlaps.levels[:, side]), -1)
        values[:, :, first : first + 3] = sign * np.eye(3)
        values[:, :, first + 3 : first + _TERMS] = sign * shapes
    radii = np.minimum((overlaps.offsets**2).sum(-1), 1)
    values[:, :, -1] = (radii[:, 0] - radii[:, 1])[:, None]
    columns = (owners[:, :, None] * _TERMS + np.arange(_TERMS)).reshape(len(owners), 2 * _TERMS)
    columns = np.column_stack([columns, np.full(len(owners), count * _TERMS)])
    weights = overlaps.weights * np.where(spare[owners].any(1), _SPARE_WEIGHT, 1)[:, None]
    penalty = _prior(spare) * max((weights[:, 0] ** 2).sum() / np.count_nonzero(~spare), 1.0)
    x = _robust_fit(values, columns, overlaps.log_ratios, weights, penalty, options)
    field = np.clip(x[-1], *_VIGNETTING) * np.array([[-_NEUTRAL_RADIUS], [1]])
    return Exposure(x[:-1].reshape(-1, _TERMS), field)


def fit_flat_field(overlaps: Overlaps, count: int, options: SolverOptions) -> Exposure | None:
    """Fit one field that keeps the level in the middle of each tile, if the overlaps allow it."""
    if count < _FEWEST_TILES:
        return None
    first, second = (np.stack([*_field_terms(*overlaps.offsets[:, k].T)][1:], 1) for k in (0, 1))
    values = np.einsum("nk,cd->nckd", first - second, np.eye(3)).reshape(len(first), 3, -1)
    columns = np.tile(np.arange(values.shape[2]), (len(values), 1))
    penalty = np.diag(np.repeat(_FIELD_STIFFNESS, 3)) * (overlaps.weights**2).sum() / 3
    x = _robust_fit(values, columns, overlaps.log_ratios, overlaps.weights, penalty, options)
    field = np.vstack([np.zeros(3), x.reshape(-1, 3)])
    left = (overlaps.log_ratios - np.einsum("nck,k->nc", values, x)).mean(1)
    links = np.split(left, np.flatnonzero(np.diff(overlaps.owners, axis=0).any(1)) + 1)
    steady = np.mean([abs(np.median(link)) < _STEADY for link in links]) >= _STEADY_SHARE
    if not steady or np.abs(field[2:4]).max() > _STEEPEST_FIELD:
        return None
    return Exposure(np.zeros((count, _TERMS)), field)


def _robust_fit(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
    options: SolverOptions,
) -> np.ndarray:
    """Fit under a Cauchy loss, so that things that moved do not count."""
    values, b, x = values * weights[..., None], b * weights, np.zeros(len(penalty))
    for scale in _CAUCHY_SCALES:
        x = fit_blocks(values, columns, b, penalty, start=x, scale=scale, options=options)
    return x


def _shapes(tops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two bends of a tone curve, which are zero at a middle grey."""
    tops = np.minimum(tops, 1)
    return np.log((tops + _TOE) / (_MIDDLE_GREY + _TOE)), tops**2 - _MIDDLE_GREY**2


def _field_terms(x: np.ndarray, y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the terms of a flat field, in half-diagonals. A lens's vignetting has the first two."""
    squared = np.minimum(x * x + y * y, 1)
    yield from (np.ones_like(x), squared)
    x, y = x.clip(-1, 1), y.clip(-1, 1)  # the nodes around a photo may lie anywhere
    yield from (x, y, x * y, squared**_CORNER_POWER, x * x - y * y)


def _prior(spare: np.ndarray) -> np.ndarray:
    """Hold each term loosely at zero, and its mean firmly: else all would fade to one grey."""
    penalty, shown = np.zeros((len(spare) * _TERMS + 1,) * 2), np.count_nonzero(~spare)
    means = np.kron(np.outer(~spare, ~spare) * (_MEAN_STIFFNESS / shown), np.eye(_TERMS))
    own = np.outer(np.where(spare, _SPARE_WEIGHT**2, 1), _STIFFNESS).ravel()
    penalty[:-1, :-1] = np.diag(own) + means
    penalty[-1, -1] = _VIGNETTING_STIFFNESS * shown
    return penalty
