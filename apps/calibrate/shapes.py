"""Plain shapes, which leave motions free, symmetric ones, and fog."""

from collections.abc import Callable

import numpy as np

from apps import scenes

Shape = Callable[[np.random.Generator, int], np.ndarray]


def square(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform(-1, 1, (count, 3)) * (1, 1, 0)


def sphere(rng: np.random.Generator, count: int) -> np.ndarray:
    points = rng.normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def pipe(rng: np.random.Generator, count: int) -> np.ndarray:
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([np.cos(angles), np.sin(angles), rng.uniform(-2, 2, count)])


def box(rng: np.random.Generator, count: int, first_wall: int = 0) -> np.ndarray:
    points = rng.uniform(-1, 1, (count, 3))
    points[np.arange(count), rng.integers(first_wall, 3, count)] = rng.choice([-1, 1], count)
    return points * (1.7, 0.8, 1.1)


def corridor(rng: np.random.Generator, count: int) -> np.ndarray:
    return box(rng, count, 1) * (4, 1, 1)


def egg(rng: np.random.Generator, count: int) -> np.ndarray:
    return sphere(rng, count) * (1.6, 1, 0.6)


def fog(rng: np.random.Generator, count: int) -> np.ndarray:
    """Points of no shape, which thin out in one of three ways."""
    draws = rng.random, rng.standard_normal, rng.standard_exponential
    return draws[count % 3]((count, 3)) * (1, 0.6, 0.3)


def plain_place(seed: int) -> scenes.Scene:
    """A tunnel, a field, or an avenue of poles, along x."""
    rng = np.random.default_rng(seed)
    width, height, apart = rng.uniform((3, 2, 10), (7, 3, 20))
    if seed % 3 == 0:
        return scenes.Scene([], [scenes.pose(shift=(0, 0, height), scale=(5000, width, height))])
    feet = [(x, y, 0) for x in apart * np.arange(-3, 4) for y in (-2 * width, 2 * width)]
    poles = [scenes.pose(shift=foot, scale=(0.2, 0.2, 500)) for foot in feet if seed % 3 == 1]
    return scenes.Scene(poles, [scenes.pose(shift=(0, 0, -1), scale=(5000, 5000, 1))])


# Each with the axes along which it holds a shift.
PLAIN: dict[Shape, tuple[int, int, int]] = {
    square: (0, 0, 1),
    sphere: (1, 1, 1),
    pipe: (1, 1, 0),
    corridor: (0, 1, 1),
}
SYMMETRIC: tuple[Shape, ...] = (box, egg)
