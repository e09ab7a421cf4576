"""The manual's ROS 2 node, with a stand-in for rclpy that delivers the sample sweeps."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import robustcv

pytest.importorskip("rosbags")
from tests.clouds.recordings import builders

PAGE = Path(robustcv.__file__).parents[1] / "docs" / "robotics.md"


class Node:
    def __init__(self, name):
        self.published, self.warnings = [], []

    def create_publisher(self, kind, topic, depth):
        return Fields(publish=self.published.append)

    def create_subscription(self, kind, topic, callback, quality):
        self.callback = callback

    def get_logger(self):
        return Fields(warning=self.warnings.append)


def test_the_node_publishes_the_true_path_and_skips_a_blocked_sweep(samples, monkeypatch):
    store, nodes = builders.store_of("mcap"), []
    modules = {
        "rclpy": Fields(init=lambda: None, spin=nodes.append),
        "rclpy.node": Fields(Node=Node),
        "rclpy.qos": Fields(qos_profile_sensor_data=None),
        "sensor_msgs.msg": Fields(PointCloud2=store.types["sensor_msgs/msg/PointCloud2"]),
        "geometry_msgs.msg": Fields(
            Point=store.types["geometry_msgs/msg/Point"],
            Quaternion=store.types["geometry_msgs/msg/Quaternion"],
            PoseStamped=lambda: Fields(header=Fields(), pose=Fields()),
        ),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    odometry = robustcv.Odometry()  # with no time limit, which a busy machine would reach
    monkeypatch.setattr(robustcv, "Odometry", lambda max_time: odometry)
    monkeypatch.setattr(robustcv, "warm_up", lambda: None)
    exec(re.search(r"```py\n(import rclpy.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], {})
    (node,) = nodes
    for number, (cloud, time) in enumerate(robustcv.read_sweeps(samples / "sweeps")):
        seen = slice(0 if number == 5 else None)
        delays = cloud.attributes["t"][seen] / 1e6
        sent = builders.point_cloud(store, cloud.points[seen], delays, 1.7e9 + time)
        wire = store.serialize_cdr(sent, sent.__msgtype__)
        node.callback(store.deserialize_cdr(wire, sent.__msgtype__))
    truth = np.delete(np.loadtxt(samples / "sweeps_truth.txt").reshape(-1, 3, 4), 5, axis=0)
    assert len(node.warnings) == 1 and len(node.published) == len(truth)
    for message, pose in zip(node.published, truth):
        at, turn = message.pose.position, message.pose.orientation
        assert_allclose([at.x, at.y, at.z], pose[:, 3], atol=0.03)
        rotation = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w])
        assert_allclose(rotation.as_matrix(), pose[:, :3], atol=3e-3)
