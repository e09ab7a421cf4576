"""What happens when a kernel is not in the cache. Nothing here imports Numba."""

import logging
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

# Given a kernel's full name, waits for any other process that has taken it on, and says if one had.
compiled_elsewhere: Callable[[str], bool] | None = None
_REPORT_INTERVAL = 2.0  # seconds of silence, after which a first run would seem to hang
_misses, _reported = 0, 0.0  # kernels that were not in the cache, and when that was last said


def report_miss() -> None:
    """Say that compiling has begun, and every few seconds how far it has come."""
    global _misses, _reported
    _misses += 1
    if _misses == 1:
        log.info("compiling kernels for this machine; later runs start at once")
    elif time.monotonic() - _reported > _REPORT_INTERVAL:
        log.info("compiling kernel %d", _misses)
    else:
        return
    _reported = time.monotonic()
