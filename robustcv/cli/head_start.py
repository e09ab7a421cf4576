"""Compiling on the other cores during a command's first run. Numba compiles on only one."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from robustcv import compiling
from robustcv.threads import thread_count


@contextlib.contextmanager
def compiling_ahead(module: str, *functions: str) -> Iterator[None]:
    """If the block misses the kernel cache, fill that by calling `functions` in other processes.

    They should use the kernels that the block needs last, and are dealt out in order to the spare
    cores. The block does not wait for them, and compiles whatever is still missing, so a helper
    that fails costs only time.
    """
    helpers: list[subprocess.Popen[bytes]] = []
    count = min(thread_count() - 1, len(functions))

    def start() -> None:
        setup = f"import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; import {module} as m"
        for first in range(count):
            script = "; ".join([setup, *(f"m.{name}()" for name in functions[first::count])])
            words, null = [sys.executable, "-c", script, *sys.path], subprocess.DEVNULL
            with contextlib.suppress(OSError):
                helpers.append(subprocess.Popen(words, stdin=null, stdout=null, stderr=null))

    wanted = count and sys.executable and not getattr(sys, "frozen", False)
    compiling.on_first_miss = start if wanted else None
    try:
        yield
    finally:
        compiling.on_first_miss = None
        for helper in helpers:
            helper.kill()
            helper.wait()
