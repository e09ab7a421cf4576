"""Finding a patch of one photo in another: correlation, then Lucas and Kanade's steps (1981)."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.jit import INNER, LEAN, kernel
from robustcv.panorama.photos import Photo
from robustcv.threads import parallel_map, spans

SIDE = 16  # of a patch, in pixels
_MIN_ROUNDNESS = 0.03  # determinant over squared trace of the structure tensor: below, an edge
_FAINTEST = 0.7  # grey levels of a patch's standard deviation
_DETOUR = 0.003  # the squared correlation that a shift must gain, for each squared pixel
_EDGE_DAMPING = 0.1  # of the tensor's trace: keeps a patch from sliding along an edge
_MOST_STEPS, _MOST_TRAVEL = 8, 2  # Lucas-Kanade steps, and their pixels: more is another peak
_SETTLED = 0.03  # pixels: a shorter step is under the noise of 8-bit photos
_PATCHES = 40  # for each task of the thread pool, about half a millisecond
_HALF, _SHARE = np.float32(0.5), np.float32(1 / SIDE**2)  # the second is one pixel's, of a patch
_ONE = np.uint32(1)  # unsigned indices spare the test for negative ones


class Tracks(NamedTuple):
    """Patches of one image, and where they were found in another."""

    src: np.ndarray  # the patches' centres
    dst: np.ndarray
    scores: np.ndarray  # the correlation, or 0 where there is no clear answer
    contrasts: np.ndarray  # the patches' standard deviations, in grey levels


def nearest_factor(photo: Photo, pixel: float) -> int:
    """Return the factor of the grey copy whose pixels are nearest to `pixel` full-size ones."""
    return min(photo.greys, key=lambda factor: abs(math.log(factor / pixel)))


def grey_factors(a: Photo, b: Photo, zoom: float, pixel: float) -> tuple[int, int]:
    """Choose copies that show the scene at one size, where `b` shows it `zoom` times larger."""
    second = nearest_factor(b, zoom * nearest_factor(a, pixel))
    return nearest_factor(a, second / zoom), second


def track_photos(
    a: Photo,
    b: Photo,
    factors: tuple[int, int],
    src: np.ndarray,
    dst: np.ndarray,
    linear: np.ndarray,
    search_radius: int,
    edges: bool = False,
) -> Tracks:
    """Run `track_patches` on two photos' grey copies, with points in full-size pixels."""
    f, g = factors
    guess = (src + 0.5) / f - 0.5, (dst + 0.5) / g - 0.5, linear * (f / g)
    tracks = track_patches(a.greys[f], b.greys[g], *guess, search_radius, edges)
    return tracks._replace(src=(tracks.src + 0.5) * f - 0.5, dst=(tracks.dst + 0.5) * g - 0.5)


def track_patches(
    first: np.ndarray,
    second: np.ndarray,
    src: np.ndarray,
    dst: np.ndarray,
    linear: np.ndarray,
    search_radius: int,
    edges: bool = False,
) -> Tracks:
    """Find the patch at each `src` of `first` within `search_radius` of its `dst` in `second`.

    The images are grey uint8, and `linear` (n, 2, 2) takes steps in the first to steps in the
    second. A patch on a straight edge could slide along it, so it is not found, unless `edges`
    asks for the shortest way across.
    """
    centres = np.floor(src) + 0.5
    found = np.ascontiguousarray(dst + np.einsum("nij,nj->ni", linear, centres - src), np.float64)
    scores, contrasts = np.zeros((2, len(src)))
    side = SIDE + 2 * search_radius
    first, second = (np.require(image, np.uint8, ["C", "W"]) for image in (first, second))
    corners = np.ascontiguousarray(centres - (SIDE - 1) / 2, np.int64)
    linear = np.ascontiguousarray(linear, np.float64)
    shapes = (3, SIDE * SIDE), side * (side + 1), (2, SIDE * side)

    def track(span: tuple[int, int]) -> None:
        some, scratch = slice(*span), tuple(np.zeros(shape, np.float32) for shape in shapes)
        outputs = found[some], scores[some], contrasts[some]
        _track(first, second, corners[some], linear[some], scratch, search_radius, edges, *outputs)

    parallel_map(track, spans(len(src), _PATCHES))
    return Tracks(centres, found, scores, contrasts)


@kernel(**LEAN)
def _track(
    first: np.ndarray,
    second: np.ndarray,
    corners: np.ndarray,
    linear: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    search_radius: int,
    edges: bool,
    found: np.ndarray,
    scores: np.ndarray,
    contrasts: np.ndarray,
) -> None:
    patch, window, padded = scratch
    for n in range(len(corners)):
        left, top, A, point = corners[n, 0], corners[n, 1], linear[n], found[n]
        if not (0 < left < first.shape[1] - SIDE and 0 < top < first.shape[0] - SIDE):
            continue
        contrast, xx, xy, yy, own_x, own_y = _take_patch(first, left, top, patch)
        contrasts[n] = np.sqrt(contrast) / SIDE
        if contrasts[n] < _FAINTEST:
            continue
        trace = xx + yy
        if xx * yy - xy * xy <= _MIN_ROUNDNESS * trace * trace:
            if not edges:
                continue
            xx, yy = xx + _EDGE_DAMPING * trace, yy + _EDGE_DAMPING * trace
        determinant, travelled = xx * yy - xy * xy, 0.0
        for step in range(_MOST_STEPS + 1):
            side = SIDE if step else SIDE + 2 * search_radius
            if travelled > _MOST_TRAVEL or not _sample(second, point, A, side, window):
                break
            if step:  # with brightness and contrast taken out
                cross, seen_x, seen_y, spread = _compare(patch, window)
                gain = np.sqrt(contrast / spread)
                along_x, along_y = own_x - gain * seen_x, own_y - gain * seen_y
                dx = (yy * along_x - xy * along_y) / determinant
                dy = (xx * along_y - xy * along_x) / determinant
                travelled += np.sqrt(dx * dx + dy * dy)
                score = gain * cross / contrast
            else:
                (dx, dy), score = _best_shift(patch, contrast, window, search_radius, padded), 0.0
            point[0] += A[0, 0] * dx + A[0, 1] * dy
            point[1] += A[1, 0] * dx + A[1, 1] * dy
            if step and dx * dx + dy * dy < _SETTLED * _SETTLED:
                scores[n] = score
                break


@kernel(**INNER)
def _take_patch(
    image: np.ndarray, left: int, top: int, patch: np.ndarray
) -> tuple[np.float32, ...]:
    """Fill `patch` with the levels t and their slopes x and y, each less its mean.

    Return the sums of t t, x x, x y, y y, x t and y t.
    """
    sum_t = sum_x = sum_y = np.float32(0)
    for i in range(SIDE):
        for j in range(SIDE):
            v, u, k = np.uint32(top + i), np.uint32(left + j), i * SIDE + j
            t = np.float32(image[v, u])
            x = (np.float32(image[v, u + _ONE]) - np.float32(image[v, u - _ONE])) * _HALF
            y = (np.float32(image[v + _ONE, u]) - np.float32(image[v - _ONE, u])) * _HALF
            patch[0, k], patch[1, k], patch[2, k] = t, x, y
            sum_t, sum_x, sum_y = sum_t + t, sum_x + x, sum_y + y
    tt = xx = xy = yy = xt = yt = np.float32(0)
    for k in range(patch.shape[1]):
        t = patch[0, k] - sum_t * _SHARE
        x, y = patch[1, k] - sum_x * _SHARE, patch[2, k] - sum_y * _SHARE
        patch[0, k], patch[1, k], patch[2, k] = t, x, y
        tt, xx, xy, yy = tt + t * t, xx + x * x, xy + x * y, yy + y * y
        xt, yt = xt + x * t, yt + y * t
    return tt, xx, xy, yy, xt, yt


@kernel(**INNER)
def _compare(patch: np.ndarray, seen: np.ndarray) -> tuple[np.float32, ...]:
    """Return the products of `seen`, less its mean, with each row of `patch` and with itself."""
    total = squares = with_t = with_x = with_y = np.float32(0)
    for k in range(patch.shape[1]):
        value = seen[k]
        total, squares = total + value, squares + value * value
        with_t += patch[0, k] * value
        with_x += patch[1, k] * value
        with_y += patch[2, k] * value
    return with_t, with_x, with_y, abs(squares - total * total * _SHARE) + np.float32(1e-6)


@kernel(**INNER)
def _sample(image: np.ndarray, at: np.ndarray, A: np.ndarray, side: int, out: np.ndarray) -> bool:
    """Resample a square around `at`, unless it would leave the image.

    The level at its middle is taken off, so that sums of squares keep their digits.
    """
    half = (side - 1) / 2
    wide, high = half * (abs(A[0, 0]) + abs(A[0, 1])), half * (abs(A[1, 0]) + abs(A[1, 1]))
    height, width = image.shape
    if not (wide < at[0] < width - 1.01 - wide and high < at[1] < height - 1.01 - high):
        return False
    middle = image[np.uint32(at[1]), np.uint32(at[0])]
    for i in range(side):
        x = at[0] - A[0, 0] * half + A[0, 1] * (i - half)
        y = at[1] - A[1, 0] * half + A[1, 1] * (i - half)
        for j in range(side):
            u, v = np.uint32(x), np.uint32(y)
            upper = image[v, u] + (x - u) * (float(image[v, u + _ONE]) - image[v, u])
            v += _ONE
            lower = image[v, u] + (x - u) * (float(image[v, u + _ONE]) - image[v, u])
            out[i * side + j] = lower + (y - v) * (lower - upper) - middle
            x += A[0, 0]
            y += A[1, 0]
    return True


@kernel(**INNER)
def _best_shift(
    patch: np.ndarray,
    contrast: np.float32,
    window: np.ndarray,
    search_radius: int,
    padded: np.ndarray,
) -> tuple[float, float]:
    """Return the whole-pixel shift of greatest correlation."""
    # With the template and its mask in rows as long as the window's, each sum is one flat loop.
    side = SIDE + 2 * search_radius
    for i in range(SIDE):
        for j in range(SIDE):
            padded[0, i * side + j], padded[1, i * side + j] = patch[0, i * SIDE + j], 1
    best, best_x, best_y = np.float32(-np.inf), 0, 0
    for dy in range(-search_radius, search_radius + 1):
        for dx in range(-search_radius, search_radius + 1):
            cross = total = squares = np.float32(0)
            shifted = window[(dy + search_radius) * side + dx + search_radius :]
            for k in range(padded.shape[1]):
                value = shifted[k] * padded[1, k]
                cross += value * padded[0, k]
                total += value
                squares += value * value
            score = cross * abs(cross) / (contrast * (squares - total * total * _SHARE) + 1e-3)
            score -= _DETOUR * (dx * dx + dy * dy)
            if score > best:
                best, best_x, best_y = score, dx, dy
    return float(best_x), float(best_y)
