"""The decorators of all compiled code, and its cache on disk.

numba's own `cache=True` fails at import without a writable folder, overlooks edits to helpers in
other files, and lets two processes that fill it at once mix up its entries.
"""

import contextlib
import functools
import hashlib
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, entrypoints
from numba.core.serialize import dumps

from daskrecon.folders import cache_folder
from daskrecon.process import PROCESS

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would remove NaN tests and let the order of sums change with the vector width.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
_DIGEST = 32  # bytes

# numba would load other packages' extensions at the first call, outside its lock. One that adds to
# an operator, as uproot's awkward does, then breaks what another thread is compiling. Our
# kernels need none of them, and they are slow to load.
if PROCESS.is_ours:
    entrypoints._already_initialized = True
entrypoints.init_all()


@functools.cache
def _source_hash() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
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


class _Entries:
    """A file for each compiled version of a function, named after what it was compiled for.

    Each is written whole and there is no index, so any number of processes need no lock.
    """

    def __init__(self, folder: str, function: str) -> None:
        self._folder, self._function = Path(folder), function

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:20]
        return self._folder / f"{self._function}.{name}.nbc"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() != content[:_DIGEST]:
            return None
        saved_for, data = pickle.loads(content[_DIGEST:])
        return data if saved_for == key else None

    def save(self, key: Any, data: Any) -> None:
        content, partial = dumps((key, data)), self._folder / f".{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba calls this before it compiles again. Entries of other source lie elsewhere."""


class _SharedCache(caching.FunctionCache):
    """Any trouble with it only costs a compilation, and harms no other entry."""

    _impl_class: Any = _Serializer

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Entries(self.cache_path, self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # an entry of another Python can fail to unpickle in any way
            found = None
        if found is None:
            PROCESS.compiling()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: serial, without the GIL, and cached."""
    compiled: Any = numba.njit(**OPTIONS)(function)
    compiled._cache = _SharedCache(function)
    return compiled


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that is inlined into them."""
    return cast(Function, numba.njit(forceinline=True, **OPTIONS)(function))


def borrowing_helper(function: Function) -> Function:
    """As `helper`, for one that neither makes nor returns an array. It counts no references, which
    numba cannot always prune from a loop, and which then cost ten times the loop's own work."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **OPTIONS)(function))
