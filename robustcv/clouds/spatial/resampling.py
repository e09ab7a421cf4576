"""Points on the faces of a coarse mesh, whose vertices do not show its surface."""

from collections.abc import Sequence

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.triangles import Triangles

_FACE_POINTS = 100_000  # about 25 to a voxel of the base level
_FINE_FACE = 1 / 15  # of the radius: the vertices of smaller faces show the surface well enough


def with_faces_sampled(scans: Sequence[Scan]) -> list[Scan]:
    """Replace each coarse mesh by points on its faces, unless the scans may be copies."""
    if len({len(scan.points) for scan in scans}) == 1:
        return list(scans)
    return [_sampled(scan) for scan in scans]


def _sampled(scan: Scan) -> Scan:
    if scan.faces is None:
        return scan
    triangles = Triangles(scan.points, scan.faces)
    if not triangles.coarser_than(_FINE_FACE * scan.radius):
        return scan
    return Scan(triangles.sample(_FACE_POINTS).of(scan.points), scan.name)
