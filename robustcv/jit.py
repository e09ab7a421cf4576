"""The decorator of every compiled kernel, and the disk cache behind it."""

import contextlib
import hashlib
import logging
from collections.abc import Callable, Iterable
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

# Lets sums vectorise. Unlike fastmath=True it keeps NaN and infinity working.
REORDER = {"reassoc", "contract", "nsz"}
# For kernels that allocate nothing: without reference counts, a slice in a loop is free.
LEAN: dict[str, Any] = {"fastmath": REORDER, "_nrt": False}
# For those that only other kernels call: with no entry from Python, they compile sooner.
INNER: dict[str, Any] = LEAN | {"no_cpython_wrapper": True}
on_first_miss: Callable[[], None] | None = None  # called before this process first compiles


def kernel(
    function: Callable[..., Any] | None = None, /, *, calls: Iterable[Any] = (), **options: Any
) -> Any:
    """Compile on first call, release the GIL, and cache on disk where some folder is writable.

    Use as ``@kernel`` or ``@kernel(fastmath=REORDER)``. Division by zero gives infinity or NaN,
    as in NumPy. List in `calls` any kernels of other files that this one calls: Numba's cache
    would miss edits to them.
    """
    if function is None:
        return lambda function: kernel(function, calls=calls, **options)
    # A callee that is not inlined exists twice, optimised differently. Which copy runs, and so the
    # last bit of a sum, would depend on whether the caller came from the cache.
    fixed = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": True}
    compiled = numba.njit(**fixed | options)(function)
    if not numba.config.DISABLE_JIT:
        # RuntimeError: neither the package's folder nor the user's cache folder is writable.
        # AttributeError: a callee has no cache for that reason.
        with contextlib.suppress(RuntimeError, AttributeError):
            compiled._cache = _Cache(function, calls)
    return compiled


class _CacheFiles(IndexDataCacheFile):
    """Names each compiled version after its signature.

    Numba numbers them, so two processes that compile different signatures at once can both take
    number 1, and leave an index that points at the other one's code.
    """

    def save(self, key: object, data: object) -> None:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        name = self._data_name_pattern.replace("{number:d}", digest)
        self._save_data(name, data)
        try:
            index = self._load_index()
        except Exception:  # a damaged index is replaced
            index = {}
        self._save_index({**index, key: name})


class _Cache(FunctionCache):
    """A cache whose faults cost a compilation, never the job."""

    announced = False

    def __init__(self, function: Callable[..., Any], calls: Iterable[Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CacheFiles
        for callee in calls:
            stamp = callee._cache._cache_file._source_stamp
            self._cache_file._source_stamp = (self._cache_file._source_stamp, stamp)

    def _index_key(self, signature: object, codegen: Codegen) -> tuple[object, ...]:
        # Numba leaves this out, and would serve unchecked code to a run that asks for checks.
        return (*super()._index_key(signature, codegen), bool(numba.config.BOUNDSCHECK))

    def load_overload(self, signature: object, target_context: object) -> CompileResult | None:
        try:
            # Numba would first import all that it needs to compile, which takes 0.3 s.
            rtsys.initialize(target_context)
            loaded = self._load_overload(signature, target_context)
        except Exception as error:  # unpickling a damaged file can raise anything
            log.debug("ignoring a damaged kernel cache: %s", error)
            loaded = None
        if loaded is None and not _Cache.announced:
            _Cache.announced = True
            log.info("compiling kernels for this machine; later runs start at once")
            if on_first_miss is not None:
                on_first_miss()
        return loaded

    def save_overload(self, signature: object, data: CompileResult) -> None:
        with contextlib.suppress(OSError):  # a full disk, or a folder that became read-only
            super().save_overload(signature, data)
