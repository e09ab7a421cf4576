"""Compiling on the other cores during a command's first run. Numba compiles on only one.

``kernels/COMMAND.txt`` lists the kernels of an ordinary job with their signatures, the last needed
first. Helper processes work down that list while the job compiles what it meets, so they finish
together. ``python -m apps.list_kernels`` writes the lists. A stale line costs only time.
"""

import contextlib
import importlib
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
    try:
        yield
    finally:
        compiling.compiled_elsewhere = None
        for process in helpers.processes:
            process.kill()
            process.wait()


class _Helpers:
    """Hands each line of a list to one process. They start when a kernel is first missed."""

    def __init__(self, file: Path, count: int) -> None:
        self.count, self._file, self._lock = count, file, threading.Lock()
        self.processes: list[subprocess.Popen[str]] = []
        self._taken: dict[str, threading.Event | None] = {}  # set when done; None for the job's own

    def wait_or_claim(self, kernel: str) -> bool:
        """Wait for the helper that took a kernel. If none has, none will, and this is False."""
        with self._lock:
            first, done = not self._taken, self._taken.setdefault(kernel, None)
        if first:
            with contextlib.suppress(OSError):
                self._start()
        return done is not None and done.wait()

    def _start(self) -> None:
        lines, pipe = self._file.read_text("utf-8").splitlines(), subprocess.PIPE
        words = [sys.executable, "-c", _SCRIPT, *sys.path]
        for _ in range(self.count):
            process = subprocess.Popen(
                words, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, encoding="utf-8"
            )
            self.processes.append(process)
            threading.Thread(target=self._feed, args=(process, lines), daemon=True).start()

    def _feed(self, process: "subprocess.Popen[str]", lines: list[str]) -> None:
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError, ValueError), process:  # it may be killed at any time
            for line in lines:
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
