import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import InputError, read_cloud, write_cloud

laspy = pytest.importorskip("laspy")


@pytest.fixture(params=[("a.las", "1.2", 3), ("a.laz", "1.2", 3), ("a.laz", "1.4", 7)])
def survey(request, tmp_path):
    name, version, point_format = request.param
    rng = np.random.default_rng(0)
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales, header.offsets = [0.01] * 3, [5e5, 5e6, 0]
    header.add_extra_dim(laspy.ExtraBytesParams("height", "f4"))
    header.vlrs.append(laspy.VLR("survey", 7, "", b"datum"))
    las = laspy.LasData(header)
    las.x, las.y, las.z = (header.offsets + 100 * rng.random((200, 3))).T
    for dimension, top in {"red": 65535, "green": 65535, "classification": 20, "height": 9}.items():
        las[dimension] = rng.integers(0, top, 200)
    las.write(tmp_path / name)
    return tmp_path / name, las


def test_a_copy_has_the_same_records(survey, tmp_path, caplog):
    file, las = survey
    cloud = read_cloud(file)
    assert_array_equal(cloud.points, las.xyz)
    assert_array_equal(cloud.colors[:, 0], np.rint(las.red / 257))
    write_cloud(tmp_path / "b.las", cloud)
    copy = laspy.read(tmp_path / "b.las")
    assert_array_equal(copy.points.array, las.points.array)
    assert copy.vlrs.get_by_id("survey")[0].record_data == b"datum"
    assert not caplog.text


def test_a_cloud_moved_out_of_range_gets_a_new_offset(survey, tmp_path):
    file, las = survey
    shift = np.eye(4)
    shift[:3, 3] = 9e7, np.pi, 0
    cloud = read_cloud(file)
    write_cloud(tmp_path / "b.laz", cloud.transformed(shift))
    moved = laspy.read(tmp_path / "b.laz")
    assert_allclose(moved.xyz, las.xyz + shift[:3, 3], rtol=0, atol=1e-6)
    assert_array_equal(moved.red, las.red)
    assert_array_equal(cloud.metadata["las"].offsets, [5e5, 5e6, 0])


def test_a_cut_is_an_error(survey, load, capfd):
    whole = survey[0].read_bytes()
    for size in (50, 300, len(whole) // 2, len(whole) - 34):
        with pytest.raises(InputError, match="cut off"):
            load(whole[:size], "cut.las")
    assert not capfd.readouterr().err


def test_without_the_extra_the_command_to_install_it_is_given(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(InputError, match=r"a\.las: .*pip install '\.\[las\]'"):
        write_cloud(tmp_path / "a.las", np.eye(3))


@pytest.mark.parametrize("point_format", range(6, 11))
def test_the_sizes_of_compressed_layers_are_checked(tmp_path, load, point_format):
    las = laspy.LasData(laspy.LasHeader(version="1.4", point_format=point_format))
    las.x = las.y = las.z = np.arange(50_001.0)  # two chunks
    las.write(tmp_path / "a.laz")
    assert_array_equal(read_cloud(tmp_path / "a.laz").points, las.xyz)
    data = bytearray((tmp_path / "a.laz").read_bytes())
    data[int.from_bytes(data[96:100], "little") + 8 + las.point_format.size + 7] = 0xF0
    with pytest.raises(InputError, match="runs past the end"):
        load(bytes(data), "b.laz")


def test_the_compression_record_is_checked(tmp_path, load):
    write_cloud(tmp_path / "a.laz", np.eye(3))
    data = bytearray((tmp_path / "a.laz").read_bytes())
    data[int.from_bytes(data[96:100], "little") - 3] = 0xF0  # the size of the last item
    with pytest.raises(InputError, match="compression record"):
        load(bytes(data), "b.laz")
