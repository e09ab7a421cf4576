"""Bundle adjustment (Triggs and others, 2000): all cameras at once, by Gauss-Newton steps.

A camera is a matrix M from undistorted points, in half-diagonals from the photo's centre, to
rays. Each step multiplies it by ``I + sum_k x_k G_k``, and the models differ only in their
generators G. Photos of one size and lens share one distortion.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.adjustment.reprojection import linearise, linearise_fisheye
from robustcv.panorama.cameras import Camera, centre, from_unit, radius, turning_camera
from robustcv.panorama.matching.edge import Edge
from robustcv.panorama.photos import Photo
from robustcv.solver.irls_step import fit_blocks
from robustcv.solver.options import SolverOptions

_MOST_STEPS = 25  # a circle with a strong barrel settles in fewer
_LONGEST_STEP = 0.4  # radians or log focal length: the rows hold no farther
_SETTLED_SHARE, _SETTLED_PIXELS = 0.004, 1e-4  # a change of the error that is not worth a step
_MATCHES_PER_EDGE = 120  # more add time and no precision
_FINEST_NOISE = 0.02  # pixels: tracking is no more precise, even between exact copies
_GAUGE, _FIXED = 1e-6, 1e20  # weights: one holds the frame, which no match does; one a constant
_CORRELATED = 5.0  # the errors of neighbouring matches go together, so priors count this much more
_FOCAL_SIGMA, _EXIF_SIGMA, _DISTORTION_SIGMA = 0.7, 0.03, 0.05  # priors: of log focal, and of k
# Tiles are often only shifted, and a stretch that a narrow overlap cannot tell would add up.
_NEARLY_SHIFTED, _SHIFT_SIGMA = 0.01, 1e-4
_DISTORTION_RANGE = (-0.7, 0.2)  # of k: beyond, the division model folds over near the corners
_BARREL = -0.001  # a distortion below this may be a strong one that its prior held back
_GOOD_ENOUGH = 0.15  # pixels of error that are not worth a second try
_FREED_PRIORS = 0.02  # what is left of the priors' pull when that is tried
_CLEARLY_BETTER = 0.5  # the share of the error that such a fit must come under
_UNITS = np.eye(9).reshape(9, 3, 3)
_FLAT_GENERATORS = {"shift": _UNITS[[2, 5]], "affine": _UNITS[:6], "homography": _UNITS[:8]}
_TURNS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])


class Fitted(NamedTuple):
    """One model's cameras, and the median pixels by which they miss each edge's matches."""

    model: str
    cameras: list[Camera]
    errors: np.ndarray
    error: float  # the same over all matches, as a mean that gross errors cannot sway


class Bundle:
    """The matches of all edges, arranged for adjustment."""

    def __init__(
        self, photos: Sequence[Photo], edges: Sequence[Edge], options: SolverOptions
    ) -> None:
        self.photos, self.edges, self.options = photos, edges, options
        self.noise = max(float(np.mean([edge.noise for edge in edges])), _FINEST_NOISE)
        self.radii = np.array([radius(photo.size) for photo in photos])
        lenses = [(sorted(photo.size), round(photo.focal or 0)) for photo in photos]
        self.lens = np.unique([lenses.index(lens) for lens in lenses], return_inverse=True)[1]
        # Each edge is measured half in one photo and half in the other, so none gains by shrinking.
        self.ends = np.array([[(k.first, k.second), (k.second, k.first)] for k in edges])
        self.ends = self.ends.reshape(-1, 2)
        halves = []
        for edge in edges:
            src, dst = (
                (points[:_MATCHES_PER_EDGE] - centre(photos[i].size)) / self.radii[i]
                for points, i in ((edge.src, edge.first), (edge.dst, edge.second))
            )
            halves += [np.hstack([src, dst])[::2], np.hstack([dst, src])[1::2]]
        self.points = np.concatenate(halves)
        self.half = np.repeat(np.arange(len(halves)), [len(half) for half in halves])
        self.starts = np.searchsorted(self.half, np.arange(2, len(halves), 2))

    def adjust(self, cameras: Sequence[Camera], model: str, distortion: bool = True) -> Fitted:
        """Fit an ordinary lens, or a strongly curved one if that fits clearly better.

        The priors keep parallax from passing for distortion. But with them an action camera's
        barrel passes for a longer lens.
        """
        held = self._descend(cameras, model, distortion, self.noise)
        curved = any(c.distortion <= _BARREL or c.lens == "equidistant" for c in held.cameras)
        if held.error < _GOOD_ENOUGH or not curved:
            return held
        freed = self._descend(held.cameras, model, distortion, _FREED_PRIORS * self.noise)
        return freed if freed.error < _CLEARLY_BETTER * held.error else held

    def _descend(
        self, cameras: Sequence[Camera], model: str, distortion: bool, slack: float
    ) -> Fitted:
        """Take Gauss-Newton steps under a Cauchy loss, whose scale shrinks to the noise.

        It starts at the error of the worst edge, so that the gap in a circle is closed and not
        taken for wrong matches. `slack` is the noise, in pixels, that the priors are weighed by.
        """
        cameras, scale, before = list(cameras), np.inf, np.inf
        for step in range(_MOST_STEPS + 1):
            values, residuals = self._linearise(cameras, model)
            distances = np.hypot(*residuals.T)
            noise = max(float(np.median(distances)), _FINEST_NOISE)
            scale = max(2 * noise, scale / 3 if step else self._edge_errors(distances).max())
            error = float(np.minimum(distances, 4 * noise).mean())
            settled = abs(before - error) < _SETTLED_SHARE * error + _SETTLED_PIXELS
            if (settled and scale == 2 * noise) or step == _MOST_STEPS:
                break
            before = error
            prior = self._prior(cameras, model, distortion, slack)
            rows = values, self._columns(values), residuals
            x = fit_blocks(*rows, *prior, scale=scale, options=self.options)
            cameras = self._moved(cameras, model, x)
        return Fitted(model, cameras, self._edge_errors(distances), error)

    def _edge_errors(self, distances: np.ndarray) -> np.ndarray:
        parts = np.split(distances, self.starts)
        return np.array([np.sort(part)[len(part) // 2] for part in parts])

    def _linearise(self, cameras: Sequence[Camera], model: str) -> tuple[np.ndarray, np.ndarray]:
        if cameras[0].lens == "equidistant":
            rotations = np.array([camera.rotation for camera in cameras])
            lenses = np.array([(c.distortion, radius(c.size), c.focal) for c in cameras])
            return linearise_fisheye(self.points, self.ends[self.half], rotations, lenses)
        units = np.array([camera.matrix @ from_unit(camera.size) for camera in cameras])
        transfers = np.linalg.solve(units[self.ends[:, 1]], units[self.ends[:, 0]])
        generators = np.array([_generators(camera, model) for camera in cameras])
        lenses = np.column_stack([[camera.distortion for camera in cameras], self.radii])
        return linearise(self.points, self.half, self.ends, transfers, generators, lenses)

    def _columns(self, values: np.ndarray) -> np.ndarray:
        terms, count = values.shape[2] // 2 - 1, len(self.photos)
        own = np.arange(count * terms).reshape(count, terms)
        table = np.column_stack([own, count * terms + self.lens])
        return table[self.ends].reshape(len(self.ends), -1)[self.half]

    def _prior(
        self, cameras: Sequence[Camera], model: str, distortion: bool, slack: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weigh one standard deviation of focal length or distortion like a few matches' noise."""
        pixels = _CORRELATED * slack
        terms = len(_generators(cameras[0], model))
        shared = len(cameras) * terms
        information = np.full(shared + self.lens.max() + 1, _GAUGE * self.radii.mean() ** 2)
        offsets = np.zeros(len(information))
        free = distortion and model in ("rotation", "homography")
        information[shared:] = (pixels / _DISTORTION_SIGMA) ** 2 if free else _FIXED
        for index, (camera, photo) in enumerate(zip(cameras, self.photos)):
            offsets[shared + self.lens[index]] = -camera.distortion
            if camera.focal is not None:
                offset = np.log((photo.focal or 2 * self.radii[index]) / camera.focal)
                # EXIF is wrong after a crop, so its hold weakens as the matches pull away.
                sigma = np.hypot(_EXIF_SIGMA, offset / 2) if photo.focal else _FOCAL_SIGMA
                zoom = index * terms + 3
                information[zoom], offsets[zoom] = (pixels / sigma) ** 2, offset
            elif model == "affine":
                linear = index * terms + np.array([0, 1, 3, 4])
                offset = (np.linalg.inv(camera.matrix[:2, :2]) - np.eye(2)).ravel()
                if np.abs(offset).max() < _NEARLY_SHIFTED:
                    sigma = np.hypot(_SHIFT_SIGMA, np.abs(offset).max())
                    information[linear], offsets[linear] = (min(pixels, 1) / sigma) ** 2, offset
        return information, information * offsets

    def _moved(self, cameras: Sequence[Camera], model: str, x: np.ndarray) -> list[Camera]:
        own, shared = np.split(x, [len(x) - self.lens.max() - 1])
        own = own.reshape(len(cameras), -1)
        damping = _LONGEST_STEP / max(np.abs(own).max(), _LONGEST_STEP)
        moved = []
        for camera, step, bend in zip(cameras, own * damping, shared[self.lens] * damping):
            k = min(max(camera.distortion + bend, _DISTORTION_RANGE[0]), _DISTORTION_RANGE[1])
            if camera.focal is None:
                unit = from_unit(camera.size)
                change = np.eye(3) + np.einsum("k,kij->ij", step, _generators(camera, model))
                matrix = camera.matrix @ unit @ change @ np.linalg.inv(unit)
                moved.append(Camera(camera.size, matrix, float(k)))
            else:
                rotation = camera.rotation @ cv2.Rodrigues(step[:3])[0]
                focal = camera.focal * float(np.exp(step[3]))
                moved.append(turning_camera(camera.size, rotation, focal, float(k), camera.lens))
        return moved


def _generators(camera: Camera, model: str) -> np.ndarray:
    if camera.focal is None:
        return _FLAT_GENERATORS[model]
    sides = np.array([1, 1, radius(camera.size) / camera.focal])
    return np.concatenate([_TURNS * sides[:, None] / sides, _UNITS[8:]])
