"""Films of a square that crosses a known scene."""

from types import SimpleNamespace

import cv2
import numpy as np

from robustcv import read_image, write_image

WIDTH, HEIGHT, MARGIN = 240, 180, 30


def load_scene(samples):
    size = WIDTH + 2 * MARGIN, HEIGHT + 2 * MARGIN
    return 0.75 * cv2.resize(read_image(samples / "left.jpg"), size, interpolation=cv2.INTER_AREA)


def shoot(scene, count, *, drift=0.0, patch=0.0, shake=0.0):
    """Film a square that crosses the scene. The light drifts, and a soft patch of it brightens."""
    rng = np.random.default_rng(0)
    y, x = np.indices(scene.shape[:2])
    glow = np.exp(-((x - 200) ** 2 + (y - 90) ** 2) / (2 * 45**2))[..., None]
    frames, masks = [], []
    for t in np.linspace(0, 1, count):
        square = (np.abs(x - MARGIN - 20 - 200 * t) < 18) & (np.abs(y - 80 - 70 * t) < 18)
        view = np.where(square[..., None], (250.0, 10.0, 250.0), scene)
        view *= (1 + drift * (t - 0.5) * np.array([1, 0.8, 0.6])) * (1 + patch * (t - 0.5) * glow)
        jolt = rng.normal(size=3) * shake * (t > 0)
        A = cv2.getRotationMatrix2D((150, 120), jolt[0] / 4, 1.0)
        A[:, 2] += jolt[1:] - MARGIN
        view = cv2.warpAffine(view, A, (WIDTH, HEIGHT)) + rng.normal(0, 1.5, (HEIGHT, WIDTH, 3))
        frames.append(np.clip(view, 0, 255).astype(np.uint8))
        masks.append(cv2.warpAffine(square.astype(np.float32), A, (WIDTH, HEIGHT)) > 0.5)
    return SimpleNamespace(frames=frames, masks=masks, still=scene[MARGIN:-MARGIN, MARGIN:-MARGIN])


def save_video(path, frames):
    size = frames[0].shape[1::-1]
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"MJPG"), 25, size)
    for frame in frames:
        writer.write(frame)
    writer.release()
    return path


def save_photos(folder, frames):
    folder.mkdir()
    for index, frame in enumerate(frames):
        write_image(folder / f"photo{index}.png", frame)
    return folder


def overlap(file, truth):
    mask = read_image(file) == 255
    return (mask & truth).sum() / (mask | truth).sum()
