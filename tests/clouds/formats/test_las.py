import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import Cloud, InputError, merge_clouds, read_cloud, write_cloud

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
    assert_allclose(moved.xyz, las.xyz + shift[:3, 3], rtol=0, atol=0.005)
    assert_array_equal(moved.header.scales, 0.01)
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
    with pytest.raises(InputError, match=r'a\.las: .*pip install "\.\[las\]"'):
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


def copied(cloud, folder, name="copy.las"):
    write_cloud(folder / name, cloud)
    return laspy.read(folder / name)


def scan(folder, point_format=6, system=None, extras=(), **values):
    """A LAS cloud whose `system` is WKT, or an EPSG code in GeoTIFF keys."""
    version = "1.4" if point_format >= 6 or isinstance(system, str) else "1.2"
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.add_extra_dims([laspy.ExtraBytesParams(*extra) for extra in extras])
    if isinstance(system, str):
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(system))
        header.global_encoding.wkt = True
    elif system:
        keys = np.uint16([1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, system])
        header.vlrs.append(laspy.VLR("LASF_Projection", 34735, "", keys.tobytes()))
    las = laspy.LasData(header)
    las.x, las.y, las.z = 100 * np.eye(3)
    for name, column in values.items():
        las[name] = np.array(column)
    las.write(folder / "scan.las")
    return read_cloud(folder / "scan.las")


def system_of(las):
    """Return what a file declares, having checked that it does so as LAS 1.4 demands."""
    records = [r for r in [*las.vlrs, *(las.evlrs or ())] if r.user_id == "LASF_Projection"]
    wkt = las.header.global_encoding.wkt
    assert (wkt or las.point_format.id < 6) and (not wkt or las.header.version.minor == 4)
    assert [r.record_id for r in records] in ([], [2112 if wkt else 34735])
    return records and (records[0].string if wkt else records[0].geo_keys[1].value_offset)


@pytest.mark.parametrize("target", [(6, "target"), (1, 32610), (6, None), None])
@pytest.mark.parametrize("source", [(7, "source"), (3, 32611), (6, None), None])
def test_a_moved_cloud_declares_its_targets_system(tmp_path, monkeypatch, caplog, source, target):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    clouds = [scan(tmp_path, *kind) if kind else Cloud(np.eye(3)) for kind in (source, target)]
    moved = [cloud.transformed(np.eye(4), frame=clouds[1]) for cloud in clouds]
    wanted = (target and target[1]) or []
    assert system_of(copied(moved[0], tmp_path)) == wanted
    assert system_of(copied(merge_clouds(moved), tmp_path)) == wanted
    assert ("no coordinate system" in caplog.text) == bool(source and source[1] and not wanted)
    assert system_of(copied(clouds[0], tmp_path)) == ((source and source[1]) or [])


def test_geotiff_keys_become_wkt_for_the_newer_point_formats(tmp_path):
    pytest.importorskip("pyproj")
    moved = scan(tmp_path, 6, "source").transformed(np.eye(4), frame=scan(tmp_path, 1, 32610))
    las = copied(moved, tmp_path)
    assert las.point_format.id == 6 and "UTM zone 10N" in system_of(las)


def test_a_new_file_counts_returns_from_one_on_a_grid_no_finer_than_needed(tmp_path):
    points = 100 * np.random.default_rng(0).random((99, 3)) + (5e5, 4e6, 0)
    for cloud, step in [(points, 1e-5), (points.round(2), 0.01), (points / 1e4, 1e-9)]:
        las = copied(cloud, tmp_path)
        assert_allclose(las.header.scales, step)
        assert_allclose(las.xyz, cloud, rtol=0, atol=min(step, 1e-5) * 0.501)
        assert set(las.return_number) == set(las.number_of_returns) == {1}


@pytest.mark.parametrize(("scale", "step"), [(0.9996, 0.01), (1e-3, 1e-5), (3.28, 0.01)])
def test_the_grid_follows_a_change_of_units(tmp_path, scale, step):
    matrix = np.c_[scale * np.eye(3), np.full(3, np.pi)]
    assert_allclose(copied(scan(tmp_path).transformed(matrix), tmp_path).header.scales, step)


@pytest.mark.parametrize("kind", [("f4",), ("f8",), ("i2", "", np.zeros(1), np.full(1, 1e-4))])
def test_turned_normals_go_back_into_their_own_dimensions(tmp_path, kind):
    names = ["NormalX", "NormalY", "NormalZ"]
    cloud = scan(tmp_path, extras=[(n, *kind) for n in names], **dict(zip(names, np.eye(3))))
    turn = np.array([[0.6, -0.8, 0, 0], [0.8, 0.6, 0, 0], [0, 0, 1, 0]])
    las = copied(cloud.transformed(turn), tmp_path)
    assert list(las.point_format.extra_dimension_names) == names
    assert_allclose([las[name] for name in names], turn[:, :3], atol=1e-4)


def test_extra_bytes_keep_their_values_or_leave_the_header(tmp_path):
    pairs = [[1, -2], [3, 4], [5, 6]]
    extras = [("pairs", "2i1"), ("gone", "u1"), ("grown", "u1")]
    cloud = scan(tmp_path, 3, None, extras, pairs=pairs, red=[1, 2, 250])
    del cloud.attributes["gone"]
    cloud.attributes["grown"] = np.array([0.5, 300, -1])
    las = copied(cloud, tmp_path)
    assert list(las.point_format.extra_dimension_names) == ["pairs", "grown"]
    assert las.pairs.tolist() == pairs and las.grown.tolist() == [0.5, 300, -1]
    assert las.red.tolist() == [1, 2, 250]


def test_colours_given_to_a_plain_survey_get_a_format_that_has_them(tmp_path):
    plain = scan(tmp_path, 1)
    las = copied(Cloud(plain.points, np.eye(3), metadata=plain.metadata), tmp_path)
    assert las.point_format.id == 3 and las.red.tolist() == [65535, 0, 0]


@pytest.mark.parametrize("suffix", [".las", ".laz"])
@pytest.mark.parametrize("name", ["simple.copc.laz", "version_1_0.las", "extrabytes.las"])
def test_real_files_are_copied_whole(shared, tmp_path, caplog, name, suffix):
    wanted = laspy.read(shared / "files2" / name)
    las = copied(read_cloud(shared / "files2" / name), tmp_path, f"copy{suffix}")
    assert las.points.array.dtype == wanted.points.array.dtype
    assert las.points.array.tobytes() == wanted.points.array.tobytes()
    assert not [r for r in [*las.vlrs, *(las.evlrs or ())] if r.user_id == "copc"]
    assert "cannot keep" not in caplog.text


def test_a_moved_laz_stays_about_its_size(shared, tmp_path):
    file = shared / "files2" / "plane.laz"
    turn = np.array([[0.6, -0.8, 0, np.pi], [0.8, 0.6, 0, 0], [0, 0, 1, 0]])
    write_cloud(tmp_path / "a.laz", read_cloud(file).transformed(turn))
    assert (tmp_path / "a.laz").stat().st_size < 1.4 * file.stat().st_size
