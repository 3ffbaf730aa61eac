"""Statistical tomographic reconstruction on Dask: PET, SPECT and transmission scans.

The public interface is `__all__`, listed in `__init__.pyi`; every submodule is internal. Names
load on first use, so that the command line can show its help without importing numba or dask.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
