"""Compiling on the other cores during a command's first run. Numba compiles on only one.

``kernels/COMMAND.txt`` lists the kernels of an ordinary job with their signatures, the last needed
first. Helper processes work down that list while the job compiles what it meets, so they finish
together. ``python -m apps.list_kernels`` writes the lists. A stale line costs only time.
"""

import contextlib
import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from robustcv import compiling
from robustcv.threads import thread_count

LISTS = Path(__file__).with_name("kernels")
_MOST_HELPERS = 7  # each takes 200 MB, and with more the slowest kernel sets the time
_SCRIPT = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as module; module.serve()"


@contextlib.contextmanager
def compiling_ahead(command: str) -> Iterator[None]:
    """If the block misses the kernel cache, have other processes fill in the command's kernels."""
    helpers = _Helpers(LISTS / f"{command}.txt", min(thread_count() - 1, _MOST_HELPERS))
    if helpers.count and sys.executable and not getattr(sys, "frozen", False):
        compiling.compiled_elsewhere = helpers.wait_or_claim
        if helpers.never_ran():  # they then import Numba while the job does, and not after it
            helpers.start()
    try:
        yield
    finally:
        compiling.compiled_elsewhere = None
        for process in helpers.processes:
            process.kill()
            process.wait()


class _Helpers:
    """Hands each line of a list to one process. They start by the first missed kernel."""

    def __init__(self, file: Path, count: int) -> None:
        self._lines = file.read_text("utf-8").splitlines() if file.is_file() else []
        self.count, self._lock = min(count, len(self._lines)), threading.Lock()
        self.processes: list[subprocess.Popen[str]] = []
        self._taken: dict[str, threading.Event | None] = {}  # set when done; None for the job's own

    def wait_or_claim(self, kernel: str) -> bool:
        """Wait for the helper that took a kernel. If none has, none will, and this is False."""
        with self._lock:
            done = self._taken.setdefault(kernel, None)
        self.start()
        return done is not None and done.wait()

    def never_ran(self) -> bool:
        """Return whether the first listed kernel is surely not cached, without asking Numba."""
        *package, module, function = self._lines[0].split()[0].split(".")
        index = f"{module}.{function}-*.nbi"
        if folder := os.environ.get("NUMBA_CACHE_DIR"):
            return not any(Path(folder).glob(f"*/{index}"))
        home = Path(__file__).parents[2].joinpath(*package)
        return os.access(home, os.W_OK) and not any(home.glob(f"__pycache__/{index}"))

    def start(self) -> None:
        """Start the processes that are not yet running."""
        words, pipe = [sys.executable, "-c", _SCRIPT, *sys.path], subprocess.PIPE
        with contextlib.suppress(OSError):
            while len(self.processes) < self.count:
                process = subprocess.Popen(
                    words, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, encoding="utf-8"
                )
                self.processes.append(process)
                threading.Thread(target=self._feed, args=(process,), daemon=True).start()

    def _feed(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError, ValueError), process:  # it may be killed at any time
            for line in self._lines:
                done = threading.Event()
                with self._lock:
                    if self._taken.setdefault(line.split()[0], done) is not done:
                        continue
                try:
                    print(line, file=process.stdin, flush=True)
                    if not process.stdout.readline():
                        return
                finally:
                    done.set()


def serve() -> None:
    """Be a helper: compile the kernel on each line of stdin, and answer with an empty line."""
    import gc

    gc.disable()
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # 0.2 s, for Numba's np.dot
    from numba import types

    for line in sys.stdin:
        with contextlib.suppress(Exception):  # the job compiles it then
            name, signatures = line.split(maxsplit=1)
            module, function = name.rsplit(".", 1)
            for signature in eval(signatures, dict(vars(types))):  # as Numba reads signatures
                getattr(importlib.import_module(module), function).compile(signature)
        print(flush=True)
