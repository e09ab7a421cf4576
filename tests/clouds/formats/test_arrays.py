import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustcv import InputError
from robustcv.clouds.files import as_cloud

VALUES = np.random.default_rng(0).normal(size=(6, 5, 4))


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(30, 3), (30, 4), (30, 1, 3), (6, 5, 3), (6, 5, 4)])
def test_float_arrays_are_not_copied(shape, dtype):
    array = VALUES[..., : shape[-1]].astype(dtype).reshape(shape)
    cloud = as_cloud(array, "source")
    assert np.shares_memory(cloud.points, array)
    assert_array_equal(cloud.points, array.reshape(30, -1)[:, :3])
    if shape[-1] == 4:
        assert_array_equal(cloud.attributes["intensity"], array[..., 3].ravel())


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.zeros((3, 50)), "transpose"),
        (np.zeros((3, 9)), "transpose"),
        (np.zeros((9, 1)), "source must have shape"),
        ([[1, 2, 3], [1]], "source must"),
        (None, "source must"),
        (np.zeros(4, [("a", "f4")]), "source: has no columns named x"),
    ],
)
def test_other_arrays_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        as_cloud(value, "source")


@pytest.mark.parametrize(
    "change", [np.asfortranarray, lambda a: a.astype(">f4"), lambda a: a.astype("i2")]
)
def test_npy_of_any_layout(load, change):
    array = change(10 * VALUES[..., :3])
    cloud = load(npy(array), "a.npy")
    assert_array_equal(cloud.points, array.reshape(-1, 3))
    assert cloud.metadata["grid"] == (6, 5)


def test_npy_is_never_unpickled_or_read_short(load):
    with pytest.raises(InputError, match="Python objects"):
        load(npy(np.array([[1, 2, None]])), "a.npy")
    with pytest.raises(InputError, match="cut off"):
        load(npy(VALUES)[:-1], "a.npy")


def sweep(count, width):
    """Lasers that alternate high and low, with intensity and ring, or with normals."""
    rng, ring = np.random.default_rng(1), np.arange(count) % 2
    ground = np.column_stack([rng.normal(0, 20, (count, 2)), 3 * ring - 1.7 + rng.random(count)])
    normals = ground / np.linalg.norm(ground, axis=1, keepdims=True)
    rest = normals if width == 6 else np.column_stack([rng.random(count), ring])
    return np.column_stack([ground, rest])[:, :width].astype("<f4")


@pytest.mark.parametrize("count", [120, 1201, 60_000])
@pytest.mark.parametrize("width", [3, 4, 5, 6])
def test_the_width_of_a_bin_file_shows_in_its_values(load, width, count):
    table = sweep(count, width)
    assert_array_equal(load(table.tobytes(), "a.bin").points, table[:, :3])


def test_a_cut_bin_file_is_not_taken_for_another_width(load):
    with pytest.raises(InputError, match="cut off: it has 4 floats a point"):
        load(sweep(1200, 4).tobytes()[:-12], "a.bin")


def test_an_unclear_bin_file_asks(load):
    values = np.random.default_rng(0).random(1200, np.float32)
    with pytest.raises(InputError, match=r"3 floats or 4.*columns="):
        load(values.tobytes(), "a.bin")
    assert_array_equal(
        load(values.tobytes(), "a.bin", columns=4).points, values.reshape(-1, 4)[:, :3]
    )


def test_a_bin_file_of_doubles_is_refused(load):
    with pytest.raises(InputError, match="does not hold float32"):
        load(np.random.default_rng(0).normal(size=1200).tobytes(), "a.bin")


def test_real_sweeps_with_and_without_intensity(load, shared):
    files = sorted(shared.glob("scans/kitti07/*/points.bin"))
    assert files
    for file in files:
        points = np.fromfile(file, "<f4").reshape(-1, 3)[:12_000]
        with_intensity = np.column_stack([points, np.abs(np.sin(points[:, 0]))])
        for table in (points, with_intensity):
            assert_array_equal(load(table.tobytes(), "a.bin").points, points)


def test_a_data_frame_is_read_by_its_names():
    pandas = pytest.importorskip("pandas")
    cloud = as_cloud(pandas.DataFrame({"id": [7], "z": [3.0], "X": [1.0], "y": [2.0]}), "source")
    assert cloud.points.tolist() == [[1, 2, 3]]
    assert cloud.attributes["id"].tolist() == [7]
