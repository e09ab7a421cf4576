"""Find the ground of a LiDAR scan: ``python -m apps.ground_plane SCAN [-o coloured.ply]``."""

import argparse

import numpy as np

import robustcv


def find_ground(points: np.ndarray, thickness: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the ground's upward normal n, the d of ``n @ p + d = 0``, and which points lie on it.

    The scan's z axis must point roughly up.
    """
    finite = np.isfinite(points).all(axis=1)
    low = finite & (points[:, 2] <= np.median(points[finite, 2]))  # or a long wall could win
    # Under Tukey's loss, a point beyond the scale has no say, however far away it is.
    plane = robustcv.fit_subspace(points[low], 2, affine=True, loss=robustcv.Tukey(2 * thickness))
    normal = np.cross(*plane.basis)
    normal *= np.copysign(1.0, normal[2])
    offset = -float(normal @ plane.center)
    return normal, offset, np.abs(points @ normal + offset) <= thickness


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m apps.ground_plane", description=__doc__)
    parser.add_argument("scan")
    parser.add_argument("-o", "--output", help="write the scan with its ground in green")
    parser.add_argument("--thickness", type=float, default=0.15, help="in the scan's units")
    arguments = parser.parse_args(words)
    try:
        points = robustcv.read_cloud(arguments.scan).points
        normal, offset, ground = find_ground(points, arguments.thickness)
        if arguments.output:
            colors = np.where(ground[:, None], (60, 180, 75), (150, 150, 150)).astype(np.uint8)
            robustcv.write_cloud(arguments.output, robustcv.Cloud(points, colors=colors))
    except robustcv.RobustCVError as error:
        parser.exit(2, f"error: {error}\n")
    print("plane: {:.4f} x {:+.4f} y {:+.4f} z {:+.4f} = 0".format(*normal, offset))
    print(f"tilt: {np.degrees(np.arccos(min(normal[2], 1.0))):.2f} degrees")
    print(f"ground: {ground.sum():,} of {len(points):,} points")


if __name__ == "__main__":
    main()
