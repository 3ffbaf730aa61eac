"""The decorators of all compiled code, and its cache on disk.

numba's own `cache=True` fails at import without a writable folder, overlooks edits to helpers in
other files, and lets two processes that fill it at once mix up its entries.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import caching

from daskrecon.folders import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would remove NaN tests and let the order of sums change with the vector width.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
_LOCK_SECONDS = 20


@functools.cache
def _source_hash() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class _Locator(caching._CacheLocator):
    def __init__(self, source: str) -> None:
        self._py_file = source

    def get_cache_path(self) -> str:
        return str(cache_folder("kernels") / _source_hash())

    def get_source_stamp(self) -> str:
        return _source_hash()

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_file)


class _Serializer(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class _SharedCache(caching.FunctionCache):
    """Locked against other processes. Any trouble with it only costs a compilation."""

    _impl_class: Any = _Serializer

    def _lock(self) -> FileLock:
        return FileLock(Path(self.cache_path, "lock"), timeout=_LOCK_SECONDS)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            with self._lock():
                return super().load_overload(sig, target_context)
        except Exception:  # a damaged entry can fail to unpickle in any way
            with contextlib.suppress(OSError), self._lock():
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError), self._lock():
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: serial, without the GIL, and cached."""
    compiled: Any = numba.njit(**OPTIONS)(function)
    compiled._cache = _SharedCache(function)
    return compiled


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that is inlined into them."""
    return cast(Function, numba.njit(forceinline=True, **OPTIONS)(function))
