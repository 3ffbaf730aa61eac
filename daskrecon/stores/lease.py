"""One live writer for each store. A dead one blocks nothing.

Leases are numbered files, created exclusively, so only one of two rivals can take the next
number. Their holder rewrites them as a heartbeat, and its tasks look before they write.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from dataclasses import dataclass
from typing import Any

import psutil

from daskrecon.errors import InputError, JobError
from daskrecon.lazy.retrying import OutageError
from daskrecon.stores.location import Location
from daskrecon.stores.root import WORK

WRITER = "writer"
SILENCE_SECONDS = 10.0
_BEATS = 5  # in that time

# This process's leases, and when each was last known to hold.
_held: dict[str, float] = {}
os.register_at_fork(after_in_child=_held.clear)


def _machine() -> str:
    """The same for two processes only if they can see each other's process ids."""
    try:
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        namespace = ""
    return f"{socket.gethostname()} {namespace}"


def _read(location: Location, patience: float | None = None) -> dict[str, Any]:
    try:
        return dict(json.loads(location.read(patience)))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}


def latest(store: Location, patience: float | None = None) -> tuple[int, dict[str, Any]]:
    """The number of the newest lease, or 0, and what its holder last wrote."""
    folder = store / WORK / WRITER
    number = max((int(name) for name in folder.names(patience) if name.isdigit()), default=0)
    return number, _read(folder / str(number), patience) if number else {}


def is_held(store: Location, seen: tuple[int, dict[str, Any]] | None = None) -> bool:
    number, holder = seen = seen or latest(store)
    if number == 0 or holder.get("released"):
        return False
    if holder.get("machine") == _machine():
        if not _is_alive(holder):
            return False
        if holder["pid"] == os.getpid():
            return holder["token"] in _held
    # A live process may have ended its job while the storage was away, and clocks on two machines
    # need not agree. So watch for a change, instead of reading a time.
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(SILENCE_SECONDS / _BEATS / 8)
        if (now := latest(store)) != seen:
            return now[0] > 0 and not now[1].get("released")
    return False


def _is_alive(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@dataclass(frozen=True)
class Proof:
    """What a task carries to tell whether its job still holds the store."""

    store: Location
    number: int
    token: str

    def check(self) -> None:
        # Nobody takes over a lease that has just beaten, and its own process knows when it did.
        if time.monotonic() - _held.get(self.token, -SILENCE_SECONDS) > SILENCE_SECONDS / 2:
            self.read()

    def read(self, patience: float | None = None) -> None:
        number, holder = latest(self.store, patience)
        if number == 0:
            raise JobError(
                f"{socket.gethostname()} cannot see {self.store}; the output must be on storage "
                "that all workers share, at the same path or URL"
            )
        if number != self.number or holder.get("token") != self.token or holder.get("released"):
            raise JobError(f"this job was stopped, or another has taken over {self.store}")


class Lease:
    """Held from construction to `release`. One with the same `owner` is taken over at once."""

    def __init__(self, store: Location, owner: str | None = None) -> None:
        self._status: dict[str, Any] = {"owner": owner}
        self._stop, holder = threading.Event(), dict[str, Any]()
        try:
            number, holder = seen = latest(store)
            self.proof = Proof(store, number + 1, uuid.uuid4().hex)
            self._file = store / WORK / WRITER / str(number + 1)
            if (owner is None or holder.get("owner") != owner) and is_held(store, seen):
                raise FileExistsError
            _held.pop(holder.get("token", ""), None)
            self._take()
        except FileExistsError:
            who = (
                f"process {holder['pid']} on {holder['machine'].split()[0]}" if holder else "a job"
            )
            raise InputError(
                f"{store} is being written by {who}; wait for it, stop it, or choose another output"
            ) from None
        except OutageError:
            raise
        except OSError as error:
            raise InputError(f"cannot write {store}: {error.strerror or error}") from None
        self._thread = threading.Thread(target=self._beat, name="daskrecon-lease", daemon=True)
        self._thread.start()

    def _take(self) -> None:
        # Before the file, or another thread could see that and think its job over.
        _held[self.proof.token] = time.monotonic()
        try:
            self._file.write(self._content(), exclusive=True)
        except FileExistsError:
            # A first try may have arrived though its answer was lost.
            if _read(self._file).get("token") != self.proof.token:
                del _held[self.proof.token]
                raise
        except BaseException:
            del _held[self.proof.token]
            if self._file.is_local:  # a full disk leaves it empty
                with contextlib.suppress(OSError):
                    self._file.remove(patience=0)
            raise

    def release(self, *, removing: Location | None = None) -> None:
        """`removing` is a folder that holds the lease, and goes with it unless another has taken
        over. This cannot fail: a lease that no longer beats is free, even if it cannot say so."""
        if self._stop.is_set():
            return
        self._stop.set()
        self._thread.join(SILENCE_SECONDS)
        self._status["released"] = True
        try:
            with contextlib.suppress(OSError, JobError):
                self._write(removing)
        finally:
            _held.pop(self.proof.token, None)

    def _content(self) -> bytes:
        holder = {
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        holder |= {"token": self.proof.token, "beat": time.time()}
        return json.dumps(holder | self._status).encode()

    def _write(self, removing: Location | None = None) -> None:
        began = time.monotonic()
        self.proof.read(patience=0)
        if removing:
            return removing.remove(patience=0)
        self._file.write(self._content(), patience=0)
        if self.proof.token in _held:
            _held[self.proof.token] = began

    def _beat(self) -> None:
        while not self._stop.wait(SILENCE_SECONDS / _BEATS):
            with contextlib.suppress(OSError, JobError):
                self._write()
