"""PTX and E57, whose files hold several scans with their poses."""

import random
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from robustcv import InputError
from robustcv.clouds.files import read_scans
from tests.clouds.formats.builders import POSE, cartesian, e57, e57_with_xml, ptx
from tests.fuzzing.harness import attempt
from tests.fuzzing.test_mutations import mutate

ROWS = [[1, 2, 3, 0.25, 10, 20, 30], [0, 0, 0, 0.5, 0, 0, 0], [4, 5, 6.5, 0.75, 1, 0, 255]]
PLACED = [[8, 21, 33.5], [5, 24, 37]]


@pytest.mark.parametrize("name", ["a.ptx", "a.txt"])
def test_ptx_scans_are_placed_by_their_poses(load, tmp_path, name):
    both = load(ptx(ROWS) + ptx([[7, 8, 9, 0.5], [0, 0, 0, 0.5]], np.eye(4)), name)
    first, second = read_scans(tmp_path / name)
    assert first.points.tolist() == PLACED and second.points.tolist() == [[7, 8, 9]]
    assert first.colors.tolist() == [[10, 20, 30], [1, 0, 255]] and second.colors is None
    assert_array_equal(first.metadata["viewpoint"], POSE)
    assert both.points.tolist() == [*PLACED, [7, 8, 9]]
    assert both.attributes["intensity"].tolist() == [0.25, 0.75, 0.5]
    assert both.attributes["scan"].tolist() == [0, 0, 1]


def test_a_ptx_cell_with_no_return_may_lack_its_colour(load):
    assert load(ptx([ROWS[0], ROWS[1][:4], ROWS[2]]), "a.ptx").points.tolist() == PLACED


@given(st.integers(0, 2**32), st.lists(st.integers(0, 20), min_size=1, max_size=3))
def test_any_ptx_gives_back_its_scans(tmp_path, seed, counts):
    rng, content, wanted = np.random.default_rng(seed), b"", []
    for count in counts:
        pose, rows = np.eye(4), rng.normal(size=(count, 4))
        pose[:3] = np.c_[Rotation.from_rotvec(rng.normal(size=3)).as_matrix(), rng.normal(size=3)]
        content += ptx(rows, pose)
        wanted.append(rows[:, :3] @ pose[:3, :3].T + pose[:3, 3])
    (tmp_path / "a.ptx").write_bytes(content)
    for scan, points in zip(read_scans(tmp_path / "a.ptx"), wanted, strict=True):
        assert_allclose(scan.points, points, atol=1e-12)


def test_a_cut_or_a_wrong_count_in_a_ptx_is_refused(load):
    one = ptx(ROWS)
    for size in set(range(1, 2 * len(one) - len("255\n"))) - set(range(len(one) - 3, len(one) + 1)):
        with pytest.raises(InputError):
            load((2 * one)[:size], "a.ptx")
    with pytest.raises(InputError, match=r"line 13 has 7 numbers .* more points than it declares"):
        load(b"2" + one[1:], "a.ptx")


@pytest.fixture
def survey(tmp_path):
    pytest.importorskip("pye57")
    rows = np.array(ROWS)
    first = cartesian(rows[:, :3]) | {"intensity": rows[:, 3], "timeStamp": np.arange(3.0)}
    first["cartesianInvalidState"] = np.uint8([0, 2, 0])
    first |= dict(zip(("colorRed", "colorGreen", "colorBlue"), 257 * np.uint16(rows[:, 4:].T)))
    second = {"sphericalRange": np.array([2.0, 3]), "sphericalAzimuth": np.array([np.pi / 2, 0])}
    second["sphericalElevation"] = np.array([0, np.pi / 2])
    turn = (np.sqrt(0.5), 0, 0, np.sqrt(0.5))
    return e57(tmp_path / "survey.e57", [(first, (turn, POSE[:3, 3])), (second, None)])


def test_e57_scans_are_placed_by_their_poses(survey, load, tmp_path):
    assert load(survey, "é.dat").attributes["scan"].tolist() == [0, 0, 1, 1]
    first, second = read_scans(tmp_path / "survey.e57")
    assert_allclose(first.points, PLACED)
    assert_allclose(first.metadata["viewpoint"], POSE, atol=1e-15)
    assert first.colors.tolist() == [[10, 20, 30], [1, 0, 255]]
    assert {k: v.tolist() for k, v in first.attributes.items()} == {
        "intensity": [0.25, 0.75],
        "time": [0, 2],
    }
    assert_allclose(second.points, [[0, 2, 0], [0, 0, 3]], atol=1e-15)
    assert second.metadata["name"] == "station 1"


def test_an_e57_of_many_chunks_reads_as_pye57_reads_it(tmp_path):
    pye57 = pytest.importorskip("pye57")
    rng, file = np.random.default_rng(0), tmp_path / "a.e57"
    fields = cartesian(rng.normal(size=(300_000, 3)))
    fields |= {f"color{c}": rng.integers(0, 256, 300_000, "u1") for c in ("Red", "Green", "Blue")}
    with pye57.E57(str(file), "w") as writer:
        writer.write_scan_raw(fields, rotation=np.full(4, 0.5), translation=np.array([5e5, 4e6, 9]))
    with pye57.E57(str(file)) as reader:
        wanted = reader.read_scan(0, colors=True, ignore_missing_fields=True)
    (scan,) = read_scans(file)
    table = np.column_stack([wanted[name] for name in fields])
    assert_allclose(np.c_[scan.points, scan.colors], table, rtol=0, atol=1e-8)


def test_damage_in_an_e57_is_named(survey, load, monkeypatch, capfd):
    def counting(count):
        return e57_with_xml(survey, lambda xml: xml.replace(b'Count="3"', b'Count="%d"' % count))

    assert len(load(counting(3), "a.e57")) == 4
    for content, message in [
        (survey[:30], "cut off"),
        (survey[:-1024], "cut off"),
        (survey[:100] + b"\xaa" + survey[101:], "damaged.*checksum"),
        (counting(900_000_000), "cut off"),
        (counting(5000), "cut off"),
        (counting(10**12), "ROBUSTCV_MAX_POINTS"),
        (e57_with_xml(survey, lambda xml: xml.replace(b"?>", b"?><!DOCTYPE a>")), "document type"),
        (e57_with_xml(survey, lambda xml: b"<a>" * 500), "too many levels"),
    ]:
        with pytest.raises(InputError, match=message):
            load(content, "a.e57")
    assert capfd.readouterr() == ("", "")
    monkeypatch.setitem(sys.modules, "pye57.libe57", None)
    with pytest.raises(InputError, match=r'a\.e57: E57 needs pye57.*pip install "\.\[e57\]"'):
        load(survey, "a.e57")


@pytest.mark.slow
def test_any_change_behind_right_checksums_gives_a_result_or_an_input_error(survey, tmp_path):
    rng = random.Random(0)
    changed = (e57_with_xml(survey, lambda xml: mutate(xml, rng)) for _ in range(400))
    assert 0 < sum(attempt("clouds", content + b"\0", tmp_path) for content in changed) < 400
