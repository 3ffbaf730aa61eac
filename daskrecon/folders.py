"""Where the package keeps what it can make again."""

import os
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path:
    """A folder under `$DASKRECON_CACHE`, else under the user's cache; it may not be writable."""
    return Path(os.environ.get("DASKRECON_CACHE") or platformdirs.user_cache_dir("daskrecon"), name)
