"""`daskrecon serve`: dask's scheduler and workers, set up safely and kept running."""

import asyncio
import contextlib
import importlib.util
import ipaddress
import logging
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

import dask
import dask.system
from distributed import Nanny, Scheduler
from distributed.comm import get_address_host
from distributed.compatibility import asyncio_run
from distributed.config import get_loop_factory
from distributed.utils import get_ip
from pydantic import Field, model_validator

from daskrecon.cluster.connection import secured, security, tls_folder
from daskrecon.cluster.resources import process_limit
from daskrecon.cluster.site import WORKER_SETTINGS
from daskrecon.errors import InputError
from daskrecon.service.access import USUAL_PORT
from daskrecon.service.warming import warm_kernels
from daskrecon.specs import Count, Spec

Port = Annotated[int, Field(ge=0, le=65535)]
_LOOPBACK = "127.0.0.1"
_JOIN_SECONDS = 120


def _is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{host} is no known host or address: {error}") from None
    return all(ipaddress.ip_address(str(each[4][0])).is_loopback for each in found)


class Serving(Spec):
    workers: Annotated[int, Field(ge=0)] | None = None
    memory_limit: Count | None = None
    host: str | None = None
    port: Port = USUAL_PORT
    dashboard_port: Port = 8787
    join: str | None = None
    tls: Path | None = None
    insecure: bool = False

    @model_validator(mode="after")
    def _check_exposure(self) -> Self:
        if self.insecure and self.tls:
            raise ValueError("--tls and --insecure contradict each other; give one of them")
        if self.join and self.workers == 0:
            raise ValueError("--join starts workers alone, so --workers should be at least 1")
        joined = self.join and self.join.rpartition("://")[2].rpartition(":")[0].strip("[]")
        if self.join and not joined:
            raise ValueError(f"--join should be like tls://host:8786, but is {self.join}")
        exposed = [
            host for host in (self.host, joined) if host is not None and not _is_loopback(host)
        ]
        if exposed and not self.insecure and self.protected()[1] is None:
            raise ValueError(
                f"{exposed[0]} is not loopback, and whoever reaches a scheduler or a worker can "
                "run code on it; pass --tls with a folder from `daskrecon certificates`, or "
                "--insecure if you trust everyone on the network"
            )
        return self

    def protected(self) -> tuple[str | None, Any]:
        """The address to join, if any, and the security to use."""
        if self.join:
            return secured(self.join, self.tls)
        folder = None if self.insecure else tls_folder(self.tls)
        return None, folder and security(folder)


def serve(options: Serving, say: Callable[[str], None]) -> None:
    """Returns after SIGTERM or Ctrl-C; or, for workers that joined one, when the scheduler goes."""
    logging.getLogger("distributed").setLevel(logging.WARNING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A worker that is cut off holds up its jobs for this long, unless TCP notices it sooner.
    patience = dask.config.get("distributed.scheduler.worker-ttl")
    settings = {"distributed.scheduler.worker-ttl": "60s"} if patience == "5 minutes" else {}
    with contextlib.suppress(KeyboardInterrupt), dask.config.set(settings | WORKER_SETTINGS):
        asyncio_run(_serve(options, say), loop_factory=get_loop_factory())


async def _serve(options: Serving, say: Callable[[str], None]) -> None:
    address, keys = options.protected()
    count = dask.system.CPU_COUNT if options.workers is None else options.workers
    async with contextlib.AsyncExitStack() as stack:
        scheduler = None if address else await _scheduler(options, keys, stack)
        if count:
            say("loading the kernels; the first run on a machine compiles them")
        if count > 1:
            # Here first, or each worker would compile them for itself.
            warm_kernels()
        stop = asyncio.Event()
        for each in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(each, stop.set)
        stopped = asyncio.ensure_future(stop.wait())
        address = scheduler.address if scheduler else address
        # Left to itself, a worker would listen on every network.
        own = options.host not in (None, "0.0.0.0")
        host = options.host if own else get_ip(get_address_host(address))
        nannies = [
            Nanny(
                address,
                nthreads=1,
                memory_limit=options.memory_limit or process_limit() // count,
                security=keys,
                host=host,
                dashboard_address=f"{_LOOPBACK}:0",
                preload=["daskrecon.service.warming"],
                silence_logs=logging.WARNING,
                death_timeout=_JOIN_SECONDS,
            )
            for _ in range(count)
        ]
        stack.push_async_callback(_close_all, nannies)
        started = asyncio.ensure_future(_start_all(nannies, str(address)))
        await asyncio.wait([started, stopped], return_when=asyncio.FIRST_COMPLETED)
        if not started.done():
            started.cancel()
            return
        await started
        if scheduler:
            lacks = "" if importlib.util.find_spec("bokeh") else " (after pip install bokeh)"
            http = scheduler.http_server
            say(f"dashboard http://{http.address}:{http.port}/status{lacks}")
        say(f"ready: {count} workers {'on' if scheduler else 'joined'} {address}")
        awaited = [scheduler] if scheduler else nannies
        ended: Any = asyncio.gather(*(each.finished() for each in awaited))
        await asyncio.wait([ended, stopped], return_when=asyncio.FIRST_COMPLETED)


async def _scheduler(options: Serving, keys: Any, stack: contextlib.AsyncExitStack) -> Any:
    host = options.host or _LOOPBACK
    # The dashboard asks for no certificate, so it stays here even where the scheduler does not.
    dashboard = f"{host if options.insecure else _LOOPBACK}:{options.dashboard_port}"
    try:
        with socket.create_server((host, options.port)):
            pass
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{options.port}: {error.strerror}; pass another --host or "
            f"--port"
        ) from None
    scheduler = Scheduler(
        host=host,
        port=options.port,
        protocol="tls" if keys else "tcp",
        security=keys,
        dashboard=True,
        dashboard_address=dashboard,
    )
    return await stack.enter_async_context(scheduler)


async def _start_all(nannies: list[Any], address: str) -> None:
    try:
        await asyncio.gather(*nannies)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"the workers could not join {address}: {error.__cause__ or error}. Check that it is "
            "running, and the certificates"
        ) from None


async def _close_all(nannies: list[Any]) -> None:
    await asyncio.gather(*(nanny.close() for nanny in nannies), return_exceptions=True)
