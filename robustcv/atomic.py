"""Writing files so that a failure leaves no partial file and no damaged old one."""

import contextlib
import itertools
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from robustcv.checks import PathLike
from robustcv.errors import InputError

_unfinished: set[Path] = set()  # the temporary names of the writes that are under way


def check_writable(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse, before the work starts, an output that cannot be written or is one of `inputs`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file to write, got {type(path).__name__}")
    file = Path(path)
    with _naming(file):
        target = Path(os.path.realpath(file))
        if target.is_dir():
            raise InputError(f"{file}: is a folder; give the name of a file to write")
        if not target.parent.is_dir():
            raise InputError(f"{file}: the folder {file.parent} does not exist")
        if target.exists():
            if not target.is_file():
                raise InputError(f"{file}: is a pipe or a device; give the name of a file")
            if any(os.path.exists(other) and target.samefile(other) for other in inputs):
                raise InputError(f"{file}: is also an input; choose another name for the output")
            if not os.access(target, os.W_OK):
                raise InputError(f"{file}: cannot be written: the file is read-only")
        probe_folder(target.parent)
    return file


def probe_folder(folder: Path) -> None:
    """Raise `OSError` unless a file can be made in `folder`.

    It tries once. Where Windows forbids it, Python 3.11's `tempfile` would try 2^31 names.
    """
    probe = _temporary_name(folder)
    os.close(os.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
    os.unlink(probe)


def _temporary_name(folder: Path) -> Path:
    return folder / f".robustcv-{secrets.token_hex(6)}.tmp"


def free_name(path: PathLike) -> Path:
    """Return `path`, or ``name-2.ext``, ``name-3.ext``, ... if it is taken."""
    file = Path(path)
    numbered = (file.with_name(f"{file.stem}-{n}{file.suffix}") for n in itertools.count(2))
    return next(name for name in itertools.chain([file], numbered) if not os.path.lexists(name))


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that becomes `path` once the block has ended without an error.

    On Linux the file has no name until it is whole, so even a kill leaves nothing behind.
    """
    target = Path(os.path.realpath(check_writable(path)))
    temporary = _temporary_name(target.parent)
    with _naming(Path(path)):
        try:
            _unfinished.add(temporary)
            nameless = _open_nameless(target.parent)
            with nameless or open(temporary, "xb+") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
                if nameless:
                    _give_name(file, temporary)
            if target.exists():
                with contextlib.suppress(OSError):  # FAT and some shares have no modes
                    shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
            _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """Remove the files that any thread is still writing, before an exit that unwinds nothing."""
    for temporary in list(_unfinished):
        with contextlib.suppress(OSError):
            temporary.unlink()


def _open_nameless(folder: Path) -> BinaryIO | None:
    if not hasattr(os, "O_TMPFILE") or not os.path.isdir("/proc/self/fd"):
        return None
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "rb+")
    except OSError:  # not every file system has nameless files
        return None


def _give_name(file: BinaryIO, name: Path) -> None:
    descriptors = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(file.fileno()), name, src_dir_fd=descriptors, follow_symlinks=True)
    except OSError:  # hard links may be forbidden
        file.seek(0)
        with open(name, "xb") as copy:
            shutil.copyfileobj(file, copy)
    finally:
        os.close(descriptors)


@contextlib.contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror or error}") from error
