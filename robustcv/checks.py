"""Input checks that the public functions share. Each raises `InputError`."""

import io
import math
import numbers
import os
import stat
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

import numpy as np

from robustcv.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def real_array(value: object, name: str) -> np.ndarray:
    """Return `value` as an array of real numbers, without copying or changing its type."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; remove or fill them first")
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, got {array.dtype}")
    return array


def require_finite(array: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity, naming the first such entry."""
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(np.argmin(finite), array.shape)
        place = ", ".join(str(int(i)) for i in index)
        raise InputError(f"{name}[{place}] is {array[index]}; every entry must be finite")


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def whole_number(value: object, name: str, low: int = 0, high: int | None = None) -> int:
    """Return `value` if it is an integer from `low` to `high`, both included."""
    if type(value) is int or (isinstance(value, numbers.Integral) and not isinstance(value, bool)):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} must be a whole number {span}; got {value!r}")


def positive_number(value: object, name: str) -> float:
    """Return `value` if it is a finite number above zero."""
    if not isinstance(value, (float, numbers.Real)) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number; got {value!r}")
    return float(value)


def open_file(path: PathLike) -> tuple[io.FileIO, int]:
    """Open a regular file that is not empty. Return it, and its size."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {type(path).__name__}")
    try:
        status = os.stat(path)  # first, as opening a pipe would wait for its writer
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            fault = f"is {kind}, not a file"
        elif status.st_size == 0:
            fault = "the file is empty"
        else:
            return io.FileIO(path), status.st_size
    except FileNotFoundError:
        fault = "no such file"
    except (OSError, ValueError) as error:
        fault = f"cannot be read: {getattr(error, 'strerror', error)}"
    raise InputError(f"{Path(path)}: {fault}")


def readable_file(path: PathLike) -> Path:
    """Return `path` if it names a regular file that can be opened and is not empty."""
    open_file(path)[0].close()
    return Path(path)
