import dataclasses
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import Cloud, InputError, read_cloud, write_cloud
from robustcv.clouds.cloud import as_ragged
from robustcv.clouds.files import as_cloud, check_cloud_output


@pytest.fixture
def mesh():
    rng = np.random.default_rng(0)
    return Cloud(
        rng.normal(size=(50, 3)) + np.array([5e5, 5e6, 0]),
        rng.integers(0, 256, (50, 3), np.uint8),
        rng.normal(size=(50, 3)),
        {"intensity": rng.random(50), "ring": rng.integers(0, 64, 50, np.uint16)},
        rng.integers(0, 50, (9, 3)),
    )


def assert_same_columns(got, expected):
    assert list(got) == list(expected)
    for name in expected:
        assert_array_equal(as_ragged(got[name]).sizes, as_ragged(expected[name]).sizes)
        assert_array_equal(
            as_ragged(got[name]).values, as_ragged(expected[name]).values, strict=True
        )


def test_files_from_other_programs_read_and_survive_a_rewrite(shared, tmp_path):
    for name, expected in json.loads((shared / "formats" / "expected.json").read_text()).items():
        cloud = read_cloud(shared / "formats" / name)
        finite = cloud.points[np.isfinite(cloud.points).all(axis=1)]
        assert (len(cloud), len(finite)) == (expected["points"], expected["finite_points"]), name
        assert_allclose(finite.min(axis=0), expected["bounds_min"], 1e-6, err_msg=name)
        assert_allclose(finite.max(axis=0), expected["bounds_max"], 1e-6, err_msg=name)
        assert (cloud.colors is not None) == expected["has_colors"], name
        assert (cloud.normals is not None) == expected["has_normals"], name
        write_cloud(tmp_path / name, cloud)
        copy = read_cloud(tmp_path / name)
        for part in ("points", "colors", "normals"):
            assert_array_equal(getattr(copy, part), getattr(cloud, part), err_msg=name)
        assert_same_columns(
            dict(sorted(copy.attributes.items())), dict(sorted(cloud.attributes.items()))
        )
        for element, table in cloud.elements.items():
            assert_same_columns(copy.elements[element], table)
        if cloud.faces is not None:
            assert_same_columns({"": copy.faces}, {"": cloud.faces})


@pytest.mark.parametrize(
    ("suffix", "ascii"),
    [
        (".ply", False),
        (".PLY", True),
        (".pcd", False),
        (".pcd", True),
        (".xyz", False),
        (".csv", False),
        (".npy", False),
    ],
)
def test_every_bit_comes_back(mesh, tmp_path, caplog, suffix, ascii):
    mesh.points[3] = np.nan, np.inf, -np.inf
    write_cloud(tmp_path / f"скан{suffix}", mesh, ascii=ascii)
    copy = read_cloud(tmp_path / f"скан{suffix}")
    for part in ("points", "colors", "normals"):
        assert_array_equal(getattr(copy, part), getattr(mesh, part), strict=True)
        assert getattr(copy, part).flags.writeable
    assert list(copy.attributes) == ["intensity", "ring"]
    for name, values in mesh.attributes.items():
        assert_array_equal(copy.attributes[name], values)
    if suffix.lower() == ".ply":
        assert_array_equal(copy.faces, mesh.faces)
        assert not caplog.text
    else:
        assert caplog.messages[-1].endswith("cannot keep the faces")


@pytest.mark.parametrize(
    ("coarsen", "shift", "size"),
    [(np.float32, 1, 4), (lambda p: p.round(5), 1, 4), (np.float32, 5e6, 8), (np.float64, 1, 8)],
)
def test_a_moved_pcd_stays_single_if_that_loses_nothing(tmp_path, caplog, coarsen, shift, size):
    pose = np.eye(4)
    pose[:3, 3] = shift + 0.1
    moved = Cloud(coarsen(np.random.default_rng(0).random((50, 3)))).transformed(pose)
    write_cloud(tmp_path / "a.pcd", moved)
    assert f"SIZE {size} {size} {size}".encode() in (tmp_path / "a.pcd").read_bytes()
    assert ("64-bit" in caplog.text) == (size == 8)
    assert_allclose(read_cloud(tmp_path / "a.pcd").points, moved.points, 0, 1e-6)


@pytest.mark.parametrize(
    ("suffix", "error", "lost"),
    [
        (".pts", 0, "the faces, the normals, the attribute 'ring'"),
        (
            ".bin",
            0.25,
            "the faces, the colors, the normals, the attribute 'ring', double precision",
        ),
        (".laz", 5e-7, "the faces, the name 'intensity' (those values are in 'intensity_2')"),
    ],
)
def test_a_narrow_format_says_what_it_drops(mesh, tmp_path, caplog, suffix, error, lost):
    if suffix == ".laz":
        pytest.importorskip("laspy")
    write_cloud(tmp_path / f"a{suffix}", mesh)
    assert f"cannot keep {lost}" in caplog.text
    copy = read_cloud(tmp_path / f"a{suffix}")
    assert_allclose(copy.points, mesh.points, rtol=0, atol=error)
    intensity = copy.attributes["intensity_2" if suffix == ".laz" else "intensity"]
    assert_allclose(intensity, mesh.attributes["intensity"], 1e-7)
    assert_array_equal(copy.colors, None if suffix == ".bin" else mesh.colors)


def test_new_colours_win_over_the_files_finer_ones(tmp_path):
    fine = {name: np.array([60_000], np.uint16) for name in ("red", "green", "blue")}
    write_cloud(tmp_path / "a.ply", Cloud([[0, 0, 0]], attributes=fine))
    cloud = dataclasses.replace(read_cloud(tmp_path / "a.ply"), colors=np.uint8([[1, 2, 3]]))
    write_cloud(tmp_path / "b.ply", cloud)
    assert read_cloud(tmp_path / "b.ply").colors.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("name", ["a.ply", "a.pcd"])
@pytest.mark.parametrize("ascii", [False, True])
def test_an_empty_cloud(tmp_path, name, ascii):
    write_cloud(tmp_path / name, np.empty((0, 3)), ascii=ascii)
    assert read_cloud(tmp_path / name).points.shape == (0, 3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ply", None, "no such file"),
        ("a.ply", b"", "empty"),
        ("a.ply", b"\xff\xd8\xff\xe0", "looks like a JPEG"),
        ("a.ply", b"version https://git-lfs", "git lfs pull"),
        ("a.ply", b"1 2 3\n", "is not a PLY file"),
        ("a.off", b"OFF\n1 0 0\n1 2 3\n", "convert it to PLY"),
        ("a.dat", bytes(range(256)), "is not text"),
    ],
)
def test_the_wrong_kind_of_file(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_cloud(tmp_path / name)


def test_content_decides_not_the_name(mesh, tmp_path):
    write_cloud(tmp_path / "a.pcd", mesh)
    assert_array_equal(
        read_cloud((tmp_path / "a.pcd").rename(tmp_path / "a.ply")).points, mesh.points
    )


def test_outputs_are_refused_before_the_work(tmp_path):
    with pytest.raises(InputError, match=r"use one of \.ply"):
        check_cloud_output(tmp_path / "a.obj")
    with pytest.raises(InputError, match="does not exist"):
        check_cloud_output(tmp_path / "missing" / "a.ply")


def test_open3d_reads_our_files_and_we_take_its_types(mesh, tmp_path):
    open3d = pytest.importorskip("open3d", exc_type=ImportError)
    mesh = dataclasses.replace(
        mesh, points=mesh.points.astype("f4"), normals=mesh.normals.astype("f4")
    )
    for name, ascii in (("a.ply", False), ("b.ply", True), ("a.pcd", False), ("b.pcd", True)):
        write_cloud(tmp_path / name, mesh, ascii=ascii)
        theirs = open3d.io.read_point_cloud(str(tmp_path / name))
        for form in (theirs, open3d.t.geometry.PointCloud.from_legacy(theirs)):
            cloud = as_cloud(form, "cloud")
            assert_array_equal(cloud.points, mesh.points)
            assert_array_equal(cloud.colors, mesh.colors)
            assert_allclose(cloud.normals, mesh.normals, 1e-6)
    theirs = open3d.io.read_triangle_mesh(str(tmp_path / "a.ply"))
    for form in (theirs, open3d.t.geometry.TriangleMesh.from_legacy(theirs)):
        assert_array_equal(as_cloud(form, "mesh").faces, mesh.faces)
