"""The disk cache of kernels, built on Numba's private classes. `jit` does without it if need be."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from numba import config
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from robustcv import compiling

log = logging.getLogger(__name__)


def attach(compiled: Any, calls: Iterable[Any]) -> None:
    """Give a dispatcher its cache. `RuntimeError` means that no folder is writable."""
    compiled._cache = _Cache(compiled.py_func, calls)
    # Numba would read every installed package's metadata, for extensions that no kernel uses.
    compiled._compilation_chain_init_hook = lambda: None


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

    def _load_data(self, name: str) -> object:
        # Numba's runtime takes 50 ms to compile, and only code that counts references calls it.
        if b"NRT_" in Path(self._data_path(name)).read_bytes():
            rtsys.initialize(cpu_target.target_context)
        return super()._load_data(name)


class _Cache(FunctionCache):
    """A cache whose faults cost a compilation, never the job."""

    def __init__(self, function: Callable[..., Any], calls: Iterable[Any]) -> None:
        super().__init__(function)
        self._kernel = f"{function.__module__}.{function.__name__}"
        self._cache_file.__class__ = _CacheFiles
        for callee in calls:
            stamp = callee._cache._cache_file._source_stamp
            self._cache_file._source_stamp = (self._cache_file._source_stamp, stamp)

    def _index_key(self, signature: object, codegen: object) -> tuple[object, ...]:
        # Numba leaves this out, and would serve unchecked code to a run that asks for checks.
        return (*super()._index_key(signature, codegen), bool(config.BOUNDSCHECK))

    def load_overload(self, signature: object, target_context: object) -> object:
        if (loaded := self._load(signature, target_context)) is not None:
            return loaded
        compiling.report_miss()
        if compiling.compiled_elsewhere and compiling.compiled_elsewhere(self._kernel):
            return self._load(signature, target_context)
        return None

    def _load(self, signature: object, target_context: object) -> object:
        try:
            # Numba would first import all that it needs to compile, which takes 0.3 s.
            return self._load_overload(signature, target_context)
        except Exception as error:  # unpickling a damaged file can raise anything
            log.debug("ignoring a damaged kernel cache: %s", error)
            return None

    def save_overload(self, signature: object, data: Any) -> None:
        try:
            # Numba would first write out a listing of the types, which nobody reads.
            super().save_overload(signature, data._replace(type_annotation=""))
        except Exception as error:  # a full disk, a read-only folder, or a changed Numba
            log.debug("a kernel is not cached: %s", error)
