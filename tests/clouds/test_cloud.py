import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import Cloud, InputError
from robustcv.clouds.files import as_cloud, read_pose

TURN = np.array([[0, -3, 0, 5e6], [3, 0, 0, 0.001], [0, 0, 3, 0], [0, 0, 0, 1]])


def test_points_move_in_double_precision_and_normals_only_turn():
    points = np.random.default_rng(0).normal(size=(10_000, 3)).astype(np.float32)
    cloud = Cloud(points.copy(), normals=np.tile([[2.0, 0, 0], [0, 0, 0]], (5000, 1)))
    moved = cloud.transformed(TURN)
    assert_allclose(moved.points, points @ TURN[:3, :3].T + TURN[:3, 3], rtol=1e-15)
    assert_allclose(moved.normals[:2], [[0, 2, 0], [0, 0, 0]], atol=1e-15)
    assert_array_equal(cloud.points, points)


def test_normals_stay_square_to_a_sheared_surface():
    shear = np.eye(4)
    shear[2, 0] = 1
    face = {"nx": [0.0], "ny": [0.0], "nz": [1.0]}
    flat = Cloud(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
        normals=[[0, 0, 1]] * 3,
        faces=[[0, 1, 2]],
        elements={"face": face},
    )
    moved, expected = flat.transformed(shear), np.array([-1, 0, 1]) / np.sqrt(2)
    assert_allclose(moved.normals[0], expected)
    assert_allclose([values[0] for values in moved.elements["face"].values()], expected)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"colors": np.zeros((2, 3))}, r"colors must have shape \(3, 3\)"),
        ({"normals": np.zeros((3, 2))}, "normals must have shape"),
        ({"attributes": {"ring": [1, 2]}}, "must have 3 rows"),
        ({"faces": [[0, 1, 3]]}, "names point 3"),
        ({"faces": [[0.5, 1, 2]]}, "whole point numbers"),
        ({"faces": [[0, 1, 2]], "elements": {"face": {"a": [1, 2]}}}, "must have 1 rows"),
    ],
)
def test_parts_must_fit_the_points(parts, message):
    with pytest.raises(InputError, match=message):
        Cloud(np.eye(3), **parts)


def test_repr_is_short():
    cloud = Cloud(np.zeros((1200, 3)), np.ones((1200, 3)), attributes={"ring": np.zeros(1200)})
    assert repr(cloud) == "Cloud(1,200 points, colors, ring)"


def test_records_give_their_colours_normals_and_attributes():
    names = ["X", "Y", "Z", "red", "green", "blue", "nx", "ny", "nz", "ring"]
    cloud = Cloud(np.array([tuple(range(10))], [(name, "u1") for name in names]))
    parts = cloud.points, cloud.colors, cloud.normals, cloud.attributes["ring"]
    assert np.hstack([part.ravel() for part in parts]).tolist() == list(range(10))
    with pytest.raises(InputError, match="no fields named x, y and z; it has: a"):
        Cloud(np.zeros(2, [("a", "f4")]))


def test_two_columns_lie_at_z_zero():
    flat = np.float32([[1, 2], [3, 4], [5, 6]])
    for cloud in (Cloud(flat), as_cloud(flat, "scan"), as_cloud(flat[:, None], "scan")):
        assert cloud.points.tolist() == [[1, 2, 0], [3, 4, 0], [5, 6, 0]]


@pytest.mark.parametrize("scale", [1.004, 0.9996])
def test_three_rows_are_a_pose_and_keep_their_scale(tmp_path, scale):
    rows = np.c_[scale * np.eye(3), [1, 2, 3]]
    np.savetxt(tmp_path / "pose.txt", rows)
    for pose in (rows, read_pose(tmp_path / "pose.txt")):
        assert Cloud([[1000, 0, 0]]).transformed(pose).points.tolist() == [[1000 * scale + 1, 2, 3]]
