"""One sweep of the sensor, thinned for fitting."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.outline import as_outline
from robustcv.clouds.spatial.poles import Poles, find_poles
from robustcv.clouds.spatial.scan import Scan, even_sample
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import POINT, THICKNESS, is_flat
from robustcv.clouds.spatial.voxels import thin
from robustcv.errors import InputError
from robustcv.geometry.sim3 import IDENTITY
from robustcv.registration.odometry.clock import Timing
from robustcv.registration.odometry.motion import deskew
from robustcv.solver.quantiles import median, quantile

_SENSOR = np.zeros(3)
_RANGE_SAMPLE = 500  # points
_NOISE_SAMPLE, _SMOOTH = 600, 0.25  # surfels, and the quantile of them that edges do not touch
_EXACT, _LEAST_SPREAD = 0.01, 1.3  # voxels of noise that count as none; far over near ranges
FEWEST_CELLS = 12  # fewer hold no pose


class Grain(NamedTuple):
    """How finely sweeps are thinned."""

    voxel: float
    reach: float  # the typical range of the sweep that the voxel was chosen for
    upright: bool  # they are a 2-D laser's
    growth: float  # the power of the range with which their errors grow


def scan_of(points: np.ndarray) -> Scan | None:
    """Return a sweep as registration takes it, or None if it has too few points to show a shape."""
    try:
        scan = Scan(points, "the sweep")
    except InputError:
        return None
    return as_outline(scan) if scan.level else scan


def grain_of(points: np.ndarray) -> Grain | None:
    """Return the grain that suits a sweep, or None if it shows no surface."""
    scan = scan_of(points)
    if scan is None or scan.volumetric:
        return None
    return Grain(scan.base_level.voxel, reach_of(points), scan.upright, _growth(scan))


def _growth(scan: Scan) -> float:
    """Compare the noise near and far: a LiDAR's stays, and a depth camera's is quadratic."""
    surface = scan.base_level
    surfels = surface.surfels(surface.spread(_NOISE_SAMPLE))
    surfels = surfels[is_flat(surfels)]
    ranges = np.linalg.norm(surfels[:, POINT] + scan.origin, axis=1)
    if len(surfels) < _NOISE_SAMPLE // 4:
        return 0.0
    near, _, far = np.array_split(np.argsort(ranges), 3)
    floor = _EXACT * surface.voxel
    low, high = (quantile(surfels[part, THICKNESS], _SMOOTH) + floor for part in (near, far))
    spread = math.log(max(median(ranges[far]) / (median(ranges[near]) + floor), _LEAST_SPREAD))
    return min(max(math.log(high / low) / spread, 0.0), 2.0)


def reach_of(points: np.ndarray) -> float:
    """Return the geometric mean of the ranges. A median would jump from ring to ring."""
    sample = even_sample(points, _RANGE_SAMPLE)
    squares = np.einsum("ij,ij->i", sample, sample, dtype=np.float64)
    squares = squares[(squares > 0) & (squares < np.inf)]
    return math.exp(np.log(squares).sum() / (2 * len(squares))) if len(squares) else 0.0


class Sweep:
    """A sweep's points in the sensor's frame at the middle of the sweep, given its velocity."""

    def __init__(self, raw: np.ndarray, timing: Timing, velocity: np.ndarray, grain: Grain) -> None:
        self.raw, self.timing, self.velocity, self.grain = raw, timing, velocity, grain
        self.points = raw
        if timing.offsets is not None and velocity.any():
            self.points = deskew(raw, timing.offsets, velocity)

    def detached(self) -> "Sweep":
        """Return the sweep with its own copy of the points, since callers reuse their arrays."""
        kept = copy.copy(self)
        kept.raw = self.raw.copy()
        kept.points = kept.raw if self.points is self.raw else self.points
        return kept

    def cells(self, voxel: float, pose: np.ndarray = IDENTITY) -> tuple[np.ndarray, np.ndarray]:
        """Return the centroids and counts of the voxels of the frame that `pose` leads to."""
        return thin(self.points, _SENSOR, pose, voxel, True)

    @cached_property
    def surface(self) -> Surface | None:
        """The thinned points, or None if they are too few."""
        if len(self.points) < FEWEST_CELLS:
            return None
        points, counts = self.cells(self.grain.voxel)
        if len(points) < FEWEST_CELLS:
            return None
        return Surface(points, counts, self.grain.voxel, self.grain.upright)

    @cached_property
    def poles(self) -> Poles:
        """The things that are too thin to show a surface."""
        assert self.surface is not None
        return find_poles(self.surface, lambda voxel: Surface(*self.cells(voxel), voxel))
