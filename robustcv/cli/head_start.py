"""Compiling on a second core during a command's first run. Numba compiles on only one."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from robustcv import jit
from robustcv.threads import thread_count


@contextlib.contextmanager
def compiling_ahead(module: str, function: str) -> Iterator[None]:
    """If the block misses the kernel cache, fill that by calling `function` in another process.

    The function should use the kernels that the block needs last. The block does not wait for
    it, and compiles whatever is still missing, so a helper that fails costs only time.
    """
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        script = f"import sys; sys.path[:] = sys.argv[1:]; import {module} as m; m.{function}()"
        words, nowhere = [sys.executable, "-c", script, *sys.path], subprocess.DEVNULL
        with contextlib.suppress(OSError):
            helpers.append(subprocess.Popen(words, stdin=nowhere, stdout=nowhere, stderr=nowhere))

    wanted = thread_count() > 1 and sys.executable and not getattr(sys, "frozen", False)
    jit.on_first_miss = start if wanted else None
    try:
        yield
    finally:
        jit.on_first_miss = None
        for helper in helpers:
            helper.kill()
            helper.wait()
