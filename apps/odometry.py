"""LiDAR odometry in a few lines: follow a folder of sweeps, and write the trajectory.

    python -m apps.odometry FOLDER -o poses.txt [--format kitti|tum] [--rate HZ] [--motion planar]

Each line of the output is a sweep's pose in the first one's frame. `robustcv odometry` does the
same, and also writes and shows the map.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import robustcv


def follow(
    sweeps: Iterable[tuple[np.ndarray | robustcv.Cloud, float | None]], motion: str = "free"
) -> Iterator[robustcv.OdometryStep]:
    """Yield a step for each sweep and its time."""
    odometry = robustcv.Odometry(motion=motion)
    for number, (sweep, time) in enumerate(sweeps):
        step = odometry.add(sweep, time=time)
        if step.doubtful:
            print(f"warning: sweep {number} is placed by speed alone", file=sys.stderr)
        yield step


def track(sweeps: Iterable[np.ndarray], motion: str = "free") -> Iterator[np.ndarray]:
    """Yield ``T_world_sensor`` for each of some evenly spaced (n, 3) sweeps."""
    return (step.matrix for step in follow(((sweep, None) for sweep in sweeps), motion))


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m apps.odometry", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--format", choices=("kitti", "tum"), default="kitti")
    parser.add_argument("--rate", type=float, help="sweeps a second (default: their times, or 10)")
    parser.add_argument("--motion", choices=("free", "planar", "upright"), default="free")
    arguments = parser.parse_args(words)
    if not arguments.output.parent.is_dir():
        parser.error(f"the folder {arguments.output.parent} does not exist")
    try:
        sweeps = robustcv.read_sweeps(arguments.folder, rate=arguments.rate)
        if arguments.output.resolve() in map(Path.resolve, sweeps.files):
            parser.error(f"{arguments.output} is one of the sweeps")
        lines = [step.line(arguments.format) for step in follow(sweeps, arguments.motion)]
        arguments.output.write_text("\n".join(lines) + "\n")
    except (robustcv.InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
