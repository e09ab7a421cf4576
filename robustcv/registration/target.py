"""A cloud prepared once for many registrations."""

import os
from typing import TypeAlias

import numpy as np

from robustcv.clouds.files import CloudLike, as_cloud
from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.shading import shades_of


class Target:
    """A cloud that is thinned and indexed once, for use in many registrations.

    It is accepted wherever a cloud to register is, and gives the same result as the cloud
    itself. Any number of threads may use it at once.

    Parameters
    ----------
    cloud : path, array, Cloud or Open3D cloud
        Its points are copied, so the array may be reused.
    """

    def __init__(self, cloud: "CloudLike | Target") -> None:
        if isinstance(cloud, Target):
            self._scan: Scan = cloud._scan
            return
        name = _name_of(cloud, "target")
        read = as_cloud(cloud, name)
        is_own = isinstance(cloud, str | os.PathLike)
        points = read.points.view() if is_own else np.array(read.points, order="C")
        points.flags.writeable = False
        shades = shades_of(read)
        self._scan = Scan(points, name, read.faces, None if shades is None else shades.copy())

    @property
    def points(self) -> np.ndarray:
        """The (n, 3) points, read-only, in their original order."""
        return self._scan.points

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"Target({len(self):,} points)"


ScanLike: TypeAlias = CloudLike | Target | Scan


def as_scan(cloud: ScanLike, name: str) -> Scan:
    """Return any kind of cloud as a `Scan`. Errors call it by its file's name, or by `name`."""
    if isinstance(cloud, Scan):
        return cloud
    if isinstance(cloud, Target):
        return cloud._scan
    name = _name_of(cloud, name)
    read = as_cloud(cloud, name)
    return Scan(read.points, name, read.faces, shades_of(read))


def _name_of(cloud: CloudLike, otherwise: str) -> str:
    return os.fspath(cloud) if isinstance(cloud, str | os.PathLike) else otherwise
