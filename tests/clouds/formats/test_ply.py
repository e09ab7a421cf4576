import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustcv import Cloud, InputError, read_cloud, write_cloud
from tests.clouds.formats.builders import CODES, ENCODINGS, FACES, POINTS, POLYGONS, VERTICES, ply

GRID = ("range_grid", ["list uchar int vertex_indices"], [([],), ([0],), ([],), ([3],)])


def lists(column):
    return [row.tolist() for row in column]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_elements_in_any_order(load, encoding, newline):
    for elements in itertools.permutations([VERTICES, FACES, GRID]):
        cloud = load(ply(elements, encoding, newline))
        assert_array_equal(cloud.points, POINTS)
        assert lists(cloud.faces) == POLYGONS
        assert lists(cloud.elements["range_grid"]["vertex_indices"]) == [[], [0], [], [3]]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("kind", CODES)
def test_every_scalar_type(load, kind, encoding):
    vertex = ("vertex", [f"{kind} {name}" for name in "zqxy"], [(3, 9, 1, 2), (6, 127, 4, 5)])
    cloud = load(ply([vertex], encoding))
    assert cloud.points.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert cloud.attributes["q"].tolist() == [9, 127]
    assert cloud.attributes["q"].dtype == np.dtype(CODES[kind])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("views", [[[1], [], [2, 3], [4] * 300], [[1, 2]] * 4])
def test_lists_between_coordinates_survive_a_rewrite(load, tmp_path, encoding, views):
    records = [(x, seen, y, z) for (x, y, z), seen in zip(POINTS, views)]
    vertex = ("vertex", ["float x", "list ushort int views", "double y", "float z"], records)
    write_cloud(tmp_path / "b.ply", load(ply([vertex], encoding)), ascii=encoding == "ascii")
    cloud = read_cloud(tmp_path / "b.ply")
    assert_array_equal(cloud.points, POINTS)
    assert lists(cloud.attributes["views"]) == views


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("first", [10, 13, 32])
def test_binary_data_may_begin_like_white_space(load, first, newline):
    vertex = ("vertex", ["uchar x", "uchar y", "uchar z"], [(first, 10, 7)])
    assert load(ply([vertex], ENCODINGS[1], newline)).points.tolist() == [[first, 10, 7]]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("elements", [[VERTICES], [VERTICES, FACES], [GRID, VERTICES]])
def test_every_cut_is_an_error(load, elements, encoding):
    whole = ply(elements, encoding)
    # Text cut inside its very last number looks like a file without its last line break.
    end = whole.rindex(b" ") + 1 if encoding == "ascii" else len(whole) - 1
    for size in range(4, end + 1):
        with pytest.raises(InputError, match=r"cloud\.ply: the file is cut off|is not a number"):
            load(whole[:size])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.rstrip(),
        lambda text: text + "\n\n\x1a",
        lambda text: text.replace("\n", " \n\n"),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace(" ", "\xa0").replace("-", "\u2212"),
        lambda text: text.replace(".", ","),
        str.upper,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("ply\n", "ply\nbye\ncomment Büro end_header\n").encode("cp1252"),
        lambda text: text.replace("2.0\n", "2.0 ").replace("0.125\n", "0.125 "),
    ],
)
def test_text_however_it_was_saved(load, change):
    cloud = load(change(ply([VERTICES, FACES]).decode()))
    assert_array_equal(cloud.points, POINTS)
    assert lists(cloud.faces) == POLYGONS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.0 0.0 3.5", "1.0 0.0", "line 11 has 2 values"),
        ("1.0 0.0 3.5", "1.0 0.0 3.5 9", "line 11 has 4 values"),
        ("1.0 0.0 3.5", "1.0 zero 3.5", "line 11: 'zero' is not a number"),
        ("vertex 4", "vertex -4", "must be a count"),
        ("face 3", "face 2", "4 more numbers"),
        ("float z", "float w", "no columns named x, y and z; it has: x, y, w"),
        ("float z", "quad z", "'quad' is not a PLY type"),
        ("ascii", "ebcdic", "known format"),
        ("3 3 2 1", "3 3 2 4", "a face names point 4"),
        ("3 3 2 1", "2.5 3 2 1", "is not a count"),
    ],
)
def test_a_fault_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(ply([VERTICES, FACES]).decode().replace(old, new))


def test_doubles_declared_as_floats_are_refused(load):
    vertex = ("vertex", ["double x", "double y", "double z"], POINTS)
    with pytest.raises(InputError, match="48 more bytes"):
        load(ply([vertex], ENCODINGS[1]).replace(b"double", b"float"))


def test_binary_sent_as_text_is_refused_but_a_last_line_break_is_not(load):
    vertex = ("vertex", ["uchar x", "uchar y", "uchar z"], [(1, 10, 3), (4, 5, 0)])
    whole = ply([vertex], ENCODINGS[1])
    assert len(load(whole + b"\n")) == 2
    with pytest.raises(InputError, match="damaged"):
        load(whole.replace(b"\n", b"\r\n"))


def test_text_keeps_digits_that_its_declared_float_cannot(load):
    vertex = ("vertex", VERTICES[1], [(513748.123, 5403125.456, 1)])
    assert load(ply([vertex])).points.tolist() == [[513748.123, 5403125.456, 1]]


@pytest.mark.parametrize(
    ("kind", "stored"),
    [
        ("uchar", (255, 51, 0)),
        ("float", (1, 0.2, 0)),
        ("float", (255, 51, 0)),
        ("ushort", (65535, 13107, 0)),
    ],
)
def test_colours_of_any_depth(load, kind, stored):
    names = [*VERTICES[1], *(f"{kind} diffuse_{name}" for name in ("red", "green", "blue"))]
    assert load(ply([("vertex", names, [(0, 0, 0, *stored)])])).colors.tolist() == [[255, 51, 0]]


@pytest.mark.parametrize("ascii", [False, True])
def test_names_and_comments_cannot_break_the_header(tmp_path, ascii):
    attributes = {"a b": [1] * 4, "a\nb": [2] * 4, "x": [3] * 4}
    comments = ["one\nend_header\nelement vertex 9"]
    write_cloud(
        tmp_path / "a.ply",
        Cloud(POINTS, attributes=attributes, metadata={"comments": comments}),
        ascii=ascii,
    )
    cloud = read_cloud(tmp_path / "a.ply")
    assert_array_equal(cloud.points, POINTS)
    assert {k: v[0] for k, v in cloud.attributes.items()} == {"a_b": 1, "a_b_2": 2, "x_2": 3}


def test_a_written_file_is_the_one_that_the_format_describes(tmp_path):
    write_cloud(tmp_path / "a.ply", Cloud(POINTS, faces=POLYGONS))
    assert (tmp_path / "a.ply").read_bytes() == ply([VERTICES, FACES], ENCODINGS[1])


@pytest.mark.parametrize(
    ("encoding", "body"),
    [("ascii", b"1 2 3 True\n4 5 6 False\n"), ("binary_little_endian", b"\1\2\3\1\4\5\6\0")],
)
def test_a_bool_property_as_pyntcloud_writes_it(load, encoding, body):
    header = "".join(f"property uchar {axis}\n" for axis in "xyz") + "property bool ground\n"
    cloud = load(
        f"ply\nformat {encoding} 1.0\nelement vertex 2\n{header}end_header\n".encode() + body
    )
    assert cloud.points.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert cloud.attributes["ground"].dtype == bool
    assert cloud.attributes["ground"].tolist() == [True, False]
