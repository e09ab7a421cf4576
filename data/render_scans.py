"""Render source.ply and target.ply: two range scans of a toy elephant, and their true pose.

    python data/render_scans.py [FOLDER]

Each scan is in its own scanner's frame (x right, y up, z towards the scanner), in metres, with
noise along the rays. scans_truth.txt is the 4x4 matrix that takes the source onto the target.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from robustcv import Cloud, write_cloud

METRES = 0.1  # in one unit of the model, whose trunk points along +x
RANGE = 6.0  # units from a scanner to the model
NOISE = 0.0012  # units
MIDDLE = np.array([0.3, 0.85, 0.0])
TRUNK = [
    (1.02, 1.12, 0.0, 0.2),
    (1.25, 0.92, 0.02, 0.14),
    (1.45, 0.9, 0.06, 0.11),
    (1.62, 1.05, 0.1, 0.09),
    (1.67, 1.3, 0.13, 0.075),
    (1.6, 1.52, 0.14, 0.065),
    (1.68, 1.66, 0.14, 0.07),
]
TAIL = [(-0.8, 1.1, 0.0, 0.05), (-1.0, 0.95, 0.05, 0.03), (-1.05, 0.62, 0.12, 0.05)]
SKIN, IVORY, CLOTH, GOLD, DARK = (
    (150, 158, 172),
    (242, 234, 212),
    (178, 44, 58),
    (232, 182, 66),
    (30, 30, 36),
)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def blend(a: np.ndarray, b: np.ndarray, width: float) -> np.ndarray:
    """The union of two signed distances, with a fillet."""
    return np.minimum(a, b) - np.maximum(width - abs(a - b), 0) ** 2 / (4 * width)


def egg(p: np.ndarray, centre: tuple[float, ...], radii: tuple[float, ...]) -> np.ndarray:
    scaled = (p - centre) / radii
    return length(scaled) * (length(scaled) - 1) / length(scaled / radii)


def limb(p: np.ndarray, joints: list[tuple[float, float, float, float]]) -> np.ndarray:
    """The distance to a chain of tapered rods, given as (x, y, z, radius)."""
    nearest = np.full(len(p), np.inf)
    for a, b in zip(np.array(joints), np.array(joints[1:])):
        rod = b[:3] - a[:3]
        along = np.clip((p - a[:3]) @ rod / (rod @ rod), 0, 1)
        distance = length(p - a[:3] - along[:, None] * rod) - a[3] - along * (b[3] - a[3])
        nearest = np.minimum(nearest, distance)
    return nearest


def parts(p: np.ndarray) -> dict[tuple[int, int, int], np.ndarray]:
    """Return the signed distance to the part of each colour."""
    mirrored = np.column_stack([p[:, 0], p[:, 1], abs(p[:, 2])])
    back = egg(p, (-0.05, 0.95, 0), (0.8, 0.56, 0.52))
    skin = blend(back, egg(p, (0.8, 1.25, 0), (0.4, 0.42, 0.35)), 0.15)
    skin = blend(skin, limb(p, TRUNK) + 0.004 * np.sin(45 * (p[:, 0] + 0.6 * p[:, 1])), 0.12)
    skin = blend(skin, limb(p, TAIL), 0.08)
    for x, z, stride in (
        (0.42, 0.28, 0.16),
        (0.42, -0.28, -0.1),
        (-0.5, 0.28, -0.14),
        (-0.5, -0.28, 0.1),
    ):
        leg = limb(p, [(x, 0.8, z, 0.24), (x + stride, 0.38, z, 0.16), (x + stride, 0.05, z, 0.2)])
        skin = blend(skin, np.maximum(leg, -p[:, 1]), 0.1)
    flap = (mirrored - (0.5, 1.3, 0.55)) @ Rotation.from_euler("y", 48, degrees=True).as_matrix()
    flap[:, 2] += 0.025 * np.sin(9 * flap[:, 1]) - 0.4 * flap[:, 0] ** 2
    skin = blend(skin, egg(flap, (0, 0, 0), (0.36, 0.45, 0.055)), 0.08)
    hem = np.maximum(abs(p[:, 0] + 0.17) - 0.36, 0.85 + 0.03 * np.cos(26 * p[:, 0]) - p[:, 1])
    tusk = [(1.02, 1.02, 0.18, 0.06), (1.2, 0.84, 0.28, 0.045), (1.42, 0.84, 0.34, 0.015)]
    return {
        SKIN: skin,
        IVORY: limb(mirrored, tusk),
        CLOTH: np.maximum(back - 0.025, hem + 0.03),
        GOLD: np.hypot(back - 0.01, hem) - 0.035,
        DARK: length(mirrored - (1.04, 1.35, 0.23)) - 0.05,
    }


def scanner(azimuth: float, elevation: float, roll: float) -> np.ndarray:
    """Return the pose that takes a scanner's frame to the model's; angles are in degrees."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("YXZ", [azimuth, -elevation, roll], degrees=True).as_matrix()
    pose[:3, 3] = MIDDLE
    return pose


def scan(pose: np.ndarray, pixels: int, rng: np.random.Generator) -> Cloud:
    """March a square of rays from the scanner until they touch the model."""
    x, y = np.meshgrid(*2 * [np.linspace(-1.6, 1.6, pixels)])
    rays = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, -RANGE)])
    rays /= length(rays)[:, None]
    eye = np.array([0, 0, RANGE])
    depths, going = np.full(len(rays), RANGE - 1.7), np.arange(len(rays))
    colors = np.zeros((len(rays), 3), np.uint8)
    for _ in range(90):
        found = parts((eye + depths[going, None] * rays[going]) @ pose[:3, :3].T + pose[:3, 3])
        distances = np.array(list(found.values()))
        free = distances.min(axis=0)
        depths[going] += 0.8 * free
        touching = abs(free) < 2e-5
        colors[going[touching]] = np.array(list(found))[distances.argmin(axis=0)[touching]]
        going = going[~touching & (depths[going] < RANGE + 1.7)]
    hit = colors.any(axis=1)
    depths += rng.normal(0, NOISE, len(depths))
    points = METRES * (eye + depths[hit, None] * rays[hit])
    return Cloud(points.astype(np.float32), colors[hit])


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    T_model_source, T_model_target = scanner(42, 20, 8), scanner(14, 10, 0)
    T_model_source[:3, 3] += 0.1, -0.08, -0.15
    write_cloud(folder / "source.ply", scan(T_model_source, 330, rng))
    write_cloud(folder / "target.ply", scan(T_model_target, 330, rng))
    T_target_source = np.linalg.solve(T_model_target, T_model_source)
    T_target_source[:3, 3] *= METRES
    np.savetxt(folder / "scans_truth.txt", T_target_source, fmt="%.9f")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
