"""Joining clouds into one."""

import logging
from collections.abc import Sequence

import numpy as np

from robustcv.clouds.cloud import Cloud, Column, Columns, Ragged, as_column, as_ragged, values_of
from robustcv.errors import InputError

log = logging.getLogger(__name__)

_GREY = 128


def merge_clouds(clouds: Sequence[Cloud]) -> Cloud:
    """Join clouds that share a frame, in order, with their faces renumbered.

    Where only some of the clouds have colours, the others are grey. Missing normals and integer
    attributes are zero, and missing float attributes NaN.
    """
    if not clouds:
        raise InputError("there are no clouds to merge")
    if len(clouds) == 1:
        return clouds[0]
    counts = [len(cloud) for cloud in clouds]
    starts = np.cumsum([0, *counts])
    meshes = [(cloud, start) for cloud, start in zip(clouds, starts) if cloud.faces is not None]
    corners = [_shifted(cloud.faces, start) for cloud, start in meshes if cloud.faces is not None]
    sizes = [len(faces) for faces in corners]
    face = _join_tables([cloud.elements.get("face", {}) for cloud, _ in meshes], sizes)
    if lost := sorted({name for cloud in clouds for name in cloud.elements} - {"face"}):
        log.warning("the merged cloud leaves out what describes single scans: %s", ", ".join(lost))
    metadata = next(({"las": c.metadata["las"]} for c in clouds if "las" in c.metadata), {})
    frames = [c.metadata["frame"] for c in clouds if "frame" in c.metadata]
    metadata |= {"frame": frames[0]} if frames else {}
    if all("resolution" in cloud.metadata for cloud in clouds):
        metadata["resolution"] = min(cloud.metadata["resolution"] for cloud in clouds)
    if all("single" in cloud.metadata for cloud in clouds):
        metadata["single"] = True
    return Cloud(
        np.concatenate([cloud.points for cloud in clouds]),
        _join_triples([cloud.colors for cloud in clouds], counts, _GREY),
        _join_triples([cloud.normals for cloud in clouds], counts, 0),
        _join_tables([cloud.attributes for cloud in clouds], counts),
        _join(corners, sizes) if corners else None,
        {"face": face} if face else {},
        metadata,
    )


def _shifted(faces: Column, start: int) -> Column:
    corners = values_of(faces).astype(np.int64) + start
    return Ragged(faces.sizes, corners) if isinstance(faces, Ragged) else corners


def _join_triples(
    parts: list[np.ndarray | None], counts: list[int], fill: int
) -> np.ndarray | None:
    if all(part is None for part in parts):
        return None
    filled = [np.full((n, 3), fill, np.uint8) if p is None else p for p, n in zip(parts, counts)]
    return np.concatenate(filled)


def _join_tables(tables: list[Columns], counts: list[int]) -> Columns:
    names = dict.fromkeys(name for table in tables for name in table)
    return {name: _join([table.get(name) for table in tables], counts) for name in names}


def _join(parts: Sequence[Column | None], counts: list[int]) -> Column:
    present = [part for part in parts if part is not None]
    dtype = np.result_type(*(values_of(part) for part in present))
    shapes = {part.shape[1:] if isinstance(part, np.ndarray) else None for part in present}
    if len(shapes) == 1 and (shape := shapes.pop()) is not None:
        fill = {"f": np.nan, "U": ""}.get(dtype.kind, 0)
        blank = np.full((1, *shape), fill, dtype)
        filled = [blank.repeat(n, 0) if p is None else values_of(p) for p, n in zip(parts, counts)]
        return np.concatenate(filled)
    lists = [as_ragged(np.empty((n, 0), dtype) if p is None else p) for p, n in zip(parts, counts)]
    sizes, values = zip(*((rows.sizes, rows.values) for rows in lists))
    return as_column(Ragged(np.concatenate(sizes), np.concatenate(values)))
