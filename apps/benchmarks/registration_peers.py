"""Open3D and small_gicp, tuned by hand for objects, rooms and LiDAR, on one thread.

Every length is a multiple of a base voxel, which the benchmark supplies for each pair.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import open3d
import small_gicp

pipeline = open3d.pipelines.registration
geometry = open3d.geometry

Schedule = Sequence[tuple[float, float]]  # each stage's voxel and pairing distance
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]

FULL: Schedule = ((4, 12), (2, 4), (1, 1.5))
QUICK: Schedule = ((6, 12), (2.5, 3))
STEPS = 30


def use_one_thread() -> None:
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    open3d.utility.random.seed(0)
    if hasattr(open3d.utility, "set_max_threads"):
        open3d.utility.set_max_threads(1)


def gicp(
    source: np.ndarray, target: np.ndarray, pose: np.ndarray, base: float, schedule: Schedule = FULL
) -> np.ndarray:
    moving, fixed = (
        small_gicp.voxelgrid_sampling(points, schedule[-1][0] * base).points()
        for points in (source, target)
    )
    for voxel, distance in np.multiply(schedule, base):
        result = small_gicp.align(
            fixed,
            moving,
            pose,
            "GICP",
            downsampling_resolution=voxel,
            max_correspondence_distance=distance,
            translation_epsilon=voxel / 50,
            max_iterations=STEPS,
            num_threads=1,
        )
        pose = result.T_target_source
    return pose


def open3d_icp(
    source: np.ndarray, target: np.ndarray, pose: np.ndarray, base: float, planes: bool = True
) -> np.ndarray:
    return _staged_icp(_clouds(source, target, base), pose, base, FULL, planes)


def open3d_global(
    source: np.ndarray, target: np.ndarray, pose: np.ndarray, base: float, ransac: bool = True
) -> np.ndarray:
    """Match FPFH features by RANSAC or by fast global registration, and refine."""
    clouds, voxel = _clouds(source, target, base), 3 * base
    coarse = [cloud.voxel_down_sample(voxel) for cloud in clouds]
    features = [_fpfh(cloud, voxel) for cloud in coarse]
    if ransac:
        rough = pipeline.registration_ransac_based_on_feature_matching(
            *coarse,
            *features,
            mutual_filter=True,
            max_correspondence_distance=1.5 * voxel,
            ransac_n=3,
            checkers=[
                pipeline.CorrespondenceCheckerBasedOnEdgeLength(0.9),
                pipeline.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
            ],
            criteria=pipeline.RANSACConvergenceCriteria(100_000, 0.999),
        )
    else:
        options = pipeline.FastGlobalRegistrationOption(maximum_correspondence_distance=voxel / 2)
        rough = pipeline.registration_fgr_based_on_feature_matching(*coarse, *features, options)
    return _staged_icp(clouds, rough.transformation, base, FULL[1:], True)


def open3d_refine(
    source: np.ndarray, target: np.ndarray, pose: np.ndarray, base: float
) -> np.ndarray:
    """Refine another method's rough pose as `open3d_global` does its own."""
    return _staged_icp(_clouds(source, target, base), pose, base, FULL[1:], True)


def _clouds(source: np.ndarray, target: np.ndarray, base: float) -> list[Any]:
    vectors = map(open3d.utility.Vector3dVector, (source, target))
    return [geometry.PointCloud(points).voxel_down_sample(base) for points in vectors]


def _fpfh(cloud: Any, voxel: float) -> Any:
    cloud.estimate_normals(geometry.KDTreeSearchParamHybrid(2 * voxel, 30))
    cloud.orient_normals_towards_camera_location(cloud.get_center())  # FPFH needs their signs
    return pipeline.compute_fpfh_feature(cloud, geometry.KDTreeSearchParamHybrid(5 * voxel, 100))


def _staged_icp(
    clouds: list[Any], pose: np.ndarray, base: float, schedule: Schedule, planes: bool
) -> np.ndarray:
    criteria = pipeline.ICPConvergenceCriteria(1e-4, base / 1000, STEPS)
    for voxel, distance in np.multiply(schedule, base):
        moving, fixed = (c.voxel_down_sample(voxel) if voxel > base else c for c in clouds)
        estimation = pipeline.TransformationEstimationPointToPoint()
        if planes:
            fixed.estimate_normals(geometry.KDTreeSearchParamKNN(15))
            loss = pipeline.TukeyLoss(distance / 1.5)
            estimation = pipeline.TransformationEstimationPointToPlane(loss)
        result = pipeline.registration_icp(moving, fixed, distance, pose, estimation, criteria)
        pose = result.transformation
    return np.array(pose)


LOCAL: dict[str, Peer] = {
    "small_gicp GICP": gicp,
    "small_gicp GICP-quick": partial(gicp, schedule=QUICK),
    "Open3D plane+Tukey": open3d_icp,
    "Open3D point-to-point": partial(open3d_icp, planes=False),
}
GLOBAL: dict[str, Peer] = {
    "Open3D RANSAC+ICP": open3d_global,
    "Open3D FGR+ICP": partial(open3d_global, ransac=False),
}
