import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from apps import odometry, scenes


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """A folder of KITTI sweeps from a car that speeds up and swerves, and its true poses."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("drive")
    street, rays = scenes.street(rng), scenes.lidar_rays(24, 600)
    views = [
        scenes.pose(
            (0, np.sin(i) / 2, 10 * np.sin(i / 3)), (0.8 * i + 0.04 * i * i, np.sin(i / 4), 1.8)
        )
        for i in range(16)
    ]
    for i, view in enumerate(views):
        sweep = np.vstack([scenes.cast(street, view, rays, 0.02, rng), np.zeros((300, 3))])
        np.column_stack([sweep, rng.random(len(sweep))]).astype("<f4").tofile(folder / f"{i}.bin")
    return folder, np.linalg.solve(views[0], np.array(views))


def test_kitti_trajectory(drive, tmp_path, capsys):
    odometry.main([str(drive[0]), "-o", str(tmp_path / "poses.txt")])
    poses = np.loadtxt(tmp_path / "poses.txt").reshape(-1, 3, 4)
    assert_allclose(poses[:, :, 3], drive[1][:, :3, 3], atol=0.03)  # after 21 m
    assert_allclose(poses[:, :, :3], drive[1][:, :3, :3], atol=2e-3)
    assert capsys.readouterr().err == ""


def test_tum_trajectory(drive, tmp_path):
    odometry.main(
        [str(drive[0]), "-o", str(tmp_path / "poses.txt"), "--format", "tum", "--rate", "20"]
    )
    lines = np.loadtxt(tmp_path / "poses.txt")
    assert_allclose(lines[:, 0], np.arange(16) / 20)
    assert_allclose(lines[:, 1:4], drive[1][:, :3, 3], atol=0.03)
    assert_allclose(Rotation.from_quat(lines[:, 4:]).as_matrix(), drive[1][:, :3, :3], atol=2e-3)


def test_a_lost_sweep_is_bridged(drive, capsys):
    sweeps = [np.fromfile(drive[0] / f"{i}.bin", "<f4").reshape(-1, 4)[:, :3] for i in range(6)]
    sweeps[3] = np.zeros((100, 3))
    assert_allclose(list(odometry.track(sweeps))[5], drive[1][5], atol=0.03)
    assert "sweep 3" in capsys.readouterr().err


def test_an_empty_folder_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        odometry.main([str(tmp_path), "-o", str(tmp_path / "poses.txt")])
    assert "holds no sweeps" in capsys.readouterr().err
