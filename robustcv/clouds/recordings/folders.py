"""A folder with a file for each sweep, and the times that data sets keep beside them."""

import itertools
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from robustcv import text
from robustcv.clouds.cloud import Cloud
from robustcv.clouds.depth import NEEDS_INTRINSICS
from robustcv.clouds.formats.registry import FORMATS
from robustcv.clouds.recordings.recording import Recording, Timed, skipped
from robustcv.errors import InputError, MissingExtraError
from robustcv.reading import file_bytes

log = logging.getLogger(__name__)

_TABLES = {".txt", ".csv"}  # beside other sweeps, these hold poses or notes
_TIMES = ("times.txt", "timestamps.txt")  # as KITTI's odometry and raw sets name them
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,9})?")
_STAMP = re.compile(r"(?<![\d.])(\d{10})(?:[._](\d{1,9})|((?:\d{3}){1,3}))(?!\d)")  # Unix time
_LATEST = 1e10  # seconds of Unix time; a larger count is in ms, us or ns


def sweep_files(folder: Path, depth: bool) -> list[Path]:
    """Return the sweeps of a folder, or of its only subfolder that has any, in order."""
    files = _files_in(folder, depth)
    if all(file.suffix.lower() in _TABLES and not _is_numbered(file) for file in files):
        inner = {sub: found for sub in _listed(folder) if (found := _files_in(sub, depth))}
        inner = {sub: found for sub, found in inner.items() if "depth" in sub.name} or inner
        if len(inner) > 1:
            names = ", ".join(sub.name for sub in inner)
            raise InputError(f"{folder}: several folders in it hold sweeps; give one of {names}")
        files = next(iter(inner.values()), [file for file in files if file.name not in _TIMES])
    if not files:
        images = not depth and _files_in(folder, True)
        raise InputError(
            f"{folder} holds no sweeps" + (f"; for depth images, {NEEDS_INTRINSICS}" * bool(images))
        )
    return sorted(files, key=_order)


def read_folder(
    folder: Path, files: Sequence[Path], read: Callable[[Path], Cloud], rate: float | None
) -> Recording:
    """Return the files as a recording. A `rate` outranks the times that come with them."""
    above = files[0].absolute().parent
    lists = [place / name for place in (above, above.parent) for name in _TIMES]
    lists = [file for file in lists if file.is_file()]
    times = _times(files, lists) if rate is None else [i / rate for i in range(len(files))]

    def sweeps() -> Iterator[Timed]:
        for file, time in itertools.zip_longest(files, times or ()):
            try:
                cloud = read(file)
            except MissingExtraError:
                raise
            except InputError as error:
                cloud = skipped(error)
            yield cloud, time

    return Recording(str(folder), [*files, *lists], len(files), sweeps)


def _listed(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from error
    return [entry for entry in entries if not entry.name.startswith(".")]


def _files_in(folder: Path, depth: bool) -> list[Path]:
    suffixes = {".png", ".npy"} if depth else FORMATS.keys()
    files = [f for f in _listed(folder) if f.suffix.lower() in suffixes and not f.is_dir()]
    files = [file for file in files if file.suffix.lower() not in _TABLES] or files
    files = [file for file in files if depth and "depth" in file.name.lower()] or files
    return [file for file in files if _is_numbered(file)] or files  # not an earlier run's map.ply


def _is_numbered(file: Path) -> bool:
    return any(map(str.isdigit, file.stem))


def _order(file: Path) -> str:
    """Order by the numbers in a name. The digits after a point are a fraction of a second."""
    return re.sub(
        r"(\d+)(\.\d+)?", lambda n: n[1].zfill(30) + (n[2] or ".").ljust(12, "0"), file.stem
    )


def _times(files: Sequence[Path], lists: Sequence[Path]) -> list[float] | None:
    """Return the times from a list in the folder or above it, or else from the files' names."""
    for file in lists:
        try:
            return _read_times(file, len(files))
        except InputError as error:
            log.warning("%s; it is not used", error)
    stamps = [stamp for file in files if (stamp := _STAMP.search(file.stem))]
    if len(stamps) < len(files):
        return None
    return [float(f"{stamp[1]}.{stamp[2] or stamp[3]}") for stamp in stamps]


def _read_times(file: Path, count: int) -> list[float]:
    with file_bytes(file) as data:
        lines = [
            line.partition("#")[0].strip() for line in text.lines_of(text.ascii_compatible(data))
        ]
        times = [_seconds(line) for line in lines if line.strip(",; \t")]
        times = times[1:] if len(times) == count + 1 and math.isnan(times[0]) else times  # a title
        if len(times) != count or not all(map(math.isfinite, times)):
            raise InputError(f"does not hold one time a line for each of the {count:,} sweeps")
    unit = 1000.0 ** math.ceil(math.log(max(abs(times[0]) / _LATEST, 1), 1000))
    return [time / unit for time in times]


def _seconds(line: str) -> float:
    word = text.plain(line).strip("\"',; \t")
    if _DATE.fullmatch(word):
        try:
            return int(np.datetime64(word, "ns").astype(np.int64)) / 1e9
        except ValueError:
            return math.nan
    number = text.parse_number(word)
    return math.nan if number is None else number
