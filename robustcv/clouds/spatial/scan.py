"""A cloud's own measures: where it is, how large, and how finely it is worth thinning."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from robustcv.clouds.cloud import Column
from robustcv.clouds.spatial.poles import Poles, find_poles
from robustcv.clouds.spatial.shading import Shading
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import RADIUS, THICKNESS, WIDTH, is_flat
from robustcv.clouds.spatial.voxels import Placed, thin
from robustcv.errors import InputError
from robustcv.geometry.sim3 import IDENTITY
from robustcv.solver.quantiles import median, quantile
from robustcv.threads import serial_blas

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

CELLS = 4000  # what a scan is thinned to: enough for its shape, in a few milliseconds
_TOO_MANY, _TOO_FEW, _TURNS = 1.7, 0.5, 8  # of CELLS; and how many voxels are tried
_FIRST_VOXEL = 22  # to the radius, which leaves about CELLS on an object
_OUTER = 0.9  # quantile of the distances; most of a LiDAR's surface is beyond most of its points
_FEWEST_CELLS, _LEAST_FLAT = 60, 0.29  # cells, and a share of flat ones, that show a surface
_CLUTTER, _CLUTTER_STEP = 8, 2.5  # points in a cell; clutter looks like a volume from too far away
_NOISY, _NOISE_STEP = 0.15, 1.6  # of CELLS, down to which the voxel is widened past the noise
_DIMENSION = 0.55  # power of the excess: a half for a surface, and more so as not to fall short
_DIVISIBLE, _MOST_REFINING = 2.5, 0.25  # points in a cell, from which a finer voxel shows more
_SAMPLE, _FLAT_SAMPLE = 400, 200  # points, for medians and for shares
_PROBE = 400_000  # points that suffice to choose a voxel
_SHADED, _CELLS_PER_AREA = 200_000, 1.5  # points whose colours are used; to a squared voxel
_FINEST, _LEVEL, _FARTHEST = 1e-4, 1e-6, 1e8  # radii: a voxel in float32; rounding; a damaged point
_FEW = 100  # points, among which several at the origin are not missing returns
_ISOLATED, _TYPICAL = 1.7, 0.4  # a point is isolated at this many times that quantile of spacings
_ALL_FLAT, _FOG = 0.8, 0.35  # shares: too flat to hold strays; of light cells, and of flat ones
_HEAPS, _TYPICAL_CELL = 20, 0.6  # the heaviest cells, which may be duplicates; a quantile of points
_KEPT = 8  # surfaces of other voxels, a bound on memory
_GOLDEN = (math.sqrt(5) - 1) / 2
_UNRELATED = np.array([1, _GOLDEN, math.pi])  # factors that give each point its own sum


class Scan:
    """Points, which are not copied, and their surfaces at each voxel asked for.

    Surfaces are in the scan's local frame, whose zero is at `origin`. Threads may share a scan.

    Attributes
    ----------
    shades : (n,) or (n, 3) array or None
        The points' intensities or colours, in any unit.
    origin : (3,) array
        The median point.
    radius : float
        The median distance from it.
    base_level : Surface
        The surface that shows the scan's shape in a few thousand points.
    level : bool
        All points are at one height z.
    volumetric : bool
        The points fill a volume, or are too few to show a surface.
    """

    upright = False

    @serial_blas()
    def __init__(
        self,
        points: np.ndarray,
        name: str,
        faces: Column | None = None,
        shades: np.ndarray | None = None,
    ) -> None:
        self.points, self.name, self.faces, self.shades = points, name, faces, shades
        sample, self._skip_zeros = _distinct_sample(points, name)
        ordered = np.sort(sample, axis=0)
        self.origin = ordered[len(sample) // 2]
        offsets = sample - self.origin
        squares = np.sort(np.einsum("ij,ij->i", offsets, offsets))
        self.radius, outer = (math.sqrt(squares[int(q * len(sample))]) for q in (0.5, _OUTER))
        if not 1e-60 < self.radius < 1e60:
            raise InputError(f"{name}: a cloud of radius {self.radius:g} cannot be worked on")
        self.level = ordered.item(-1, 2) - ordered.item(0, 2) < _LEVEL * self.radius
        self._has_strays = False
        extent = min(max(self.radius, 0.5 * outer), 2 * self.radius)
        self.base_level, self.volumetric = self._base_level(extent / _FIRST_VOXEL)
        self._surfaces: dict[int, Surface] = {}

    def surface(self, voxel: float) -> Surface:
        """Return the surface whose voxel is within a fifth of `voxel`."""
        rung = round(2 * math.log2(max(voxel, _FINEST * self.radius) / self.base_level.voxel))
        if rung == 0:
            return self.base_level
        surfaces = self._surfaces
        if rung not in surfaces:
            recent = dict(list(surfaces.items())[1 - _KEPT :])
            surfaces = recent | {rung: self.thinned(self.base_level.voxel * 2 ** (rung / 2))}
            self._surfaces = surfaces
        return surfaces[rung]

    def feature_surface(self, voxel: float) -> Surface:
        """Return the surface on which descriptors are computed."""
        return self.surface(voxel)

    def thinned(self, voxel: float) -> Surface:
        """Return a new surface at just this voxel."""
        points, counts = thin(self.points, self.origin, IDENTITY, voxel, self._skip_zeros)
        if self._has_strays:
            points, counts = _without_light_cells(points, counts)
        return Surface(points, counts, voxel, self.upright)

    def placed(self, most: int, pose: np.ndarray) -> Placed:
        """Return up to `most` of the points, for a grid in the frame that `pose` leads to."""
        return Placed(even_sample(self.points, most), self.origin, pose, self._skip_zeros)

    def raw(self, most: int) -> Surface:
        """Return about `most` of the distinct points, or all of them, not averaged."""
        points = even_sample(self.points, most)
        voxel = _FINEST * self.radius
        surface = Surface(*thin(points, self.origin, IDENTITY, voxel, self._skip_zeros), voxel)
        if len(surface) < 3:
            raise InputError(f"{self.name}: its points lie in fewer than 3 distinct places")
        return surface

    @cached_property
    def poles(self) -> Poles:
        """The things that are too thin for the base level to show their surface."""
        return find_poles(self.base_level, self.thinned)

    @cached_property
    def shading(self) -> Shading | None:
        """The brightness of the points, if they have any that varies."""
        if self.shades is None:
            return None
        points, shades = (even_sample(rows, _SHADED) for rows in (self.points, self.shades))
        brightness = shades.reshape(len(shades), -1).mean(axis=1, dtype=np.float64)
        usable = self.usable(points) & np.isfinite(brightness)
        if not usable.any() or not np.ptp(brightness[usable]):
            return None
        base = self.base_level
        crowd = median(base.counts) * len(points) / len(self.points)
        unit = base.spacing / math.sqrt(max(_CELLS_PER_AREA * crowd, 1))
        return Shading(points[usable] - self.origin, brightness[usable], unit)

    @cached_property
    def preview(self) -> np.ndarray:
        """Enough points to draw the scan, in its own frame."""
        return np.add(self.base_level.points.T, self.origin[:, None], order="C").T

    @cached_property
    def tree(self) -> tuple["cKDTree", np.ndarray]:
        """A float64 tree of every point that takes part, and their indices."""
        indices = np.flatnonzero(self.usable(self.points))
        return exact_tree(self.points[indices]), indices

    def sample(self, most: int) -> np.ndarray:
        """Return up to `most` of the points that take part, in the local frame."""
        points = even_sample(self.points, most)
        return points.compress(self.usable(points), axis=0) - self.origin

    def usable(self, points: np.ndarray) -> np.ndarray:
        """Tell which of these points of the scan take part."""
        x, y, z = points.T
        with np.errstate(all="ignore"):
            away = abs(x - self.origin[0]) + abs(y - self.origin[1]) + abs(z - self.origin[2])
        usable = away < _FARTHEST * self.radius
        return usable & ((x != 0) | (y != 0) | (z != 0)) if self._skip_zeros else usable

    def _base_level(self, voxel: float) -> tuple[Surface, bool]:
        """Search for the voxel that leaves about CELLS cells, and is wider than the noise."""
        probe = even_sample(self.points, _PROBE // 4) if len(self.points) > _PROBE else self.points
        finest = 0.0
        for turn in range(_TURNS):
            points, counts = thin(probe, self.origin, IDENTITY, voxel, self._skip_zeros)
            surface = Surface(points, counts, voxel)
            flat = _flat_share(surface, surface.spread(_FLAT_SAMPLE))
            self._has_strays = flat < _ALL_FLAT and _light_cells_are_strays(surface)
            if self._has_strays:
                surface = Surface(*_without_light_cells(points, counts), voxel)
                flat = _flat_share(surface, surface.spread(_FLAT_SAMPLE))
            volumetric = len(surface) < _FEWEST_CELLS or flat < _LEAST_FLAT
            excess = len(surface) / CELLS
            if volumetric and not turn and counts.sum() > _CLUTTER * len(surface):
                voxel /= _CLUTTER_STEP
            elif volumetric and excess > _NOISY:
                voxel = finest = _NOISE_STEP * surface.spacing
            elif excess > _TOO_MANY:
                voxel = finest = surface.spacing * excess**_DIMENSION
            elif excess < _TOO_FEW and not finest and counts.sum() > _DIVISIBLE * len(counts):
                voxel *= max(excess**0.5, _MOST_REFINING)
            else:
                break
        return surface if probe is self.points else self.thinned(surface.voxel), volumetric


def even_sample(points: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` rows, at places that follow no row length of an organised cloud."""
    n = len(points)
    if n <= most:
        return points
    turns = np.arange(most)
    jitter = turns * _GOLDEN
    chosen = ((turns + jitter - np.floor(jitter)) * (n / most)).astype(np.intp)
    # `take` is the faster, but would first copy all of a strided array.
    return points.take(chosen, axis=0) if points.flags.c_contiguous else points[chosen]


def exact_tree(points: np.ndarray) -> "cKDTree":
    """Return SciPy's float64 tree, which takes long to import and which most jobs do not need."""
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False)


def neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and the indices of the six points nearest to each."""
    return exact_tree(points).query(points, range(2, 8))


def without_isolated_points(points: np.ndarray) -> np.ndarray:
    """Return the points whose neighbours are about as near as those of most points."""
    distances = neighbours(points)[0].mean(axis=1)
    return points[distances <= _ISOLATED * quantile(distances, _TYPICAL)]


def _distinct_sample(points: np.ndarray, name: str) -> tuple[np.ndarray, bool]:
    """Return some distinct finite points, and whether (0, 0, 0) stands for a missing return."""
    most = _SAMPLE
    while True:
        sample = np.asarray(even_sample(points, most), np.float64)
        keys = np.einsum("ij,j->i", sample, _UNRELATED)
        skip_zeros = np.count_nonzero(keys) < len(keys) - 1 and len(points) > _FEW
        if skip_zeros:
            keys[keys == 0] = np.nan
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
    surfels = surface.surfels(indices)
    scan_lines = (surfels[:, WIDTH] == 0) & (surfels[:, THICKNESS] < surfels[:, RADIUS] / 4)
    return np.count_nonzero(is_flat(surfels) | scan_lines) / len(indices)


def _light_limit(counts: np.ndarray) -> float:
    """Return the count up to which a cell is far lighter than that of the typical point."""
    ordered = np.sort(counts)
    ordered = np.minimum(ordered, ordered[-min(_HEAPS, len(ordered))])
    totals = np.cumsum(ordered)
    return float(ordered[np.searchsorted(totals, _TYPICAL_CELL * totals[-1])]) / 3


def _light_cells_are_strays(surface: Surface) -> bool:
    """Light cells are a fog of stray points, unless they form surfaces as far LiDAR returns do."""
    light = np.flatnonzero(surface.counts <= _light_limit(surface.counts))
    if len(light) < _FOG * len(surface):
        return False
    return _flat_share(surface, light[:: 1 + len(light) // _FLAT_SAMPLE]) < _FOG


def _without_light_cells(points: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heavy = counts > _light_limit(counts)
    return points[heavy], counts[heavy]
