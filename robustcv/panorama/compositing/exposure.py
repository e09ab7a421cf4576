"""Making photos agree where they overlap, in exposure, white balance, contrast and vignetting.

Where two photos see the same spot, their corrected levels should agree. In logarithms that is a
linear system: gain compensation (Brown and Lowe, 2007) for each channel of each photo, with two
terms for the shape of its tone curve, and one vignetting that all photos share. A curve is read
at a pixel's largest channel and scales all three alike, so it keeps hue.
"""

from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.compositing.samples import Overlaps
from robustcv.panorama.compositing.warp import look_up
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
_FIELD_STEPS = 64  # to a half-diagonal, in the table of a field: it is then right to 0.1%
FIELD_OFFSETS = np.dstack(np.meshgrid(*[np.linspace(-1, 1, 2 * _FIELD_STEPS + 1)] * 2))


class Exposure(NamedTuple):
    """The corrections that bring all photos to one exposure. Levels are shares of white."""

    terms: np.ndarray  # (photos, _TERMS)
    field: np.ndarray  # (m, m, 3) float32: the gains that undo uneven light, at `FIELD_OFFSETS`

    def factors(self, index: int, tops: np.ndarray) -> np.ndarray:
        """Return the (n, 3) factors for a photo's pixels whose largest channels are `tops`."""
        terms, (shadows, highlights) = self.terms[index], _shapes(tops)
        return np.exp(terms[3] * shadows + terms[4] * highlights)[:, None] * np.exp(terms[:3])

    def vignetting_gain(self, offsets: np.ndarray) -> np.ndarray:
        """Return the (..., 3) gains at (..., 2) offsets from a photo's middle."""
        return look_up(self.field, 1, (offsets + 1) * _FIELD_STEPS)


def unchanged(count: int) -> Exposure:
    """Return the correction that does nothing."""
    return Exposure(np.zeros((count, _TERMS)), np.ones((1, 1, 3), np.float32))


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
    x = robust_fit(values, columns, overlaps.log_ratios, weights, penalty, options)
    squared = np.minimum(FIELD_OFFSETS[..., 0] ** 2 + FIELD_OFFSETS[..., 1] ** 2, 1)
    field = np.exp(np.clip(x[-1], *_VIGNETTING) * (squared - _NEUTRAL_RADIUS), dtype=np.float32)
    return Exposure(x[:-1].reshape(-1, _TERMS), cv2.merge([field] * 3))


def robust_fit(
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


def _prior(spare: np.ndarray) -> np.ndarray:
    """Hold each term loosely at zero, and its mean firmly: else all would fade to one grey."""
    penalty, shown = np.zeros((len(spare) * _TERMS + 1,) * 2), np.count_nonzero(~spare)
    means = np.kron(np.outer(~spare, ~spare) * (_MEAN_STIFFNESS / shown), np.eye(_TERMS))
    own = np.outer(np.where(spare, _SPARE_WEIGHT**2, 1), _STIFFNESS).ravel()
    penalty[:-1, :-1] = np.diag(own) + means
    penalty[-1, -1] = _VIGNETTING_STIFFNESS * shown
    return penalty
