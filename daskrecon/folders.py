"""Where the package keeps what it can make again."""

import os
import re
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path:
    """A folder under `$DASKRECON_CACHE`, else under the user's cache; it may not be writable."""
    return Path(os.environ.get("DASKRECON_CACHE") or platformdirs.user_cache_dir("daskrecon"), name)


def is_cache_entry(path: Path) -> bool:
    """Ours are named by a digest. The cache may be a folder that the user keeps files in too."""
    return bool(re.fullmatch("[0-9a-f]{24}", path.stem))
