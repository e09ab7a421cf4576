"""Points on the faces of a coarse mesh, whose vertices do not show its surface."""

from collections.abc import Sequence

import numpy as np

from robustcv.clouds.cloud import as_ragged
from robustcv.clouds.spatial.scan import Scan

_FACE_POINTS = 100_000  # about 25 to a voxel of the base level
_COARSE_AREA = 0.3  # the share of the area in large faces, from which a mesh is sampled
_FINE_FACE = 1 / 15  # of the radius: the vertices of smaller faces show the surface well enough


def with_faces_sampled(scans: Sequence[Scan]) -> list[Scan]:
    """Replace each coarse mesh by points on its faces, unless the scans may be copies."""
    if len({len(scan.points) for scan in scans}) == 1:
        return list(scans)
    return [scan if scan.faces is None else _sampled(scan) for scan in scans]


def triangles_of(scan: Scan) -> np.ndarray:
    """Return the corners of a mesh's triangles, as (m, 3, 3)."""
    assert scan.faces is not None
    polygons = as_ragged(scan.faces)
    sizes = polygons.sizes.astype(np.intp)
    # Each polygon is a fan of triangles round its first corner.
    firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    lasts = np.flatnonzero(np.arange(len(firsts)) - firsts >= 2)
    return scan.points[polygons.values[np.column_stack([firsts[lasts], lasts - 1, lasts])]]


def _sampled(scan: Scan) -> Scan:
    a, b, c = triangles_of(scan).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1).astype(np.float64)
    areas[~np.isfinite(areas)] = 0
    if areas[areas > (_FINE_FACE * scan.radius) ** 2].sum() <= _COARSE_AREA * areas.sum():
        return scan
    rng = np.random.default_rng(0)
    chosen = rng.choice(len(areas), _FACE_POINTS, p=areas / areas.sum())
    low, high = np.sort(rng.random((2, _FACE_POINTS, 1)), axis=0)
    return Scan(low * a[chosen] + (high - low) * b[chosen] + (1 - high) * c[chosen], scan.name)
