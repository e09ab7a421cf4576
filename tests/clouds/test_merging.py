import numpy as np
from numpy.testing import assert_array_equal

from robustcv import Cloud
from robustcv.clouds.merging import merge_clouds


def test_unlike_clouds_keep_all_that_each_has(caplog):
    first = Cloud(np.eye(3), np.eye(3), attributes={"time": [1.0, 2, 3]}, faces=[[0, 1, 2]])
    second = Cloud(np.ones((1, 3)), normals=[[0, 0, 1]], elements={"camera": {"focal": [2.0]}})
    third = Cloud(np.zeros((4, 3)), attributes={"ring": [7] * 4}, faces=[[0, 1, 2, 3]])
    merged = merge_clouds([first, second, third])
    assert_array_equal(merged.points, np.vstack([first.points, second.points, third.points]))
    assert merged.colors[2:4].tolist() == [[0, 0, 255], [128, 128, 128]]
    assert merged.normals[2:4].tolist() == [[0, 0, 0], [0, 0, 1]]
    assert_array_equal(merged.attributes["time"], [1, 2, 3] + [np.nan] * 5)
    assert merged.attributes["ring"].tolist() == [0] * 4 + [7] * 4
    assert [face.tolist() for face in merged.faces] == [[0, 1, 2], [4, 5, 6, 7]]
    assert "camera" in caplog.text
