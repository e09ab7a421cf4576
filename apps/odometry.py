"""LiDAR odometry: register each sweep on a map of recent ones, and write the trajectory.

    python -m apps.odometry FOLDER -o poses.txt [--format kitti|tum] [--rate HZ] [--motion planar]

The sweeps are the folder's cloud files, in the order of the numbers in their names. Each line
of the output is a sweep's pose in the first one's frame.
"""

import argparse
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import robustcv

SUFFIXES = {".bin", ".ply", ".pcd", ".npy", ".xyz", ".las", ".laz"}
KEYFRAMES = 5  # sweeps in the map
KEYFRAME_STEP = 0.1  # of the typical range, travelled between keyframes


def track(sweeps: Iterable[np.ndarray], motion: str = "free") -> Iterator[np.ndarray]:
    """Yield ``T_world_sensor`` for each (n, 3) sweep."""
    T_world_sensor: np.ndarray = np.eye(4)
    T_last_sensor: np.ndarray = np.eye(4)
    keyframes: deque[np.ndarray] = deque(maxlen=KEYFRAMES)
    local_map, keyframe_place = None, np.full(3, np.inf)
    for number, sweep in enumerate(sweeps):
        sweep = sweep[np.isfinite(sweep).all(axis=1) & sweep.any(axis=1)]
        if local_map is not None:
            found = T_world_sensor @ T_last_sensor  # as if the speed were constant
            try:
                start = found if number > 1 else "auto"
                found = robustcv.register_clouds(sweep, local_map, init=start, motion=motion).matrix
            except robustcv.RobustCVError as error:
                print(f"warning: sweep {number} is placed by speed alone: {error}", file=sys.stderr)
                sweep = sweep[:0]  # keep it out of the map
            T_last_sensor, T_world_sensor = np.linalg.solve(T_world_sensor, found), found
        travelled = np.linalg.norm(T_world_sensor[:3, 3] - keyframe_place)
        if len(sweep) and travelled > KEYFRAME_STEP * np.median(np.linalg.norm(sweep[::9], axis=1)):
            keyframes.append(robustcv.Cloud(sweep).transformed(T_world_sensor).points)
            local_map, keyframe_place = robustcv.Target(np.vstack(keyframes)), T_world_sensor[:3, 3]
        yield T_world_sensor


def kitti_line(pose: np.ndarray) -> str:
    """Format the top three rows of the matrix."""
    return " ".join(f"{value:.9e}" for value in pose[:3].ravel())


def tum_line(pose: np.ndarray, seconds: float) -> str:
    """Format the time, the position and the quaternion (x, y, z, w)."""
    values = seconds, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()
    return " ".join(f"{value:.9f}" for value in values)


def sweep_files(folder: Path) -> list[Path]:
    files = [file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(30), file.name))


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m apps.odometry", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--format", choices=("kitti", "tum"), default="kitti")
    parser.add_argument("--rate", type=float, default=10.0, help="sweeps a second, for TUM's times")
    parser.add_argument("--motion", choices=("free", "planar", "upright"), default="free")
    arguments = parser.parse_args(words)
    if not arguments.rate > 0:
        parser.error("--rate must be positive")
    if not arguments.output.parent.is_dir():
        parser.error(f"the folder {arguments.output.parent} does not exist")
    try:
        if not (files := sweep_files(arguments.folder)):
            parser.error(f"{arguments.folder} holds no sweeps")
        if arguments.output.resolve() in map(Path.resolve, files):
            parser.error(f"{arguments.output} is one of the sweeps")
        poses = track((robustcv.read_cloud(file).points for file in files), arguments.motion)
        lines = [
            kitti_line(pose) if arguments.format == "kitti" else tum_line(pose, i / arguments.rate)
            for i, pose in enumerate(poses)
        ]
        arguments.output.write_text("\n".join(lines) + "\n")
    except (robustcv.InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
