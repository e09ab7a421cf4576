import numpy as np
import pytest

from robustcv import InputError, read_sweeps, write_cloud, write_image


def fill(folder, names):
    """Write a cloud for each name, whose x is its place in the list."""
    folder.mkdir(exist_ok=True)
    for number, name in enumerate(names):
        write_cloud(folder / name, np.full((4, 3), float(number)) + np.eye(4, 3) * [0, 1, 2])
    return folder


def contents(path, **options):
    return [(cloud.points[0, 0], time) for cloud, time in read_sweeps(path, **options)]


def test_sweeps_go_by_their_numbers_and_other_files_are_passed_over(tmp_path):
    fill(tmp_path, ["s2.ply", "s10.PCD", "s100.npy", "map.ply", "poses2.txt", ".s1.ply"])
    assert contents(tmp_path) == [(0, None), (1, None), (2, None)]
    assert contents(tmp_path, rate=4) == [(0, 0), (1, 0.25), (2, 0.5)]


@pytest.mark.parametrize(
    "names",
    [
        ["1700000000.25.ply", "1700000000.5.ply"],
        ["1700000000250000000.ply", "1700000000500000000.ply"],
        ["cloud_1700000000_250.ply", "cloud_1700000000_500.ply"],
    ],
)
def test_times_in_the_names(tmp_path, names):
    assert contents(fill(tmp_path, names)) == [(0, 1.7e9 + 0.25), (1, 1.7e9 + 0.5)]


@pytest.mark.parametrize(
    "content",
    [
        b"1.70000000025e9\n1700000000.5\n",
        b"\xef\xbb\xbf# seconds\r\n1700000000,25\r\n\r\n1700000000,5",
        "time\n1700000000250000000\n1700000000500000000\n".encode("utf-16"),
        b"2023-11-14 22:13:20.250000000\n2023-11-14 22:13:20.5\n",
    ],
)
def test_a_list_of_times_above_the_sweeps(tmp_path, content):
    fill(tmp_path / "velodyne", ["0.ply", "1.ply"])
    (tmp_path / "times.txt").write_bytes(content)
    for given in tmp_path, tmp_path / "velodyne":
        assert [time - 1.7e9 for _, time in contents(given)] == pytest.approx([0.25, 0.5], abs=1e-6)


def test_times_that_do_not_match_are_not_used(tmp_path, caplog):
    (fill(tmp_path, ["0.ply", "1.ply"]) / "times.txt").write_text("0\n1\n2\n")
    assert contents(tmp_path) == [(0, None), (1, None)]
    assert "times.txt: does not hold one time a line for each of the 2 sweeps" in caplog.text


def test_depth_images_need_intrinsics(tmp_path):
    write_image(tmp_path / "frame-0.depth.png", np.full((20, 30), 5000, np.uint16))
    write_image(tmp_path / "frame-0.color.png", np.zeros((20, 30, 3), np.uint8))
    with pytest.raises(InputError, match="holds no sweeps; for depth images"):
        read_sweeps(tmp_path)
    assert contents(tmp_path, intrinsics=(30, 30, 15, 10), depth_scale=2500) == [(-1, None)]
