"""How far each drawn point is from the other scans, measured to all of their points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from robustcv.threads import parallel_map, thread_count
from robustcv.views.layers import Layer, moved, scale_of
from robustcv.views.lettering import round_below

HEADROOM = 4  # distances are measured up to this many times the top of the colour scale
_SPACINGS, _LEAST_TOP = 3, 0.02  # that top, in point spacings and at least in radii
_SAMPLE, _NEIGHBOURS = 2000, 9  # points that give the spacing, and neighbours with the point itself


@dataclass(frozen=True, eq=False)
class Residuals:
    """Distances in the units of the common frame, and infinity where nothing is near."""

    top: float  # of the colour scale
    distances: dict[str, list[np.ndarray]]  # by state, then by layer


class _Search:
    """Nearest points of one whole cloud, however it is placed."""

    def __init__(self, points: np.ndarray, layer: Layer) -> None:
        self._centre = layer.T_cloud_layer[:3, 3]
        local = (points if layer.usable.all() else points[layer.usable]) - self._centre
        self._tree = cKDTree(local, leafsize=32, balanced_tree=False)
        self._sample = np.asarray(points[layer.rows[:_SAMPLE]]) - self._centre

    def spacing(self) -> float:
        """Return the typical distance to a point's eighth neighbour, which spans scan lines."""
        count = min(_NEIGHBOURS, self._tree.n)
        distances = self._tree.query(self._sample, [count])[0]
        return float(np.median(distances[distances > 0])) if distances.any() else 0.0

    def distances(self, points: np.ndarray, pose: np.ndarray, max_distance: float) -> np.ndarray:
        """Return the distances of `points` from the cloud at `pose`, up to `max_distance`."""
        offsets = points - moved(self._centre[None], pose)
        local = np.einsum("ij,nj->ni", np.linalg.inv(pose[:3, :3]), offsets)
        bound = max_distance / scale_of(pose)
        tree = self._tree
        near = np.flatnonzero(
            ((local > tree.mins - bound) & (local < tree.maxes + bound)).all(axis=1)
        )
        near = near[_spatial_order(local[near], bound)]
        found = tree.query(local[near], distance_upper_bound=bound, workers=thread_count())[1]
        near, found = near[found < tree.n], found[found < tree.n]
        gaps = np.einsum("ij,nj->ni", pose[:3, :3], local[near] - tree.data[found])
        distances = np.full(len(points), np.inf)
        distances[near] = np.linalg.norm(gaps, axis=1)
        return distances


def measure_residuals(
    clouds: Sequence[np.ndarray], layers: Sequence[Layer], poses: dict[str, list[np.ndarray]]
) -> Residuals:
    """Measure two or more clouds in each state, with one colour scale for all states."""
    searches = parallel_map(lambda pair: _Search(*pair), zip(clouds, layers))
    top = _scale_top(searches, layers, poses["after"])
    distances: dict[str, list[np.ndarray]] = {state: [] for state in poses}
    for state, placed in poses.items():
        for index, (cloud, layer) in enumerate(zip(clouds, layers)):
            points = moved(cloud[layer.rows], placed[index])
            nearest = np.full(len(points), np.inf)
            for other, (search, pose) in enumerate(zip(searches, placed)):
                if other != index:
                    nearest = np.minimum(nearest, search.distances(points, pose, HEADROOM * top))
            distances[state].append(nearest)
    return Residuals(top, distances)


def _spatial_order(points: np.ndarray, cell: float) -> np.ndarray:
    """Put neighbours together, so that their searches find the tree in the cache."""
    return np.argsort(np.einsum("nj,j->n", np.floor(points / cell), (1e8, 1e4, 1.0)))


def _scale_top(
    searches: Sequence[_Search], layers: Sequence[Layer], poses: Sequence[np.ndarray]
) -> float:
    """Tie the scale to the point spacing. One that followed the residuals would hide a misfit."""
    spacing = max(search.spacing() * scale_of(pose) for search, pose in zip(searches, poses))
    size = min(scale_of(pose @ layer.T_cloud_layer) for layer, pose in zip(layers, poses))
    return round_below(max(_SPACINGS * spacing, _LEAST_TOP * size))
