"""Opening a recording of any kind."""

import os
from pathlib import Path

from robustcv.checks import PathLike, positive_number
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.files import read_cloud
from robustcv.clouds.intrinsics import IntrinsicsLike, as_intrinsics
from robustcv.clouds.recordings.bags import SUFFIXES, read_bag
from robustcv.clouds.recordings.folders import read_folder, sweep_files
from robustcv.clouds.recordings.recording import Recording
from robustcv.errors import InputError


def read_sweeps(
    path: PathLike,
    *,
    topic: str | None = None,
    rate: float | None = None,
    intrinsics: IntrinsicsLike | None = None,
    depth_scale: float | None = None,
) -> Recording:
    """Open a folder of sweeps or a ROS recording. Iterating gives ``(cloud, time)`` pairs.

    Parameters
    ----------
    path : str or path
        A folder of cloud files, taken in the order of the numbers in their names; a ROS 1 .bag;
        a ROS 2 folder, .db3 or .mcap; or a folder with the parts of one recording.
    topic : str, optional
        Needed if a recording has several topics of sweeps.
    rate : float, optional
        A folder's sweeps a second. By default their times come from a ``times.txt`` or
        ``timestamps.txt`` in the folder or above it, or from Unix times in their names.
    intrinsics, depth_scale : optional
        As for `Cloud.from_depth`. With them, the folder's sweeps are depth images.

    Raises
    ------
    InputError
        If there are no sweeps, the recording cannot be opened, or the topic is not clear.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a folder or a recording, got {type(path).__name__}")
    place = Path(path)
    if parts := _bag_parts(place):
        if rate is not None or intrinsics is not None or depth_scale is not None:
            raise InputError(f"{place}: a rate, intrinsics and a depth scale apply only to folders")
        return read_bag(place, parts, topic)
    if topic is not None:
        raise InputError(f"{place}: is not a ROS recording, so it has no topics")
    rate = None if rate is None else positive_number(rate, "rate")
    if intrinsics is None:
        if depth_scale is not None:
            raise InputError("a depth scale needs intrinsics")
        return read_folder(place, sweep_files(place, False), read_cloud, rate)
    camera = as_intrinsics(intrinsics)
    scale = None if depth_scale is None else positive_number(depth_scale, "depth_scale")
    files = sweep_files(place, True)
    return read_folder(place, files, lambda f: Cloud.from_depth(f, camera, depth_scale=scale), rate)


def _bag_parts(place: Path) -> list[Path]:
    """Return what rosbags should open, or nothing for a folder of sweeps."""
    if not place.exists():
        raise InputError(f"{place}: no such file or folder")
    if not place.is_dir():
        if place.name == "metadata.yaml":
            return [place.parent]
        if place.suffix not in SUFFIXES:
            raise InputError(
                f"{place}: is not a folder of sweeps or a ROS recording ({', '.join(SUFFIXES)})"
            )
        return [place]
    stored = sorted(file for suffix in SUFFIXES for file in place.glob(f"[!.]*{suffix}*"))
    if stored and (place / "metadata.yaml").is_file():
        return [place]
    return [file for file in stored if file.suffix in SUFFIXES]
