"""Small clouds whose look is known, and ways to read a picture of them."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

UTM = np.array([5e5, 5e6, 100.0])


def shift(x=0.0, y=0.0, z=0.0, *, turn=(0, 0, 0), scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3] = scale * Rotation.from_rotvec(turn, degrees=True).as_matrix()
    matrix[:3, 3] = x, y, z
    return matrix


def move(matrix, points):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def dome(n=3000, seed=0):
    """The half of the unit ball that a scanner on +z sees."""
    rng = np.random.default_rng(seed)
    radius, angle = np.sqrt(rng.random(n)), 2 * np.pi * rng.random(n)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.sqrt(1 - radius**2)])


def sheet(side=60, height=0.0):
    """A grid on the unit square."""
    x, y = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    return np.column_stack([x.ravel(), y.ravel(), np.full(side * side, height)])


def box(low, high, n, seed=0):
    """The six faces of a box."""
    rng, sides = np.random.default_rng(seed), np.subtract(high, low)
    points, areas = rng.random((n, 3)), np.prod(sides) / sides
    points[np.arange(n), rng.choice(3, n, p=areas / areas.sum())] = rng.integers(0, 2, n)
    return low + points * sides


def hue(picture, color):
    """Tell which pixels of an RGB picture are `color`, however brightly they are lit."""
    pixels = picture[..., :3].astype(float)
    pixels -= pixels.min(axis=-1, keepdims=True)
    wanted = np.subtract(color, min(color))
    lengths = np.linalg.norm(pixels, axis=-1)
    return (lengths > 30) & (pixels @ wanted > 0.995 * lengths * np.linalg.norm(wanted))


def middle(mask):
    """The mean (x, y) of a mask."""
    assert mask.sum() > 50
    return np.argwhere(mask).mean(axis=0)[::-1]


def apart(picture, first, second):
    """The distance in pixels between the middles of two colours."""
    return np.linalg.norm(middle(hue(picture, first)) - middle(hue(picture, second)))


def mingled(picture, first, second):
    """The share of one colour that has the other close by, as where two scans lie on each other."""
    near = cv2.dilate(hue(picture, second).view(np.uint8), np.ones((9, 9), np.uint8))
    return near[hue(picture, first)].mean()
