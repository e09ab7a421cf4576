"""One cloud made ready to draw: thinned, centred, and with a small disc for each point."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.triangles import Triangles
from robustcv.errors import InputError
from robustcv.threads import parallel_map, spans

_NEIGHBOURS, _BLOCK, _SAMPLE = 12, 16_384, 20_000  # points: for a normal, a task, the centre
_CELLS, _GREYS = 12, (40, 225)  # for thinning, along a radius; intensities show on white
_EVENNESS, _WIDTHS, _LINE_WIDTH = (0.25, 0.42), (0.42, 0.25), 0.2  # of the farthest neighbour
_USUAL_RADIUS, _WIDE, _BLOT = 0.02, 1.3, 2.5  # a disc's: of the layer's; times the typical one
_LINE, _BLOB = 0.004, 0.6  # a ratio of variances, and a flatness doubled, that leave no normal
_FACE_POINTS, _SPARSE = 150_000, 1.5  # drawn on a mesh whose faces are this many of their gaps wide
_FINEST = 1e-50  # a length whose square, and whose ratio to any other, is still a float
_FARTHEST = 1e12  # radii from the centre; beyond lie placeholders such as FLT_MAX


@dataclass(frozen=True, eq=False)
class Layer:
    """The points of one cloud that are drawn, in random order, so any leading part is a sample.

    Lengths are in the layer's own frame, whose zero is the median point and whose unit is the
    median distance from it. Float32 is then enough for coordinates of any size.
    """

    name: str
    points: np.ndarray  # (m, 3) float32
    normals: np.ndarray  # (m, 3) float32 of either sign, shorter where the surface is less clear
    radii: np.ndarray  # (m,) float32: discs this large leave few holes
    colors: np.ndarray | None  # (m, 3) uint8: the cloud's own, or its intensity as grey
    rows: np.ndarray  # (m,): the place of each point in the cloud
    T_cloud_layer: np.ndarray
    usable: np.ndarray  # (n,) bool, for the whole cloud

    def __len__(self) -> int:
        return len(self.points)


def usable_rows(points: np.ndarray, name: str) -> np.ndarray:
    """Tell which points exist. Sensors write NaN, or many times (0, 0, 0), for no return."""
    x, y, z = points.T
    largest = min(1 / _FINEST, float(np.finfo(points.dtype).max) / 2)
    usable = (np.abs(x) < largest) & (np.abs(y) < largest) & (np.abs(z) < largest)
    zeros = (x == 0) & (y == 0) & (z == 0)
    if 1 < np.count_nonzero(zeros) < np.count_nonzero(usable):
        usable &= ~zeros
    if not usable.any():
        raise InputError(f"{name}: has no {'finite ' if len(points) else ''}points to show")
    return usable


def surface_of(cloud: Cloud) -> Cloud:
    """Return the cloud, or points on its faces if its vertices are too few to show them."""
    if cloud.faces is None:
        return cloud
    triangles = Triangles(np.where(abs(cloud.points) < 1e30, cloud.points, np.nan), cloud.faces)
    if not triangles.coarser_than(_SPARSE * np.sqrt(triangles.areas.sum() / _FACE_POINTS)):
        return cloud
    places = triangles.sample(_FACE_POINTS)
    colors = _own_colors(cloud, np.arange(len(cloud)))
    shades = None if colors is None else np.rint(places.of(colors)).astype(np.uint8)
    return Cloud(places.of(cloud.points), shades)


def make_layer(cloud: Cloud, name: str, usable: np.ndarray, most: int) -> Layer:
    """Prepare at most `most` of the `usable` points."""
    rng = np.random.default_rng(0)
    rows = np.flatnonzero(usable)
    rows = rows[rng.choice(len(rows), min(len(rows), 3 * most), replace=False)]
    points = cloud.points[rows].astype(np.float64)
    centre, unit = _centre_and_radius(points[:_SAMPLE])
    points = ((points - centre) / unit).clip(-_FARTHEST, _FARTHEST).astype(np.float32)
    if len(rows) > most:
        kept = _evenly(points, most, rng)
        points, rows = points[kept], rows[kept]
    T_cloud_layer = np.diag([unit, unit, unit, 1.0])
    T_cloud_layer[:3, 3] = centre
    normals, radii = _discs(points)
    colors = _own_colors(cloud, rows)
    return Layer(name, points, normals, radii, colors, rows, T_cloud_layer, usable)


def moved(points: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """Return `points` taken through a 4x4 `pose`, in float64."""
    return np.einsum("ij,nj->ni", pose[:3, :3], points) + pose[:3, 3]


def scale_of(pose: np.ndarray) -> float:
    """Return the factor by which `pose` changes lengths, on average."""
    return float(np.exp(np.linalg.slogdet(pose[:3, :3])[1] / 3))


def _centre_and_radius(sample: np.ndarray) -> tuple[np.ndarray, float]:
    centre = np.median(sample, axis=0)
    distances = np.linalg.norm(sample - centre, axis=1)
    distances = distances[distances > _FINEST]
    return centre, float(np.median(distances)) if len(distances) else 1.0


def _evenly(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Choose `most` points, thinning dense places first: a tripod scan has most at its feet."""
    cells = np.floor(points * _CELLS).astype(np.int64)
    keys = (cells[:, 0] * 2_000_003 + cells[:, 1]) * 2_000_029 + cells[:, 2]
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    # A cell that a surface only grazes is not sparse, so crowding counts by its square root.
    turns = rng.random(len(points)) * np.sqrt(np.maximum(counts, np.median(counts)))[cell]
    return np.flatnonzero(turns <= np.partition(turns, most - 1)[most - 1])[:most]


def _discs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's normal and radius, from its nearest distinct neighbours."""
    records = np.ascontiguousarray(points).view("V12").ravel()
    _, first, copy_of = np.unique(records, return_index=True, return_inverse=True)
    distinct = points[first].astype(np.float64)
    if len(distinct) <= _NEIGHBOURS:
        return np.zeros_like(points), np.full(len(points), _USUAL_RADIUS, np.float32)
    tree = cKDTree(distinct, balanced_tree=False)

    def block(span: tuple[int, int]) -> np.ndarray:
        distances, near = tree.query(distinct[tree.indices[slice(*span)]], _NEIGHBOURS)
        return np.column_stack([_normals(distinct[near]), distances[:, [1, -1]]])

    discs = np.empty((len(distinct), 5), np.float32)
    discs[tree.indices] = np.concatenate(parallel_map(block, spans(len(distinct), _BLOCK)))
    normals, (nearest, farthest) = discs[copy_of, :3], discs[copy_of, 3:].T
    # Scattered points need wider discs than those of a grid do. A scan line is drawn thin.
    evenness = np.median(nearest / np.maximum(farthest, 1e-30))
    width = np.interp(evenness, _EVENNESS, _WIDTHS).astype(np.float32)
    radii = farthest * (_LINE_WIDTH + width * np.linalg.norm(normals, axis=1))
    # A stray point has distant neighbours, but must not become a blot.
    typical = float(np.median(radii))
    largest = min(_BLOT * typical, max(_WIDE * typical, _USUAL_RADIUS), 2 * _USUAL_RADIUS)
    return normals, np.minimum(radii, largest)


def _normals(neighbours: np.ndarray) -> np.ndarray:
    """Return the normal of each (k, 3) patch, shortened if the patch is a line or a blob."""
    neighbours = neighbours - neighbours.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(neighbours.transpose(0, 2, 1) @ neighbours)
    thin, middle, wide = spreads.T
    flatness = 1 - (thin + _LINE * wide) / np.maximum(middle, 1e-30)
    return axes[:, :, 0] * np.clip(2 * flatness - _BLOB, 0, 1)[:, None]


def _own_colors(cloud: Cloud, rows: np.ndarray) -> np.ndarray | None:
    if cloud.colors is not None and (colors := cloud.colors[rows]).any():  # LAS fills in black
        return colors
    for name, column in cloud.attributes.items():
        is_intensity = "intensity" in name.lower() or "reflect" in name.lower()
        if is_intensity and isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
            values = column[rows].reshape(len(rows), -1)[:, 0].astype(np.float64)
            values[~np.isfinite(values)] = 0
            low, high = np.percentile(values, [1, 99])
            if high > low:
                grey = np.interp(values, [low, high], _GREYS).astype(np.uint8)
                return np.repeat(grey[:, None], 3, axis=1)
    return None
