"""A sensor's path, drawn in its map."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from robustcv.checks import one_of, real_array, require_finite, whole_number
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.files import CloudLike
from robustcv.errors import InputError
from robustcv.threads import serial_blas
from robustcv.views import palette
from robustcv.views.camera import AXES, Viewpoint
from robustcv.views.clouds import MAX_POINTS, CloudView, load_cloud, texts_of
from robustcv.views.layers import moved, usable_rows
from robustcv.views.lettering import number
from robustcv.views.scene import Scene

_THICKNESS = 0.004  # the path's radius, as a share of the map's size
_START = 2.5  # times that radius, for the ball at the first pose
_FLAT, _HEADROOM, _IN_FRONT = 1e-4, 0.03, 0.015  # radii of the map
_SAMPLE, _MOST_HIDDEN = 30_000, 0.3  # points of a layer; a share of the path
# A depth camera looks along z, with y down, so nearly all of its map lies beyond its path in z.
_AHEAD, _BEHIND_CAMERA = 0.9, Viewpoint(AXES["-y"], np.array([0.0, -0.28, -0.96]))
_BEADS, _BEAD_POINTS = 3000, 48  # the most balls that make up the path; the points of each


class _PathScene(Scene):
    """A map in any colouring, and a path that keeps its own colour."""

    @cached_property
    def marks(self) -> Mapping[int, tuple[int, int, int]]:  # type: ignore[override]
        return {1: palette.VERMILION} | ({0: palette.BLUE} if "scan" in self.colorings else {})

    @cached_property
    def colorings(self) -> list[str]:
        own = ["own"] if self.layers[0].colors is not None else []
        is_flat = np.ptp(self._staged(0) @ self.viewpoint.up) < _FLAT
        return own or ["scan"] if is_flat else ["height", *own]

    def _choose_view(self, up: str) -> tuple[Viewpoint, float | None]:
        """Cut away the roofs and the tops of walls that would hide the path."""
        viewpoint, cut = super()._choose_view(up)
        points, path = self._staged(0), self._staged(1)
        if up == "auto" and np.mean(points[:, 2] > path[:, 2].max()) > _AHEAD:
            viewpoint, cut = _BEHIND_CAMERA, None
        screen = viewpoint.basis[:2].T
        top = float((path @ viewpoint.up).max()) + _HEADROOM
        high = points[points @ viewpoint.up > top]
        if len(high):
            distances, nearest = cKDTree(high @ screen).query(path @ screen)
            if (hidden := distances < _IN_FRONT).mean() > _MOST_HIDDEN:
                lowest = float(np.quantile(high[nearest[hidden]] @ viewpoint.up, 0.1))
                cut = min((top + lowest) / 2, np.inf if cut is None else cut)
        return viewpoint, cut

    def _staged(self, index: int) -> np.ndarray:
        return moved(self.layers[index].points[:_SAMPLE], self.placements["after"][index])


@serial_blas()
def view_path(
    map: CloudLike,
    poses: Iterable[ArrayLike],
    *,
    figures: Mapping[str, object] | None = None,
    up: str = "auto",
    max_points: int = MAX_POINTS,
) -> CloudView:
    """Prepare a view of a map with the path of a sensor in it. A ball marks the start.

    `poses` are (4, 4) or (3, 4) matrices into the map's frame, such as `Odometry.poses`. The
    options are those of `view_clouds`.
    """
    matrices = real_array(list(poses), "poses")
    if matrices.shape[1:] not in ((4, 4), (3, 4)):
        raise InputError(f"poses must have shape (n, 4, 4) or (n, 3, 4), got {matrices.shape}")
    require_finite(matrices, "poses")
    cloud, places = load_cloud(map, "map"), matrices[:, :3, 3].astype(np.float64)
    points = cloud.points[usable_rows(cloud.points, "map")]
    low, high = np.percentile(points[:: 1 + len(points) // 20_000], [2, 98], axis=0)
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
    path = _beads(places, along, _THICKNESS * (float(np.linalg.norm(high - low)) or 1.0))
    texts = {"Poses": f"{len(places):,}", "Path length": number(along[-1])} | texts_of(figures)
    up, most = one_of(up, "up", ("auto", *AXES)), whole_number(max_points, "max_points", 2)
    return CloudView(_PathScene([cloud, path], None, ["map", "path"], texts, up, most))


def _beads(places: np.ndarray, along: np.ndarray, radius: float) -> Cloud:
    """Return points on overlapping balls along the path, which show alike from every side."""
    stops = np.linspace(0, along[-1], min(int(2 * along[-1] / radius) + 1, _BEADS))
    centres = np.column_stack([np.interp(stops, along, axis) for axis in places.T])
    radii = np.repeat([_START * radius, radius], [int(_START**2) * 4, len(centres)])
    centres = np.vstack([np.tile(centres[0], (len(radii) - len(centres), 1)), centres])
    rays = np.random.default_rng(0).normal(size=(len(centres), _BEAD_POINTS, 3))
    rays *= radii[:, None, None] / np.linalg.norm(rays, axis=2, keepdims=True)
    return Cloud((centres[:, None] + rays).reshape(-1, 3))
