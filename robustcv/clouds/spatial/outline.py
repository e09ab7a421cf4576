"""2-D laser scans, whose points trace the walls at one height."""

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import is_flat

_FEWEST_POINTS, _FEWEST_CELLS = 40, 12  # fewer trace no outline
_VOXELS = 24  # to the radius: about a hand's breadth in a room
_CURVE_SAMPLE, _CURVED = 100, 0.4  # surfels, and the flat share; points that fill an area give 0.1
_WALL_HEIGHTS = np.linspace(-0.15, 0.15, 11)  # of the radius, about a voxel apart


class Outline(Scan):
    """A scan at one height z, whose surfels stand upright."""

    upright = True

    def feature_surface(self, voxel: float) -> Surface:
        """Return walls through the points, since descriptors need an area."""
        cells = self.surface(voxel / 2)
        walls = np.repeat(cells.points[None], len(_WALL_HEIGHTS), axis=0)
        walls[:, :, 2] += self.radius * _WALL_HEIGHTS[:, None]
        return Surface.of(walls.reshape(-1, 3), voxel)

    def _base_level(self, voxel: float) -> tuple[Surface, bool]:
        surface = self.thinned(self.radius / _VOXELS)
        flat = is_flat(surface.surfels(surface.spread(_CURVE_SAMPLE)))
        return surface, len(surface) < _FEWEST_CELLS or flat.mean() < _CURVED


def as_outline(scan: Scan) -> Outline | None:
    """Return the scan as an outline, if its points trace curves at one height z."""
    if isinstance(scan, Outline):
        return scan
    if not scan.level or len(scan.points) < _FEWEST_POINTS:
        return None
    outline = Outline(scan.points, scan.name)
    places = outline.base_level.points[:, :2]
    straight = np.linalg.matrix_rank(places - places[0], 1e-6 * scan.radius) < 2
    return None if outline.volumetric or straight else outline
