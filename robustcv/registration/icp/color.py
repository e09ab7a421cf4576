"""Photometric rows (Park, Zhou and Koltun, 2017): brightness should agree along the surface.

Both scans' brightness is averaged in the same balls, from wide ones that reach far to narrow ones
that are exact. A gain and an offset between the two allow for a change of exposure.
"""

from collections.abc import Sequence

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.shading import Shades, Shading
from robustcv.clouds.spatial.surfels import MASS, POINT, WIDTH
from robustcv.geometry.sim3 import Pivot, apply, scale_of
from robustcv.registration.icp.cues import CueRows
from robustcv.registration.options import Options
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.quantiles import MAD_TO_SIGMA, median

_WIDEST, _NARROWEST = 0.3, 2.5  # radii of the balls: of the scan's radius; in points' spacings
_SITES_PER_BALL, _SITES = 6, (300, 4000)  # how many balls share a point; the limits on their number
_CENTRED, _ROUND, _FEWEST_POINTS = 0.2, 0.28, 2.5  # a covered ball's offset and width, in radii
_FEWEST_BALLS = 20
_ALIKE = 0.5  # the correlation of the two scans' gradients, which unrelated patterns stay below
_LEAST_ERROR = 1e-3  # of the range of brightness, about the rounding of a byte


class ColorCue:
    """One row for each ball: the shift along the gradient that makes the two equally bright."""

    def __init__(
        self, source: Scan, ours: Shading, theirs: Shading, scale: float, options: Options
    ) -> None:
        self._surface, self._ours, self._theirs = source.base_level, ours, theirs
        narrowest = _NARROWEST * max(scale * ours.unit, theirs.unit)
        halvings = max(round(np.log2(_WIDEST * scale * source.radius / narrowest)), 0)
        self.scales: Sequence[float] = [narrowest * 2**k for k in range(halvings, -1, -1)]
        self._own: dict[float, tuple[np.ndarray, Shades]] = {}
        self._scale, self._solver = scale, options.solver

    def rows(self, pose: np.ndarray, pivot: Pivot, scale: float) -> CueRows | None:
        sites, own = self._sites(scale)
        other, size = self._theirs.at(apply(pose, sites), scale), scale_of(pose)
        points = apply(pose, own.surfels[:, POINT])
        offsets = other.surfels[:, POINT] - points
        covered = np.linalg.norm(offsets, axis=1) < _CENTRED * scale
        for surfels, unit in (own.surfels, size), (other.surfels, 1.0):
            covered &= unit * surfels[:, WIDTH] > _ROUND * scale
            covered &= surfels[:, MASS] > _FEWEST_POINTS
        if np.count_nonzero(covered) < _FEWEST_BALLS:
            return None
        points, offsets, theirs = points[covered], offsets[covered], other.gradients[covered]
        ours = own.gradients[covered] @ pose[:3, :3].T / size**2
        values, wanted = own.values[covered], other.values[covered]
        if min(values.std(), wanted.std()) < _LEAST_ERROR:
            return None
        exposure = np.array([values - values.mean(), np.ones(len(values))])
        gain, _ = x = fit_rows(exposure, wanted, scale=_LEAST_ERROR, options=self._solver)
        ours *= gain
        gradients = (ours + theirs) / 2
        alike = (ours * theirs).sum() > _ALIKE * np.linalg.norm(ours) * np.linalg.norm(theirs)
        if gain <= 0 or (scale == self.scales[-1] and not alike):
            return None
        residuals = x @ exposure - wanted + np.einsum("ij,ij->i", gradients, offsets)
        error = max(MAD_TO_SIGMA * median(abs(residuals)), _LEAST_ERROR)
        # Where the pattern is busy, which points were sampled matters more than their noise.
        slopes = np.linalg.norm(gradients, axis=1)
        errors = error * np.sqrt((1 + slopes / (median(slopes) + 1e-300)) / 2)
        moves = pivot.velocities(points) / errors
        jacobian, noise = ((moves * g.T).sum(axis=1) for g in (gradients, (ours - theirs) / 2))
        repeats = max(len(sites) * self._cells_in(scale) / len(self._surface), 1)
        return CueRows(jacobian, residuals / errors, np.full(len(points), 1 / repeats), noise)

    def _cells_in(self, radius: float) -> float:
        return np.pi * (radius / (self._scale * self._surface.spacing)) ** 2

    def _sites(self, radius: float) -> tuple[np.ndarray, Shades]:
        if radius not in self._own:
            count = _SITES_PER_BALL * len(self._surface) / self._cells_in(radius)
            sites = self._surface.points[self._surface.spread(int(np.clip(count, *_SITES)))]
            self._own[radius] = sites, self._ours.at(sites, radius / self._scale)
        return self._own[radius]
