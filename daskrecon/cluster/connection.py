"""Reaching a scheduler: its address, the certificates, and the client that is there already."""

import contextlib
import os
import sys
import uuid
from pathlib import Path
from typing import Any

import dask

from daskrecon.cluster.worker import current_worker
from daskrecon.errors import InputError

AUTHORITY, CERTIFICATE, KEY = "ca.pem", "cert.pem", "key.pem"
_CONNECT_SECONDS = 10


def tls_folder(given: Path | None) -> Path | None:
    named = given or os.environ.get("DASKRECON_TLS")
    return Path(named).expanduser().absolute() if named else None


def security(folder: Path) -> Any:
    """Mutual TLS: each side shows a certificate from the folder's authority."""
    from distributed import Security

    if missing := [n for n in (AUTHORITY, CERTIFICATE, KEY) if not os.access(folder / n, os.R_OK)]:
        raise InputError(
            f"{folder} should hold the cluster's certificates, but {', '.join(missing)} cannot be "
            "read; copy the folder that `daskrecon certificates` made"
        )
    files = {
        f"tls_{role}_{part}": str(folder / name)
        for role in ("client", "scheduler", "worker")
        for part, name in (("cert", CERTIFICATE), ("key", KEY))
    }
    found = Security(require_encryption=True, tls_ca_file=str(folder / AUTHORITY), **files)
    try:
        found.get_connection_args("client")
    except OSError as error:
        raise InputError(f"the certificates in {folder} cannot be used: {error}") from None
    return found


def secured(address: str, tls: Path | None) -> tuple[str, Any]:
    """The whole address, and its security. Without a folder, dask's own settings hold."""
    if address.startswith("tcp://") and tls:
        raise InputError(f"certificates need a tls:// address, but it is {address}")
    folder = None if address.startswith("tcp://") else tls_folder(tls)
    if folder is None and address.startswith("tls://") and not _dask_has_certificates():
        raise InputError(f"{address} asks for a certificate; pass --tls with the folder of them")
    scheme = "" if "://" in address else "tls://" if folder else "tcp://"
    return scheme + address, folder and security(folder)


def _dask_has_certificates() -> bool:
    from distributed import Security

    return bool(Security().tls_ca_file)


def connect(target: Any, tls: Path | None = None) -> Any:
    """A client of our own, to an address or a cluster."""
    from distributed import Client

    address, keys = secured(target, tls) if isinstance(target, str) else (target, None)
    try:
        return Client(address, security=keys, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a dask scheduler at {address}: {error}. Check that it is running, its "
            "address (such as tcp://host:8786 or tls://host:8786) and the certificates"
        ) from None


def active_client() -> Any:
    """The client that a call with none given uses. A task computes in its own place instead."""
    distributed = sys.modules.get("distributed")
    with contextlib.suppress(ValueError):
        client = distributed and not current_worker() and distributed.default_client()
        # A script may have a client, and still have asked for another scheduler.
        asked = dask.config.get("scheduler", None)
        if client and asked in ("dask.distributed", "distributed", None) and not is_forked(client):
            return client
    return None


def is_forked(client: Any) -> bool:
    """Whether it was copied from a parent process, without the thread that serves it.

    dask puts the low bits of the process's id into the client's own.
    """
    with contextlib.suppress(ValueError):
        made = uuid.UUID(client.id[-36:])
        return made.version == 1 and made.clock_seq != os.getpid() & 0x3FFF
    return False
