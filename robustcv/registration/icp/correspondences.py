"""Pairs of nearest points between two surfaces, for a sample that holds every motion."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import NORMAL, THICKNESS, WIDTH, moved
from robustcv.geometry.sim3 import IDENTITY, Pivot, apply, inverse, scale_of, separation
from robustcv.registration.icp.residuals import gram, plane_rows

_POOL = 400


class Pairs(NamedTuple):
    """Patches, each in its own scan's frame, and their distances in the target's units."""

    source: np.ndarray
    target: np.ndarray
    distances: np.ndarray
    asked: np.ndarray  # the place of each pair in the sample


class Pairing:
    """Two surfaces, of which the one with fewer points asks the other for its nearest points.

    That one is the smaller or the sparser, so most of its points can have a partner.
    """

    def __init__(
        self, source: Surface, target: Surface, scale: float, backwards: bool | None = None
    ) -> None:
        self.source, self.target, self.scale = source, target, scale
        self.backwards = len(target) < 0.8 * len(source) if backwards is None else backwards
        self.asker, self.searched = (target, source) if self.backwards else (source, target)
        sparseness = scale * source.grain / target.grain
        # Points this far apart have no normals of their own, and borrow their partners'.
        self.borrows = (1 / sparseness if self.backwards else sparseness) > 4
        self.outline = self.asker.points.take(self.asker.spread(64), axis=0)
        self._centre = self.outline.sum(axis=0) / len(self.outline)
        distances = np.sqrt(((self.outline - self._centre) ** 2).sum(axis=1))
        self._lever = max(float(distances.sum()) / len(distances), self.asker.voxel)

    @cached_property
    def reversed(self) -> "Pairing":
        """Return the pairing in which the other surface asks."""
        return Pairing(self.source, self.target, self.scale, not self.backwards)

    def moved_by(self, before: np.ndarray, after: np.ndarray) -> float:
        """Return how far a change of pose moves the two surfaces past each other, in grains."""
        if self.backwards:
            before, after = inverse(before), inverse(after)
        return separation(before, after, self.outline) / self.searched.grain

    def grain(self, pose: np.ndarray) -> float:
        """Return the spacing of the searched points, in the target's units."""
        return self.searched.grain * (scale_of(pose) if self.backwards else 1.0)

    def pivot(self, pose: np.ndarray) -> Pivot:
        """Return the middle and the size of the asking surface, in the target's frame."""
        if self.backwards:
            return Pivot(self._centre, self._lever)
        return Pivot(apply(pose, self._centre), self._lever * scale_of(pose))

    def pairs(self, sample: np.ndarray, pose: np.ndarray, reach: float) -> Pairs:
        """Pair each of the asker's patches in `sample` that has a point within `reach`."""
        unit = scale_of(pose) if self.backwards else 1.0
        there = inverse(pose) if self.backwards else pose
        found, distances = self.searched.nearest(sample, there, reach / unit)
        asked = (found >= 0).nonzero()[0]
        own, other = sample.take(asked, axis=0), self.searched.patches(found.take(asked))
        if self.borrows:
            own[:, NORMAL.start :] = moved(other, inverse(there))[:, NORMAL.start :]
        source, target = (other, own) if self.backwards else (own, other)
        return Pairs(source, target, distances.take(asked) * unit, asked)

    def stable_sample(self, rng: np.random.Generator) -> np.ndarray:
        """Return patches of the asker, in an order whose every prefix holds all six motions.

        Each is drawn with a chance that follows its leverage, so that a few poles count as much
        as a street full of ground.
        """
        pool = self.asker.patches(self.asker.spread(_POOL))
        columns = plane_rows(pool, pool, IDENTITY, Pivot(self._centre, self._lever), 0.0).columns
        squares = pool[:, WIDTH] ** 2
        flatness = squares / (squares + 2 * pool[:, THICKNESS] ** 2)
        columns = columns[:6] * flatness
        held = gram(columns, np.ones(len(pool))) + 0.003 * len(pool) * np.eye(6)
        leverage = ((np.linalg.inv(held) @ columns) * columns).sum(axis=0)
        chance = leverage + 1.5 / len(pool)
        return pool.take(np.argsort(rng.random(len(pool)) / chance), axis=0)


def pair_scans(source: Scan, target: Scan, scale: float) -> Pairing:
    """Pair two scans at the finer of their natural voxels. `scale` is the source's."""
    ours, theirs = scale * source.natural.voxel, target.natural.voxel
    if max(ours, theirs) < 1.6 * min(ours, theirs):
        return Pairing(source.natural, target.natural, scale)
    voxel = 1.3 * min(ours, theirs)
    if ours < theirs:
        return Pairing(source.natural, target.surface(voxel), scale)
    return Pairing(source.surface(voxel / scale), target.natural, scale)
