"""Reading Leica's PTX: one or more scans as text, each a header with its pose, and a grid."""

import re

import numpy as np

from robustcv.clouds.cloud import Cloud, Columns, as_pose, byte_colors
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.numbers import count_lines, read_numbers
from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off, too_short

# The numbers on each line of a header: columns; rows; the scanner's position and axes; the pose.
_HEADER = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)
_WIDTHS = (3, 4, 6, 7)  # a point, with or without its intensity and its colour
_SIZE = re.compile(rb"\s*(\d{1,12})[ \t]*[\r\n]\s*(\d{1,12})[ \t]*[\r\n]")
_SNIFFED = 4096  # bytes that hold a header


def is_ptx(data: Bytes) -> bool:
    """Say whether text starts as a PTX file does."""
    start = data[:_SNIFFED]
    counts = [len(words) for line in start.splitlines() if (words := line.split())]
    return bool(_SIZE.match(start)) and tuple(counts[: len(_HEADER)]) == _HEADER


def read(data: Bytes) -> list[Cloud]:
    """Read each scan into the file's frame. Cells of the grid with no return give no point."""
    if not (size := _SIZE.match(data[:_SNIFFED])):
        raise InputError("is not a PTX file: its first two lines are not its columns and rows")
    first = int(size[1]) * int(size[2])
    fields.check_count(first)
    if count_lines(data, 0) < first:
        raise too_short(first)
    numbers = read_numbers(data, 0)
    lines = np.flatnonzero(numbers.counts)
    counts, values = numbers.counts[lines], numbers.values
    scans, total = [], 0
    while len(lines):
        cells, pose = _header(values, counts, lines)
        fields.check_count(total := total + cells)
        values, counts, lines = (
            values[sum(_HEADER) :],
            counts[len(_HEADER) :],
            lines[len(_HEADER) :],
        )
        if len(lines) < cells:
            raise too_short(cells)
        scans.append(_scan(values, counts[:cells], lines).transformed(pose))
        values, counts, lines = values[counts[:cells].sum() :], counts[cells:], lines[cells:]
    return scans


def _header(values: np.ndarray, counts: np.ndarray, lines: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of cells, and the pose, which is stored to act on rows."""
    for line, found, wanted in zip(lines, counts, _HEADER):
        if found != wanted:
            raise InputError(
                f"line {line + 1} has {found} numbers where a scan's header has {wanted}; "
                "the file is damaged, or the scan before it has more points than it declares"
            )
    if len(lines) < len(_HEADER):
        raise cut_off("it ends inside a scan's header")
    columns, rows = values[:2].tolist()
    if not all(side >= 0 and side.is_integer() for side in (columns, rows)):
        raise InputError(f"line {lines[0] + 1}: a scan's columns and rows must be counts")
    pose = values[sum(_HEADER) - 16 : sum(_HEADER)].reshape(4, 4).T
    return int(columns) * int(rows), as_pose(pose, f"the pose on line {lines[6] + 1}")


def _scan(values: np.ndarray, counts: np.ndarray, lines: np.ndarray) -> Cloud:
    """Return the points in the scanner's frame. Cells with no return may lack their colour."""
    starts = np.cumsum(counts) - counts
    wrong = ~np.isin(counts, _WIDTHS)
    if not wrong.any():
        points = values[starts[:, None] + np.arange(3)]
        seen = points.any(axis=1)
        width = int(np.bincount(counts[seen], minlength=4).argmax()) or 3
        wrong = seen & (counts != width)
    if wrong.any():
        at = wrong.argmax()
        raise InputError(
            f"line {lines[at] + 1} has {counts[at]} numbers, unlike the scan's other points; "
            "the file may be cut off or damaged"
        )
    starts = starts[seen]
    attributes: Columns = {"intensity": values[starts + 3]} if width in (4, 7) else {}
    colors = None
    if width >= 6:
        colours = values[starts[:, None] + np.arange(width - 3, width)]
        whole = np.array_equal(colours, np.rint(colours).clip(0, 255))
        colors = colours.astype(np.uint8) if whole else byte_colors(colours)
    return Cloud(points[seen], colors, None, attributes, metadata={"viewpoint": np.eye(4)})
