"""Whether there is a screen for a window."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from robustcv.errors import InputError


class NoWindowError(InputError):
    """No window can be opened here. The message says why."""


@contextlib.contextmanager
def working_display() -> Iterator[None]:
    """Raise `NoWindowError` unless a display answers, and steer Open3D to it meanwhile.

    Given a display that has gone, as in tmux after an SSH session, Open3D 0.20 reports success
    and draws off screen for ever.
    """
    if sys.platform in ("win32", "darwin"):
        yield
        return
    name, session = os.environ.get("DISPLAY"), os.environ.get("XDG_SESSION_TYPE")
    if name and _x11_answers():
        os.environ["XDG_SESSION_TYPE"] = "x11"  # or GLFW tries Wayland first, and prints errors
    elif not _has_wayland():
        raise NoWindowError(
            f"the display {name} does not answer" if name else "there is no display for a window"
        )
    try:
        yield
    finally:
        os.environ.pop("XDG_SESSION_TYPE", None)
        os.environ.update({} if session is None else {"XDG_SESSION_TYPE": session})


def _x11_answers() -> bool:
    try:
        library = ctypes.CDLL("libX11.so.6")
    except OSError:
        return False
    library.XOpenDisplay.restype = ctypes.c_void_p
    connection = library.XOpenDisplay(None)
    if connection:
        library.XCloseDisplay(ctypes.c_void_p(connection))
    return bool(connection)


def _has_wayland() -> bool:
    name = os.environ.get("WAYLAND_DISPLAY", "")
    return bool(name) and Path(os.environ.get("XDG_RUNTIME_DIR", ""), name).is_socket()
