"""Which seams get a mesh.

Unguarded, a mesh tilts the walls behind a near object, drags the background after a large thing
that moved, and changes mild pairs for no gain that can be seen. So it is tried only where a seam
is torn, and kept only where the whole overlap becomes clearly more alike.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from robustcv.panorama.cameras import Camera, inside
from robustcv.panorama.compositing.mesh_warp.frame import DIAGONAL, frame_around
from robustcv.panorama.compositing.mesh_warp.matches import like_their_neighbours
from robustcv.panorama.compositing.plan import Plan
from robustcv.panorama.compositing.seams import NOBODY
from robustcv.panorama.matching.edge import Join
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.matching.tracking import grey_factors, track_photos
from robustcv.panorama.photos import Photo
from robustcv.progress import Progress
from robustcv.solver.options import SolverOptions
from robustcv.threads import parallel_map

_TORN = 4  # patches of a seam, a twentieth of a photo's diagonal, from which a mesh is tried
_BADLY_TORN = 8  # the same, from which the tear is plain at a glance
_PROBES = 100  # patches across an overlap that tell parallax from water and leaves
_PROBE_RADIUS = 7  # pixels of a copy of about `DIAGONAL`; farther parallax shows in the matches
_CONTRAST, _CORRELATION = 6.0, 0.85  # grey levels of a probe that counts; its score when found
_DISPLACED, _DISPLACED_SHARE = 1.2, 0.15  # parallax moves this share of probes by over 1.2 pixels
_FAR, _FAR_MATCHES = 4.0, 10  # or ten matches by over 4 pixels, or a part of each
_LEAST_GAIN = 0.55  # times the square of what SSIM lacks; meshes that only tilted walls made 0.43
_GAINS = 0.05, 0.12  # bounds of that gain: the blur of resampling alone adds about 0.02
_MENDED = 0.75  # the SSIM from which a join needs no warning


def fit_meshes(
    plan: Plan,
    photos: Sequence[Photo],
    cameras: Sequence[Camera],
    pairs: Sequence[Pair],
    guarded: bool,
    options: SolverOptions,
    progress: Progress,
) -> tuple[list[Camera], dict[Join, bool]]:
    """Fit a mesh at each seam, the worst first.

    Return the cameras, with True for each join that is now mended, and False for each that
    parallax has torn badly and that no mesh helps.
    """
    matched = {pair.images: pair for pair in pairs}

    def worth_trying(seam: tuple[int, int]) -> bool:
        a, b = (plan.order[part] for part in seam)
        low, high = sorted((a, b), key=lambda index: photos[index].position)
        pair = matched.get((photos[low].position, photos[high].position))
        evidence = _far_matches(pair, cameras[low], cameras[high]) / _FAR_MATCHES if pair else 0
        if evidence < 1:
            evidence += _displaced(photos[a], photos[b], cameras[a], cameras[b]) / _DISPLACED_SHARE
        return evidence >= 1

    seams = list(plan.tears)
    if guarded:
        torn = [seam for seam in seams if plan.tears[seam] >= _TORN]
        seams = list(itertools.compress(torn, parallel_map(worth_trying, torn)))
    if not seams:
        return list(cameras), {}
    from robustcv.panorama.compositing.mesh_warp.pair import warp_pair  # loads SciPy

    warped, mended = list(cameras), {}
    least_gain = _least_gain if guarded else lambda ssim: 0.0
    for done, seam in enumerate(sorted(seams, key=lambda seam: -plan.tears[seam])):
        progress("closing tears", done, len(seams))
        a, b = (plan.order[part] for part in seam)
        pair, elsewhere = (warped[a], warped[b]), functools.partial(_elsewhere, plan, seam)
        if frame := frame_around(pair, plan.canvas):
            found = warp_pair((photos[a], photos[b]), pair, frame, elsewhere, least_gain, options)
            (warped[a], warped[b]), ssim = found or (pair, 0.0)
            if ssim >= _MENDED or (guarded and not found and plan.tears[seam] >= _BADLY_TORN):
                first, second = sorted((photos[a].position, photos[b].position))
                mended[first, second] = ssim >= _MENDED
    return warped, mended


def _least_gain(ssim: float) -> float:
    """Return the rise of an overlap's SSIM that is worth a mesh.

    A railing before a view that is aligned already leaves little to gain, and its break shows all
    the more. So the less is missing, the smaller a part of it will do.
    """
    return min(max(_LEAST_GAIN * (1 - ssim) ** 2, _GAINS[0]), _GAINS[1])


def _far_matches(pair: Pair, first: Camera, second: Camera) -> int:
    """Count the matches that lie far from their places, together: parallax that probes miss."""
    pixel = math.hypot(*second.size) / DIAGONAL
    misses = (pair.dst - second.pixels(first.rays(pair.src))) / pixel
    far = np.hypot(*misses.T) > _FAR
    return int(like_their_neighbours(pair.dst[far] / pixel, misses[far]).sum())


def _displaced(a: Photo, b: Photo, first: Camera, second: Camera) -> float:
    """Return the share of an overlap that is found again, but beside its place."""
    sides = (np.linspace(0, side - 1, 2 * math.isqrt(_PROBES)) for side in a.size)
    src = np.dstack(np.meshgrid(*sides)).reshape(-1, 2)
    dst, *beside = second.pixels(first.rays(src + np.array([[0, 0], [1, 0], [0, 1]])[:, None]))
    probes = np.flatnonzero(inside(dst, b.size))
    if not len(probes):
        return 0.0
    probes = probes[np.unique(np.linspace(0, len(probes) - 1, _PROBES).astype(int))]
    src, dst, linear = src[probes], dst[probes], np.stack([p - dst for p in beside], 2)[probes]
    zoom, pixel = np.median(np.abs(np.linalg.det(linear))) ** 0.5, math.hypot(*a.size) / DIAGONAL
    factors = grey_factors(a, b, zoom, pixel)
    tracks = track_photos(a, b, factors, src, dst, linear, _PROBE_RADIUS, edges=True)
    gaps = tracks.dst - dst - np.einsum("nij,nj->ni", linear, tracks.src - src)
    found = (tracks.scores > _CORRELATION) & (tracks.contrasts > _CONTRAST)
    moved = found & (np.hypot(*gaps.T) > _DISPLACED * zoom * pixel)
    return int(moved.sum()) / max(int((tracks.contrasts > _CONTRAST).sum()), 1)


def _elsewhere(plan: Plan, seam: tuple[int, int], rays: np.ndarray) -> np.ndarray:
    """Return at which rays the panorama shows neither photo of a seam, but another."""
    grid = plan.parts[0].layer.grid
    nodes = np.rint(plan.canvas.pixels(rays) / grid.step).astype(np.intp)
    x, y = (nodes[..., k].clip(0, grid.count(k) - 1) for k in (0, 1))
    return ~np.isin(plan.owners[y, x], (NOBODY, *seam))
