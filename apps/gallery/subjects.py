"""What the gallery photographs: a backlit lake, a paved quay, and a microscope slide."""

import cv2
import numpy as np

from data.render_photos import paint_world, photograph, turned

_GAMMA = 2.2


def backlit_circle(count: int = 10) -> list[np.ndarray]:
    """Return photos all round, each exposed for itself. One side is three stops brighter."""
    world = paint_world(6144, seed=3)
    stops = 1.5 * np.cos(np.linspace(-np.pi, np.pi, world.shape[1], dtype=np.float32))
    light = (world.astype(np.float32) / 255) ** _GAMMA * 2 ** stops[:, None]
    photos = []
    for yaw in np.arange(count) * 360 / count:
        seen = photograph(light, turned(yaw, 3), 700, (800, 600)).clip(0)
        photos.append(_encoded(seen * (0.27 / seen.mean())))
    return photos


def quay(world: np.ndarray, x: float, height: float, rotation: np.ndarray) -> np.ndarray:
    """Return the lake behind 14 m of paving with painted lines, from `x` along it, at `height`."""
    focal, size, edge = 1700.0, (1800, 1200), 14.0
    photo = photograph(world, rotation, focal, size).astype(np.float32)
    u, v = np.meshgrid(*(np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in size))
    right, down, ahead = (a * u + b * v + c * focal for a, b, c in rotation.tolist())
    reach = height / np.maximum(down, 1e-3)
    along, out = x + reach * right, reach * ahead
    ground, lines = _paving(along, out), (out + 0.3 * along) % 1.4 < 0.1
    ground[lines] = ground[lines] * 0.3 + (10, 150, 190)
    photo[out < edge] = ground[out < edge]
    return cv2.resize(photo.clip(0, 255).astype(np.uint8), (900, 600), interpolation=cv2.INTER_AREA)


def slide_tiles(columns: int = 5, rows: int = 3) -> list[np.ndarray]:
    """Return tiles of stained cells, which overlap by a tenth and darken towards their corners."""
    rng, (width, height), margin = np.random.default_rng(0), (400, 300), 8
    step = np.array([width, height]) * 9 // 10
    slide = np.full((step[1] * rows + 60, step[0] * columns + 60, 3), (232, 222, 238), np.uint8)
    for _ in range(slide.size // 5000):
        centre = rng.integers(slide.shape[1::-1]).tolist()
        axes, angle = rng.integers(9, 22, 2), rng.uniform(0, 180)
        for share, colour in (1, (205, 160, 222)), (0.4, (150, 70, 110)):
            shade = (np.array(colour) * rng.uniform(0.88, 1.08)).tolist()
            radii = (share * axes).astype(int).tolist()
            cv2.ellipse(slide, centre, radii, angle, 0, 360, shade, -1, cv2.LINE_AA)
    slide = cv2.GaussianBlur(slide, (0, 0), 1.0)
    x, y = np.meshgrid(np.linspace(-1, 1, width), np.linspace(-1, 1, height))
    light, tiles = (1 - 0.1 * (x * x + y * y))[..., None], []
    for row, column in np.ndindex(rows, columns):
        left, top = step * (column, row) + rng.integers(margin, size=2)
        tile = rng.normal(slide[top : top + height, left : left + width] * light, 1.5)
        tiles.append(tile.clip(0, 255).astype(np.uint8))
    return tiles


def _encoded(light: np.ndarray) -> np.ndarray:
    return np.rint(255 * light.clip(0, 1) ** (1 / _GAMMA)).astype(np.uint8)


def _texture(u: np.ndarray, v: np.ndarray, seed: int, smooth: bool = True) -> np.ndarray:
    """Return values from 0 to 1 that change over one unit."""
    grid = np.random.default_rng(seed).random((256, 256), np.float32)
    where = np.dstack([u % 256, v % 256]).astype(np.float32)
    kind = cv2.INTER_LINEAR if smooth else cv2.INTER_NEAREST
    return cv2.remap(grid, where, None, kind, borderMode=cv2.BORDER_WRAP)


def _paving(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    v = z / 0.2
    u = x / 0.3 + 0.5 * np.floor(v)
    stones = 0.7 + 0.4 * _texture(np.floor(u), np.floor(v), 2, smooth=False)
    shade = (stones + 0.2 * _texture(x * 50, z * 50, 3)) * np.where(
        (u % 1 < 0.05) | (v % 1 < 0.08), 0.5, 1
    )
    return np.array([135, 150, 165]) * shade[..., None]
