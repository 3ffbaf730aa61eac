"""Which scheduler a call about detached jobs means."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from daskrecon.cluster.connection import active_client, connect, tls_folder
from daskrecon.errors import InputError
from daskrecon.plans.options import Running
from daskrecon.service.registry import Registry

USUAL_PORT = 8786


@dataclass(frozen=True)
class Access:
    """Holds no connection of its own between calls, so there is nothing to close."""

    client: Any
    address: str
    tls: Path | None

    @classmethod
    def of(cls, options: Running) -> "Access":
        if options.workers:
            raise InputError(
                "a detached job needs a cluster that outlives this process; start one with "
                "`daskrecon serve --workers N`, and leave --workers out here"
            )
        client = options.client or (None if options.scheduler else active_client())
        if client:
            return cls(client, client.scheduler.address, tls_folder(options.tls))
        usual = dask.config.get("scheduler-address", None) or f"127.0.0.1:{USUAL_PORT}"
        return cls(None, options.scheduler or usual, options.tls)

    @contextlib.contextmanager
    def connected(self) -> Iterator[Any]:
        with contextlib.ExitStack() as stack:
            client = self.client
            if client is None or client.status != "running":
                client = connect(self.address, None if self.address[:4] == "tcp:" else self.tls)
                stack.callback(client.close)
            try:
                client.register_plugin(Registry())
            except ImportError as error:
                raise InputError(f"the scheduler needs daskrecon too, but says: {error}") from None
            yield client
