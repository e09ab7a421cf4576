"""The rows of bundle adjustment: where each match lands, and how that moves with the cameras."""

import cv2
import numpy as np

from robustcv.jit import kernel
from robustcv.panorama.cameras import distortion_factor, fisheye_offsets, fisheye_rays

_LOST = 1e7  # the residual, in pixels, of a match that lands behind its partner's camera
_GRAZING = 0.1  # depth over sideways reach, at about 84 degrees: farther out counts as behind
_NUDGE = 1e-6  # of each term, for differences: rounding and curvature then both cost about 1e-6
_FOLD = 0.1  # the least discriminant of the distortion, which folds over at 0


def linearise(
    points: np.ndarray,
    edge: np.ndarray,
    ends: np.ndarray,
    transfers: np.ndarray,
    generators: np.ndarray,
    lenses: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 2, 2 k + 2) derivatives and the (n, 2) residuals, in pixels.

    `points` (n, 4) holds a point and its partner, in half-diagonals from their photos' centres.
    `edge` gives each one's row of `ends`, its two photos, and of `transfers`, the matrix between
    them. Each photo has (k, 3, 3) `generators`, and in `lenses` its distortion and half-diagonal.
    The derivatives are by the first photo's k terms and distortion, then by the second's.
    """
    values = np.zeros((len(points), 2, 2 * generators.shape[1] + 2))
    residuals = np.full((len(points), 2), _LOST)
    reals = (np.ascontiguousarray(a, np.float64) for a in (points, transfers, generators, lenses))
    wholes = (np.ascontiguousarray(a, np.int64) for a in (edge, ends))
    _linearise(*reals, *wholes, values, residuals)
    return values, residuals


def linearise_fisheye(
    points: np.ndarray, ends: np.ndarray, rotations: np.ndarray, lenses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `linearise` for equidistant lenses, by differences, so that no kernel is compiled.

    `ends` (n, 2) holds each match's photos. Each photo has its R_panorama_camera, and in `lenses`
    its distortion, half-diagonal and focal length. Its terms are a turn and the log focal length.
    """
    R_second_first = np.einsum("nji,njk->nik", rotations[ends[:, 1]], rotations[ends[:, 0]])
    (k, radius, focal), (other_k, other_radius, other_focal) = lenses[ends].transpose(1, 2, 0)
    squared = (points[:, :2] ** 2).sum(1)

    def landed(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        shrink = (1 + (k + own[4]) * squared) * np.exp(own[3]) * focal / radius
        rays = fisheye_rays(points[:, :2] / shrink[:, None]) @ cv2.Rodrigues(own[:3])[0].T
        rays = np.einsum("nij,nj->ni", R_second_first, rays) @ cv2.Rodrigues(other[:3])[0]
        zoomed = np.exp(other[3]) * other_focal / other_radius
        x, y = fisheye_offsets(rays[:, 0], rays[:, 1], rays[:, 2], zoomed)
        stretch = other_radius * distortion_factor(x * x + y * y, other_k + other[4])
        return np.column_stack([x * stretch, y * stretch])

    here = landed(*np.zeros((2, 5)))
    values = [(landed(*nudge) - here) / _NUDGE for nudge in _NUDGE * np.eye(10).reshape(10, 2, 5)]
    return np.stack(values, axis=2), other_radius[:, None] * points[:, 2:] - here


@kernel
def _linearise(
    points: np.ndarray,
    transfers: np.ndarray,
    generators: np.ndarray,
    lenses: np.ndarray,
    edge: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
) -> None:
    terms = generators.shape[1]
    for n in range(len(points)):
        first, second, T = ends[edge[n], 0], ends[edge[n], 1], transfers[edge[n]]
        squared = points[n, 0] * points[n, 0] + points[n, 1] * points[n, 1]
        start = (points[n, 0], points[n, 1], 1 + lenses[first, 0] * squared)
        ray = _times(T, start)
        if ray[2] <= _GRAZING * (abs(ray[0]) + abs(ray[1])):
            continue
        x, y, k, radius = ray[0] / ray[2], ray[1] / ray[2], lenses[second, 0], lenses[second, 1]
        root = np.sqrt(max(1 - 4 * k * (x * x + y * y), _FOLD))
        stretch = 2 / (1 + root)
        bend = stretch * stretch / root  # d stretch = bend * d (k r^2)
        residuals[n, 0] = radius * (points[n, 2] - stretch * x)
        residuals[n, 1] = radius * (points[n, 3] - stretch * y)
        for column in range(2 * terms + 1):
            if column < terms:
                move, sign = _times(T, _times(generators[first, column], start)), radius
            elif column == terms:
                move, sign = _times(T, (0.0, 0.0, squared)), radius
            else:
                move, sign = _times(generators[second, column - terms - 1], ray), -radius
            dx, dy = (move[0] - x * move[2]) / ray[2], (move[1] - y * move[2]) / ray[2]
            outwards = 2 * k * bend * (x * dx + y * dy)
            values[n, 0, column] = sign * (stretch * dx + outwards * x)
            values[n, 1, column] = sign * (stretch * dy + outwards * y)
        values[n, 0, 2 * terms + 1] = radius * bend * (x * x + y * y) * x
        values[n, 1, 2 * terms + 1] = radius * bend * (x * x + y * y) * y


@kernel(no_cpython_wrapper=True)
def _times(M: np.ndarray, v: tuple[float, float, float]) -> tuple[float, float, float]:
    return (
        M[0, 0] * v[0] + M[0, 1] * v[1] + M[0, 2] * v[2],
        M[1, 0] * v[0] + M[1, 1] * v[1] + M[1, 2] * v[2],
        M[2, 0] * v[0] + M[2, 1] * v[1] + M[2, 2] * v[2],
    )
