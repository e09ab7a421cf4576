"""Every way to lay a scan on a model, for parts whose planes and holes all look alike.

One flat spot of the scan is put on each of some thousand spots of the model, either way up, and
spun about the normal. This is the search space of Drost et al. (2010), scored as in chamfer
matching, by a few points in a grid of distances. It finds the near-symmetric rivals too.
"""

import math

import numpy as np

from robustcv.clouds.spatial.surfels import NORMAL, POINT, THICKNESS, WIDTH
from robustcv.geometry.sim3 import apply
from robustcv.jit import LEAN, kernel
from robustcv.registration.cad.faces import Faces

# In RMS radii of the scan: between spots; a cell of the grid; the distance at which a point stops
# counting against a pose; and between two poses that ICP would bring together.
_STEP, _CELL, _CAP, _BASIN = 0.08, 0.035, 0.2, 0.25
_SPINS, _PROBES = 40, 48  # angles, which leave about half a step at one radius; points
_MOST_SPOTS, _MOST_CELLS = 12_000, 3_000_000  # bounds on time
_GRID_POINTS = 60_000  # on the faces, which mark the cells that they cross
_RANKED, _POSES = 4000, 40  # the best poses that are looked at, and the distinct ones returned


def swept_poses(faces: Faces, surfels: np.ndarray, scale: float) -> list[np.ndarray]:
    """Return distinct poses T_model_scan of this `scale`, best first.

    The first of the scan's `surfels` must hold all six motions. A scan that is a very small part
    of the model gets none.
    """
    points = scale * surfels[:, POINT]
    from_centre = np.linalg.norm(points - points.mean(axis=0), axis=1)
    radius = math.sqrt(np.mean(from_centre**2))
    count = math.ceil(faces.triangles.areas.sum() / (_STEP * radius) ** 2)
    if count > 4 * _MOST_SPOTS:
        return []
    # An error in the spot's normal, or in the spin, moves the other points by their distance.
    tilt = surfels[:, THICKNESS] / np.maximum(surfels[:, WIDTH], 1e-300)
    anchor = int(np.argmin(tilt + _STEP * from_centre / radius + (surfels[:, WIDTH] == 0)))
    T_scan_anchor = _frames(points[[anchor]], surfels[[anchor], NORMAL])[0]
    spins = _spins() @ np.linalg.inv(T_scan_anchor)
    probes = np.array([apply(spin, points[:_PROBES]) for spin in spins])
    spots = faces.triangles.sample(min(count, _MOST_SPOTS))
    T_model_spot = _frames(spots.of(faces.points), faces.triangles.normals[spots.triangles])
    grid, T_grid_model = _distance_grid(faces, _CELL * radius, _CAP * radius)
    costs = np.empty((len(T_model_spot), len(spins)))
    _chamfer_costs(grid, T_grid_model @ T_model_spot, probes, costs)
    spot, spin = np.divmod(np.argsort(costs, axis=None, kind="stable")[:_RANKED], len(spins))
    poses = _distinct(T_model_spot[spot] @ spins[spin], points[:_PROBES], _BASIN * radius)
    return [pose * (scale, scale, scale, 1) for pose in poses]


def _frames(origins: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return a rigid pose for each point, whose z axis is the normal."""
    across = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    frames = np.tile(np.eye(4), (len(origins), 1, 1))
    frames[:, :3] = np.stack([across, np.cross(normals, across), normals, origins], axis=2)
    return frames


def _spins() -> np.ndarray:
    """Return turns about z, and the same upside down: a scan's normals have no sign."""
    angles = np.linspace(0, 2 * np.pi, _SPINS, endpoint=False)
    spins = np.tile(np.eye(4), (_SPINS, 1, 1))
    spins[:, 0, 0] = spins[:, 1, 1] = np.cos(angles)
    spins[:, 1, 0], spins[:, 0, 1] = np.sin(angles), -np.sin(angles)
    return np.concatenate([spins, spins * (1, -1, -1, 1)])


def _distance_grid(faces: Faces, cell: float, cap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances from the faces up to `cap`, which its border has, and T_grid_model."""
    from scipy.ndimage import distance_transform_edt

    low, sides = faces.bounds[0] - cap, faces.bounds[1] - faces.bounds[0] + 2 * cap
    cell = max(cell, float(sides.prod() / _MOST_CELLS) ** (1 / 3))
    T_grid_model = np.diag([1 / cell] * 3 + [1.0])
    T_grid_model[:3, 3] = -low / cell
    empty = np.ones((sides / cell).astype(int) + 1, bool)
    marks = apply(T_grid_model, faces.triangles.sample(_GRID_POINTS).of(faces.points))
    empty[tuple(marks.astype(int).T)] = False
    return np.minimum(distance_transform_edt(empty), cap / cell).astype(np.float32), T_grid_model


@kernel(**LEAN)
def _chamfer_costs(
    grid: np.ndarray, frames: np.ndarray, probes: np.ndarray, costs: np.ndarray
) -> None:
    """Sum the grid's values at each spin of the probes, in each frame."""
    for i in range(len(frames)):
        for j in range(len(probes)):
            total = 0.0
            for k in range(probes.shape[1]):
                x, y, z = probes[j, k, 0], probes[j, k, 1], probes[j, k, 2]
                u = frames[i, 0, 0] * x + frames[i, 0, 1] * y + frames[i, 0, 2] * z
                v = frames[i, 1, 0] * x + frames[i, 1, 1] * y + frames[i, 1, 2] * z
                w = frames[i, 2, 0] * x + frames[i, 2, 1] * y + frames[i, 2, 2] * z
                total += grid[
                    min(max(int(u + frames[i, 0, 3]), 0), grid.shape[0] - 1),
                    min(max(int(v + frames[i, 1, 3]), 0), grid.shape[1] - 1),
                    min(max(int(w + frames[i, 2, 3]), 0), grid.shape[2] - 1),
                ]
            costs[i, j] = total


def _distinct(poses: np.ndarray, points: np.ndarray, apart: float) -> list[np.ndarray]:
    """Return the leading poses that put the points `apart`, in RMS, from all earlier ones."""
    homogeneous = np.column_stack([points, np.ones(len(points))])
    root = np.linalg.qr(homogeneous / math.sqrt(len(points)))[1]
    places = (poses[:, :3] @ root.T).reshape(len(poses), -1)
    kept: list[np.ndarray] = []
    while len(poses) and len(kept) < _POSES:
        kept.append(poses[0])
        far = ((places - places[0]) ** 2).sum(axis=1) > apart**2
        poses, places = poses[far], places[far]
    return kept
