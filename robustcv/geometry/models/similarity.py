"""Rigid and similarity transforms: a rotation and a shift, without or with a change of scale."""

from functools import partial

import numpy as np

from robustcv.geometry.models.model import Model, motions
from robustcv.geometry.sim3 import nearest_rotation
from robustcv.jit import kernel

_STRETCH = 1.25**2  # by more than this, no squared side of a right sample strays from its scale
_ANY_SCALE, _THINNEST = 1e60, 1e-14  # squares of a scale and of a sine that leave no digits


def _propose_planar(
    points: np.ndarray, samples: np.ndarray, matrices: np.ndarray, usable: np.ndarray, rigid: bool
) -> None:
    first, second = points.view(np.complex128)[samples.T]
    source, target = (second - first).T
    with np.errstate(all="ignore"):
        factor = target / source
        square = factor.real**2 + factor.imag**2
        limit = _STRETCH if rigid else _ANY_SCALE
        usable[:] = (1 / limit < square) & (square < limit)
        factor = factor / np.sqrt(square) if rigid else factor
        middle = (first + second) / 2
        shift = middle[:, 1] - factor * middle[:, 0]
    for column, value in enumerate((factor, 1j * factor, shift)):
        matrices[:, 0, column], matrices[:, 1, column] = value.real, value.imag


@kernel
def _propose_spatial(
    points: np.ndarray, samples: np.ndarray, matrices: np.ndarray, usable: np.ndarray, rigid: bool
) -> None:
    for k in range(len(samples)):
        a, b, c = samples[k, 0], samples[k, 1], samples[k, 2]
        # Dot products of the edges p = b - a and q = c - a, and of their targets P and Q.
        pp = pq = qq = PP = PQ = QQ = 0.0
        for i in range(3):
            p, q = points[b, i] - points[a, i], points[c, i] - points[a, i]
            P, Q = points[b, i + 3] - points[a, i + 3], points[c, i + 3] - points[a, i + 3]
            pp, pq, qq = pp + p * p, pq + p * q, qq + q * q
            PP, PQ, QQ = PP + P * P, PQ + P * Q, QQ + Q * Q
        rr, RR = pp + qq - 2 * pq, PP + QQ - 2 * PQ
        square = 1.0 if rigid else (PP + QQ + RR) / (pp + qq + rr)
        low, high = square / _STRETCH, square * _STRETCH
        area, AREA = pp * qq - pq * pq, PP * QQ - PQ * PQ  # squared, of the parallelograms
        alike = (low * pp < PP < high * pp) & (low * qq < QQ < high * qq)
        alike &= low * rr < RR < high * rr
        usable[k] = alike & (area > _THINNEST * pp * qq) & (AREA > _THINNEST * PP * QQ)
        if not usable[k]:
            continue
        # The rotation takes one triangle's frame (along p, across p, normal) onto the other's.
        along = np.sqrt(square / (pp * PP))
        across = np.sqrt(square * pp * PP / (area * AREA))
        normal = np.sqrt(square / (area * AREA))
        for i in range(3):
            s, t = 3 + (i + 1) % 3, 3 + (i + 2) % 3
            P, Q = points[b, i + 3] - points[a, i + 3], points[c, i + 3] - points[a, i + 3]
            N = (points[b, s] - points[a, s]) * (points[c, t] - points[a, t])
            N -= (points[b, t] - points[a, t]) * (points[c, s] - points[a, s])
            shift = points[a, i + 3] + (P + Q) / 3
            for j in range(3):
                s, t = (j + 1) % 3, (j + 2) % 3
                p, q = points[b, j] - points[a, j], points[c, j] - points[a, j]
                n = (points[b, s] - points[a, s]) * (points[c, t] - points[a, t])
                n -= (points[b, t] - points[a, t]) * (points[c, s] - points[a, s])
                entry = along * P * p + normal * N * n
                entry += across * (Q - P * PQ / PP) * (q - p * pq / pp)
                matrices[k, i, j] = entry
                shift -= entry * (points[a, j] + (p + q) / 3)
            matrices[k, i, 3] = shift


def _nearest(linear: np.ndarray, rigid: bool) -> np.ndarray:
    """Return the nearest proper rotation, times the best scale unless `rigid`."""
    rotation = nearest_rotation(linear)
    return rotation if rigid else rotation * (np.vdot(rotation, linear) / len(linear))


def _model(dim: int, rigid: bool) -> Model:
    growth = np.diag([1.0] * dim + [0.0])[None]
    return Model(
        name="a rigid transform" if rigid else "a similarity transform",
        dim=dim,
        sample_size=dim,
        span=dim - 1,
        generators=motions(dim) if rigid else np.concatenate([motions(dim), growth]),
        propose=partial(_propose_planar if dim == 2 else _propose_spatial, rigid=rigid),
        nearest=partial(_nearest, rigid=rigid),
        keeps_size=rigid,
    )


RIGID = {dim: _model(dim, rigid=True) for dim in (2, 3)}
SIMILARITY = {dim: _model(dim, rigid=False) for dim in (2, 3)}
