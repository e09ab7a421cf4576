"""Rendered photos with known cameras."""

import functools
import json

import cv2
import numpy as np

from data.render_photos import paint_world, photograph, turned

SIZE, FOCAL = (400, 300), 420.0


@functools.cache
def world():
    return paint_world(3072)


def photo(yaw, pitch=0, roll=0, *, focal=FOCAL, size=SIZE, distortion=0):
    return photograph(world(), turned(yaw, pitch, roll), focal, size, distortion)


def fisheye_photo(rotation, focal, size):
    """What an equidistant lens sees of a globe with detail all over."""
    globe = texture(1800, 900)
    x, y = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in size))
    angle, bearing = np.hypot(x, y) / focal, np.arctan2(y, x)
    rays = np.sin(angle) * np.cos(bearing), np.sin(angle) * np.sin(bearing), np.cos(angle)
    right, down, ahead = np.tensordot(rotation, rays, 1)
    where = np.dstack([np.arctan2(right, ahead), np.arcsin(down)]) * 900 / np.pi + (899.5, 449.5)
    return cv2.remap(globe, np.float32(where), None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)


def linked(panorama):
    return {pair.images for pair in panorama.pairs if pair.matrix is not None}


def real_case(shared, group, name):
    """The paths of one case of the reference data."""
    cases = json.loads((shared / group / "cases.json").read_text())
    return [shared / group / f for case in cases if case["name"] == name for f in case["images"]]


@functools.cache
def texture(width=900, height=600, seed=0):
    """A flat subject with detail at every size."""
    rng = np.random.default_rng(seed)
    layers = [
        cv2.resize(rng.normal(size=(height // k, width // k, 3)), (width, height), interpolation=2)
        for k in (4, 10, 30)
    ]
    return np.clip(125 + 22 * sum(layers), 0, 255).astype(np.uint8)


def degrees_between(first, second):
    return np.degrees(np.linalg.norm(cv2.Rodrigues(first.T @ second)[0]))


def worst_camera(panorama, truth):
    """The largest error, in degrees, of a camera's rotation relative to the first one's."""
    frames = [camera.rotation @ R.T for camera, R in zip(panorama.cameras, truth, strict=True)]
    return max(degrees_between(frames[0], frame) for frame in frames)


def moved(matrix, points):
    return cv2.perspectiveTransform(np.array([points], float), np.array(matrix))[0]


def difference(first, second):
    return np.abs(first.astype(float) - second)
