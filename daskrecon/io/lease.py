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
from daskrecon.io.location import Location
from daskrecon.io.stores import WORK, write_group

HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 10.0


def _machine() -> str:
    """The same for two processes only if they can see each other's process ids."""
    try:
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        namespace = ""
    return f"{socket.gethostname()} {namespace}"


def _read(location: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(location.read()))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}


def latest(store: Location) -> tuple[int, dict[str, Any]]:
    """The number of the newest lease, or 0, and what its holder last wrote."""
    folder = store / WORK / "writer"
    number = max((int(name) for name in folder.names() if name.isdigit()), default=0)
    return number, _read(folder / str(number)) if number else {}


def is_held(store: Location) -> bool:
    number, holder = latest(store)
    if number == 0 or holder.get("released"):
        return False
    if holder.get("machine") == _machine():
        try:
            process = psutil.Process(holder["pid"])
            same = abs(process.create_time() - holder["started"]) < 2
            return bool(same and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return False
    # Clocks on two machines need not agree, so watch for a change instead of reading a time.
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (now := latest(store)) != (number, holder):
            return now[0] > 0 and not now[1].get("released")
    return False


@dataclass(frozen=True)
class Proof:
    """What a task carries to tell whether its job still holds the store."""

    store: Location
    number: int
    token: str

    def check(self) -> None:
        number, holder = latest(self.store)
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
        number, holder = latest(store)
        self.proof = Proof(store, number + 1, uuid.uuid4().hex)
        self._status: dict[str, Any] = {"owner": owner}
        self._file = store / WORK / "writer" / str(number + 1)
        self._stop = threading.Event()
        try:
            if (owner is None or holder.get("owner") != owner) and is_held(store):
                raise FileExistsError
            self._file.write(self._content(), exclusive=True)
            write_group(store / WORK)
        except FileExistsError:
            who = (
                f"process {holder['pid']} on {holder['machine'].split()[0]}" if holder else "a job"
            )
            raise InputError(
                f"{store} is being written by {who}; wait for it, stop it, or choose another output"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write {store}: {error.strerror or error}") from None
        self._thread = threading.Thread(target=self._beat, name="daskrecon-lease", daemon=True)
        self._thread.start()

    def release(self) -> None:
        if self._stop.is_set():
            return
        self._stop.set()
        self._thread.join()
        self._status["released"] = True
        try:
            self._write()
        except OSError:  # with the disk full, removing the file is the only way to let go
            self._file.remove()

    def _content(self) -> bytes:
        holder = {
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        holder |= {"token": self.proof.token, "beat": time.time()}
        return json.dumps(holder | self._status).encode()

    def _write(self) -> None:
        if _read(self._file).get("token") == self.proof.token:
            self._file.write(self._content())

    def _beat(self) -> None:
        while not self._stop.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                self._write()
