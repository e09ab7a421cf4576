"""The triangles of a mesh, and points spread over them."""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.cloud import Column, as_ragged

_COARSE_AREA = 0.3  # the share of the area in large faces, from which a mesh is coarse
_OPEN = 1e-4  # of the area: the faces' vector areas cancel to this, if they leave no opening


class Samples(NamedTuple):
    """Places on a mesh."""

    triangles: np.ndarray  # (n,)
    corners: np.ndarray  # (n, 3) point numbers
    weights: np.ndarray  # (n, 3), barycentric

    def of(self, values: np.ndarray) -> np.ndarray:
        """Interpolate the (m, k) values of the mesh's points, such as their coordinates."""
        return np.einsum("nc,nck->nk", self.weights, values[self.corners])


class Triangles:
    """A mesh's polygons as triangles, less those that have no area or are not finite.

    Attributes
    ----------
    corners : (m, 3) array of point numbers
    areas : (m,) array
    normals : (m, 3) array
    """

    def __init__(self, points: np.ndarray, faces: Column) -> None:
        corners = _fans(faces)
        a, b, c = (points[column].astype(np.float64, copy=False) for column in corners.T)
        with np.errstate(all="ignore"):
            crosses = np.cross(b - a, c - a)
            doubled = np.sqrt(np.einsum("ij,ij->i", crosses, crosses))
        real = (doubled > 0) & np.isfinite(doubled)
        self.corners, self.areas = corners[real], doubled[real] / 2
        self.normals = crosses[real] / doubled[real, None]

    def __len__(self) -> int:
        return len(self.areas)

    def coarser_than(self, side: float) -> bool:
        """Tell whether much of the surface is in faces larger than a square of this side."""
        return bool(self.areas[self.areas > side**2].sum() > _COARSE_AREA * self.areas.sum())

    @property
    def closed(self) -> bool:
        """Whether the faces seem to enclose a solid, as those of a single scan do not."""
        return bool(np.linalg.norm(self.areas @ self.normals) < _OPEN * self.areas.sum())

    def sample(self, count: int) -> Samples:
        """Draw places evenly by area, the same ones at each call."""
        rng = np.random.default_rng(0)
        chosen = rng.choice(len(self), count, p=self.areas / self.areas.sum())
        low, high = np.sort(rng.random((2, count)), axis=0)
        return Samples(chosen, self.corners[chosen], np.column_stack([low, high - low, 1 - high]))


def _fans(faces: Column) -> np.ndarray:
    """Cut each polygon into a fan of triangles round its first corner."""
    polygons = as_ragged(faces)
    sizes = polygons.sizes.astype(np.intp)
    firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    lasts = np.flatnonzero(np.arange(len(firsts)) - firsts >= 2)
    return polygons.values[np.column_stack([firsts[lasts], lasts - 1, lasts])]
