"""Where a photo's pixels lie in the panorama's frame.

The frame has x to the right, y down and z ahead. A flat subject is its plane z = 1, so one
camera type serves every model.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MODELS = ("rotation", "homography", "affine")
LENSES = ("rectilinear", "equidistant")
FAR_OUTSIDE = -1e6  # the pixel coordinate given to a ray that is behind the camera
_GRAZING = 1e-3  # depth over sideways reach: a flatter ray counts as behind
_FISHEYE_BACK = math.radians(160)  # from the axis: the same for a fisheye, which sees past 90
_FOLD = 1e-4  # the least discriminant of the distortion, which folds over at 0


@dataclass(frozen=True, eq=False, repr=False)
class Camera:
    """The place of one photo in a panorama.

    Attributes
    ----------
    size : (int, int)
        Width and height of the upright photo.
    matrix : (3, 3) array
        Takes an undistorted pixel (x, y, 1) to its ray in the panorama's frame.
    distortion : float
        k of Fitzgibbon's division model: a pixel at `r` half-diagonals from the centre belongs at
        ``r / (1 + k r**2)``. Barrel distortion is negative.
    focal : float or None
        In pixels. None for a flat subject.
    lens : {"rectilinear", "equidistant"}
        An undistorted pixel lies ``focal * tan(angle)`` from the centre, or ``focal * angle`` as
        in a fisheye. There `matrix` alone holds only near the centre: use `rays` and `pixels`.
    """

    size: tuple[int, int]
    matrix: np.ndarray
    distortion: float = 0.0
    focal: float | None = None
    lens: str = "rectilinear"

    @functools.cached_property
    def rotation(self) -> np.ndarray | None:
        """R_panorama_camera, or None for a flat subject."""
        return None if self.focal is None else self.matrix @ intrinsics(self.focal, self.size)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Return the (..., 3) rays of (..., 2) pixels, given as (x, y)."""
        offsets = np.asarray(pixels, np.float64) - centre(self.size)
        squared = (offsets**2).sum(-1, keepdims=True) / radius(self.size) ** 2
        offsets = offsets / (1 + self.distortion * squared)
        if self.lens == "equidistant":
            return fisheye_rays(offsets / self.focal) @ np.asarray(self.rotation).T
        ideal = offsets + centre(self.size)
        return np.einsum("ij,...j->...i", self.matrix[:, :2], ideal) + self.matrix[:, 2]

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        """Return the (..., 2) pixels of (..., 3) rays. Rays from behind land far outside."""
        x, y, z = (
            a * rays[..., 0] + b * rays[..., 1] + c * rays[..., 2] for a, b, c in self._to_unit
        )
        if self.lens == "equidistant":
            focal = (self.focal or 0) / radius(self.size)
            x, y = fisheye_offsets(x, y, focal * z, focal)
            behind = x * x + y * y > (_FISHEYE_BACK * focal) ** 2
        else:
            behind = z <= _GRAZING * (abs(x) + abs(y))
            z = np.where(behind, 1, z)
            x, y = x / z, y / z
        stretch = radius(self.size) * distortion_factor(x * x + y * y, self.distortion)
        middle_x, middle_y = centre(self.size).tolist()
        pixels = np.stack([x * stretch + middle_x, y * stretch + middle_y], axis=-1)
        if behind.any():
            pixels[behind] = FAR_OUTSIDE
        return pixels

    @functools.cached_property
    def _to_unit(self) -> list[list[float]]:
        return np.linalg.inv(self.matrix @ from_unit(self.size)).tolist()

    def __repr__(self) -> str:
        lens = "flat" if self.focal is None else f"focal={self.focal:.1f}"
        lens += ", equidistant" * (self.lens == "equidistant")
        return f"Camera({self.size[0]}x{self.size[1]}, {lens}, distortion={self.distortion:.3f})"


def centre(size: tuple[int, int]) -> np.ndarray:
    """Return the middle of a photo, where pixel centres have whole coordinates."""
    return np.array([(size[0] - 1) / 2, (size[1] - 1) / 2])


def radius(size: tuple[int, int]) -> float:
    """Return half of a photo's diagonal."""
    return math.hypot(*size) / 2


def intrinsics(focal: float, size: tuple[int, int]) -> np.ndarray:
    """Return the camera matrix K."""
    x, y = centre(size)
    return np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]])


def from_unit(size: tuple[int, int]) -> np.ndarray:
    """Return the matrix that takes half-diagonals from the centre to pixels."""
    return intrinsics(radius(size), size)


def turning_camera(
    size: tuple[int, int],
    rotation: np.ndarray,
    focal: float,
    distortion: float = 0.0,
    lens: str = "rectilinear",
) -> Camera:
    """Return the camera with this R_panorama_camera and focal length."""
    x, y = (size[0] - 1) / 2, (size[1] - 1) / 2
    matrix = rotation @ (np.array([[1, 0, -x], [0, 1, -y], [0, 0, focal]]) / focal)  # R K⁻¹
    return Camera(size, matrix, distortion, float(focal), lens)


def only_shifted(cameras: Sequence[Camera]) -> bool:
    """Return whether the photos are tiles: flat, and neither turned nor scaled."""
    return all(c.focal is None and (c.matrix[:, :2] == np.eye(3, 2)).all() for c in cameras)


def distortion_factor(squared: np.ndarray, k: float | np.ndarray) -> np.ndarray:
    """Return distorted over undistorted radius, given the undistorted radius squared."""
    return 2 / (1 + np.sqrt(np.maximum(1 - 4 * k * squared, _FOLD)))


def fisheye_rays(offsets: np.ndarray) -> np.ndarray:
    """Return an equidistant lens's unit rays for (..., 2) offsets, given in focal lengths."""
    angles = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return np.concatenate([offsets * np.sinc(angles / np.pi), np.cos(angles)], axis=-1)


def fisheye_offsets(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, focal: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where an equidistant lens shows rays, from its centre and in the unit of `focal`."""
    x = np.where((x == 0) & (y == 0), np.finfo(np.float32).eps, x)  # on the axis, any side will do
    sideways = np.hypot(x, y)
    stretch = focal * np.arctan2(sideways, z) / sideways
    return x * stretch, y * stretch


def border(size: tuple[int, int], per_side: int = 24) -> np.ndarray:
    """Return points along the centres of a photo's outermost pixels, clockwise from top left."""
    return _unit_border(per_side) * (size[0] - 1, size[1] - 1)


def border_rays(cameras: Sequence[Camera], per_side: int = 24) -> np.ndarray:
    """Return the (n, 3) rays of every photo's `border`."""
    return np.concatenate([camera.rays(border(camera.size, per_side)) for camera in cameras])


@functools.cache
def _unit_border(per_side: int) -> np.ndarray:
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    return np.linspace(corners[:-1], corners[1:], per_side, endpoint=False, axis=1).reshape(-1, 2)


def inside(pixels: np.ndarray, size: tuple[int, int], margin: float = 0) -> np.ndarray:
    """Return which pixels lie at least `margin` inside a photo."""
    x, y, low = pixels[..., 0], pixels[..., 1], margin - 0.5
    return (x >= low) & (y >= low) & (x <= size[0] - 1 - low) & (y <= size[1] - 1 - low)


def apply_homography(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map (n, 2) points. Those that `matrix` sends behind the camera land far outside."""
    mapped = np.einsum("ij,nj->ni", matrix[:, :2], points) + matrix[:, 2]
    ahead = mapped[:, 2:] > 1e-12
    return np.where(ahead, mapped[:, :2] / np.where(ahead, mapped[:, 2:], 1), FAR_OUTSIDE)


def local_linear(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the (n, 2, 2) derivatives of a homography at (n, 2) points."""
    mapped = np.einsum("ij,nj->ni", matrix[:, :2], points) + matrix[:, 2]
    depth = mapped[:, 2, None, None]
    return (matrix[:2, :2] - mapped[:, :2, None] / depth * matrix[2, :2]) / depth
