"""Surfaces for clouds whose points do not show theirs: coarse meshes, and 2-D laser scans."""

from collections.abc import Sequence

import numpy as np

from robustcv.clouds.cloud import as_ragged
from robustcv.clouds.spatial.scan import Scan, exact_tree
from robustcv.solver.quantiles import median

_FACE_POINTS = 100_000  # about 25 to a voxel of the base level
_COARSE_AREA = 0.3  # the share of the area in large faces, from which a mesh is sampled
_FEWEST_POINTS, _FEWEST_CELLS, _CURVE_SAMPLE = 40, 20, 300  # fewer trace no outline
_WALL_VOXELS, _CURVE_VOXELS = 100, 40  # to the radius
_CURVE, _CURVE_POINTS = 0.4, 6  # width over length of so many neighbours; an area gives about 0.7
_FINE_FACE = 1 / 15  # of the radius: the vertices of smaller faces show the surface well enough
_WALL_HEIGHTS = np.linspace(-0.15, 0.15, 21)  # of the radius


def with_faces_sampled(scans: Sequence[Scan]) -> list[Scan]:
    """Replace each coarse mesh by points on its faces, unless the scans may be copies."""
    if len({len(scan.points) for scan in scans}) == 1:
        return list(scans)
    return [scan if scan.faces is None else _sampled(scan) for scan in scans]


def as_walls(scan: Scan) -> Scan | None:
    """Return upright walls through the scan, if its points trace curves at one height z."""
    if not scan.level or len(scan.points) < _FEWEST_POINTS:
        return None
    points = scan.thinned(scan.radius / _WALL_VOXELS).points
    coarse = scan.thinned(scan.radius / _CURVE_VOXELS).points[:, :2]
    if (
        len(coarse) < _FEWEST_CELLS
        or np.linalg.matrix_rank(coarse - coarse[0], 1e-6 * scan.radius) < 2
    ):
        return None
    groups = coarse[
        exact_tree(coarse).query(coarse[:: 1 + len(coarse) // _CURVE_SAMPLE], _CURVE_POINTS)[1]
    ]
    spreads = np.linalg.svd(groups - groups.mean(axis=1, keepdims=True), compute_uv=False)
    if median(spreads[:, 1] / spreads[:, 0]) > _CURVE:
        return None
    walls = np.repeat(points[None] + scan.origin, len(_WALL_HEIGHTS), axis=0)
    walls[:, :, 2] += scan.radius * _WALL_HEIGHTS[:, None]
    return Scan(walls.reshape(-1, 3), scan.name)


def _sampled(scan: Scan) -> Scan:
    assert scan.faces is not None
    polygons = as_ragged(scan.faces)
    sizes = polygons.sizes.astype(np.intp)
    # Each polygon is a fan of triangles round its first corner.
    firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    lasts = np.flatnonzero(np.arange(len(firsts)) - firsts >= 2)
    a, b, c = (scan.points[polygons.values[at]] for at in (firsts[lasts], lasts - 1, lasts))
    with np.errstate(all="ignore"):
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1).astype(np.float64)
    areas[~np.isfinite(areas)] = 0
    if areas[areas > (_FINE_FACE * scan.radius) ** 2].sum() <= _COARSE_AREA * areas.sum():
        return scan
    rng = np.random.default_rng(0)
    chosen = rng.choice(len(areas), _FACE_POINTS, p=areas / areas.sum())
    low, high = np.sort(rng.random((2, _FACE_POINTS, 1)), axis=0)
    return Scan(low * a[chosen] + (high - low) * b[chosen] + (1 - high) * c[chosen], scan.name)
