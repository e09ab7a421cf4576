"""ROS messages and recordings, written with rosbags."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

KINDS = ("bag", "sqlite", "mcap")


def store_of(kind):
    return get_typestore(Stores.ROS1_NOETIC if kind == "bag" else Stores.ROS2_HUMBLE)


def header(store, time):
    stamp = store.types["builtin_interfaces/msg/Time"](int(time), round(time % 1 * 1e9))
    kind = store.types["std_msgs/msg/Header"]
    return kind(**{"seq": 0} if "seq" in kind.__annotations__ else {}, stamp=stamp, frame_id="")


def point_cloud(store, points, delays, time, order="<"):
    """An Ouster's layout: padded points, and nanoseconds in `t`."""
    layout = {"x": ("f4", 0, 7), "y": ("f4", 4, 7), "z": ("f4", 8, 7), "t": ("u4", 20, 6)}
    kind = np.dtype({name: (order + code, offset) for name, (code, offset, _) in layout.items()})
    rows = np.zeros(len(points), kind)
    (rows["x"], rows["y"], rows["z"]), rows["t"] = points.T, np.rint(1e9 * delays)
    field = store.types["sensor_msgs/msg/PointField"]
    fields = [field(name, offset, code, 1) for name, (_, offset, code) in layout.items()]
    return store.types["sensor_msgs/msg/PointCloud2"](
        header(store, time),
        1,
        len(rows),
        fields,
        order == ">",
        24,
        rows.nbytes,
        rows.view("u1"),
        True,
    )


def record(folder, kind, messages):
    """Write (topic, seconds, message) triples. Bytes stand for a damaged cloud."""
    store, connections = store_of(kind), {}
    path = folder / ("run.bag" if kind == "bag" else "run")
    if kind == "bag":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer, serialize = (
            rosbag2.Writer(path, version=8, storage_plugin=plugin),
            store.serialize_cdr,
        )
    with writer:
        for topic, time, message in messages:
            name = getattr(message, "__msgtype__", "sensor_msgs/msg/PointCloud2")
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=store)
            data = message if isinstance(message, bytes) else serialize(message, name)
            writer.write(connections[topic], round(1e9 * time), data)
    return path
