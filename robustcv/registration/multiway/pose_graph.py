"""Poses of many scans that agree best with their pairwise registrations, a few of them wrong.

This is robust pose-graph optimisation (Lu and Milios, 1997). Each link gives seven rows on the
twists of its two scans, so the system is sparse.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustcv.geometry.sim3 import Pivot
from robustcv.registration.options import Options
from robustcv.solver.irls_step import fit_blocks

# In spacings. l1 closes loops of any size; Cauchy's loss then lets go of the wrong links.
_L1_FLOOR, _CAUCHY_SCALE = 0.02, 0.5
_LINEARISATIONS, _STEPS = 4, 4  # the most for each loss, and the reweighted steps of each
_SETTLED = 0.01  # of the loss's floor or scale: no link's misfit changes by more
_SQUARINGS, _TERMS = 5, 10  # of an exponential and its series: exact to rounding up to a full turn
_UNIT = Pivot(np.zeros(3), 1.0)
_MOVES = _UNIT.velocities(_UNIT.star())  # (7, 3, 6): how each twist moves six points round a pivot
_READING = _MOVES / (_MOVES**2).sum(axis=(1, 2), keepdims=True)  # its inverse: they are orthogonal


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
    A rough pose has none, and counts alike along all motions.
    """
    values, axes = np.linalg.eigh(information if information.any() else np.eye(7))
    return (axes * np.sqrt(np.clip(values / values.mean(), 1e-6, 1))).T / spacing


def relax(poses: Sequence[np.ndarray], links: Sequence[Link], options: Options) -> list[np.ndarray]:
    """Improve the poses, all but the first, by Gauss-Newton steps on the links' misfits."""
    graph, stacked, basis = _Graph(links), np.array(poses, np.float64), options.basis()
    # The first scan has no unknowns: its zeros go to those of the link's other end.
    moving = np.where(graph.ends > 0, graph.ends, graph.ends[:, ::-1]) - 1
    columns = (moving[..., None] * len(basis) + np.arange(len(basis))).reshape(len(links), -1)
    no_prior = np.zeros((len(poses) - 1) * len(basis))
    weights = np.array([link.weight for link in links])
    for floor, scale in (_L1_FLOOR, np.inf), (None, _CAUCHY_SCALE):
        for _ in range(_LINEARISATIONS):
            points, readings, residuals = graph.linearise(stacked)
            centres, levers = graph.pivots(points, len(poses))
            arms = (points[:, None] - centres[graph.ends, None]) / levers[graph.ends, None, None]
            values = graph.jacobians(arms, readings, basis)
            x = fit_blocks(
                *(values, columns, residuals, no_prior),
                scale=scale,
                floor=floor,
                weights=weights,
                steps=_STEPS,
                options=options.solver,
            )
            twists = x.reshape(-1, len(basis)) @ basis
            stacked[1:] = _motions(twists, centres[1:], levers[1:]) @ stacked[1:]
            change = np.linalg.norm(values @ x[columns, None], axis=1)
            if change.max() < _SETTLED * (floor or scale):
                break
    return list(stacked)


def misfit(link: Link, poses: Sequence[np.ndarray]) -> float:
    """Return how far the poses are from what the link measured, in spacings."""
    ends = np.array([poses[link.source], poses[link.target]])
    return float(np.linalg.norm(_Graph([link._replace(source=0, target=1)]).linearise(ends)[2]))


class _Graph:
    """Links as arrays. Each is measured by six points round its pivot, which both scans carry."""

    def __init__(self, links: Sequence[Link]) -> None:
        self.ends = np.array([(link.source, link.target) for link in links])
        centres = np.array([link.pivot.centre for link in links])[:, None]
        levers = np.array([link.pivot.lever for link in links])[:, None, None]
        self._in_target = centres + levers * _UNIT.star()
        self._in_source = _moved(np.linalg.inv([link.pose for link in links]), self._in_target)
        roots = np.array([link.sqrt_information for link in links])
        self._readings = (roots @ _READING.transpose(0, 2, 1).reshape(7, 18)).reshape(-1, 42, 3)

    def linearise(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points in the world, the maps from their moves to misfits, and those."""
        source, target = self.ends.T
        by_source = _moved(poses[source], self._in_source)
        by_target = _moved(poses[target], self._in_target)
        readings = (self._readings @ np.linalg.inv(poses[:, :3, :3])[target]).reshape(-1, 7, 18)
        residuals = readings @ (by_target - by_source).reshape(-1, 18, 1)
        return (by_source + by_target) / 2, readings, residuals[..., 0]

    def pivots(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a centre and a lever for each scan: those of one of its links."""
        chosen = np.zeros(count, int)
        np.maximum.at(chosen, self.ends, np.arange(len(points))[:, None])
        centres = points[chosen].mean(axis=1)
        return centres, np.linalg.norm(points[chosen, 0] - centres, axis=1)

    def jacobians(self, arms: np.ndarray, readings: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return each link's 7 rows, given its (2, 6, 3) points as seen from its scans' pivots."""
        moves = np.tensordot(basis, _UNIT.velocities(arms.reshape(-1, 3)), 1)
        moves = moves.reshape(len(basis), 3, -1, 2, 6) * ((self.ends > 0) * [1, -1])[..., None]
        return readings @ moves.transpose(2, 4, 1, 3, 0).reshape(len(arms), 18, -1)


def _motions(twists: np.ndarray, centres: np.ndarray, levers: np.ndarray) -> np.ndarray:
    """Return the matrix exponentials of many twists: 20 times as fast as `Pivot.motion` on each."""
    linear = np.tensordot(twists, _MOVES[..., :3] - _MOVES[..., 3:], 1) / (
        2 * levers[:, None, None]
    )
    small = np.zeros((len(twists), 4, 4))
    small[:, :3, :3], small[:, :3, 3] = linear, twists[:, 3:6]
    small /= 2**_SQUARINGS
    motions = np.eye(4)
    for term in range(_TERMS, 0, -1):
        motions = np.eye(4) + small @ motions / term
    motions = np.linalg.matrix_power(motions, 2**_SQUARINGS)
    motions[:, :3, 3] += centres - np.einsum("nij,nj->ni", motions[:, :3, :3], centres)
    return motions


def _moved(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]
