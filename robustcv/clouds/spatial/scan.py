"""A cloud's own measures: where it is, how large, and how finely it is worth thinning."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from robustcv.clouds.cloud import Column
from robustcv.clouds.spatial.surface import Surface, median
from robustcv.clouds.spatial.surfels import is_flat
from robustcv.clouds.spatial.voxels import thin
from robustcv.errors import InputError
from robustcv.geometry.sim3 import IDENTITY
from robustcv.threads import serial_blas

CELLS = 4000  # what a scan is thinned to, within a factor of about 1.7
_SAMPLE = 400
_PROBE = 400_000  # points that suffice to choose a voxel
_PREVIEW = 6000
_FINEST = 1e-4  # voxel, over the radius
_SPARSE = 20_000  # points, above which strays stand out by the counts of their cells
_KEPT = 8  # surfaces
_GOLDEN = (math.sqrt(5) - 1) / 2


class Scan:
    """Points, which are not copied, and their surfaces at each voxel asked for.

    Surfaces are in the scan's local frame, whose zero is at `origin`. Threads may share a scan.

    Attributes
    ----------
    origin : (3,) array
        The median point.
    radius : float
        The median distance from it.
    natural : Surface
        The surface that shows the scan's shape in a few thousand points.
    level : bool
        All points are at one height z.
    solid : bool
        The points fill a volume, or are too few to show a surface.
    """

    @serial_blas()
    def __init__(self, points: np.ndarray, name: str, faces: Column | None = None) -> None:
        self.points, self.name, self.faces = points, name, faces
        sample, self._skip_zeros = _distinct_sample(points, name)
        self.origin = np.array([median(values) for values in sample.T])
        offsets = sample - self.origin
        with np.errstate(over="ignore"):
            distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        self.radius = median(distances)
        if not 1e-60 < self.radius < 1e60:
            raise InputError(f"{name}: a cloud of radius {self.radius:g} cannot be worked on")
        self.level = bool(abs(offsets[:, 2]).max() < 1e-6 * self.radius)
        self._has_strays = False
        # A LiDAR's points crowd round the sensor, and most of its surface is further out.
        reach = min(max(self.radius, 0.5 * median(distances, 0.9)), 2 * self.radius)
        self.natural, self.solid = self._natural_surface(reach / 22)
        self._surfaces: dict[int, Surface] = {}

    def surface(self, voxel: float) -> Surface:
        """Return the surface whose voxel is within a fifth of `voxel`."""
        rung = round(2 * math.log2(max(voxel, _FINEST * self.radius) / self.natural.voxel))
        if rung == 0:
            return self.natural
        surfaces = self._surfaces
        if rung not in surfaces:
            recent = dict(list(surfaces.items())[1 - _KEPT :])
            surfaces = recent | {rung: self.thinned(self.natural.voxel * 2 ** (rung / 2))}
            self._surfaces = surfaces
        return surfaces[rung]

    def thinned(self, voxel: float, pose: np.ndarray = IDENTITY) -> Surface:
        """Return a new surface, on the grid of the frame that `pose` leads to."""
        points, counts = thin(self.points, self.origin, pose, voxel, self._skip_zeros)
        if self._has_strays:
            points, counts = _without_light_cells(points, counts)
        return Surface(points, counts, voxel)

    def raw(self, most: int) -> Surface:
        """Return about `most` of the distinct points, or all of them, not averaged."""
        points = even_sample(self.points, most)
        voxel = _FINEST * self.radius
        surface = Surface(*thin(points, self.origin, IDENTITY, voxel, self._skip_zeros), voxel)
        if len(surface) < 3:
            raise InputError(f"{self.name}: its points lie in fewer than 3 distinct places")
        return surface

    def as_sparse_surface(self) -> "Scan":
        """Return a small scan without its loners, and as a surface although it may look solid."""
        if not 100 < len(self.points) <= _SPARSE:
            return self
        points = np.unique(self.points[self.usable(self.points)], axis=0)
        if len(points) < 100:
            return self
        kept = without_loners(points)
        if len(kept) > 0.92 * len(points) and not self.solid:
            return self
        scan = copy.copy(self)
        scan.points, scan._surfaces = kept, {}
        scan.natural, scan.solid = scan._natural_surface(self.radius / 22)
        if scan.solid:  # the search has widened the voxel, which merges the sides of thin parts
            scan.natural, scan.solid = scan.thinned(self.radius / 22), False
        return scan

    @cached_property
    def preview(self) -> np.ndarray:
        """A copy of enough points to draw the scan."""
        points = self.points[:: 1 + len(self.points) // _PREVIEW]
        return np.array(points.T, order="C").T  # NumPy is slow at copying rows of three

    @cached_property
    def exact_tree(self) -> tuple[Any, np.ndarray]:
        """A float64 tree of every point that takes part, and their indices."""
        from scipy.spatial import cKDTree

        indices = np.flatnonzero(self.usable(self.points))
        return cKDTree(self.points[indices], balanced_tree=False), indices

    def sample(self, most: int) -> np.ndarray:
        """Return up to `most` of the points that take part, in the local frame."""
        points = even_sample(self.points, most)
        return points.compress(self.usable(points), axis=0) - self.origin

    def usable(self, points: np.ndarray) -> np.ndarray:
        """Tell which of these points of the scan take part."""
        x, y, z = points.T
        with np.errstate(all="ignore"):
            away = abs(x - self.origin[0]) + abs(y - self.origin[1]) + abs(z - self.origin[2])
        usable = away < 1e8 * self.radius
        return usable & ((x != 0) | (y != 0) | (z != 0)) if self._skip_zeros else usable

    def _natural_surface(self, voxel: float) -> tuple[Surface, bool]:
        """Search for the voxel that leaves about CELLS cells, and is wider than the noise."""
        probe = even_sample(self.points, _PROBE // 4) if len(self.points) > _PROBE else self.points
        finest = 0.0
        for turn in range(8):
            points, counts = thin(probe, self.origin, IDENTITY, voxel, self._skip_zeros)
            surface = Surface(points, counts, voxel)
            flat = _flat_share(surface, surface.spread(100))
            self._has_strays = flat < 0.8 and _light_cells_are_strays(surface)
            if self._has_strays:
                surface = Surface(*_without_light_cells(points, counts), voxel)
                flat = _flat_share(surface, surface.spread(100))
            solid = len(surface) < 60 or flat < 0.33
            excess = len(surface) / CELLS
            if solid and not turn and counts.sum() > 8 * len(surface):
                voxel /= 2.5  # clutter looks solid from too far away
            elif solid and excess > 0.15:
                voxel = finest = 1.6 * surface.grain
            elif excess > 1.7:
                voxel = finest = surface.grain * excess**0.55
            elif excess < 0.5 and not finest and counts.sum() > 2.5 * len(counts):
                voxel *= max(excess**0.5, 0.25)
            else:
                break
        return surface if probe is self.points else self.thinned(surface.voxel), solid


def even_sample(points: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` rows, at places that follow no row length of an organised cloud."""
    n = len(points)
    if n <= most:
        return points
    turns = np.arange(most)
    jitter = turns * _GOLDEN
    chosen = ((turns + jitter - np.floor(jitter)) * (n / most)).astype(np.intp)
    return points.take(chosen, axis=0) if points.flags.c_contiguous else points[chosen]


def neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and the indices of the six points nearest to each."""
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False).query(points, range(2, 8))


def without_loners(points: np.ndarray) -> np.ndarray:
    """Return the points whose neighbours are about as near as those of most points."""
    distances = neighbours(points)[0].mean(axis=1)
    return points[distances <= 1.7 * median(distances, 0.4)]


def _distinct_sample(points: np.ndarray, name: str) -> tuple[np.ndarray, bool]:
    """Return some distinct finite points, and whether (0, 0, 0) stands for a missing return."""
    most = _SAMPLE
    while True:
        sample = np.asarray(even_sample(points, most), np.float64)
        x, y, z = sample.T
        zeros = (x == 0) & (y == 0) & (z == 0)
        skip_zeros = np.count_nonzero(zeros) > 1 and len(points) > 100
        with np.errstate(all="ignore"):
            keys = np.where(zeros & skip_zeros, np.nan, x + _GOLDEN * y + math.pi * z)
        order = keys.argsort()
        keys = keys.take(order)
        distinct = np.isfinite(keys)
        distinct[1:] &= keys[1:] != keys[:-1]
        sample = sample.take(order[distinct], axis=0)
        if len(sample) >= _SAMPLE // 4 or most >= len(points):
            break
        most *= 8
    if len(sample) < 3:
        raise InputError(
            f"{name}: has {len(sample)} distinct finite points; registration needs at least 3"
        )
    return sample, bool(skip_zeros)


def _flat_share(surface: Surface, indices: np.ndarray) -> float:
    return np.count_nonzero(is_flat(surface.patches(indices))) / len(indices)


def _light_limit(counts: np.ndarray) -> float:
    """Return the count up to which a cell is far lighter than that of the typical point."""
    ordered = np.sort(counts)
    ordered = np.minimum(ordered, ordered[-min(20, len(ordered))])  # heaps of duplicates
    totals = np.cumsum(ordered)
    return float(ordered[np.searchsorted(totals, 0.6 * totals[-1])]) / 3


def _light_cells_are_strays(surface: Surface) -> bool:
    """Light cells are a fog of stray points, unless they form surfaces as far LiDAR returns do."""
    light = np.flatnonzero(surface.counts <= _light_limit(surface.counts))
    if len(light) < 0.35 * len(surface):
        return False
    return _flat_share(surface, light[:: 1 + len(light) // 100]) < 0.35


def _without_light_cells(points: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heavy = counts > _light_limit(counts)
    return points[heavy], counts[heavy]
