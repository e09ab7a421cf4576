"""The JSON reports that commands write, and read back."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from robustcv import text
from robustcv.atomic import atomic_write
from robustcv.checks import PathLike
from robustcv.errors import InputError
from robustcv.reading import describe, file_bytes

FORMAT = 1  # unless the fields name another


def write_report(path: PathLike, fields: Mapping[str, object]) -> None:
    """Write `fields` after ``"format"``. Arrays become lists, and NaN and infinity null."""
    content = _layout(_plain({"format": FORMAT, **fields}), "") + "\n"
    with atomic_write(path) as file:
        # A file name that is not valid UTF-8 holds lone surrogates, which become JSON escapes.
        file.write(content.encode("utf-8", "backslashreplace"))


def read_report(path: PathLike, formats: Sequence[int] = (FORMAT,)) -> dict[str, Any]:
    """Read a report, in whatever encoding an editor has saved it since."""
    with file_bytes(path) as data:
        if kind := describe(data):
            raise InputError(f"is not a report: it looks like {kind}")
        report = text.parse_json(text.ascii_compatible(data))
        if "format" not in report:
            raise InputError('is not a robustcv report: it has no "format"')
        if report["format"] not in formats:
            found = text.quoted(json.dumps(report["format"]))
            known = " or ".join(map(str, formats))
            raise InputError(f"is a report of format {found}; this robustcv reads format {known}")
        return report


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _layout(value: object, indent: str) -> str:
    """Indent as ``json.dumps`` does, but keep each row of a matrix on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{_layout(k, '')}: {_layout(item, inner)}" for k, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)
