"""The working map that sweeps are fitted on, and the record of everything seen."""

import numpy as np

from robustcv.clouds.spatial.poles import Poles
from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.voxels import merge
from robustcv.registration.odometry.sweep import Grain, Sweep, scan_of

_SWEEPS = 5  # the working map holds this many times the cells of a sweep
_FEWEST_CELLS = 1500  # that it may hold, however small the sweeps
_FINER = 2  # times finer than the working map, the record is kept
_POLE_PIECES, _SAME_PIECE = 300, 1.5  # the newest are kept; voxels within which two are one
_BATCH, _MOST_BATCHES = 1 << 17, 16  # points that are thinned at once, in a few ms; about 15 MB
_STEPS, _SHORT = 16, 32767  # to a voxel, in which a batch's points are stored; the most in 16 bits
_COARSER = 1.4  # the factor on the voxel that halves the cells of a surface
_NO_POLES = Poles(np.empty((0, 3)), np.empty((0, 3)), np.empty(0))


class Record:
    """Everything that was mapped, in bounded memory: once that is full, it grows coarser."""

    def __init__(self) -> None:
        self._batches: list[tuple[float, np.ndarray, np.ndarray]] = []  # voxel, origin, cells
        self._recent: list[tuple[np.ndarray, np.ndarray]] = []
        self._voxel, self._added = np.inf, 0

    def add(self, points: np.ndarray, counts: np.ndarray, voxel: float) -> None:
        self._recent.append((points, counts))
        self._voxel = min(self._voxel, voxel)
        self._added += len(points)
        if self._added < _BATCH:
            return
        self._recent = [_merged(self._recent, self._voxel)]
        if len(self._recent[0][1]) > _BATCH // 2:
            self._store(*self._recent.pop(), self._voxel)
            self._voxel = np.inf
        self._added = sum(len(counts) for _, counts in self._recent)
        if len(self._batches) > _MOST_BATCHES:
            self._coarsen()

    def extend(self, other: "Record") -> None:
        self._batches += other._batches
        for part in other._recent:
            self.add(*part, other._voxel)

    def points(self) -> np.ndarray:
        parts = [*map(self._cells, range(len(self._batches))), *self._recent]
        voxel = min([self._voxel, *(batch[0] for batch in self._batches)])
        return _merged(parts, voxel)[0] if parts else np.empty((0, 3))

    def _store(self, points: np.ndarray, counts: np.ndarray, voxel: float, at: int = -1) -> None:
        steps = np.rint((points - points[0]) * (_STEPS / voxel))
        kind = np.int16 if abs(steps).max() <= _SHORT else np.int64
        cells = np.column_stack([steps, np.minimum(counts, _SHORT)]).astype(kind)
        self._batches.insert(at % (len(self._batches) + 1), (voxel, points[0].copy(), cells))

    def _cells(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        voxel, origin, cells = self._batches[index]
        return cells[:, :3] * (voxel / _STEPS) + origin, cells[:, 3]

    def _coarsen(self) -> None:
        """Make one batch of the two finest that follow each other."""
        voxels = [batch[0] for batch in self._batches]
        at = int(np.argmin(np.maximum(voxels[:-1], voxels[1:])))
        voxel = max(voxels[at : at + 2])
        points, counts = _merged([self._cells(at), self._cells(at + 1)], voxel)
        while len(points) > _BATCH // 2:
            voxel *= _COARSER
            points, counts = merge(points, counts, voxel)
        del self._batches[at : at + 2]
        self._store(points, counts, voxel, at)


class WorkingMap:
    """The voxels that were seen most recently, each with the mean of all its points.

    Its surface and its poles are in a frame whose zero is at `origin`, near the sensor.
    """

    def __init__(self) -> None:
        self.origin, self.poles, self.record = np.zeros(3), _NO_POLES, Record()
        self._cells = np.empty((0, 3)), np.empty(0)
        self._most, self._sightings = 0.0, np.empty(0)

    def surface(self, grain: Grain) -> Surface:
        return self._surface

    def scan(self) -> Scan | None:
        """Return the map for a search from no start."""
        return scan_of(self._cells[0])

    def add(self, sweep: Sweep, T_world_sensor: np.ndarray, with_poles: bool) -> None:
        assert sweep.surface is not None
        voxel, upright = sweep.grain.voxel, sweep.grain.upright
        new = sweep.cells(voxel / _FINER, T_world_sensor)
        self.record.add(*new, voxel / _FINER)
        points, counts = _merged([new, self._cells], voxel)
        self._most = max(_SWEEPS * len(sweep.surface), 0.9 * self._most, _FEWEST_CELLS)
        self._cells = points, counts = points[: int(self._most)], counts[: int(self._most)]
        origin = T_world_sensor[:3, 3].copy()
        self._surface = Surface(points - origin, counts, voxel, upright)
        self.poles = self.poles._replace(points=self.poles.points + (self.origin - origin))
        self.origin = origin
        if with_poles and len(sweep.poles.points):
            self._add_poles(sweep.poles, T_world_sensor[:3, :3], _SAME_PIECE * voxel)

    def _add_poles(self, seen: Poles, turn: np.ndarray, length: float) -> None:
        """Average each piece with its earlier sightings, the surer ones counting for more."""
        new = np.column_stack([seen.points @ turn.T, seen.axes @ turn.T, seen.errors])
        pieces = np.vstack([np.column_stack(self.poles), new])
        weights = np.r_[self._sightings, seen.errors**-2]
        near = np.linalg.norm(new[:, None, :3] - pieces[:, :3], axis=2) < length
        homes = near.argmax(axis=1)
        new[:, 3:6] *= np.copysign(1, (new[:, 3:6] * pieces[homes, 3:6]).sum(axis=1))[:, None]
        old = len(self._sightings)
        sums, totals = pieces * weights[:, None], weights.copy()
        sums[old:], totals[old:] = 0, 0
        np.add.at(sums, homes, new * weights[old:, None])
        np.add.at(totals, homes, weights[old:])
        kept = np.flatnonzero(totals)[-_POLE_PIECES:]
        pieces, self._sightings = sums[kept] / totals[kept, None], totals[kept]
        axes = pieces[:, 3:6] / np.linalg.norm(pieces[:, 3:6], axis=1, keepdims=True)
        self.poles = Poles(pieces[:, :3], axes, pieces[:, 6])


class SavedMap:
    """A cloud to localise in, which sweeps do not change."""

    poles = _NO_POLES

    def __init__(self, scan: Scan) -> None:
        self._scan, self.origin = scan, scan.origin

    def surface(self, grain: Grain) -> Surface:
        return self._scan.surface(grain.voxel)

    def scan(self) -> Scan:
        """Return the map for a search from no start."""
        return self._scan


def _merged(
    parts: list[tuple[np.ndarray, np.ndarray]], voxel: float
) -> tuple[np.ndarray, np.ndarray]:
    points, counts = zip(*parts)
    return merge(np.concatenate(points), np.concatenate(counts), voxel)
