"""Fitting the mesh of two photos, and judging whether it is worth having."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera
from robustcv.panorama.compositing.mesh_warp import matches
from robustcv.panorama.compositing.mesh_warp.frame import Frame
from robustcv.panorama.compositing.mesh_warp.matches import Matches
from robustcv.panorama.compositing.mesh_warp.rows import CELL, Mesh
from robustcv.panorama.mesh import STEEPEST, WarpedCamera
from robustcv.panorama.photos import Photo
from robustcv.solver.options import SolverOptions
from robustcv.threads import parallel_map

_MARGIN = 48  # pixels around the overlap, into which parallax may have moved a match
_FEWEST_PIXELS = 64**2  # of an overlap that can hold a mesh
# The share of the least gain that each round of flow must have reached. A third adds under 0.01.
_GAINED = 0.75, 1.0
_SSIM_WINDOW, _SSIM_FLOORS = (7, 7), (6.5, 58.5)  # Wang et al. (2004), for 255 levels


class _Views(NamedTuple):
    """Both photos in the frame, with their levels matched."""

    greys: Sequence[np.ndarray]
    masks: Sequence[np.ndarray]  # where each is, unless a third photo is shown there
    box: tuple[slice, slice]  # around the overlap

    def warped(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the box of each photo as the mesh shows it, and the mask of where both are."""
        pixels = matches.pixel_grid(self.greys[0][self.box].shape) + self.corner
        nodes = (mesh.shifts / 2).astype(np.float32)
        half = cv2.remap(nodes, pixels / CELL, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        greys, both = [], np.ones(half.shape[:2], np.uint8)
        for grey, mask, places in zip(self.greys, self.masks, (pixels - half, pixels + half)):
            greys.append(
                cv2.remap(grey, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
            )
            both &= cv2.remap(mask.view(np.uint8), places, None, cv2.INTER_NEAREST)
        return greys[0], greys[1], cv2.erode(both, np.ones(_SSIM_WINDOW, np.uint8)).view(bool)

    @property
    def corner(self) -> np.ndarray:
        return np.array([self.box[1].start, self.box[0].start], np.float32)


def warp_pair(
    photos: Sequence[Photo],
    cameras: Sequence[Camera],
    frame: Frame,
    elsewhere: Callable[[np.ndarray], np.ndarray],
    least_gain: Callable[[float], float],
    options: SolverOptions,
) -> tuple[list[WarpedCamera], float] | None:
    """Return both cameras with meshes and their SSIM, if that rose by `least_gain` of the old.

    `elsewhere` says at which rays the panorama shows a third photo. Nothing moves there.
    """
    mesh = Mesh(frame.canvas.size, options)
    held = elsewhere(frame.rays(matches.pixel_grid(mesh.shape) * CELL))
    views = _draw(photos, cameras, frame, held)
    if views is None:
        return None
    before = _ssim(*views.warped(mesh))
    gain = least_gain(before)
    found = before + gain < 1 and matches.find_seeds(frame, views.greys, views.masks, views.box)
    if not found:
        return None
    seeds, F = found
    mesh.hold(held)
    mesh.fit(seeds, rough=True)
    mesh.keep_straight(
        *parallel_map(lambda k: matches.find_lines(views.greys[k], views.masks[k]), (0, 1))
    )
    shown, after = views.warped(mesh), 0.0
    for share in _GAINED:
        flow = matches.find_flow(*shown)
        first, second = flow.matches.first + views.corner, flow.matches.second + views.corner
        ends = first - mesh.at(first) / 2, second + mesh.at(second) / 2
        dense = Matches(*ends, flow.matches.sqrt_information)
        dense = dense[~flow.corners | matches.on_epipolar_lines(frame, F, dense)]
        mesh.stiffen(dense, flow.unmatched + views.corner)
        mesh.fit(seeds + dense)
        shown = views.warped(mesh)
        if (ssim := _ssim(*shown)) > after:
            after, shifts = ssim, mesh.shifts
        if after - before <= share * gain:
            return None
    warped = [frame.warped(c, side * shifts, CELL) for c, side in zip(cameras, (-0.5, 0.5))]
    return (warped, after) if all(camera.steepness < STEEPEST for camera in warped) else None


def _draw(
    photos: Sequence[Photo], cameras: Sequence[Camera], frame: Frame, held: np.ndarray
) -> _Views | None:
    greys, masks = zip(*parallel_map(lambda k: frame.draw(photos[k], cameras[k]), (0, 1)))
    free = (~held).repeat(CELL, 0).repeat(CELL, 1)[CELL // 2 :, CELL // 2 :]
    masks = tuple(mask & free[: len(mask), : mask.shape[1]] for mask in masks)
    both = (masks[0] & masks[1]).view(np.uint8)
    if cv2.countNonZero(both) < _FEWEST_PIXELS:
        return None
    means, spreads = np.reshape([cv2.meanStdDev(grey, mask=both) for grey in greys], (2, 2)).T
    gains = spreads.mean() / np.maximum(spreads, 1)
    levels = (np.arange(256) - means[:, None]) * gains[:, None] + means.mean()
    matched = [
        cv2.LUT(g, table.clip(0, 255).round().astype("u1")) for g, table in zip(greys, levels)
    ]
    x, y, width, height = cv2.boundingRect(both)
    rows, columns = (
        slice(max(a - _MARGIN, 0), a + n + _MARGIN) for a, n in ((y, height), (x, width))
    )
    return _Views(matched, masks, (rows, columns))


def _ssim(first: np.ndarray, second: np.ndarray, mask: np.ndarray) -> float:
    """Return the mean structural similarity within a mask, or 0 if that is empty."""
    a, b = first.astype(np.float32), second.astype(np.float32)
    mean_a, mean_b, squares, product = (
        cv2.blur(x, _SSIM_WINDOW) for x in (a, b, a * a + b * b, a * b)
    )
    cross, power = mean_a * mean_b, mean_a**2 + mean_b**2
    light = (2 * cross + _SSIM_FLOORS[0]) / (power + _SSIM_FLOORS[0])
    detail = (2 * (product - cross) + _SSIM_FLOORS[1]) / (squares - power + _SSIM_FLOORS[1])
    return cv2.mean(light * detail, mask.view(np.uint8))[0]
