"""Reading PLY and PCD files, against Open3D."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import robustcv
from apps.benchmarks.harness import Table, duration, reference_data, timed

PEERS = ("open3d",)


def cases(folder: Path) -> Iterator[tuple[str, Path]]:
    """Yield real files, and large ones that Open3D and robustcv write into `folder`."""
    import open3d

    scans, formats = reference_data("scans"), reference_data("formats")
    yield "ASCII PLY: Bunny scan with its range grid", scans / "bunny" / "bun000.ply"
    yield "ASCII PLY: Blender mesh", formats / "blender_ascii_quads.ply"
    yield "binary PLY: kitchen scan", scans / "kitchen" / "cloud_bin_0.ply"
    yield "binary PLY: MeshLab mesh, doubles", formats / "meshlab_double.ply"
    yield "binary PLY: COLMAP cloud", formats / "colmap_fused.ply"
    yield "compressed PCD: depth camera frame", formats / "pcl_organised_nan_compressed.pcd"

    rng = np.random.default_rng(0)
    points, normals, colors = rng.random((3, 1_000_000, 3))
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.normals, cloud.colors = map(open3d.utility.Vector3dVector, (normals, colors))
    for encoding in ("ASCII", "binary"):
        file = folder / f"{encoding}.ply"
        open3d.io.write_point_cloud(str(file), cloud, write_ascii=encoding == "ASCII")
        yield f"{encoding} PLY: normals and colours, written by Open3D", file
    robustcv.write_cloud(folder / "digits.ply", points, ascii=True)
    yield "ASCII PLY: doubles with all 17 digits", folder / "digits.ply"


def run() -> list[Table]:
    import open3d

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, file in cases(Path(folder)):
            repeats = 3 if file.stat().st_size > 1e7 else 15
            ours, cloud = timed(partial(robustcv.read_cloud, file), repeats)
            theirs, other = timed(partial(open3d.io.read_point_cloud, str(file)), repeats)
            same = np.allclose(cloud.points, np.asarray(other.points), 1e-6, 0, equal_nan=True)
            times = duration(ours), duration(theirs), f"{ours / theirs:.2g}"
            rows.append((name, f"{len(cloud):,}", *times, "yes" if same else "no"))
    return [
        Table(
            "Reading a cloud",
            "Median wall time of `read_cloud` and `open3d.io.read_point_cloud` in a warm process, "
            "with the file in the page cache. "
            "Ours also reads the faces, range grids and attributes that Open3D's call discards.",
            ("file", "points", "robustcv", "Open3D", "our time over its", "same points"),
            rows,
        )
    ]
