import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import InputError, read_cloud, write_cloud
from robustcv.clouds.formats.lzf import decompress
from tests.clouds.formats.builders import POINTS, lzf, pcd, pcd_records

ENCODINGS = ("ascii", "binary", "binary_compressed")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding(load, encoding):
    cloud = load(pcd(pcd_records(), encoding, height=2), "a.pcd")
    assert_array_equal(cloud.points, POINTS)
    assert cloud.colors.tolist() == [[0x10, 0x20, 0x30]] * 4
    assert {name: values.tolist() for name, values in cloud.attributes.items()} == {
        "alpha": [0x80] * 4,
        "ring": [-1, 2, 3, 4],
        "histogram": np.arange(12).reshape(4, 3).tolist(),
    }
    assert cloud.metadata == {"grid": (2, 2)}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_cut_is_an_error(load, encoding):
    whole = pcd(pcd_records(), encoding)
    for size in range(1, whole.rindex(b" ") + 1 if encoding == "ascii" else len(whole)):
        with pytest.raises(InputError, match=r"a\.pcd"):
            load(whole[:size], "a.pcd")


@pytest.mark.parametrize(
    ("word", "colour"), [("4.2108e+06", [128, 128, 224]), ("4279246897", [16, 32, 49])]
)
def test_colour_packed_in_a_float_or_printed_whole(load, word, colour):
    header = "FIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nPOINTS 1\nDATA ascii\n"
    assert load(f"{header}1 2 3 {word}", "a.pcd").colors.tolist() == [colour]


def test_the_viewpoint_moves_with_the_cloud(load, tmp_path):
    cloud = load(pcd(pcd_records(), "binary", viewpoint="1 0 0 0 1 0 0"), "a.pcd")
    quarter_turn = [[0, -2, 0, 0], [2, 0, 0, 0], [0, 0, 2, 5], [0, 0, 0, 1]]
    write_cloud(tmp_path / "b.pcd", cloud.transformed(quarter_turn))
    expected = [[0, 1, 0, 0], [1, 0, 0, 2], [0, 0, -1, 5], [0, 0, 0, 1]]
    assert_allclose(read_cloud(tmp_path / "b.pcd").metadata["viewpoint"], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"POINTS 4", b"POINTS 3", "WIDTH x HEIGHT is 4"),
        (b"SIZE 4 4", b"SIZE 4", "7 FIELDS but 6 values of SIZE"),
        (b"SIZE 4 4", b"SIZE 4 3", "unknown type"),
        (b"DATA ascii", b"DATA zip", "DATA must be one of"),
        (b" -1 ", b" ", "line 11 has 9 values"),
    ],
)
def test_a_fault_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(pcd(pcd_records(), "ascii").replace(old, new), "a.pcd")


@given(st.lists(st.tuples(st.binary(min_size=1, max_size=4), st.integers(1, 150)), max_size=5))
def test_lzf_undoes_compression_and_needs_the_exact_size(runs):
    data = b"".join(piece * times for piece, times in runs)
    packed, out = np.frombuffer(lzf(data), np.uint8), np.empty(len(data), np.uint8)
    assert decompress(packed, out)
    assert out.tobytes() == data
    assert not decompress(packed, np.empty(len(data) + 1, np.uint8))
    assert not data or not decompress(packed, out[1:])


def test_a_repeat_from_before_the_start_is_damage(load):
    header = b"FIELDS x y z\nSIZE 1 1 1\nTYPE U U U\nPOINTS 1\nDATA binary_compressed\n"
    with pytest.raises(InputError, match="cannot be decompressed"):
        load(header + struct.pack("<II", 2, 3) + b"\x20\x05", "a.pcd")
