"""First cameras for bundle adjustment, chained along the strongest links."""

from collections.abc import Sequence

import numpy as np

from robustcv.panorama.cameras import Camera, from_unit, local_linear, radius, turning_camera
from robustcv.panorama.matching.pairs import Link
from robustcv.panorama.photos import Photo

_FOCALS = np.geomspace(0.35, 40, 64)  # the focal lengths to try, in half-diagonals


def reverse(link: Link) -> Link:
    """Return the same link, from its second photo to its first."""
    return Link(link.second, link.first, np.linalg.inv(link.matrix), link.dst, link.src, link.noise)


def spanning_tree(links: Sequence[Link]) -> list[Link]:
    """Return the strongest links that join the photos, each leading to a new photo."""
    waiting = sorted(links, key=lambda link: -len(link.src))
    reached, tree = {waiting[0].first}, []
    while crossing := [k for k in waiting if (k.first in reached) != (k.second in reached)]:
        tree.append(crossing[0] if crossing[0].first in reached else reverse(crossing[0]))
        reached.add(tree[-1].second)
    return tree


def flat_start(photos: Sequence[Photo], tree: Sequence[Link], affine: bool) -> list[Camera]:
    """Chain the homographies, or the affine maps that touch them in mid-overlap."""
    matrices = {tree[0].first: np.eye(3)}
    for link in tree:
        step = link.matrix
        if affine:
            middle = link.src.mean(0)
            step = np.eye(3)
            step[:2, :2] = local_linear(link.matrix, middle[None])[0]
            step[:2, 2] = link.dst.mean(0) - step[:2, :2] @ middle
        matrix = matrices[link.first] @ np.linalg.inv(step)
        matrices[link.second] = matrix / np.cbrt(abs(np.linalg.det(matrix)))
    return [Camera(photo.size, matrices[index]) for index, photo in enumerate(photos)]


def turning_start(
    photos: Sequence[Photo], tree: Sequence[Link], focals: Sequence[float]
) -> list[Camera]:
    """Chain the rotations that best bring each link's rays together."""
    level = [turning_camera(p.size, np.eye(3), focal) for p, focal in zip(photos, focals)]
    rotations = {tree[0].first: np.eye(3)}
    for link in tree:
        here, there = level[link.first].rays(link.src), level[link.second].rays(link.dst)
        here, there = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (here, there))
        U, _, Vt = np.linalg.svd(np.einsum("ni,nj->ij", here, there))
        R_first_second = U * (1, 1, np.linalg.det(U @ Vt)) @ Vt
        rotations[link.second] = rotations[link.first] @ R_first_second
    return [turning_camera(p.size, rotations[i], focals[i]) for i, p in enumerate(photos)]


def focal_lengths(photos: Sequence[Photo], tree: Sequence[Link]) -> list[float]:
    """Return a common focal length, from EXIF or else the links, times each photo's own zoom."""
    zooms, guesses = {tree[0].first: 1.0}, []
    for link in tree:
        own, other = _link_focals(photos[link.first], photos[link.second], link.matrix)
        guesses.append(own / zooms[link.first])
        zoom = np.sqrt(abs(np.linalg.det(local_linear(link.matrix, link.src.mean(0)[None])[0])))
        # A small change of size is more likely perspective, and must not add up along a row.
        changed = min(abs(np.log(zoom)), abs(np.log(other / own))) > 0.1
        zooms[link.second] = zooms[link.first] * (zoom if changed else 1)
    stated = [photo.focal / zooms[i] for i, photo in enumerate(photos) if photo.focal]
    common = float(np.median(stated or guesses))
    return [common * zooms[index] for index in range(len(photos))]


def _link_focals(first: Photo, second: Photo, H: np.ndarray) -> tuple[float, float]:
    """For a turning camera ``(H K1)(H K1)' = K2 K2'``. Find the K1 that comes nearest to it."""
    H = np.linalg.inv(from_unit(second.size)) @ H @ from_unit(first.size)
    columns = H * np.stack([_FOCALS, _FOCALS, np.ones_like(_FOCALS)], axis=1)[:, None]
    product = np.einsum("fik,fjk->fij", columns, columns)
    other = np.sqrt((product[:, 0, 0] + product[:, 1, 1]) / (2 * product[:, 2, 2]))
    sides = np.stack([other, other, np.ones_like(other)], axis=1)
    product /= sides[:, :, None] * sides[:, None] * product[:, 2:, 2:]
    # Where the photos barely turn, any focal length fits, and an ordinary one is preferred.
    misfit = np.linalg.norm(product - np.eye(3), axis=(1, 2)) + 0.002 * np.abs(np.log(_FOCALS / 2))
    best = misfit.argmin()
    return _FOCALS[best] * radius(first.size), other[best] * radius(second.size)
