"""The poses of a depth camera whose ranges err by direction, so that flat walls look bowed.

Every rigid fit of two such scans turns a little too far, and a chain adds that up. So one
distortion is fitted for all scans, together with their poses (after Zhou and Koltun, 2014).
"""

from collections.abc import Sequence

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surfels import COLUMNS, NORMAL, POINT, moved
from robustcv.geometry.sim3 import IDENTITY, Pivot, inverse, scale_of
from robustcv.registration.icp import fine
from robustcv.registration.icp.residuals import plane_rows
from robustcv.registration.multiway.links import Hypotheses, Pair, Poses
from robustcv.registration.options import Options
from robustcv.registration.refine import LOOSE
from robustcv.registration.verify.evidence import Surfaces
from robustcv.solver.irls_step import fit_blocks

_FEWEST_SCANS = 4  # fewer add up little, and say little of the camera
_AHEAD, _PROBES = 0.7, 200  # the median cosine of a camera's rays with its z axis; points
_CONTACTS, _ALL_CONTACTS = 300, 300_000  # at most: of one link; of all, a bound on memory
_CAUCHY_SCALE = 0.6  # spacings, about what the distortion itself leaves between two surfaces
_LINEARISATIONS, _STEPS = 4, 3
_DAMPING = 0.05  # rows: holds the motions that the surfaces leave free
_STIFFNESS = 0.1  # rows, on each term of the distortion at a typical lever
_MATERIAL = 0.002  # RMS share of the range; a smaller distortion leaves the rigid poses better
_CLAMP = 0.3  # rows, for each of the 18 that keep a link which colours, poles or the start hold
_TERMS = 5

_Contact = tuple[Pair, np.ndarray, np.ndarray, np.ndarray]  # two scans, their surfels, and weights


def undistorted(scans: Sequence[Scan], poses: Poses, links: Hypotheses, options: Options) -> Poses:
    """Return the poses that the scans would have without their distortion, if they show one."""
    if len(poses) < _FEWEST_SCANS or options.plain or not links:
        return poses
    rays = [scans[i].sample(_PROBES) + scans[i].origin for i in sorted(poses)]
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
        self._contacts: list[_Contact] = []
        most = min(_CONTACTS, 1 + _ALL_CONTACTS // len(links))
        for pair, link in links.items():
            pose, evidence = link.T_target_source, link.evidence
            if isinstance(evidence, Surfaces):
                contact = fine.ball_contact(link.pairing, pose, options)
                trust = fine.weigh(contact, pose, link.pivot).trust
                some = slice(None, None, 1 + len(trust) // most)
                self._contacts.append(
                    (pair, contact.source[some], contact.target[some], trust[some])
                )
            if not isinstance(evidence, Surfaces) or evidence.firmness <= LOOSE:
                clamps = _clamps(link.pivot)  # its shape does not hold it where it was fitted
                self._contacts.append(
                    (pair, moved(clamps, inverse(pose)), clamps, np.full(len(clamps), _CLAMP))
                )
        self._unit = np.median([scale_of(poses[i]) * scans[i].base_level.spacing for i in poses])

    def step(self) -> None:
        pivots = {
            i: Pivot(pose[:3, 3], scale_of(pose) * self._scans[i].radius)
            for i, pose in self.poses.items()
        }
        values, columns, residuals, weights = map(
            np.concatenate, zip(*(self._rows(each, pivots) for each in self._contacts))
        )
        penalty = np.full(_TERMS + len(self._basis) * len(self.poses), _DAMPING)
        penalty[:_TERMS] = _STIFFNESS * pivots[min(self.poses)].lever ** 2
        x = fit_blocks(
            *(values[:, None], columns, residuals[:, None], penalty),
            scale=_CAUCHY_SCALE * self._unit,
            weights=weights,
            steps=_STEPS,
            options=self._options.solver,
        )
        self.terms += x[:_TERMS]
        for i, own in self._columns.items():
            self.poses[i] = pivots[i].motion(x[own] @ self._basis) @ self.poses[i]

    def _rows(self, contact: _Contact, pivots: dict[int, Pivot]) -> tuple[np.ndarray, ...]:
        """Return one link's entries, the unknowns that they multiply, its residuals and weights."""
        pair, *surfels, weights = contact
        (source, bends), (target, others) = map(self._placed, pair, surfels)
        rows = [plane_rows(source, target, IDENTITY, pivots[scan], 0.5) for scan in pair]
        entries = [np.einsum("nkt,kn->tn", bends - others, rows[0].jacobian[3:6])]
        for scan, own, sign in zip(pair, rows, (1, -1)):
            entries.append(sign * (scan != min(self.poses)) * self._basis @ own.jacobian)
        unknowns = np.r_[:_TERMS, self._columns[pair[0]], self._columns[pair[1]]]
        return np.vstack(entries).T, np.tile(unknowns, (len(source), 1)), rows[0].residuals, weights

    def _placed(self, scan: int, surfels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return corrected surfels in the common frame, and their (n, 3, terms) change."""
        rays, pose = surfels[:, POINT] + self._scans[scan].origin, self.poses[scan]
        # Without their mean the shapes cannot shrink all scans, which would lower every residual.
        shapes = _shapes(rays) - self._mean_shapes
        change = (rays @ pose[:3, :3].T)[:, :, None] * shapes[:, None]
        placed = moved(surfels, pose)
        placed[:, POINT] += change @ self.terms
        return placed, change


def _clamps(pivot: Pivot) -> np.ndarray:
    """Return surfels that hold every motion: three at each of six points round a pivot."""
    surfels = np.ones((18, COLUMNS))
    surfels[:, POINT], surfels[:, NORMAL] = (
        pivot.star().repeat(3, axis=0),
        np.tile(np.eye(3), (6, 1)),
    )
    return surfels


def _directions(rays: np.ndarray) -> np.ndarray:
    return rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-300)


def _shapes(rays: np.ndarray) -> np.ndarray:
    """Return the terms of a quadratic in the rays' direction, by which their lengths are scaled."""
    u, v, _ = _directions(rays).T
    return np.column_stack([u, v, u * u, u * v, v * v])
