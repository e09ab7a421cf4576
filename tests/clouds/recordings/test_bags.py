from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import InputError, read_message, read_sweeps

pytest.importorskip("rosbags")
from tests.clouds.recordings.builders import KINDS, header, point_cloud, record, store_of

POINTS = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)
DELAYS = np.linspace(0, 0.1, 40)


def clouds(kind, topic="/points", count=3):
    store = store_of(kind)
    return [(topic, 10 + i, point_cloud(store, POINTS + i, DELAYS, 5.5 + i)) for i in range(count)]


@pytest.mark.parametrize("kind", KINDS)
def test_the_only_topic_of_sweeps_is_read_and_a_damaged_message_skipped(tmp_path, kind, caplog):
    note = "/note", 10, store_of(kind).types["std_msgs/msg/String"]("hello")
    path = record(tmp_path, kind, [note, *clouds(kind), ("/points", 11.5, b"\0\1\0\0abc")])
    for given in [path, *path.glob("*")]:
        recording = read_sweeps(given)
        sweeps, times = zip(*recording)
        assert len(recording) == 4 and times == (5.5, 6.5, None, 7.5) and not len(sweeps[2])
        assert_array_equal(sweeps[3].points, POINTS + 2)
        assert_allclose(sweeps[3].attributes["t"], 1e9 * DELAYS, atol=1)
    assert "message 2 cannot be read" in caplog.text


def test_several_topics_are_listed(tmp_path):
    path = record(tmp_path, "bag", clouds("bag", "/front") + clouds("bag", "/rear", 2))
    for topic in None, "/top":
        with pytest.raises(InputError, match=r"/front \(3 sweeps\), /rear \(2 sweeps\)"):
            read_sweeps(path, topic=topic)
    assert len(read_sweeps(path, topic="rear")) == 2


@pytest.mark.parametrize("suffix", [".bag", ".db3", ".mcap"])
def test_a_file_that_is_no_recording(tmp_path, suffix):
    (tmp_path / f"a{suffix}").write_bytes(b"nothing of the kind" * 9)
    with pytest.raises(InputError, match=f"a{suffix}: cannot be read as a ROS recording"):
        read_sweeps(tmp_path / f"a{suffix}")


def test_big_endian_padded_and_short_clouds():
    message = point_cloud(store_of("mcap"), POINTS, DELAYS, 0, ">")
    message.data = np.pad(message.data.reshape(4, -1), ((0, 0), (0, 8))).tobytes()
    message.height, message.width, message.row_step = 4, 10, 248
    cloud, time = read_message(message)
    assert_array_equal(cloud.points, POINTS)
    assert time is None
    message.data = message.data[:500]
    with pytest.raises(InputError, match="too few for 40 points"):
        read_message(message)


def test_laser_scans_and_livox_messages():
    store, ranges = store_of("mcap"), np.array([1, np.inf, 2, 0, 30], "f4")
    kind = store.types["sensor_msgs/msg/LaserScan"]
    cloud, time = read_message(
        kind(header(store, 2), 0, 3, np.pi / 4, 0.01, 1, 0.1, 30, ranges, [])
    )
    assert_allclose(cloud.points, [(1, 0, 0), (0, 2, 0)], atol=1e-12)
    assert time == 2 and cloud.attributes["time"].tolist() == [0, 0.02]
    point = SimpleNamespace(x=1.0, y=2.0, z=3.0, offset_time=7)
    cloud, _ = read_message(SimpleNamespace(header=header(store, 2), timebase=0, points=[point]))
    assert cloud.points.tolist() == [[1, 2, 3]] and cloud.attributes["offset_time"] == [7]
