"""First cameras for bundle adjustment, chained along a maximum spanning tree."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from robustcv.geometry.sim3 import nearest_rotation
from robustcv.panorama.cameras import (
    Camera,
    centre,
    fisheye_rays,
    from_unit,
    local_linear,
    radius,
    turning_camera,
)
from robustcv.panorama.matching.edge import Edge
from robustcv.panorama.photos import Photo

_FOCALS = np.geomspace(0.35, 40, 64)  # the focal lengths to try, in half-diagonals
_FISHEYE_ANGLES = np.radians(np.geomspace(45, 130, 48))  # the same, as the angle to a corner
_FISHEYE_EDGES, _FISHEYE_MATCHES = 4, 40  # enough to tell which of those fits
_ZOOMED = 0.1  # log ratio of sizes: less is more likely perspective, and must not add up in a row
_ORDINARY_PULL = 0.002  # misfit per log focal length: where photos barely turn, any length fits


def spanning_tree(edges: Sequence[Edge]) -> list[Edge]:
    """Return the strongest edges that join the photos, each leading to a new photo."""
    ranked = sorted(edges, key=lambda edge: -len(edge.src))
    ranks = defaultdict(list)
    for rank, edge in enumerate(ranked):
        ranks[edge.first].append(rank)
        ranks[edge.second].append(rank)
    reached, tree, waiting = {ranked[0].first}, [], list(ranks[ranked[0].first])
    while waiting:
        edge = ranked[heapq.heappop(waiting)]
        if (edge.first in reached) != (edge.second in reached):
            tree.append(edge if edge.first in reached else edge.reversed())
            reached.add(tree[-1].second)
            for rank in ranks[tree[-1].second]:
                heapq.heappush(waiting, rank)
    return tree


def flat_start(photos: Sequence[Photo], tree: Sequence[Edge], model: str) -> list[Camera]:
    """Chain the homographies, or the affine maps or shifts that touch them in mid-overlap."""
    matrices = {tree[0].first: np.eye(3)}
    for edge in tree:
        step = edge.matrix
        if model != "homography":
            middle = edge.src.mean(0)
            step = np.eye(3)
            if model == "affine":
                step[:2, :2] = local_linear(edge.matrix, middle[None])[0]
            step[:2, 2] = edge.dst.mean(0) - step[:2, :2] @ middle
        matrix = matrices[edge.first] @ np.linalg.inv(step)
        matrices[edge.second] = matrix / np.cbrt(abs(np.linalg.det(matrix)))
    return [Camera(photo.size, matrices[index]) for index, photo in enumerate(photos)]


def turning_start(
    photos: Sequence[Photo],
    tree: Sequence[Edge],
    focals: np.ndarray,
    lens: str = "rectilinear",
) -> list[Camera]:
    """Chain the rotations that best bring each edge's rays together."""
    level = [
        turning_camera(p.size, np.eye(3), focal, lens=lens) for p, focal in zip(photos, focals)
    ]
    rotations = {tree[0].first: np.eye(3)}
    for edge in tree:
        rays, partners = level[edge.first].rays(edge.src), level[edge.second].rays(edge.dst)
        rays, partners = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (rays, partners))
        rotations[edge.second] = rotations[edge.first] @ nearest_rotation(rays.T @ partners)
    return [
        turning_camera(p.size, rotations[i], focals[i], lens=lens) for i, p in enumerate(photos)
    ]


def fisheye_focals(photos: Sequence[Photo], tree: Sequence[Edge]) -> tuple[np.ndarray, float]:
    """Return the equidistant focal lengths that fit best, and their median error in pixels."""
    errors = []
    for edge in tree[:_FISHEYE_EDGES]:
        sizes = photos[edge.first].size, photos[edge.second].size
        rays, partners = (
            fisheye_rays(np.multiply.outer(_FISHEYE_ANGLES, (points - centre(size)) / radius(size)))
            for points, size in zip(
                (edge.src[:_FISHEYE_MATCHES], edge.dst[:_FISHEYE_MATCHES]), sizes
            )
        )
        # Kabsch for all angles at once, which is seven times as fast as `nearest_rotation` on each.
        U, _, Vt = np.linalg.svd(rays.transpose(0, 2, 1) @ partners)
        apart = np.linalg.norm(rays @ (U @ Vt) - partners, axis=2)
        errors.append(apart * radius(sizes[1]) / _FISHEYE_ANGLES[:, None])
    medians = np.median(np.hstack(errors), axis=1)
    angle = float(_FISHEYE_ANGLES[medians.argmin()])
    return np.array([radius(photo.size) for photo in photos]) / angle, float(medians.min())


def focal_lengths(photos: Sequence[Photo], tree: Sequence[Edge]) -> tuple[np.ndarray, np.ndarray]:
    """Return a common focal length times each photo's zoom: by EXIF if any has it, and by edges."""
    zooms, guesses = {tree[0].first: 1.0}, []
    for edge in tree:
        own, other = _edge_focals(photos[edge.first], photos[edge.second], edge.matrix)
        guesses.append(own / zooms[edge.first])
        zoom = np.sqrt(abs(np.linalg.det(local_linear(edge.matrix, edge.src.mean(0)[None])[0])))
        changed = min(abs(np.log(zoom)), abs(np.log(other / own))) > _ZOOMED
        zooms[edge.second] = zooms[edge.first] * (zoom if changed else 1)
    stated = [photo.focal / zooms[i] for i, photo in enumerate(photos) if photo.focal]
    factors = np.array([zooms[index] for index in range(len(photos))])
    return np.median(stated or guesses) * factors, np.median(guesses) * factors


def _edge_focals(first: Photo, second: Photo, H: np.ndarray) -> tuple[float, float]:
    """For a turning camera ``(H K1)(H K1)' = K2 K2'``. Find the K1 that comes nearest to it."""
    H = np.linalg.inv(from_unit(second.size)) @ H @ from_unit(first.size)
    columns = H * np.stack([_FOCALS, _FOCALS, np.ones_like(_FOCALS)], axis=1)[:, None]
    product = np.einsum("fik,fjk->fij", columns, columns)
    other = np.sqrt((product[:, 0, 0] + product[:, 1, 1]) / (2 * product[:, 2, 2]))
    sides = np.stack([other, other, np.ones_like(other)], axis=1)
    product /= sides[:, :, None] * sides[:, None] * product[:, 2:, 2:]
    misfit = np.linalg.norm(product - np.eye(3), axis=(1, 2))
    best = (misfit + _ORDINARY_PULL * np.abs(np.log(_FOCALS / 2))).argmin()
    return _FOCALS[best] * radius(first.size), other[best] * radius(second.size)
