"""Reading a user's matrix: a table of text however it was saved, or NumPy's and MATLAB's files."""

import io
import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from robustcv import InputError, text
from robustcv.clouds.formats import rows
from robustcv.reading import describe, file_bytes

log = logging.getLogger(__name__)

_MOST_ENTRIES = 50_000_000  # the experiment takes full SVDs
_Line = tuple[int, list[str]]  # its number, from 1, and its cells


def read_matrix(path: Path) -> np.ndarray:
    """Return the file's one matrix as finite float64, or raise `InputError` naming the file."""
    with file_bytes(path) as mapped:
        data = bytes(mapped)
        if data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", b"%%MatrixMarket")):
            matrix = _only_matrix(_stored_arrays(data))
        elif kind := describe(data):
            raise InputError(f"is not a matrix but {kind}")
        else:
            matrix = _parse_table(rows.table_lines(text.ascii_compatible(data)))
        if min(matrix.shape) < 2:
            raise InputError(f"needs two rows and two columns of numbers; it has {matrix.shape}")
        if len(bad := np.argwhere(~np.isfinite(matrix))):
            row, column = bad[0] + 1
            raise InputError(f"the entry in row {row}, column {column} is not a finite number")
    return matrix


def _stored_arrays(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, mmread

    try:
        if data.startswith(b"MATLAB"):
            return loadmat(io.BytesIO(data))
        if data.startswith(b"%%"):
            return {"": mmread(io.BytesIO(data))}
        stored = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return {"": stored}
        if "xl/workbook.xml" in stored.files:
            raise ValueError("it is a spreadsheet; save it as CSV")
        return dict(stored)
    except Exception as error:  # each loader has errors of its own for a damaged file
        raise InputError(f"cannot be read as a matrix: {error}") from None


def _only_matrix(arrays: dict[str, Any]) -> np.ndarray:
    matrices = {
        name: array
        for name, array in arrays.items()
        if getattr(array, "ndim", 0) == 2 and min(array.shape) > 1 and array.dtype.kind in "biuf"
    }
    if len(matrices) != 1:
        held = f"{len(matrices)} matrices ({', '.join(matrices)})" if matrices else "no real matrix"
        raise InputError(f"holds {held}; it must hold one, of at least two rows and two columns")
    (matrix,) = matrices.values()
    if (entries := int(matrix.shape[0]) * int(matrix.shape[1])) > _MOST_ENTRIES:
        raise InputError(f"has {entries:,} entries; the experiment takes up to {_MOST_ENTRIES:,}")
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, np.float64)


def _parse_table(lines: list[str]) -> np.ndarray:
    """Skip titles, a header, comments, empty rows and columns of labels, and read the rest."""
    numbered = [(n, line) for n, line in enumerate(lines, 1) if not rows.is_comment(line)]
    sample = [line for _, line in numbered if line.strip()]
    separator = rows.find_separator(sample[:20] + sample[20:][-40:], least=2)
    if separator is None:
        raise InputError("is not a matrix: no line has two numbers")
    table = [(n, cells) for n, line in numbered if any(cells := rows.split(line, separator))]
    header, body = _split_header(table)
    width = Counter(rows.filled(cells) for _, cells in body).most_common(1)[0][0]
    for number, cells in body:
        if rows.filled(cells) != width:
            raise InputError(
                f"line {number} has {rows.filled(cells)} values where other rows have {width}; "
                "the file may be cut off, or have missing entries"
            )
    mark = text.decimal_mark((number, cell) for number, cells in body for cell in cells)
    numbers = [number for number, _ in body]
    columns = [_column(cells, numbers, mark) for cells in zip(*(row[:width] for _, row in body))]
    if _has_row_numbers(header, columns):
        columns[0] = None
    if header and 1 < rows.filled(header) < width - 1 and separator == "," and mark == ".":
        raise InputError(
            f"its header names {rows.filled(header)} columns, but the rows have {width}; "
            "if its commas mark decimals too, save it with semicolons"
        )
    kept = [column for column in columns if column is not None]
    log.info(
        "read %d rows and %d columns of numbers, from line %d", len(body), len(kept), numbers[0]
    )
    return np.array(kept, np.float64).reshape(len(kept), len(body)).T


def _split_header(table: list[_Line]) -> tuple[list[str], list[_Line]]:
    """Return the cells of the line above the rows, and the rows without repeats of that line."""
    counts = [sum(map(text.is_number, cells[:64])) for _, cells in table]
    usual = Counter(count for count in counts if count >= 2).most_common(1)[0][0]
    # A first row with a fault must not pass for a header, so being mostly numbers is enough.
    first = next(
        place
        for place, (count, (_, cells)) in enumerate(zip(counts, table))
        if count >= usual or (2 * count >= usual and 2 * count >= sum(map(bool, cells[:64])))
    )
    names = [cell for cell in table[first][1] if cell]
    if len(names) > 2 and names == [str(place) for place in range(len(names))]:
        log.warning("took line %d for column numbers, as pandas writes them", table[first][0])
        header, body = table[first][1], table[first + 1 :]
    else:
        header = table[first - 1][1] if first else []
        body = [line for line in table[first:] if line[1] != header]
    if not body:
        raise InputError("has a header but no rows")
    return header, body


def _has_row_numbers(header: list[str], columns: list[list[float | None] | None]) -> bool:
    """Say whether the first column has no name: pandas leaves its cell empty, and R omits it."""
    if rows.filled(header) == len(columns):
        return not header[0]
    first = columns[0] or []
    return rows.filled(header) == len(columns) - 1 and first == list(range(1, len(first) + 1))


def _column(cells: tuple[str, ...], lines: list[int], mark: str) -> list[float | None] | None:
    """Return a column's numbers, or None if it is empty or holds labels."""
    values = text.parse_numbers(cells, mark)
    if None not in values:
        return values
    if values.count(None) == len(values) and not any(map(_looks_numeric, cells)):
        return None
    place = values.index(None)
    fault = f"{text.quoted(cells[place])} is not a number" if cells[place] else "a cell is empty"
    raise InputError(f"line {lines[place]}: {fault}")


def _looks_numeric(cell: str) -> bool:
    """Say whether this is a number with a unit or brackets, which must not pass for a label."""
    return text.is_number(cell.strip("()-%$€£ "))
