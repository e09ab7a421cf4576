"""A thinned cloud, ready to be searched."""

import math
from functools import cached_property

import numpy as np

from robustcv.clouds.spatial import queries
from robustcv.clouds.spatial.kdtree import build_tree
from robustcv.clouds.spatial.surfels import COLUMNS, NORMAL, POINT, fit_surfels, fit_surfels_at
from robustcv.clouds.spatial.voxels import thin
from robustcv.geometry.sim3 import IDENTITY
from robustcv.solver.quantiles import quantile

_BALL = 1.8  # spacings: about a dozen points of a surface
_GROWTHS = 5  # of a ball that holds too little, to six times its radius
# A heap of duplicates must not outweigh the surface round it: this many times that quantile.
_HEAVIEST, _HEAVY, _WEIGHT_SAMPLE = 4, 0.95, 500
_LEAF_DIAGONAL, _DENSE_LEAVES = 7, 0.3  # spacings across a leaf on a surface; the quantile taken
_PLANES = 200  # points that stand for the surface when coplanar ones are counted


class Surface:
    """Voxel centroids in a tree, with a surfel fitted round each one when it is first asked for.

    Threads may share it: two that fit the same surfel store the same numbers.

    Attributes
    ----------
    points : (m, 3) array
        In the tree's order, so that a strided sample is spread evenly.
    counts : (m,) array
        How many of the cloud's points each one stands for.
    spacing : float
        The typical distance between neighbours, and at least the voxel.
    upright : bool
        The points trace walls at one height, so normals are level.
    """

    def __init__(
        self, points: np.ndarray, counts: np.ndarray, voxel: float, upright: bool = False
    ) -> None:
        self.voxel, self.upright = voxel, upright
        heavy = quantile(counts[:: 1 + len(counts) // _WEIGHT_SAMPLE], _HEAVY)
        weights = np.minimum(counts, _HEAVIEST * heavy)
        self._tree, order = build_tree(points, weights, voxel)
        self.points, self.counts = points.take(order, axis=0), counts.take(order)
        diagonal = math.sqrt(quantile((self._tree.leaf_sides() ** 2).sum(axis=0), _DENSE_LEAVES))
        self.spacing = voxel if upright else voxel * max(1.0, diagonal / _LEAF_DIAGONAL)
        self._radius = np.array([_BALL * self.spacing])
        self._surfels = np.empty((len(points), COLUMNS))
        self._fitted = np.zeros(len(points), bool)

    @classmethod
    def of(cls, points: np.ndarray, voxel: float, upright: bool = False) -> "Surface":
        """Thin points in their own frame."""
        return cls(*thin(points, np.zeros(3), IDENTITY, voxel, False), voxel, upright)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def planes(self) -> np.ndarray:
        """The tangent planes at some points, as columns (normal, offset)."""
        surfels = self.surfels(self.spread(_PLANES))
        planes = surfels.T[NORMAL.start : NORMAL.stop + 1].copy()
        np.einsum("ij,ij->i", surfels[:, POINT], surfels[:, NORMAL], out=planes[3])
        return planes

    def spread(self, count: int) -> np.ndarray:
        """Return the indices of at most `count` points from all over the surface."""
        m = len(self.points)
        return np.arange(m) if m <= count else np.arange(0, count * m, m) // count

    def nearest(
        self, points: np.ndarray, pose: np.ndarray, max_distance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the index (or -1) and distance of the point nearest to ``pose @ points``."""
        found, distances = queries.nearest(
            self._tree, points, pose / self.voxel, max_distance / self.voxel
        )
        return found, distances * self.voxel

    def within(self, points: np.ndarray, radius: float, most: int) -> np.ndarray:
        """Return the indices of up to `most` points within `radius` of each point, then -1s."""
        return queries.within(self._tree, points / self.voxel, radius / self.voxel, most)

    def surfels(self, indices: np.ndarray) -> np.ndarray:
        """Return the surfels through these points."""
        missing = indices[~self._fitted.take(indices)]
        if len(missing):
            balls = self.points, self._radius, _GROWTHS
            fit_surfels_at(self._tree, self.voxel, *balls, self.upright, missing, self._surfels)
            self._fitted[missing] = True
        return self._surfels.take(indices, axis=0)

    def surfels_in(
        self, centres: np.ndarray, radii: np.ndarray | float, growths: int = 0
    ) -> np.ndarray:
        """Return the surfel through the mean of the points in each ball."""
        radii = np.array(radii, ndmin=1)
        return fit_surfels(self._tree, self.voxel, centres, radii, growths, self.upright)
