"""The poses of a depth camera whose ranges err by direction, so that flat walls look bowed.

Every rigid fit of two such scans turns a little too far, and a chain adds that up. So one
distortion is fitted for all scans, together with their poses (after Zhou and Koltun, 2014).
"""

from collections.abc import Sequence

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surfels import POINT, moved
from robustcv.geometry.sim3 import IDENTITY, Pivot, scale_of
from robustcv.registration.icp import fine
from robustcv.registration.icp.residuals import plane_rows
from robustcv.registration.multiway.links import Hypotheses, Poses
from robustcv.registration.options import Options
from robustcv.solver.irls_step import fit_blocks

_FEWEST_SCANS = 4  # fewer add up little, and say little of the camera
_AHEAD, _PROBES = 0.7, 200  # the median cosine of a camera's rays with its z axis; points
_CONTACTS = 300  # of each link
_CAUCHY_SCALE = 0.6  # spacings, about what the distortion itself leaves between two surfaces
_LINEARISATIONS, _STEPS = 4, 3
_DAMPING = 0.05  # rows: holds the motions that the surfaces leave free
_STIFFNESS = 0.1  # rows, on each term of the distortion at a typical lever
_MATERIAL = 0.002  # RMS share of the range; a smaller distortion leaves the rigid poses better
_TERMS = 5


def undistorted(scans: Sequence[Scan], poses: Poses, links: Hypotheses, options: Options) -> Poses:
    """Return the poses that the scans would have without their distortion, if they show one."""
    order = sorted(poses)
    if len(order) < _FEWEST_SCANS:
        return poses
    rays = [scans[i].sample(_PROBES) + scans[i].origin for i in order]
    if any(np.median(abs(_directions(each)[:, 2])) < _AHEAD for each in rays):
        return poses
    shapes = _shapes(np.concatenate(rays))
    fit = _Fit(scans, poses, links, shapes.mean(axis=0), options)
    for _ in range(_LINEARISATIONS):
        fit.step()
    return fit.poses if np.std(shapes @ fit.terms) > _MATERIAL else poses


class _Fit:
    """Point-to-plane rows on the twists of all scans but the first, and on the distortion."""

    def __init__(
        self,
        scans: Sequence[Scan],
        poses: Poses,
        links: Hypotheses,
        mean_shapes: np.ndarray,
        options: Options,
    ) -> None:
        self.poses, self.terms = dict(poses), np.zeros(_TERMS)
        self._scans, self._mean_shapes, self._options = scans, mean_shapes, options
        self._basis = options.basis(rigid=True)
        count = len(self._basis)
        self._columns = {
            i: _TERMS + count * k + np.arange(count) for k, i in enumerate(sorted(poses))
        }
        self._contacts, self._weights = {}, []
        for pair, link in links.items():
            contact = fine.quick_contact(link.pairing, link.T_target_source, options)
            some = slice(None, None, 1 + len(contact.source) // _CONTACTS)
            self._contacts[pair] = contact.source[some], contact.target[some]
            self._weights.append(fine.weigh(contact, link.T_target_source, link.pivot).trust[some])
        self._unit = np.median([scale_of(poses[i]) * scans[i].base_level.spacing for i in poses])

    def step(self) -> None:
        pivots = {
            i: Pivot(pose[:3, 3], scale_of(pose) * self._scans[i].radius)
            for i, pose in self.poses.items()
        }
        first = min(self.poses)
        values, columns, residuals = [], [], []
        for (i, j), contact in self._contacts.items():
            (source, along_source), (target, along_target) = map(self._placed, (i, j), contact)
            ours, theirs = (plane_rows(source, target, IDENTITY, pivots[k], 0.5) for k in (i, j))
            bending = np.einsum("nkt,kn->tn", along_source - along_target, ours.jacobian[3:6])
            turning = (
                (i != first) * self._basis @ ours.jacobian,
                (j != first) * -self._basis @ theirs.jacobian,
            )
            values.append(np.vstack([bending, *turning]).T)
            columns.append(
                np.tile(np.r_[:_TERMS, self._columns[i], self._columns[j]], (len(source), 1))
            )
            residuals.append(ours.residuals)
        penalty = np.full(_TERMS + len(self._basis) * len(self.poses), _DAMPING)
        penalty[:_TERMS] = _STIFFNESS * pivots[first].lever ** 2
        x = fit_blocks(
            *(
                np.concatenate(values)[:, None],
                np.concatenate(columns),
                np.concatenate(residuals)[:, None],
            ),
            penalty,
            scale=_CAUCHY_SCALE * self._unit,
            weights=np.concatenate(self._weights),
            steps=_STEPS,
            options=self._options.solver,
        )
        self.terms += x[:_TERMS]
        for i, own in self._columns.items():
            self.poses[i] = pivots[i].motion(x[own] @ self._basis) @ self.poses[i]

    def _placed(self, scan: int, surfels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return corrected surfels in the common frame, and their (n, 3, terms) change."""
        rays, pose = surfels[:, POINT] + self._scans[scan].origin, self.poses[scan]
        # Without their mean the shapes cannot shrink all scans, which would lower every residual.
        shapes = _shapes(rays) - self._mean_shapes
        change = (rays @ pose[:3, :3].T)[:, :, None] * shapes[:, None]
        placed = moved(surfels, pose)
        placed[:, POINT] += change @ self.terms
        return placed, change


def _directions(rays: np.ndarray) -> np.ndarray:
    return rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-300)


def _shapes(rays: np.ndarray) -> np.ndarray:
    """Return the terms of a quadratic in the rays' direction, by which their lengths are scaled."""
    u, v, _ = _directions(rays).T
    return np.column_stack([u, v, u * u, u * v, v * v])
