"""Render the sample photos and their truth: ``python data/render_photos.py``.

The scene is a village on a mountain lake, painted all round the camera as one band of longitude
and latitude. `photograph` takes a picture of it with any camera, so the truth is exact.
"""

import json
from pathlib import Path

import cv2
import numpy as np

HALF_HEIGHT = np.radians(45)  # of the band
WALLS = [(205, 228, 240), (130, 195, 235), (120, 140, 215), (225, 230, 232), (190, 200, 165)]
ROOFS = [(55, 75, 165), (60, 65, 110), (85, 78, 80), (65, 100, 185)]


def paint_world(width: int, seed: int = 0) -> np.ndarray:
    """Return the BGR band: 360 degrees in `width` columns, with the shore at its middle row."""
    rng = np.random.default_rng(seed)
    rows = width // 8
    longitude = ((np.arange(width) + 0.5) / width * 2 * np.pi - np.pi).astype(np.float32)
    latitude = ((rows - 0.5 - np.arange(rows)) / rows * HALF_HEIGHT).astype(np.float32)
    upper = _sky(longitude, latitude, rng)
    _add_mountains(upper, longitude, latitude, rng)
    upper = upper.clip(0, 255).astype(np.uint8)
    _add_village(upper, rng)
    return np.vstack([upper, _lake(upper, longitude, latitude[::-1], rng)])


def turned(yaw: float, pitch: float = 0, roll: float = 0) -> np.ndarray:
    """Return R_world_camera (x right, y down, z ahead) for degrees right, up and clockwise."""
    steps = [cv2.Rodrigues(np.radians(v))[0] for v in ([0, yaw, 0], [pitch, 0, 0], [0, 0, roll])]
    return steps[0] @ steps[1] @ steps[2]


def intrinsics(focal: float, size: tuple[int, int]) -> np.ndarray:
    """Return the camera matrix of a photo of `size` (width, height)."""
    return np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1]])


def photograph(
    world: np.ndarray,
    rotation: np.ndarray,
    focal: float,
    size: tuple[int, int],
    distortion: float = 0,
) -> np.ndarray:
    """Return what a camera sees. A negative `distortion` (division model) is a barrel."""
    x, y = np.meshgrid(*(np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in size))
    z = focal * (1 + distortion * (x * x + y * y) / ((size[0] ** 2 + size[1] ** 2) / 4))
    right, down, ahead = (a * x + b * y + c * z for a, b, c in rotation.tolist())
    per_radian = world.shape[1] / (2 * np.pi)
    u = np.arctan2(right, ahead) * per_radian + (world.shape[1] - 1) / 2
    v = np.arctan2(down, np.hypot(right, ahead)) * per_radian + (len(world) - 1) / 2
    where = np.dstack([u, v]).astype(np.float32)
    return cv2.remap(world, where, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)


def _noise(
    x: np.ndarray, y: np.ndarray, octaves: int, rng: np.random.Generator, ridged: bool = False
) -> np.ndarray:
    """Fractal noise of about unit size, whose largest features are one unit wide."""
    grid = np.tile(rng.standard_normal((32, 32), np.float32), (3, 3))
    tile = cv2.resize(grid, None, fx=16, fy=16, interpolation=cv2.INTER_CUBIC)[512:1025, 512:1025]
    total = np.zeros(x.shape, np.float32)
    for octave in range(octaves):
        u, v = (c * 16 - 512 * np.floor(c / 32) for c in (x, y))
        layer = cv2.remap(tile, u, v, cv2.INTER_LINEAR)
        total += (0.8 - np.abs(layer) if ridged else layer) * 0.5**octave
        x, y = 1.6 * x + 1.2 * y + 3, 1.6 * y - 1.2 * x + 7
    return total


def _mix(below: np.ndarray | tuple, above: np.ndarray | tuple, share: np.ndarray) -> np.ndarray:
    first, second = np.asarray(below, np.float32), np.asarray(above, np.float32)
    return first + (second - first) * share.clip(0, 1)[..., None]


def _sky(longitude: np.ndarray, latitude: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    reach = 1.7 / (np.tan(latitude[:, None]) + 0.12)
    cloud = _noise(reach * np.sin(longitude), reach * np.cos(longitude), 7, rng)
    blue = _mix((240, 222, 200), (200, 125, 60), (latitude[:, None] / 0.6) ** 0.8)
    return _mix(blue, _mix((246, 247, 250), (205, 192, 188), cloud / 1.6 - 0.6), cloud - 0.35)


def _add_mountains(
    picture: np.ndarray, longitude: np.ndarray, latitude: np.ndarray, rng: np.random.Generator
) -> None:
    """March outwards over a height field: each row shows the first ground that reaches it."""
    reach = np.geomspace(1, 6, len(latitude), dtype=np.float32)[:, None]
    x, y = reach * np.sin(longitude), reach * np.cos(longitude)
    height = 0.068 * (reach - 0.9) * (2.3 + _noise(x / 1.5, y / 1.5, 8, rng, ridged=True))
    outwards = np.gradient(height, axis=0) / np.gradient(reach, axis=0)
    sideways = np.gradient(height, axis=1) / (reach * (longitude[1] - longitude[0]))
    light = (0.6 + 0.75 * sideways + 0.25 * outwards) / np.sqrt(1 + outwards**2 + sideways**2)
    patches = _noise(x * 22, y * 22, 4, rng)
    ground = _mix((45, 92, 48), (70, 155, 125), 0.4 + patches / 2)
    ground = _mix(ground, (125, 135, 150), (height - 0.3) * 9 + patches / 2)
    ground = _mix(ground, (255, 252, 252), (height - 0.62) * 12 + patches - outwards)
    ground *= _mix((0.58, 0.46, 0.4), (1.0, 1.04, 1.08), light * 1.15)
    ground = _mix(ground, (232, 205, 180), (reach - 1) / 13)
    skyline = np.maximum.accumulate(np.arctan(height / reach), axis=0)
    steps = np.arange(len(reach))
    seen = np.stack([np.interp(latitude, column, steps) for column in skyline.T], axis=1)
    columns = np.broadcast_to(np.arange(len(longitude)), seen.shape)
    land = cv2.remap(ground, np.dstack([columns, seen]).astype(np.float32), None, cv2.INTER_LINEAR)
    picture[:] = _mix(picture, land, (skyline[-1] - latitude[:, None]) * len(reach) / HALF_HEIGHT)


def _add_village(picture: np.ndarray, rng: np.random.Generator) -> None:
    """Draw houses and firs on the shore, the farthest first."""
    degree = picture.shape[1] / 360
    for rise in np.sort(rng.exponential(1.1, 2600).clip(0, 5))[::-1]:
        x = rng.uniform(0, 360)
        foot = np.array([x * degree, len(picture) - (rise + 0.1) * degree])
        size = degree * rng.uniform(0.7, 1.3) / (1 + rise / 3)
        settled = rise < 3 and rng.random() < 0.13 + 0.13 * np.cos(np.radians(5 * x))
        for colour, corners in _house(rng) if settled else _fir(rng):
            outline = np.rint(16 * (foot + size * np.array(corners) * (1, -1))).astype(np.int32)
            cv2.fillConvexPoly(picture, outline, [float(c) for c in colour], cv2.LINE_AA, 4)
    picture[-max(1, round(degree / 6)) :] = (105, 125, 135)


def _fir(rng: np.random.Generator) -> list[tuple]:
    green = np.array([38, 78, 36]) * rng.uniform(0.6, 1.4, 1) + rng.uniform(0, 14, 3)
    return [
        (green * shade, [(0, foot), (side * half, foot - 0.08), (0, foot + 1)])
        for foot, half in ((0.1, 0.55), (0.6, 0.44), (1.1, 0.32))
        for side, shade in ((-1, 1.25), (1, 0.75))
    ]


def _house(rng: np.random.Generator) -> list[tuple]:
    def box(left: float, foot: float, width: float, height: float) -> list[tuple]:
        right, top = left + width, foot + height
        return [(left, foot), (right, foot), (right, top), (left, top)]

    tower = rng.random() < 0.05
    bays, floors = (2, 7) if tower else (int(rng.integers(3, 7)), int(rng.integers(2, 5)))
    width, height = 0.42 * bays + 0.2, 0.5 * floors + 0.15
    wall, roof = np.array(WALLS[rng.integers(len(WALLS))]), ROOFS[rng.integers(len(ROOFS))]
    ridge, inset = (height + 1.8, width / 2 + 0.2) if tower else (height + 0.7, 0.45)
    top = [(-0.12, height), (width + 0.52, height), (width + 0.4 - inset, ridge), (inset, ridge)]
    windows = [
        (np.array([88, 68, 58]) * rng.uniform(0.5, 1.5), box(0.22 + 0.42 * i, 0.5 * j, 0.17, 0.26))
        for i in range(bays)
        for j in np.arange(floors) + 0.4
    ]
    walls = [(wall, box(0, 0, width, height)), (wall * 0.62, box(width, 0, 0.4, height))]
    return [*walls, *windows, (roof, top)]


def _lake(
    upper: np.ndarray, longitude: np.ndarray, dip: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    reach = 22 / (np.tan(dip[:, None]) + 0.03)
    ripple = _noise(reach * np.sin(longitude) / 2, reach * np.cos(longitude) / 2, 3, rng)
    u, v = np.meshgrid(*(np.arange(n, dtype=np.float32) for n in upper.shape[1::-1]))
    v = np.abs(v + ripple * (0.002 * len(upper) + 0.03 * v))
    mirror = cv2.remap(upper[::-1], u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    depth = 0.25 + 0.9 * dip[:, None] + 0.025 * ripple
    return _mix(mirror, (92, 72, 24), depth.clip(0, 0.8)).astype(np.uint8)


def main() -> None:
    folder, size, focal = Path(__file__).parent, (1200, 800), 1300.0
    world = cv2.GaussianBlur(paint_world(12288, seed=3), (0, 0), 0.6)
    rotations = {"left": turned(-14, 4, 0.5), "right": turned(14, 4.5, -0.5)}
    rng = np.random.default_rng(0)
    for (name, rotation), gain in zip(rotations.items(), (1.0, 0.86)):
        photo = gain * photograph(world, rotation, focal, size) + rng.normal(0, 1, (*size[::-1], 1))
        pixels = photo.round().clip(0, 255).astype(np.uint8)
        cv2.imwrite(str(folder / f"{name}.jpg"), pixels, [cv2.IMWRITE_JPEG_QUALITY, 90])
    K = intrinsics(focal, size)
    H_right_left = K @ rotations["right"].T @ rotations["left"] @ np.linalg.inv(K)
    truth = {
        "focal": focal,
        "rotations": {name: rotation.tolist() for name, rotation in rotations.items()},
        "left_to_right": (H_right_left / H_right_left[2, 2]).tolist(),
    }
    (folder / "photos.json").write_text(json.dumps(truth, indent=1) + "\n")


if __name__ == "__main__":
    main()
