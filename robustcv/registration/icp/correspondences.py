"""Nearest-point correspondences, on a geometrically stable sample (Gelfand et al., 2003)."""

from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import NORMAL, THICKNESS, WIDTH, moved
from robustcv.geometry.sim3 import IDENTITY, SCALE, Pivot, inverse, scale_of, separation
from robustcv.registration.icp.residuals import plane_rows
from robustcv.solver.linalg import gram

Side = TypeVar("Side")

_POOL, _OUTLINE = 400, 64  # points: those that a sample is drawn from; those that measure a motion
_SMALLER = 0.8  # of the source's points; a target with fewer is the one that queries
_TOO_SPARSE = 4  # ratio of spacings, from which points have no normals and borrow their partners'
_ANOTHER_POSE = 1.5  # spacings, more than ICP leaves between two fits of one pose
_RIDGE, _BASE_CHANCE = 0.003, 1.5  # per point, so that free motions do not take the whole sample
_LIKE_VOXELS, _COMMON_VOXEL = 1.6, 1.3  # ratios: alike enough to keep; else that of the coarser


class Pairs(NamedTuple):
    """Surfels, each in its own scan's frame, and their distances in the target's units."""

    source: np.ndarray
    target: np.ndarray
    distances: np.ndarray
    asked: np.ndarray  # the place of each pair in the sample


class Pairing:
    """Two surfaces, of which the one with fewer points asks the other for its nearest points.

    That one is the smaller or the sparser, so most of its points can have a partner.
    """

    def __init__(
        self, source: Surface, target: Surface, scale: float, swapped: bool | None = None
    ) -> None:
        self.source, self.target, self.scale = source, target, scale
        self.swapped = len(target) < _SMALLER * len(source) if swapped is None else swapped
        self.query, self.reference = (target, source) if self.swapped else (source, target)
        sparseness = scale * source.spacing / target.spacing
        self.borrows = (1 / sparseness if self.swapped else sparseness) > _TOO_SPARSE
        self.outline = self.query.points.take(self.query.spread(_OUTLINE), axis=0)
        centre = np.einsum("ij->j", self.outline) / len(self.outline)
        arms = self.outline - centre
        lever = float(np.sqrt(np.einsum("ij,ij->i", arms, arms)).sum()) / len(arms)
        self._pivot = Pivot(centre, max(lever, self.query.voxel))

    @cached_property
    def reversed(self) -> "Pairing":
        """Return the pairing in which the other surface asks."""
        return Pairing(self.source, self.target, self.scale, not self.swapped)

    def to_reference(self, pose: np.ndarray) -> np.ndarray:
        """Return the pose that takes the query to the reference."""
        return inverse(pose) if self.swapped else pose

    def in_order(self, own: Side, other: Side) -> tuple[Side, Side]:
        """Return the query's and the reference's as the source's and the target's, or back."""
        return (other, own) if self.swapped else (own, other)

    def moved_by(self, before: np.ndarray, after: np.ndarray) -> float:
        """Return how far a change of pose moves the two surfaces past each other, in spacings."""
        before, after = self.to_reference(before), self.to_reference(after)
        return separation(before, after, self.outline) / self.reference.spacing

    def differ(self, pose: np.ndarray, other: np.ndarray) -> bool:
        """Tell another pose from the same one found again."""
        return self.moved_by(pose, other) > _ANOTHER_POSE

    def spacing(self, pose: np.ndarray) -> float:
        """Return the spacing of the reference points, in the target's units."""
        return self.reference.spacing * (scale_of(pose) if self.swapped else 1.0)

    def pivot(self, pose: np.ndarray) -> Pivot:
        """Return the middle and the size of the asking surface, in the target's frame."""
        if self.swapped:
            return self._pivot
        (x, y, z), rows = self._pivot.centre.tolist(), pose[:3].tolist()
        centre = np.array([a * x + b * y + c * z + d for a, b, c, d in rows])
        return Pivot(centre, self._pivot.lever * scale_of(pose))

    def pairs(self, sample: np.ndarray, pose: np.ndarray, max_distance: float) -> Pairs:
        """Pair each of the query's surfels in `sample` that has a point within `max_distance`."""
        unit = scale_of(pose) if self.swapped else 1.0
        T_reference_query = self.to_reference(pose)
        found, distances = self.reference.nearest(sample, T_reference_query, max_distance / unit)
        asked = (found >= 0).nonzero()[0]
        own, other = sample.take(asked, axis=0), self.reference.surfels(found.take(asked))
        if self.borrows:
            own[:, NORMAL.start :] = moved(other, inverse(T_reference_query))[:, NORMAL.start :]
        return Pairs(*self.in_order(own, other), distances.take(asked) * unit, asked)

    def own_rows(self, surfels: np.ndarray) -> np.ndarray:
        """Return how each rigid motion lifts the query's surfels off their planes, as (6, n)."""
        return plane_rows(surfels, surfels, IDENTITY, self._pivot, 0.0).jacobian[:SCALE]

    def stable_sample(self, rng: np.random.Generator) -> np.ndarray:
        """Return surfels of the query, in an order whose every prefix holds all six motions.

        Each is drawn with a chance that follows its leverage, so that a few poles count as much
        as a street full of ground.
        """
        pool = self.query.surfels(self.query.spread(_POOL))
        squares = pool[:, WIDTH] ** 2
        flatness = squares / (squares + 2 * pool[:, THICKNESS] ** 2 + 1e-300)
        jacobian = self.own_rows(pool) * flatness
        hessian = gram(jacobian, np.ones(len(pool))) + _RIDGE * len(pool) * np.eye(6)
        leverage = ((np.linalg.inv(hessian) @ jacobian) * jacobian).sum(axis=0)
        chance = leverage + _BASE_CHANCE / len(pool)
        return pool.take(np.argsort(rng.random(len(pool)) / chance), axis=0)


def pair_scans(source: Scan, target: Scan, scale: float) -> Pairing:
    """Pair two scans at the finer of their base voxels. `scale` is the source's."""
    ours, theirs = scale * source.base_level.voxel, target.base_level.voxel
    if max(ours, theirs) < _LIKE_VOXELS * min(ours, theirs):
        return Pairing(source.base_level, target.base_level, scale)
    voxel = _COMMON_VOXEL * min(ours, theirs)
    if ours < theirs:
        return Pairing(source.base_level, target.surface(voxel), scale)
    return Pairing(source.surface(voxel / scale), target.base_level, scale)
