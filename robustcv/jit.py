"""The decorator of every compiled kernel."""

import contextlib
import logging
from collections.abc import Callable, Iterable
from typing import Any

import numba

log = logging.getLogger(__name__)

# Lets sums vectorise. Unlike fastmath=True it keeps NaN and infinity working.
REORDER = {"reassoc", "contract", "nsz"}
LEAN: dict[str, Any] = {"fastmath": REORDER}
# For those that only other kernels call: with no entry from Python, they compile sooner.
INNER: dict[str, Any] = LEAN | {"no_cpython_wrapper": True}

_FIXED: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Without reference counts a slice in a loop is free, and Numba's runtime need not be compiled.
    "_nrt": False,
    # A callee that is not inlined exists twice, optimised differently. Which copy runs, and so the
    # last bit of a sum, would depend on whether the caller came from the cache.
    "forceinline": True,
}


def kernel(
    function: Callable[..., Any] | None = None, /, *, calls: Iterable[Any] = (), **options: Any
) -> Any:
    """Compile on first call, release the GIL, and cache on disk where some folder is writable.

    Use as ``@kernel`` or ``@kernel(fastmath=REORDER)``. Division by zero gives infinity or NaN,
    as in NumPy. A kernel cannot allocate an array. List in `calls` any kernels of other files that
    this one calls: Numba's cache would miss edits to them.
    """
    if function is None:
        return lambda function: kernel(function, calls=calls, **options)
    compiled = numba.njit(**_FIXED | options, pipeline_class=_pipeline)(function)
    if not numba.config.DISABLE_JIT:
        _cache(compiled, calls)
    return compiled


def _pipeline(*job: Any) -> Any:
    """Return our compiler, which only a first run imports; Numba's own if that has changed."""
    try:
        from robustcv.kernel_compiler import Compiler
    except Exception as error:
        log.debug("using Numba's own pipeline: %r", error)
        return numba.core.compiler.Compiler(*job)
    return Compiler(*job)


def _cache(compiled: Any, calls: Iterable[Any]) -> None:
    """Use our cache; Numba's own if its private parts have changed; or else none."""
    try:
        from robustcv import kernel_cache

        kernel_cache.attach(compiled, calls)
    except Exception as error:
        log.debug("using Numba's own cache, if any folder is writable: %r", error)
        with contextlib.suppress(Exception):
            compiled.enable_caching()
