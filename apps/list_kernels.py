"""Write the lists of kernels that a command's first run compiles ahead on its spare cores.

Run ``python -m apps.list_kernels`` after adding a kernel or changing its arguments.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from robustcv.cli.head_start import LISTS

DATA = Path(__file__).parents[1] / "data"
_SCANS = DATA / "source.ply", DATA / "target.ply"
# The usual job of each command, then any whose further kernels are next likeliest to be needed.
JOBS: dict[str, list[list[object]]] = {
    "stitch": [[DATA / "left.jpg", DATA / "right.jpg"]],
    "register": [[*_SCANS], [*_SCANS, "--init", "global"]],
    "odometry": [[DATA / "sweeps"]],
}
_WATCH = """
import contextlib, sys
from numba.core.dispatcher import Dispatcher
from robustcv.cli.main import run

def compile_for_args(kernel, *args, original=Dispatcher._compile_for_args):
    name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
    print(name, tuple(map(kernel.typeof_pyval, args)), file=sys.__stdout__)
    return original(kernel, *args)

Dispatcher._compile_for_args = compile_for_args
with contextlib.redirect_stdout(sys.stderr):
    sys.exit(run([*sys.argv[1:], "--quiet", "--threads", "1"]))
"""


def listing(command: str) -> str:
    """Return a line for each kernel that Python calls in the command's jobs, last call first."""
    kernels: dict[str, dict[str, None]] = {}
    for job in JOBS[command]:
        for name, signature in reversed(_calls([command, *map(str, job)])):
            kernels.setdefault(name, {})[_short(signature)] = None
    return "".join(f"{name} [{', '.join(found)}]\n" for name, found in kernels.items())


def _calls(words: list[str]) -> list[list[str]]:
    script = f"import sys; sys.path[:] = {sys.path!r}" + _WATCH
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-c", script, *words]
        printed = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True)
    return [line.split(maxsplit=1) for line in printed.stdout.splitlines()]


def _short(signature: str) -> str:
    """Return a signature in words that every supported Numba reads."""
    signature = re.sub(r"(, False)?, aligned=True", "", signature)
    return re.sub(r"\bbool\b", "boolean", signature)


if __name__ == "__main__":
    for command in JOBS:
        (LISTS / f"{command}.txt").write_text(listing(command), "utf-8")
