"""A 4x4 matrix from text, a .npy file or a report."""

import json
import re

import numpy as np
from numpy.typing import ArrayLike

from robustcv import text
from robustcv.checks import real_array
from robustcv.clouds.cloud import as_pose
from robustcv.clouds.formats import rows
from robustcv.clouds.npy import NPY_MARK, load_npy
from robustcv.errors import InputError
from robustcv.reading import Bytes, describe

_LARGEST = 1 << 24  # bytes; a report of many scans is far smaller
_SHAPES = ([4] * 4, [4] * 3, [16], [12], [1] * 16)  # the numbers on each line; 12 is KITTI's way
_MOST_LINES = 100  # beyond the labels and titles that a printed matrix has
_QUATERNION_SIZES = (1e-9, 1e150)  # beyond these it is a blank, or its norm overflows
_WANTED = "4 rows of 4 numbers"
_DECORATION = re.compile(r"^[^=:]*?(?<!dtype)[=:]|dtype=[\w.]+|\s(#|//|%).*")


def read(data: Bytes) -> np.ndarray:
    """Read a matrix of 4 rows, or of 3 without the last."""
    if data[:6] == NPY_MARK:
        return _complete(load_npy(data))
    if (kind := describe(data)) or len(data) > _LARGEST:
        fault = f"looks like {kind}" if kind else "is far too large"
        raise InputError(f"is not a 4x4 matrix: it {fault}")
    data = text.ascii_compatible(data)
    if re.search(rb'\{\s{0,99}"[^"]{0,99}"\s{0,9}:', data[: rows.LONGEST_MATCH]):
        report = text.parse_json(data)
        if "matrix" not in report:
            raise InputError('has no "matrix"; use a report from registering two clouds')
        if '"' in json.dumps(report["matrix"]):
            raise InputError('its "matrix" holds text where numbers belong')
        return _complete(report["matrix"])
    lines = text.lines_of(data)
    try:
        matrix = _from_lines(lines)
    except InputError:
        matrix = _from_lines(_unwrapped(lines))
    return _complete(matrix)


def from_quaternion(position: ArrayLike, quaternion: ArrayLike) -> np.ndarray | None:
    """Return the pose of a position and a quaternion (w first), or None if they make none."""
    least, most = _QUATERNION_SIZES
    if not (least < np.abs(quaternion).max() < most and np.abs(position).max() < most):
        return None
    w, x, y, z = np.divide(quaternion, np.linalg.norm(np.asarray(quaternion)))
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    pose = np.eye(4)
    pose[:3, :3] += 2 * w * cross + 2 * cross @ cross
    pose[:3, 3] = position
    return pose


def _unwrapped(lines: list[str]) -> list[str]:
    """Join a row in brackets that was wrapped, as NumPy and YAML do. Lines keep their numbers."""

    def join(row: re.Match[str]) -> str:
        return row[0].replace("\n", " ") + "\n" * row[0].count("\n")

    return re.sub(r"\[[^\[\];]{0,4096}\]", join, "\n".join(lines)).split("\n")


def _complete(matrix: np.ndarray) -> np.ndarray:
    matrix = real_array(matrix, "the matrix")
    if matrix.shape in ((12,), (16,)):
        matrix = matrix.reshape(-1, 4)
    return as_pose(matrix, "the matrix")


def _from_lines(lines: list[str]) -> np.ndarray:
    filled = [(n, line) for n, line in enumerate(lines, 1) if line.strip()]
    numbered = [(n, _bare(line)) for n, line in filled if not rows.is_comment(line)]
    if len(numbered) > _MOST_LINES:
        raise InputError(f"has {len(numbered):,} lines, but a pose is {_WANTED}")
    tables = [_table(numbered, separator) for separator in (*rows.SEPARATORS, None)]
    tables.append([(n, [line.strip(" ,\t")]) for n, line in numbered if line.strip(" ,\t")])
    fitting = [table for table in tables if [len(cells) for _, cells in table] in _SHAPES]
    if not fitting:
        raise _misfit(numbered, tables[:-1])
    table = max(
        fitting, key=lambda table: sum(text.is_number(c) for _, cells in table for c in cells)
    )
    words = [(number, cell) for number, cells in table for cell in cells]
    mark = text.decimal_mark(words)
    values = [text.parse_number(word, mark) for _, word in words]
    if None in values:
        number, word = words[values.index(None)]
        raise InputError(f"line {number}: {text.quoted(word)} is not a number")
    return np.array(values)


def _bare(line: str) -> str:
    """Strip what NumPy, MATLAB, OpenCV and JSON print around the numbers."""
    line = _DECORATION.sub(" ", line[: rows.LONGEST_MATCH])
    if re.search(r"\([\d.,]+\)", line) and not re.search(r"\((?:[\d.]+,){3}", line):
        return line  # an accountant's negative number, which must not lose its sign
    return re.sub(r"\b[A-Za-z_][\w.]{0,20}\(|[\[\](){}]", " ", line)


def _table(lines: list[tuple[int, str]], separator: str | None) -> list[tuple[int, list[str]]]:
    """Return the lines that are mostly numbers, as cells. None splits at every separator."""
    table = []
    for number, line in lines:
        trimmed = line.strip(" ,;")
        cells = rows.split(trimmed, separator) if separator else re.split(r"[\s,;]+", trimmed)
        cells = [cell for cell in cells if cell]
        if len(cells) > 1 and 2 * sum(map(text.is_number, cells)) > len(cells):
            table.append((number, cells))
    return _without_labels(table)


def _without_labels(table: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Drop the column and row numbers that a data frame is saved with."""
    if len(table) == 5 and table[0][1] == ["0", "1", "2", "3"]:
        table = table[1:]
    if [cells[0] for _, cells in table if len(cells) == 5] == ["0", "1", "2", "3"]:
        return [(number, cells[1:]) for number, cells in table]
    return table


def _misfit(lines: list[tuple[int, str]], tables: list[list[tuple[int, list[str]]]]) -> InputError:
    table = max(tables, key=lambda table: (sum(len(cells) == 4 for _, cells in table), len(table)))
    if not table:
        return InputError(f"holds no matrix; a pose is {_WANTED}")
    wrong = next(((number, cells) for number, cells in table if len(cells) != 4), None)
    if wrong is None or (len(table) > 1 and all(len(cells) in (12, 16) for _, cells in table)):
        return InputError(
            f"has {len(table)} rows of {len(table[0][1])} numbers, but a pose is {_WANTED}"
        )
    commas = len(wrong[1]) > 4 and "," in dict(lines)[wrong[0]]
    hint = "; if its commas mark decimals too, separate the numbers by spaces" if commas else ""
    return InputError(f"line {wrong[0]} has {len(wrong[1])} numbers, but a pose is {_WANTED}{hint}")
