"""ROS messages as clouds. They may come from rclpy, rospy or a recording."""

from typing import Any

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats.fields import assemble
from robustcv.clouds.recordings.recording import Timed
from robustcv.errors import InputError

KINDS = ("PointCloud2", "LaserScan", "CustomMsg")  # the last is Livox's
_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))


def read_message(message: Any) -> Timed:
    """Return the cloud of a ROS message, and its stamp in seconds, or None if that is zero.

    Parameters
    ----------
    message : PointCloud2, LaserScan or Livox CustomMsg
        Of ROS 1 or ROS 2. Its other fields, such as each point's time, become attributes.
    """
    if hasattr(message, "point_step"):
        cloud = _point_cloud(message)
    elif hasattr(message, "ranges"):
        cloud = _laser_scan(message)
    elif hasattr(message, "timebase"):
        rows = [(p.x, p.y, p.z, p.offset_time) for p in message.points]
        table = np.array(rows, np.float64).reshape(-1, 4)
        cloud = Cloud(table[:, :3], attributes={"offset_time": table[:, 3]})
    else:
        raise InputError(f"expected one of {', '.join(KINDS)}; got {type(message).__name__}")
    stamp = message.header.stamp
    whole, part = (stamp.sec, stamp.nanosec) if hasattr(stamp, "sec") else (stamp.secs, stamp.nsecs)
    return cloud, (whole + part / 1e9) or None


def _point_cloud(message: Any) -> Cloud:
    height, width, step = message.height, message.width, message.point_step
    if not height * width:
        return Cloud(np.empty((0, 3)))
    data = np.frombuffer(message.data, np.uint8)
    padded = width * step < message.row_step and height * message.row_step <= len(data)
    row_step = message.row_step if padded else width * step
    if height * row_step > len(data):
        raise InputError(f"its {len(data):,} bytes are too few for {height * width:,} points")
    columns: dict[str, Any] = {}
    for field in message.fields:
        if field.datatype in _TYPES and field.count <= 1 and field.name.strip("_ "):
            kind = np.dtype("<>"[bool(message.is_bigendian)] + _TYPES[field.datatype])
            if field.offset + kind.itemsize > step:
                raise InputError(f"its field {field.name!r} lies beyond a point's {step} bytes")
            column = np.ndarray((height, width), kind, data, field.offset, (row_step, step))
            columns[field.name] = column.reshape(-1)
    return assemble(columns)


def _laser_scan(message: Any) -> Cloud:
    ranges = np.asarray(message.ranges, np.float64)
    beams = np.flatnonzero((ranges > max(message.range_min, 0)) & (ranges < message.range_max))
    angles = message.angle_min + message.angle_increment * beams
    points = np.column_stack([np.cos(angles), np.sin(angles)]) * ranges[beams, None]
    return Cloud(points, attributes={"time": message.time_increment * beams})
