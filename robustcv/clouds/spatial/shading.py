"""The brightness of a cloud, and its gradient along the surface, averaged in balls."""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.spatial.kdtree import build_tree
from robustcv.clouds.spatial.surfels import MASS, NORMAL, POINT, fit_surfels
from robustcv.solver.quantiles import quantile

_NAMES = ("intensity", "scalar_intensity", "reflectivity", "reflectance")
_RANGE = (0.01, 0.99)  # quantiles; beyond them lie glints and retro-reflectors
_DISC_VARIANCE = 1 / 6  # along one axis, in squared radii, of a disc that fades to its rim


def shades_of(cloud: Cloud) -> np.ndarray | None:
    """Return a cloud's colours, or else its intensities, if it has either."""
    if cloud.colors is not None:
        return cloud.colors
    for name, column in cloud.attributes.items():
        if name.lower() in _NAMES and isinstance(column, np.ndarray) and column.ndim == 1:
            return column if column.dtype.kind in "iuf" else None
    return None


class Shades(NamedTuple):
    """For each ball its surfel, the brightness at that surfel's point, and the gradient."""

    surfels: np.ndarray
    values: np.ndarray
    gradients: np.ndarray


class Shading:
    """Finite points in two trees: one counts them, and one weighs them by their brightness.

    Brightness is scaled to lie from 1 to 2. `unit` is about the distance between points.
    """

    def __init__(self, points: np.ndarray, brightness: np.ndarray, unit: float) -> None:
        low, high = (quantile(brightness, share) for share in _RANGE)
        brightness = 1 + (brightness.clip(low, high) - low) / (high - low or 1)
        self.unit = unit
        self._counted = build_tree(points, np.ones(len(points)), unit)[0]
        self._lit = build_tree(points, brightness, unit)[0]

    def at(self, centres: np.ndarray, radius: float) -> Shades:
        """Average the brightness in a ball round each centre."""
        counted, lit = (
            fit_surfels(tree, self.unit, centres, np.array([radius]), 0)
            for tree in (self._counted, self._lit)
        )
        values = lit[:, MASS] / (counted[:, MASS] + 1e-30)
        # Brightness draws the centroid up its gradient.
        drawn, normals = lit[:, POINT] - counted[:, POINT], counted[:, NORMAL]
        drawn -= normals * np.einsum("ij,ij->i", drawn, normals)[:, None]
        return Shades(counted, values, drawn * (values / (_DISC_VARIANCE * radius**2))[:, None])
