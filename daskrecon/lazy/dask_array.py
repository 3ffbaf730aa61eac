"""`dask.array`, imported when it is first used: that takes longer than looking at a small file."""

import importlib
import sys
from typing import TYPE_CHECKING, Any, TypeGuard

__all__ = ["da", "is_dask"]


class _OnFirstUse:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module("dask.array"), name)


if TYPE_CHECKING:
    import dask.array as da
else:
    da = _OnFirstUse()


def is_dask(values: Any) -> "TypeGuard[da.Array]":
    return "dask.array" in sys.modules and isinstance(values, da.Array)
