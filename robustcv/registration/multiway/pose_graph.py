"""Poses of many scans that agree best with their pairwise registrations, a few of them wrong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustcv.geometry.sim3 import Pivot, apply, inverse
from robustcv.registration.options import Options
from robustcv.solver.irls_step import fit_rows

_STEPS = (("l1", 0.02),) * 4 + (("cauchy", 0.5),) * 4  # loss, and its scale in spacings


class Link(NamedTuple):
    """The measured pose of scan `source` in the frame of scan `target`."""

    source: int
    target: int
    pose: np.ndarray
    pivot: Pivot  # in the target's frame
    sqrt_information: np.ndarray  # (7, 7): turns a twist at the pivot into a misfit in spacings
    weight: float


def sqrt_information(information: np.ndarray, spacing: float) -> np.ndarray:
    """Return the root of an information matrix, scaled so that one spacing misfits by about 1.

    Only its shape is kept, since the errors of real scans are not the noise that it measures.
    """
    values, axes = np.linalg.eigh(information)
    return (axes * np.sqrt(np.clip(values / values.mean(), 1e-6, 1))).T / spacing


def relax(poses: Sequence[np.ndarray], links: Sequence[Link], options: Options) -> list[np.ndarray]:
    """Improve the poses, all but the first, by Gauss-Newton steps on the links' misfits."""
    poses, basis = list(poses), options.basis()
    weights = np.array([link.weight for link in links])
    for loss, scale in _STEPS:
        pivots = {}
        for link in links:
            middle = apply(poses[link.target], link.pivot.star())
            centre = middle.mean(axis=0)
            pivot = Pivot(centre, float(np.linalg.norm(middle[0] - centre)))
            pivots[link.source] = pivots[link.target] = pivot
        jacobian = np.zeros((len(poses), len(basis), 7, len(links)))
        residuals = np.zeros((7, len(links)))
        for k, link in enumerate(links):
            points, reading, residuals[:, k] = _linearise(link, poses)
            for scan, sign in (link.source, 1), (link.target, -1):
                moves = pivots[scan].velocities(points).reshape(7, -1)
                jacobian[scan, :, :, k] = sign * basis @ moves @ reading.T
        rows = jacobian[1:].reshape(-1, 7, len(links)), residuals, weights
        x = fit_rows(*rows, loss=loss, scale=scale, steps=4, options=options.solver)
        for scan, twist in enumerate(x.reshape(-1, len(basis)) @ basis, 1):
            poses[scan] = pivots[scan].motion(twist) @ poses[scan]
    return poses


def misfit(link: Link, poses: Sequence[np.ndarray]) -> float:
    """Return how far the poses are from what the link measured, in spacings."""
    return float(np.linalg.norm(_linearise(link, poses)[2]))


def _linearise(link: Link, poses: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return six points in the world, the map from their moves to a misfit, and the misfit."""
    anchors = link.pivot.star()
    by_target = apply(poses[link.target], anchors)
    by_source = apply(poses[link.source] @ inverse(link.pose), anchors)
    moves = np.einsum("ij,kjn->kin", poses[link.target][:3, :3], link.pivot.velocities(anchors))
    reading = link.sqrt_information @ np.linalg.pinv(moves.reshape(7, -1).T)
    return (by_source + by_target) / 2, reading, reading @ (by_target - by_source).T.ravel()
