"""The motions that a plane, a corridor or a sphere leaves free: finding, undoing, naming them.

They are the weak eigenvectors of the ICP Hessian (Zhang, Kaess and Singh, 2016).
"""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import POINT, THICKNESS, WIDTH, is_flat
from robustcv.geometry.sim3 import AXES, SCALE, Pivot, apply, inverse
from robustcv.registration.icp.fine import Contact
from robustcv.registration.icp.residuals import plane_rows
from robustcv.solver.linalg import gram
from robustcv.solver.quantiles import quantile

_NOT_SHIFT = np.array([0, 1, 2, SCALE])
_NOISE_MARGIN = 2.0  # times what the normals' noise alone would resist
_SURFELS, _TRAVELLERS = 600, 100  # points, enough for a 7x7 Hessian and for a mean motion
_ALIKE, _BESIDE = 16, 0.5  # a power of the normals' cosine; radii: the two must be one surface
_LEAST_TRAVEL = 1e-7  # squared, per unit twist; below it matched points lie on the axis
_FAR_OUT, _REWIND_STEPS = 20, 30  # levers; a step turns half a radian at most
_REWOUND = 1e-7  # levers in a last step, after which about its square is left
_TURNS_FIRST = (5, 5, 5, 1, 1, 1, 5)  # pivoting weights, which leave the shifts in the last rows
_ALONG_AXIS = 0.9995  # a cosine, of about two degrees
_LEAST_SLOPE = 0.01  # RMS slope of the surface along a motion, below which the motion is free
_FIRM_SLOPE = 0.15  # more than the sampling of edges can feign
_EDGE_TILT = 1.0  # times a surfel's thickness beyond the noise, over its width
_SMOOTH = 0.4  # the quantile of the thicknesses that is taken for the noise


class Degeneracy(NamedTuple):
    """The allowed twists, one a row, split into those that the scans hold and the others."""

    constrained: np.ndarray
    unconstrained: np.ndarray
    slope: float  # the RMS slope of the surface along the motion that it resists least


def surface_degeneracy(
    contact: Contact, pose: np.ndarray, pivot: Pivot, basis: np.ndarray
) -> Degeneracy:
    """Split the twists of `basis` by whether both scans' normals resist them.

    Noise tilts the normals of a plane too, but differently in each scan. So a motion is held
    only if the mean of the two normals resists it by much more than half their difference does.
    A surfel across an edge tilts with the sampling, alike in both scans, so its slopes count only
    where they exceed that tilt.
    """
    step = 1 + len(contact.source) // _SURFELS
    source, target = contact.source[::step].copy(), contact.target[::step].copy()
    mean = plane_rows(source, target, pose, pivot, 0.5)
    noise = plane_rows(source, target, pose, pivot, 0.0).jacobian - mean.jacobian
    weights = 1e-6 + mean.cosines**_ALIKE * (
        is_flat(source) & is_flat(target) & (mean.tangential < _BESIDE)
    )
    weights /= weights.sum()
    travel = _travel(target[:: 1 + len(target) // _TRAVELLERS, POINT], pivot)
    hessian = gram(mean.jacobian, weights) - _NOISE_MARGIN * gram(noise, weights)
    strengths, twists = principal(hessian, travel, basis)
    if strengths[0] < _FIRM_SLOPE**2:
        squares = target[:, THICKNESS] ** 2
        excess = np.sqrt(np.maximum(squares - quantile(squares, _SMOOTH), 0))
        slopes = twists @ mean.jacobian
        real = abs(slopes) * target[:, WIDTH] > _EDGE_TILT * excess
        hessian = gram(slopes * real, weights) - _NOISE_MARGIN * gram(
            twists @ noise * real, weights
        )
        strengths, mixes = np.linalg.eigh(hessian)
        twists = mixes.T @ twists
    return _split(strengths, twists, basis, _LEAST_SLOPE**2)


def point_degeneracy(points: np.ndarray, pivot: Pivot, basis: np.ndarray) -> Degeneracy:
    """Split the twists by whether they move matched points: a line may turn about itself."""
    return _split(*principal(_travel(points, pivot), AXES, basis), basis, _LEAST_TRAVEL)


def rewind(pose: np.ndarray, start: np.ndarray, free: np.ndarray, pivot: Pivot) -> np.ndarray:
    """Follow the `free` twists until the source is as near to its start as they can bring it."""
    rows, shifts = _echelon(free)
    # Points far out make the turn and the scale count first. The shifts are settled up close.
    for twists, levers in (rows, _FAR_OUT), (rows[shifts], 1):
        points = apply(inverse(pose), pivot.star(levers))
        at_start = apply(start, points)
        for _ in range(_REWIND_STEPS if len(twists) else 0):
            now = apply(pose, points)
            jacobian = twists @ pivot.velocities(now).reshape(7, -1)
            twist = np.linalg.lstsq(jacobian.T, (at_start - now).T.ravel(), rcond=1e-9)[0] @ twists
            twist /= max(1.0, 2 * np.linalg.norm(twist[_NOT_SHIFT]) / pivot.lever)
            pose = pivot.motion(twist) @ pose
            if np.linalg.norm(twist) < _REWOUND * pivot.lever:
                break
    return pose


def without(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the information without what noisy normals add along the `free` twists."""
    if not len(free):
        return information
    keep = AXES - np.linalg.pinv(free) @ free
    return keep @ information @ keep


def plain_twists(free: np.ndarray) -> np.ndarray:
    """Return the free twists as near as can be to one axis each, with the shifts made pure."""
    rows, shifts = _echelon(free)
    rows[np.ix_(shifts, _NOT_SHIFT)] = 0
    return rows


def name_of(twist: np.ndarray) -> str:
    """Describe one of `plain_twists`."""
    if abs(twist[SCALE]) > abs(twist[:3]).max():
        return "scale"
    kind, axis = ("turn about", twist[:3]) if twist[:3].any() else ("shift along", twist[3:6])
    axis = axis / np.linalg.norm(axis)
    if abs(axis).max() > _ALONG_AXIS:
        return f"{kind} {'xyz'[abs(axis).argmax()]}"
    return f"{kind} ({', '.join(f'{value + 0.0:.2f}' for value in axis.round(2))})"


def _echelon(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return twists of the same span that each lead with another entry, and which are shifts."""
    rows, leads = np.linalg.qr(free.T)[0].T, np.zeros(len(free), int)
    for done in range(len(rows)):
        sizes = np.linalg.norm(rows[done:], axis=0) * _TURNS_FIRST
        leads[done] = lead = sizes.argmax()
        best = done + int(abs(rows[done:, lead]).argmax())
        rows[[done, best]] = rows[[best, done]]
        rows[done] /= rows[done, lead]
        others = np.arange(len(rows)) != done
        rows[others] -= np.outer(rows[others, lead], rows[done])
    order = leads.argsort()
    return rows[order], ~np.isin(leads[order], _NOT_SHIFT)


def _travel(points: np.ndarray, pivot: Pivot) -> np.ndarray:
    """Return the quadratic form that gives the mean squared distance a twist moves the points."""
    moves = pivot.velocities(points).reshape(7, -1)
    return moves.dot(moves.T) / len(points)


def principal(
    hessian: np.ndarray, metric: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a Hessian's strengths in `basis`, weakest first, and their twists of unit `metric`."""
    sizes, axes = np.linalg.eigh(basis.dot(metric).dot(basis.T))
    twists = (axes / np.sqrt(sizes + 1e-6)).T.dot(basis)
    strengths, mixes = np.linalg.eigh(twists.dot(hessian).dot(twists.T))
    return strengths, mixes.T.dot(twists)


def _split(
    strengths: np.ndarray, twists: np.ndarray, basis: np.ndarray, limit: float
) -> Degeneracy:
    if strengths[0] > limit:
        return Degeneracy(basis, basis[:0], float(strengths[0]) ** 0.5)
    return Degeneracy(twists[strengths > limit], twists[strengths <= limit], 0.0)
