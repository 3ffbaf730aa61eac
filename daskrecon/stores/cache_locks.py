"""Which folders of the cache are in use, by any process.

Each has a lock file, on which its users hold a shared `flock`. The system lets go of that when a
process ends, however it ends, so no mark is ever left behind.
"""

import contextlib
import os
import sys
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Self

LOCK = "in-use"

# By the lock file's device and inode, so that a process opens each of them once.
_held = weakref.WeakValueDictionary[tuple[int, int], "Hold"]()


def _lock(descriptor: int, *, exclusive: bool) -> bool | None:
    """Whether it was granted; None where there are no locks. Only a shared one is waited for."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _inode(file: Path | int) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_dev, status.st_ino


class Hold:
    """Keeps a folder in use for as long as this object lives."""

    def __init__(self, lock: Path, flags: int) -> None:
        descriptor = os.open(lock, flags, 0o600)
        weakref.finalize(self, os.close, descriptor)
        _lock(descriptor, exclusive=False)
        self._inode = _inode(descriptor)
        _held[self._inode] = self

    @classmethod
    def on_new(cls, folder: Path) -> Self:
        # Locked before it has its name, so that nobody takes the folder for an abandoned one.
        hold = cls(draft := folder / f"{LOCK}.new", os.O_RDWR | os.O_CREAT)
        draft.rename(folder / LOCK)
        return hold

    @classmethod
    def on(cls, folder: Path) -> "Hold | None":
        """None if the folder has no lock file, or was removed while this waited."""
        with contextlib.suppress(OSError):
            hold = _held.get(_inode(folder / LOCK)) or cls(folder / LOCK, os.O_RDONLY)
            if hold._inode == _inode(folder / LOCK):
                return hold
        return None


@contextlib.contextmanager
def claimed(folder: Path, idle_seconds: float, *, lockless_is_free: bool) -> Iterator[bool]:
    """Whether nobody uses the folder; if so, nobody can begin to within this block.

    Where no lock can tell, it is in use until it has been left alone for `idle_seconds`. With
    `lockless_is_free`, that does not hold for one that has no lock file at all.
    """
    is_free: bool | None
    with contextlib.ExitStack() as stack:
        try:
            # NFS grants an exclusive lock only on a file that is open for writing.
            descriptor = os.open(folder / LOCK, os.O_RDWR)
        except (FileNotFoundError, NotADirectoryError):
            is_free = lockless_is_free or None
        else:
            stack.callback(os.close, descriptor)
            is_free = _inode(descriptor) not in _held and _lock(descriptor, exclusive=True)
        if is_free is None:
            touched = max(each.stat().st_mtime for each in (folder, *folder.rglob("*")))
            is_free = time.time() - touched > idle_seconds
        yield is_free
