"""Writing LAS and LAZ (ASPRS LAS 1.4, revision 15), with the source's header if there is one."""

import contextlib
import copy
import logging
import math
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.las import RAW_COORDINATES, library
from robustcv.clouds.names import NORMAL, RGB, XYZ, triples

log = logging.getLogger(__name__)

_ON_GRID = 1e-4  # steps from a grid that float64's rounding explains
_MOST_STEPS = 2e9  # each way from the offset, in 32 bits
_LEAST_STEPS = 1e3  # across a cloud: a stated resolution coarser than that is in other units
_NEW_STEPS = 1e6  # across a cloud of unknown resolution, at least: about float32's digits
_NEW_STEP = 1e-3  # at most: a millimetre, the usual step of surveys
_FINEST_STEP = 1e-12  # for a cloud of no size
_SLACK = 1.2  # factor by which a fitted scale may shrink the resolution, yet keep its grid
_WKT, _GEO_KEYS = 2112, 34735  # records
_PROJECTION_KEY, _VERTICAL_KEY = 3072, 4096  # GeoTIFF keys
_WITH_COLOUR = {0: 2, 1: 3, 4: 5, 6: 7, 9: 10}  # point formats
_LEGACY = {6: 1, 7: 3, 8: 3, 9: 4, 10: 5}  # the nearest formats that allow GeoTIFF keys
_INDEXES = ("copc", "LAStools")  # owners of records that describe the order of the source's points


def write(file: BinaryIO, cloud: Cloud, compress: bool = False) -> list[str]:
    """Write every point that is finite. Returns what could not be kept."""
    laspy, dropped = library(), fields.mesh_parts(cloud)
    header = _header(laspy, cloud)
    normal = triples(tuple(header.point_format.extra_dimension_names))[2] or NORMAL
    columns = fields.keep_plain(fields.point_columns(cloud, normal), dropped)
    finite = np.isfinite(cloud.points).all(axis=1)
    if not finite.all():
        dropped.append(f"{np.count_nonzero(~finite):,} points that are not finite")
        columns = {name: column[finite] for name, column in columns.items()}
    points = np.column_stack([columns.pop(axis) for axis in XYZ]).astype(np.float64)
    if len(points):
        _set_grid(header, points, cloud)
    if cloud.colors is not None and columns["red"].dtype != np.uint16:
        gain = 1 if "byte_colors" in cloud.metadata else 257
        columns |= dict(zip(RGB, cloud.colors[finite].T.astype(np.uint16) * gain))
    for name in ("return_number", "number_of_returns"):  # which count from 1
        columns.setdefault(name, np.ones(len(points), np.uint8))
    stored = _dimensions(laspy, header, columns, dropped)
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    las.X, las.Y, las.Z = np.rint((points - header.offsets) / header.scales).astype(np.int32).T
    for name, column in stored.items():
        dimension = header.point_format.dimension_by_name(name)
        las[name] = column if dimension.is_scaled else column.astype(_type_of(dimension))
    las.write(file, do_compress=compress, laz_backend=laspy.LazBackend.Lazrs)
    error = np.abs(las.xyz - points).max(initial=0)
    exact = error <= 4 * np.spacing(np.abs(points).max(initial=0))
    return dropped + ([] if exact else [f"double precision (points move by up to {error:.1g})"])


def _header(laspy: ModuleType, cloud: Cloud) -> Any:
    """Return the source's header or a new one, in the coordinate system of the cloud's frame."""
    source = cloud.metadata.get("las")
    header = copy.deepcopy(source or laspy.LasHeader(version="1.4", point_format=6))
    kind, minor = header.point_format.id, max(header.version.minor, 1)  # laspy cannot write 1.0
    frame = cloud.metadata.get("frame", source)

    def kept(records: Any) -> list[Any]:
        current = [record for record in records or () if record.user_id not in _INDEXES]
        return [record for record in current if frame is source or not _is_system(record)]

    records, extended = kept(header.vlrs), kept(header.evlrs)
    if frame is not source:
        if _system(source) and not _system(frame):
            log.warning("the LAS file declares no coordinate system, since the target has none")
        wkt = _wkt(frame, convert=kind in _LEGACY)
        header.global_encoding.wkt = bool(wkt)
        if wkt:
            records.append(laspy.VLR("LASF_Projection", _WKT, "OGC WKT", wkt))
            minor = max(minor, 4)
        elif keys := _system(frame):
            records, kind = records + copy.deepcopy(keys), _LEGACY.get(kind, kind)
    if kind in _LEGACY and not any(record.record_id == _GEO_KEYS for record in records):
        header.global_encoding.wkt = True
    if cloud.colors is not None and kind in _WITH_COLOUR:
        kind, minor = _WITH_COLOUR[kind], max(minor, 2)
    point_format = laspy.PointFormat(kind)
    extras, standard = header.point_format.extra_dimensions, set(point_format.dimension_names)
    point_format.dimensions += [extra for extra in extras if extra.name not in standard]
    header.set_version_and_point_format(laspy.header.Version(1, minor), point_format)
    header.vlrs, header.evlrs = records, laspy.vlrs.vlrlist.VLRList(extended)
    header.start_of_first_evlr = header.number_of_evlrs = 0
    return header


def _is_system(record: Any) -> bool:
    return record.user_id in ("LASF_Projection", "liblas")


def _system(header: Any) -> list[Any]:
    """Return the records that state a header's coordinate system, as WKT or as GeoTIFF keys."""
    return list(filter(_is_system, [*header.vlrs, *(header.evlrs or ())])) if header else []


def _wkt(header: Any, convert: bool) -> bytes | None:
    """Return a header's system as WKT, if it states it so, or if `convert` and that loses nothing.

    Converting GeoTIFF keys needs pyproj, and one EPSG code that says all that they do.
    """
    system = _system(header)
    keys = [key.id for record in system for key in getattr(record, "geo_keys", ())]
    stated = [record.record_data_bytes() for record in system if record.record_id == _WKT]
    if stated and (convert or header.global_encoding.wkt or not keys):
        return stated[0]
    if convert and keys and _VERTICAL_KEY not in keys:
        with contextlib.suppress(Exception):  # no pyproj, no code, or one that it does not know
            crs = header.parse_crs()
            if crs.is_projected == (_PROJECTION_KEY in keys):  # laspy skips one with no code
                return crs.to_wkt("WKT1_GDAL").encode() + b"\0"
    return None


def _set_grid(header: Any, points: np.ndarray, cloud: Cloud) -> None:
    """Keep the source's grid if the points are on it. Otherwise choose a power of ten."""
    with np.errstate(all="ignore"):
        if "las" in cloud.metadata and _on_grid((points - header.offsets) / header.scales):
            return
    low, high = points.min(axis=0), points.max(axis=0)
    middle, size = low / 2 + high / 2, max(float((high / 2 - low / 2).max()), _FINEST_STEP)
    finest = math.ceil(math.log10(max(size / _MOST_STEPS, _FINEST_STEP)))
    step = min(2 * size / _NEW_STEPS, _NEW_STEP)
    if 0 < (resolution := _SLACK * cloud.metadata.get("resolution", 0)) < math.inf:
        step = min(resolution, 2 * size / _LEAST_STEPS)
    power = max(math.floor(math.log10(step)), finest)
    sample = points[:: len(points) // fields.SAMPLE + 1]
    origin = np.rint(middle)
    for coarser in range(0, power, -1):  # numbers from text may have few decimals
        steps = ((part - origin) / 10.0**coarser for part in (sample, points))
        if 10.0**coarser <= size and all(map(_on_grid, steps)):
            power = coarser
            break
    header.scales = np.full(3, 10.0**power)
    header.offsets = np.rint(middle / 10.0 ** (power + 6)) * 10.0 ** (power + 6)


def _on_grid(steps: np.ndarray) -> bool:
    return np.abs(steps).max() < 2**31 - 1 and np.abs(steps - np.rint(steps)).max() < _ON_GRID


def _dimensions(
    laspy: ModuleType, header: Any, columns: dict[str, np.ndarray], dropped: list[str]
) -> dict[str, np.ndarray]:
    """Return the columns by the dimensions that hold them. The extra ones are made to match."""
    known = {dimension.name: dimension for dimension in header.point_format.dimensions}
    normal = triples(tuple(known))[2] or ()
    stored = {
        name: column
        for name, column in columns.items()
        if name in known and _fits(known[name], column, rounded=name in normal)
    }
    unused = [name for name in header.point_format.extra_dimension_names if name not in stored]
    header.remove_extra_dims(unused)  # they would be written as zeros
    rest = {name: column for name, column in columns.items() if name not in stored}
    for name, column in fields.flattened(rest).items():
        taken = [*header.point_format.dimension_names, *header.point_format.dtype().names, *XYZ]
        extra = fields.unique(name.encode("ascii", "replace").decode()[:28], taken)
        if extra != name:
            dropped.append(f"the name {name!r} (those values are in {extra!r})")
        odd_float = column.dtype.kind == "f" and column.itemsize != 4
        dtype = np.float64 if odd_float else column.dtype.newbyteorder("=")
        header.add_extra_dim(laspy.ExtraBytesParams(extra, dtype))
        stored[extra] = column
    return stored


def _type_of(dimension: Any) -> np.dtype:
    return np.dtype(dimension.dtype or np.uint8).base


def _fits(dimension: Any, column: np.ndarray, rounded: bool) -> bool:
    """Say whether a dimension holds these values exactly, or `rounded` to a float or a scale."""
    shape = (dimension.num_elements,) if dimension.num_elements > 1 else ()
    if dimension.name in RAW_COORDINATES or column.shape[1:] != shape:
        return False
    dtype = _type_of(dimension)
    with np.errstate(all="ignore"):
        if dimension.is_scaled:
            column = (column - dimension.offsets) / dimension.scales
            column = column.astype(dtype) if dtype.kind == "f" else np.rint(column)
        if dtype.kind == "f":
            return rounded or np.array_equal(column.astype(dtype), column, equal_nan=True)
        same = np.array_equal(column.astype(dtype), column)
    return same and (bool(shape) or not column.max(initial=0) > dimension.max)  # of a bit field
