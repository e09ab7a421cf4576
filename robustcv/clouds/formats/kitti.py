"""KITTI's .bin files, and others that are bare rows of float32."""

from typing import BinaryIO

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats import fields
from robustcv.clouds.names import XYZ
from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off

_WIDTHS = (3, 4, 5)  # bare points; KITTI; nuScenes
_SAMPLE = 120_000  # floats that the width is judged from
_CLEAR = 30  # chi-square above its mean that chance does not reach
_LEAD = 4  # times the second width's chi-square that the best one must have
_BINS = 8  # of a column's histogram: enough to differ, and each well filled
_PLAUSIBLE = (1e-20, 1e12)  # sizes of coordinates; other bytes, read as floats, fall outside
_IMPLAUSIBLE = 0.05  # share of values outside them that damage may explain
_LEAST_PAIRS = 30  # rows of six; fewer could pass for normals or colours by chance


def read(data: Bytes, width: int | None = None) -> Cloud:
    """Read rows of `width` values, or of the width that the values show."""
    if len(data) % 4:
        raise cut_off(f"its {len(data):,} bytes are not a whole number of floats")
    values = np.frombuffer(data, "<f4")
    with np.errstate(all="ignore"):
        width = width or _find_width(values[:_SAMPLE].astype(np.float64), len(values))
    if len(values) % width:
        raise cut_off(f"it has {width} floats a point, and ends inside a point")
    fields.check_count(len(values) // width)
    table = values.reshape(-1, width)
    names = [*XYZ, "intensity", "ring"][:width] if width in _WIDTHS else fields.guess_names(table)
    return fields.assemble(dict(zip(names, table.T)))


def _find_width(sample: np.ndarray, total: int) -> int:
    """Find the row length from the period in the values. The size alone often fits several.

    At the true width each column has a distribution of its own. At a width that shares no factor
    with it, every column is the same mixture.
    """
    sizes = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    if len(sizes) and np.mean(sizes != sizes.clip(*_PLAUSIBLE)) > _IMPLAUSIBLE:
        raise InputError("does not hold float32 coordinates, as a KITTI .bin file does")
    if _has_second_triple(sample):
        return 6
    scores = {width: _period_strength(np.nan_to_num(sample), width) for width in _WIDTHS}
    scores[4] -= _period_strength(np.nan_to_num(sample), 2)  # as from two alternating lasers
    best, second, _ = sorted(scores, key=lambda width: -scores[width])
    if scores[best] > _CLEAR and scores[best] > _LEAD * scores[second]:
        return best
    may_be_intensity = not (sample[3::4] < 0).any()
    fitting = [w for w in (3, 4) if total % w == 0 and (w == 3 or may_be_intensity)]
    if len(fitting) == 1 and scores[best] <= _CLEAR:
        return fitting[0]
    raise InputError(
        "it is not clear whether a point has 3 floats or 4; read it with "
        "robustcv.read_cloud(path, columns=3) or columns=4, and save it as .ply with write_cloud"
    )


def _has_second_triple(sample: np.ndarray) -> bool:
    """Say whether every other triple, and only those, is a normal or a colour."""
    pairs = sample[: len(sample) // 6 * 6].reshape(-1, 2, 3)
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    if len(pairs) < _LEAST_PAIRS:
        return False
    first, second = pairs[:, 0], pairs[:, 1]
    probes = first[:: len(first) // _LEAST_PAIRS, None]
    tests = (fields.are_normals, fields.are_colours)
    return any(fits(second) and np.mean([fits(p) for p in probes]) < 0.5 for fits in tests)


def _period_strength(values: np.ndarray, width: int) -> float:
    """Return how much the columns' histograms differ, as chi-square above what chance gives."""
    used = values[: len(values) // width * width]
    if len(used) < 2 * width:
        return 0.0
    bins = np.searchsorted(np.sort(used)[len(used) * np.arange(1, _BINS) // _BINS], used)
    cells = bins * width + np.arange(len(used)) % width
    seen = np.bincount(cells, minlength=_BINS * width).reshape(_BINS, width)
    expected = np.maximum(seen.mean(axis=1, keepdims=True), np.finfo(float).tiny)
    return max(0.0, float(((seen - expected) ** 2 / expected).sum()) - (_BINS - 1) * (width - 1))


def write(file: BinaryIO, cloud: Cloud) -> list[str]:
    """Write KITTI's four floats a point. Returns what could not be kept."""
    dropped = fields.mesh_parts(cloud)
    dropped += [f"the {name}" for name in ("colors", "normals") if getattr(cloud, name) is not None]
    table = np.zeros((len(cloud), 4), "<f4")
    with np.errstate(all="ignore"):
        table[:, :3] = cloud.points
        error = np.nan_to_num(np.abs(table[:, :3] - cloud.points), posinf=0).max(initial=0)
        for name, column in cloud.attributes.items():
            if name == "intensity" and fields.is_scalar(column):
                table[:, 3] = column
            else:
                dropped.append(f"the attribute {name!r}")
    file.write(table.tobytes())
    return dropped + ([f"double precision (points move by up to {error:.1g})"] if error else [])
