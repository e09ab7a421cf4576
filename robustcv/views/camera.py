"""The first camera: which way is up, which side to look from, and from how far."""

import math
from dataclasses import dataclass

import numpy as np

AXES = {
    sign + name: direction * np.eye(3)[axis]
    for sign, direction in (("", 1.0), ("-", -1.0))
    for axis, name in enumerate("xyz")
}
FOCAL = 2.0  # in units of the picture's shorter side, which then spans 28 degrees
_MARGIN, _CLEARANCE = 0.9, 1.2  # of the picture, filled; times the nearest point's lead
_DEPTH_VIEW, _SITE_VIEW, _OBJECT_VIEW = (10, 8), (20, 48), (8, 10)  # degrees around and above
_CORE, _SITE_CORE = 1.8, 1.6  # times the radius that holds nine tenths of the points
_LEVEL, _UPRIGHT, _FACING_Z = math.cos(math.radians(15)), 0.2, 0.4  # cosines with an axis
_CONE, _OFF_AXIS, _NEAR, _IN_CONE = 1.2, 0.45, 0.03, 0.98  # a depth camera's: over depth; a share
_LOW, _TALL, _LOWEST_ROOM, _PREFER_Z = 0.25, 0.9, 0.12, 1.3  # heights over a width; y's over z's
_FLOORS, _BUILT, _CLEAR = 0.1, 0.6, 0.99  # a site's shares of normals, among those this long
_LEAST_LEVEL, _SLAB, _ROOFED = 200, 0.1, 0.6  # of a room: points; of its height; of its floor
_ONE_SIDED, _BULGE = 1.5, 0.15  # a shell's normals: their main spread over the next; their lean


@dataclass(frozen=True, eq=False)
class Viewpoint:
    """Where a viewer would stand."""

    up: np.ndarray
    back: np.ndarray  # from the scene to the viewer
    is_site: bool = False  # a street or a room on level ground, not an object

    @property
    def basis(self) -> np.ndarray:
        """Return the picture's right, up and back, as rows."""
        right = _unit(np.cross(self.up, self.back))
        return np.array([right, np.cross(self.back, right), self.back])


@dataclass(frozen=True, eq=False)
class Camera:
    """A pinhole at `distance` from the `target` in the middle of its picture."""

    basis: np.ndarray
    target: np.ndarray
    distance: float

    def focal(self, size: tuple[int, int]) -> float:
        """Return the focal length in pixels."""
        return FOCAL * min(size)

    def seen(self, points: np.ndarray) -> np.ndarray:
        """Return points as (right, up, depth) from the pinhole."""
        local = np.einsum("ij,nj->ni", self.basis, points - self.target)
        local[:, 2] = self.distance - local[:, 2]
        return local


def choose_viewpoint(
    points: np.ndarray, normals: np.ndarray, sensor: np.ndarray, up: str = "auto"
) -> Viewpoint:
    """Guess from one scan's shape how it was taken. `sensor` is the origin of its own frame."""
    ahead = _depth_camera_axis(points - sensor)
    if ahead and up in ("auto", "-y" if ahead > 0 else "y"):
        vertical = -ahead * AXES["y"]
        return Viewpoint(vertical, _turned(-ahead * AXES["z"], vertical, *_DEPTH_VIEW))
    level = _level_axis(points, normals, "zy" if up == "auto" else [up])
    if level is not None:
        return Viewpoint(level, _turned(_broadside(points, level), level, *_SITE_VIEW), True)
    front = _scanned_side(points, normals)
    if up == "auto":
        up = "y" if abs(front[2]) > _FACING_Z else "z"
    return Viewpoint(AXES[up], _turned(front, AXES[up], *_OBJECT_VIEW))


def frame(points: np.ndarray, basis: np.ndarray, size: tuple[int, int]) -> Camera:
    """Return the nearest camera that shows all of `points` in a picture of (width, height)."""
    local = np.einsum("ij,nj->ni", basis, points)
    depth = float(np.median(local[:, 2]))
    slopes = _MARGIN * np.array(size) / (2 * FOCAL * min(size))
    # Each side of the viewing pyramid is pushed in until it touches a point.
    lean = (local[:, 2:] - depth) * slopes
    high, low = (local[:, :2] + lean).max(axis=0), (local[:, :2] - lean).min(axis=0)
    distance = float(((high - low) / (2 * slopes)).max())
    distance = max(distance, _CLEARANCE * (local[:, 2].max() - depth)) or 1.0
    return Camera(basis, np.array([*(high + low) / 2, depth]) @ basis, distance)


def without_outliers(points: np.ndarray, *, is_site: bool) -> np.ndarray:
    """Drop the points that a camera should not step back for, such as far LiDAR returns."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return points[distances <= (_SITE_CORE if is_site else _CORE) * np.percentile(distances, 90)]


def ceiling_cut(points: np.ndarray, normals: np.ndarray, up: np.ndarray) -> float | None:
    """Return a height just under the ceiling, if there is one that hides a room's floor."""
    heights = points @ up
    level = np.abs(normals @ up) > _LEVEL
    if np.count_nonzero(level) < _LEAST_LEVEL:
        return None
    low, high = np.percentile(heights[level], [2, 98])
    floor = level & (heights <= low + _SLAB * (high - low))
    roof = level & (heights > high - _SLAB * (high - low))
    plan = points[:, np.abs(up) < 0.5]
    width = float(np.ptp(np.percentile(plan[floor], [2, 98], axis=0), axis=0).min())
    if not _LOWEST_ROOM * width < high - low < width:
        return None
    cells = np.floor(plan * (8 / width)).astype(np.int64) @ (1_000_003, 1)
    covered = np.isin(np.unique(cells[floor]), cells[roof]).mean()
    return float(high - 2 * _SLAB * (high - low)) if covered > _ROOFED else None


def _depth_camera_axis(rays: np.ndarray) -> int:
    """Return 1 or -1 if the points fill a cone along +z or -z from the sensor, or else 0."""
    centre = np.median(rays, axis=0)
    sign, depth = int(np.sign(centre[2])), abs(centre[2])
    sideways = np.abs(rays[:, :2]).max(axis=1)
    in_cone = np.mean(sideways < _CONE * sign * rays[:, 2]) > _IN_CONE
    is_near = np.median(np.linalg.norm(rays - centre, axis=1)) > _NEAR * depth
    return sign if in_cone and is_near and np.abs(centre[:2]).max() < _OFF_AXIS * depth else 0


def _level_axis(
    points: np.ndarray, normals: np.ndarray, names: str | list[str]
) -> np.ndarray | None:
    """Return the first of the named axes that stands on ground: the scene is low, or has floors."""
    spreads = np.ptp(np.percentile(points, [3, 97], axis=0), axis=0)
    clear = normals[np.linalg.norm(normals, axis=1) > _CLEAR]
    axes = [AXES[name] for name in names]
    for axis in sorted(axes, key=lambda a: _PREFER_Z ** a[1] * abs(a @ spreads)):
        lowness = abs(axis @ spreads) / max(spreads.max(), 1e-300)
        floors = np.count_nonzero(np.abs(clear @ axis) > _LEVEL) / max(len(clear), 1)
        walls = np.count_nonzero(np.abs(clear @ axis) < _UPRIGHT) / max(len(clear), 1)
        if lowness < _LOW or (lowness < _TALL and floors > _FLOORS and floors + walls > _BUILT):
            return axis
    return None


def _broadside(points: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Return the level direction from which the scene is widest, from the south if it can be."""
    plan = without_outliers(points, is_site=True)
    plan = plan - plan.mean(axis=0)
    plan -= np.outer(plan @ up, up)
    side = np.cross(np.linalg.eigh(plan.T @ plan)[1][:, 2], up)
    return side if side @ (0.01, -1, 1) > 0 else -side


def _scanned_side(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the side that an object's scan bulges towards, or +z if it is a whole object."""
    spreads, axes = np.linalg.eigh(normals.T @ normals)
    side = axes[:, 2]
    facing = normals * np.sign(normals @ side)[:, None]
    offsets = points - np.median(points, axis=0)
    offsets -= np.outer(offsets @ side, side)
    # On a shell that bulges towards the viewer, normals lean away from the middle.
    leanings = np.einsum("ij,ij->i", facing, offsets)
    bulge = leanings.sum() / max(np.abs(leanings).sum(), 1e-300)
    if spreads[2] < _ONE_SIDED * spreads[1] or abs(bulge) < _BULGE:
        return AXES["z"]
    return side * np.sign(bulge)


def _turned(back: np.ndarray, up: np.ndarray, around: float, above: float) -> np.ndarray:
    """Level `back`, then step `around` to the right and rise `above`, both in degrees."""
    back = back - (back @ up) * up
    back = _unit(back) if np.linalg.norm(back) > 1e-6 else -np.roll(up, -1)
    yaw, pitch = math.radians(around), math.radians(above)
    level = math.cos(yaw) * back + math.sin(yaw) * np.cross(up, back)
    return math.cos(pitch) * level + math.sin(pitch) * up


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
