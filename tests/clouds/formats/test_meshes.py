"""STL and OBJ."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import InputError, read_cloud
from tests.clouds.formats.builders import CORNERS, TRIANGLES, obj, stl

SOUP = CORNERS[TRIANGLES]


@pytest.mark.parametrize("name", ["a.STL", "a.dat"])
@pytest.mark.parametrize(
    "content",
    [
        stl(SOUP, True),  # whose title starts with "solid", as SolidWorks writes it
        stl(SOUP, True, b"\xff\xfeb\0i\0n\0"),
        stl(SOUP, False),
        stl(SOUP, False, b"solid vertex 1 2 3").upper().replace(b"\n", b"\r\n"),
        stl(SOUP, False).replace(b"normal 0 0 0", b"normal -1.#IND -nan(ind) nan"),
        stl(SOUP, False).replace(b".", b",").decode().encode("utf-16"),
        stl(SOUP[:1], False) + stl(SOUP[1:], False),
    ],
    ids=range(7),
)
def test_stl_triangles_share_their_corners(load, content, name):
    mesh = load(content, name)
    assert_array_equal(mesh.points, CORNERS)
    assert_array_equal(mesh.faces, TRIANGLES)


def test_a_binary_stl_may_be_padded_or_leave_its_count_at_zero(load):
    whole = stl(SOUP, True)
    for content in (whole + bytes(228), whole + b"\r\n", whole[:80] + bytes(4) + whole[84:]):
        assert_array_equal(load(content, "a.stl").faces, TRIANGLES)
    with pytest.raises(InputError, match="more data than the 3 triangles"):
        load(whole[:80] + b"\3" + whole[81:], "a.stl")


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(1, 9), st.just(3), st.just(3)),
        elements=st.floats(-9, 9, width=32),
    ),
    st.booleans(),
)
def test_any_stl_gives_back_its_triangles(load, triangles, binary):
    mesh = load(stl(triangles, binary), "a.stl")
    assert_array_equal(mesh.points[mesh.faces], triangles)
    assert len(mesh) == len(set(map(tuple, triangles.reshape(-1, 3).tolist())))


@pytest.mark.parametrize("binary", [True, False])
def test_every_cut_of_an_stl_is_refused(load, binary):
    whole = stl(SOUP, binary)
    for size in range(1, len(whole) - (0 if binary else len(" part\n")), 3):
        with pytest.raises(InputError, match="cut off"):
            load(whole[:size], "a.stl")


def test_damage_in_a_text_stl_is_named(load):
    whole = stl(SOUP, False)
    for new, message in [
        (b"vertex 1.5 0.0", "line 5 has 2 numbers"),
        (b"vertex 1.5 0.0 x", "line 5: 'x' is not a number"),
        (b"", "do not have 3 vertices each"),
    ]:
        with pytest.raises(InputError, match=message):
            load(whole.replace(b"vertex 1.5 0.0 0.0", new, 1), "a.stl")


@pytest.mark.parametrize("name", ["a.obj", "a.txt"])
@pytest.mark.parametrize("corner", ["{}", "{}/1", "{}//2", "{}/3/1"])
@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_obj_corners_in_every_spelling(load, corner, end, name):
    content = b"# by hand\nmtllib a.mtl\nvt 0 1\nvn 0 0 1\n" + obj(CORNERS, TRIANGLES, corner)
    mesh = load(content.replace(b"\n", end), name)
    assert_array_equal(mesh.points, CORNERS)
    assert_array_equal(mesh.faces, TRIANGLES)
    assert mesh.normals is None


def test_obj_objects_polygons_colours_and_relative_numbers(load):
    mesh = load(
        "o première\n  v 0 0 0 1 0 0\nv\t1 0 0 0 1 0 # green\nv 1 1 0 0 0 1\nf -3 -2 -1\n"
        "g second\nusemtl f\ns off\nv 0 1 \\\n 0 1.0\nf 1 2 \\\n -2 -1\nl 1 2",
        "a.obj",
    )
    assert mesh.points.tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    assert mesh.colors.tolist() == [[255, 0, 0], [0, 255, 0], [0, 0, 255], [128] * 3]
    assert [face.tolist() for face in mesh.faces] == [[0, 1, 2], [0, 1, 2, 3]]


def test_obj_normals_are_kept_only_where_each_vertex_has_its_own(load):
    start = "v 0 0 0\nv 1 0 0\nv 0 1 0\nvn 1 0 0\nvn 0 1 0\nvn 0 0 1\n"
    for faces in ("", "f 1//1 2//2 3//3", "f 1/3/1 2/1/2 3/2/3"):
        assert_array_equal(load(start + faces, "a.obj").normals, np.eye(3))
    assert load(start + "f 1//1 2//3 3//2", "a.obj").normals is None


@given(st.data())
def test_any_obj_gives_back_its_mesh(load, data):
    points = data.draw(arrays(float, (5, 3), elements=st.floats(allow_nan=False)))
    faces = data.draw(st.lists(st.lists(st.integers(0, 4), min_size=3, max_size=6), min_size=1))
    mesh = load(obj(points, faces), "a.obj")
    assert_array_equal(mesh.points, points)
    assert [face.tolist() for face in mesh.faces] == faces


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("v 1 2", "line 9 has 2 numbers, but a vertex has 3"),
        ("v 1 2 z", "line 9: 'z' is not a number"),
        ("f 1 2", "line 9 has 2 numbers, but a face"),
        ("f 1 2 5", "line 9: a face names vertex 5, but there are 4"),
        ("f 0 1 2", "names vertex 0"),
        ("f -5 1 2", "names vertex -5"),
        ("1 2 3", "line 9 has numbers but no keyword"),
        ("\0\0\0", "zero bytes"),
    ],
)
def test_damage_in_an_obj_is_named(load, last, message):
    with pytest.raises(InputError, match=message):
        load(obj(CORNERS, TRIANGLES) + last.encode(), "a.obj")


def test_a_real_part_has_the_same_triangles_in_each_format(shared):
    folder = shared / "scans2" / "cad"
    wanted, *others = (read_cloud(folder / f"featuretype.{s}") for s in ("ply", "STL", "obj"))
    for mesh in others:
        assert_allclose(mesh.points[mesh.faces], wanted.points[wanted.faces], atol=1e-6)
