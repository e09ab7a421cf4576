"""The panorama's frame: a level horizon (Brown and Lowe, 2007), or a flat subject square-on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustcv.geometry.api import find_homography, find_transform
from robustcv.panorama.cameras import (
    Camera,
    apply_homography,
    border,
    border_rays,
    centre,
    local_linear,
)
from robustcv.panorama.canvas import suits_plane

_PITCH_WEIGHT = 0.01  # people tilt a camera about ten times as much as they roll it
_COLUMN = 0.01  # variance of the x axes over that of the views: below, the camera only tilted
_OTHER_SIZE = 0.2  # log ratio of pixel areas: such a photo has another resolution
_SAME_WAY_UP, _PARALLEL = np.cos(np.radians([45, 0.7]))  # cosines of the roll between two photos
_LEAST_DEPTH = 0.15  # of a photo's nearest corner over its farthest: less is near the horizon
_ONE_VIEW = np.cos(np.radians(35))  # photos this near their mean view may not tell which way is up
_STEEP = np.cos(np.radians(45))  # they do not if being level would mean a steeper tilt,
_ROLLED = np.radians(8)  # or a greater roll, which no one who holds a camera level makes
_AS_SAVED = 0.01  # squared sine of roll, a photo: turning photos up wins unless it adds more


def level(cameras: Sequence[Camera], lead: int) -> list[Camera]:
    """Turn the frame so that y points down and z at the middle of the photos.

    People keep a camera's x axis level, so down is the direction most nearly square to them all.
    If as many photos were saved one way up as another, the photo `lead` is taken to be upright.
    So it is where the camera was rolled more than it was turned.
    """
    axes = _upright_axes(cameras, lead)
    across, down, ahead = axes[:, :, 0], axes[:, :, 1], axes[:, :, 2]
    moments = across.T @ across + _PITCH_WEIGHT * ahead.T @ ahead
    if np.linalg.eigvalsh(across.T @ across)[1] < _COLUMN * np.linalg.eigvalsh(ahead.T @ ahead)[1]:
        return _turned(cameras, _column_frame(across, ahead))
    nadir = np.linalg.eigh(moments)[1][:, 0]
    nadir *= np.sign(nadir @ down.sum(0)) or 1
    view = ahead.sum(0) / (np.linalg.norm(ahead.sum(0)) or 1)
    rolled = np.sqrt(np.mean((across @ nadir) ** 2)) > _ROLLED
    if (ahead @ view).min() > _ONE_VIEW and (rolled or (down @ nadir).mean() < _STEEP):
        right = np.cross(np.array([camera.rotation for camera in cameras])[lead, :, 1], view)
        right /= np.linalg.norm(right)
        return _turned(cameras, np.array([right, np.cross(view, right), view]))
    forward = _middle(cameras, nadir, ahead[0] - down[0] * (ahead[0] @ nadir))
    return _turned(cameras, np.array([np.cross(nadir, forward), nadir, forward]))


def face(cameras: Sequence[Camera], always: bool) -> list[Camera]:
    """Tilt a levelled frame towards the middle of the photos, if they are to lie on a plane."""
    rays = border_rays(cameras)
    pitch = _middle_angle(np.arctan2(rays[:, 1], rays[:, 2]))
    cos, sin = np.cos(pitch), np.sin(pitch)
    tilted = _turned(cameras, np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]))
    return tilted if always or suits_plane(tilted) else list(cameras)


def square_on(cameras: Sequence[Camera], model: str, lead: int) -> list[Camera]:
    """Choose the plane of a flat subject: that of the middle photo, or the least distorting."""
    middles = np.array([camera.rays(centre(camera.size)) for camera in cameras])
    middles = middles[:, :2] / middles[:, 2:]
    linear = np.array([local_linear(c.matrix, centre(c.size)[None])[0] for c in cameras])
    rolls = np.arctan2(linear[:, 1, 0] - linear[:, 0, 1], linear[:, 0, 0] + linear[:, 1, 1])
    areas = np.log(np.abs(np.linalg.det(linear)))  # of a pixel
    unusual = np.abs(areas - np.sort(areas)[(len(areas) - 1) // 2]) > _OTHER_SIZE
    # The middle one among those of the usual resolution that lie the way most do, or as `lead`.
    agreement = np.cos(rolls[:, None] - rolls)
    roughly, closely = ((agreement > limit).sum(1) for limit in (_SAME_WAY_UP, _PARALLEL))
    distances = np.linalg.norm(middles - middles.mean(0), axis=1).round(3)
    keys = [distances, -closely * (model == "affine"), unusual, agreement[lead] < 0.5, -roughly]
    square = np.abs(np.sin(2 * (rolls[:, None] - rolls))) < np.sin(2 * _ROLLED)
    if 2 * square.sum(1).max() <= len(cameras):  # rolled at will, so that no way is the usual one
        keys.append(agreement[lead] < np.cos(_ROLLED))
    frames = (_turned(cameras, np.linalg.inv(cameras[i].matrix)) for i in np.lexsort(keys))
    cameras = next(filter(is_bounded, frames), cameras)
    for _ in range(2 if model == "homography" else 0):
        if not is_bounded(cameras):
            break
        cameras = _turned(cameras, _towards_rectangles(cameras))
    return list(cameras)


def is_bounded(cameras: Sequence[Camera]) -> bool:
    """Return whether every photo stays well short of the plane's horizon."""
    depths = [camera.rays(border(camera.size, 1))[:, 2] for camera in cameras]
    return all(depth.min() > _LEAST_DEPTH * depth.max() > 0 for depth in depths)


def _towards_rectangles(cameras: Sequence[Camera]) -> np.ndarray:
    """Return the homography that brings each photo nearest to a turned and scaled copy of it."""
    corners = [border(camera.size, 1) for camera in cameras]
    placed = [apply_homography(c.matrix, points) for c, points in zip(cameras, corners)]
    ideal = [
        apply_homography(find_transform(src, dst, model="similarity", estimator="l2").matrix, src)
        for src, dst in zip(corners, placed)
    ]
    change = find_homography(np.concatenate(placed), np.concatenate(ideal), estimator="l2").matrix
    change = change * np.sign(change[2] @ (*placed[0][0], 1))
    areas = [
        np.linalg.det(local_linear(change @ camera.matrix, centre(camera.size)[None])[0])
        for camera in cameras
    ]
    shrink = float(np.median(np.abs(areas))) ** -0.5
    return np.diag([shrink, shrink, 1]) @ change


def _turned(cameras: Sequence[Camera], change: np.ndarray) -> list[Camera]:
    return [replace(camera, matrix=change @ camera.matrix) for camera in cameras]


def _upright_axes(cameras: Sequence[Camera], lead: int) -> np.ndarray:
    """Return the cameras' rotations, with photos that were saved on their side turned up."""
    axes = np.array([camera.rotation for camera in cameras])
    quarter = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    turns = [np.linalg.matrix_power(quarter, k) for k in range(4)]
    nearness = axes[:, :, 2] @ axes[:, :, 2].T
    chosen, nearest, best = {0: 0}, np.zeros(len(axes), int), nearness[0].copy()
    while len(chosen) < len(axes):  # each photo follows its nearest among those already chosen
        best[list(chosen)] = -np.inf
        new = int(best.argmax())
        neighbour = axes[nearest[new]] @ turns[chosen[nearest[new]]]
        chosen[new] = int(np.argmax([(axes[new] @ t * neighbour).sum() for t in turns]))
        nearest[nearness[new] > best] = new
        best = np.maximum(best, nearness[new])
    usual = np.bincount(2 * list(chosen.values()) + [chosen[lead]]).argmax()
    upright = np.array([axes[i] @ turns[(chosen[i] - usual) % 4] for i in range(len(axes))])
    # Around the zenith neighbours truly differ by quarter turns, and all x axes are level already.
    rolls = [np.linalg.eigvalsh(each[:, :, 0].T @ each[:, :, 0])[0] for each in (axes, upright)]
    return axes if rolls[0] + _AS_SAVED * len(axes) <= rolls[1] else upright


def _column_frame(across: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    right = across.mean(0) / np.linalg.norm(across.mean(0))
    zero = ahead[0] - right * (ahead[0] @ right)
    zero /= np.linalg.norm(zero)
    quarter = np.cross(zero, right)
    angle = _middle_angle(np.arctan2(ahead @ quarter, ahead @ zero))
    forward = np.cos(angle) * zero + np.sin(angle) * quarter
    return np.array([right, np.cross(forward, right), forward])


def _middle(cameras: Sequence[Camera], axis: np.ndarray, hint: np.ndarray) -> np.ndarray:
    """Return the direction, square to `axis`, that faces the middle of the photos."""
    zero = hint - axis * (hint @ axis)
    zero /= np.linalg.norm(zero)
    quarter, rays = np.cross(axis, zero), border_rays(cameras)
    angle = _middle_angle(np.arctan2((rays * quarter).sum(1), (rays * zero).sum(1)))
    return np.cos(angle) * zero + np.sin(angle) * quarter


def _middle_angle(angles: np.ndarray) -> float:
    """Return the angle opposite the widest gap between `angles`."""
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    return float(ordered[gaps.argmax()] + gaps.max() / 2 + np.pi)
