"""Finding the table in a text file: its separator, its header and its first row."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from robustcv import text
from robustcv.clouds.formats.fields import unique
from robustcv.clouds.names import XYZ, position_names
from robustcv.errors import InputError
from robustcv.reading import Bytes

SEPARATORS = (";", "\t", "|", ",", " ")  # " " is any white space
_HEADER_LINES = 200  # lines above the first row that may name the columns
LONGEST_MATCH = 4096  # characters given to a pattern that backtracks
_CELL_LINES = 20  # lines that a quoted cell may span; beyond that its quote is a stray one
_TOP_LINES, _LOWER_LINES = 20, 40  # that choose the separator: the header's, and the rows'
_JUDGED = 64  # cells of a line, enough to tell a row from a title
_INDEX_ROWS = 8  # rows whose fractions show that "0,1,2" above them is a header
_COMMENTS = ("#", "//", "%", "```")
_ERROR_CELL = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|##+)\s*[,;|\t]|#N/A ")  # of a spreadsheet
_REMARK = re.compile(r"(?<=\d)[ \t]+(?:#|//) [^\"]*$")  # after the numbers of a row
_SCRAP = re.compile(r"[-+\d.,;|\seE]+")
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t])"[^"]*(?:""[^"]*)*$')


@dataclass(frozen=True)
class Dialect:
    """How a table is laid out. Lines count from 0."""

    separator: str
    first_row: int
    width: int
    names: list[str] | None
    header: int | None


def is_comment(line: str) -> bool:
    """Say whether a line is a comment."""
    return line.lstrip().startswith(_COMMENTS) and not _ERROR_CELL.match(line.lstrip())


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, unquoted and trimmed."""
    if "# " in line or "// " in line:
        line = _REMARK.sub("", line)
    if separator == " ":  # a spreadsheet that took the line for one cell may have added these
        line = line.replace("\t", " ").strip().rstrip(",;")
    if line.count('"') == 2 and line[0] == line[-1] == '"':
        line = line[1:-1]
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of more than 128 kB
        return [line]
    return [cell.strip() for cell in cells]


def table_lines(data: Bytes) -> list[str]:
    """Return the lines. A quoted cell with line breaks is joined up, leaving empty lines."""
    lines = text.lines_of(data)
    for index, line in enumerate(lines):
        if (
            line.count('"') % 2
            and _OPEN_QUOTE.search(line[-LONGEST_MATCH:])
            and not is_comment(line)
        ):
            following = lines[index + 1 : index + _CELL_LINES]
            extra = next((n for n, rest in enumerate(following, 1) if rest.count('"') % 2), 0)
            lines[index : index + 1 + extra] = [" ".join([line, *following[:extra]]), *[""] * extra]
    return lines


def filled(cells: list[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index]), 0)


def find_separator(lines: list[str], least: int = 3) -> str | None:
    """Return the separator that makes the most lines into rows of `least` numbers or more."""

    def score(separator: str) -> tuple[int, int]:
        rows = [split(line, separator) for line in lines if not is_comment(line)]
        numbers = [sum(map(text.is_number, row[:_JUDGED])) for row in rows]
        good = [(row, count) for row, count in zip(rows, numbers) if count >= least]
        # In "1,5;2,5;3,5;0,1,2" commas find numbers too, but they leave scraps like "5;2".
        cells = (cell for row, _ in good for cell in row[:_JUDGED])
        scraps = sum(bool(_SCRAP.fullmatch(cell)) and not text.is_number(cell) for cell in cells)
        return len(good), -scraps

    present = [s for s in SEPARATORS if s == " " or any(s in line for line in lines)]
    scores = {separator: score(separator) for separator in present}
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best][0] else None


def find_dialect(lines: list[str]) -> Dialect:
    """Work out the layout from a file's first lines."""
    sample = [line for line in lines if line.strip() and not is_comment(line)]
    separator = find_separator(sample[:_TOP_LINES] + sample[_TOP_LINES:][-_LOWER_LINES:])
    if separator is None:
        raise InputError("is not a point cloud: no line has three numbers, for x, y and z")
    rows = {n: split(line, separator) for n, line in enumerate(lines) if not is_comment(line)}
    counted = [(n, r, sum(map(text.is_number, r[:_JUDGED]))) for n, r in rows.items() if any(r)]
    full = [cells for _, cells, numbers in counted if numbers >= 3]
    length = Counter(map(len, full)).most_common(1)[0][0]
    width = max(filled(cells) for cells in full if len(cells) == length)
    first = _first_row(counted, length)
    if _numbers_the_columns(full):
        first = _first_row([row for row in counted if row[1] is not full[0]], length)
    header, names = _find_header(lines[:first], separator, width, length)
    return Dialect(separator, first, len(names) if names else width, names, header)


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Say whether the first row is "0,1,2", the header that pandas gives to a bare array."""
    top, below = rows[0], rows[1 : 1 + _INDEX_ROWS]
    names = top if top[0] else top[1:]  # the header of the index is empty
    if not below or names != [str(column) for column in range(len(names))]:
        return False
    fractions = sum(not cell.lstrip("-").isdigit() for row in below for cell in row[:3])
    return not top[0] or fractions >= max(2 * len(below), _INDEX_ROWS + 1)


def _first_row(counted: list[tuple[int, list[str], int]], length: int) -> int:
    """Return where the rows start, from each line's index, cells and count of numbers.

    A row with a fault must not pass for a title, so being mostly numbers is enough, unless a
    header comes between it and the first full row.
    """
    doubtful = None
    for index, cells, numbers in counted:
        if numbers >= 3 and len(cells) == length:
            break
        if doubtful is None and numbers >= 2 and 2 * numbers > sum(map(bool, cells[:_JUDGED])):
            doubtful = index
        elif doubtful is not None and not numbers and position_names(cells):
            doubtful = None
    return index if doubtful is None else doubtful


def _find_header(
    lines: list[str], separator: str, width: int, length: int
) -> tuple[int | None, list[str] | None]:
    """Return the last line above the rows that names the coordinates, and its names."""
    misfit = None
    for index in reversed(range(len(lines))[-_HEADER_LINES:]):
        line = lines[index].lstrip(" #/%")
        for mark in dict.fromkeys((separator, *SEPARATORS)):
            cells = split(re.sub(r"\s{1,4}(?=[(\[])", "", line) if mark == " " else line, mark)
            cells = cells[: filled(cells)]
            if not (xyz := position_names(cells)):
                continue
            if len(cells) > length and cells[0].endswith(":"):  # "# columns: x y z"
                cells = cells[1:]
            if width <= len(cells) <= length:
                return index, _distinct(cells)
            remark = lines[index].lstrip().startswith("#")
            if mark == separator and (cells[:3] == xyz or mark != " ") and not remark:
                misfit = misfit or (index, len(cells))
    if misfit:
        commas = separator == "," and width > misfit[1]
        hint = "; if its commas mark decimals too, save it with semicolons" if commas else ""
        raise InputError(
            f"line {misfit[0] + 1} names {misfit[1]} columns, but the rows have {width}{hint}"
        )
    return None, _foreign_header(lines, separator, width)


def _foreign_header(lines: list[str], separator: str, width: int) -> list[str] | None:
    """Take a header of unknown names: three columns after an index are clear, and more are not."""
    above = next((line for line in reversed(lines) if line.strip() and not is_comment(line)), "")
    cells = split(above, separator)
    is_header = separator != " " and filled(cells) == width and sum(map(bool, cells)) >= width - 1
    if is_header and width == 4 and not cells[0]:
        return ["index", *XYZ]
    if is_header and width > 3 and cells[:3] != ["0", "1", "2"]:
        raise InputError(
            f"its header, {text.quoted(above)}, does not say which columns are the coordinates; "
            "name them x, y and z"
        )
    return None


def _distinct(cells: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for index, cell in enumerate(cells):
        names[unique(cell or f"column_{index + 1}", names)] = None
    return list(names)
