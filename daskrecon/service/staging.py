"""Making sure that workers can read a job's input and write its output, with its client gone."""

import contextlib
import functools
import io
import os
import socket
import uuid
from typing import Any

import cloudpickle
import dask.array as da

from daskrecon.cluster.remote import ClusterRunner
from daskrecon.data.scan import Scan
from daskrecon.data.scan_store import content_of
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import holds_futures
from daskrecon.lazy.by_view import source_of
from daskrecon.lazy.regions import LazySource
from daskrecon.lazy.retrying import writing
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.events import events_of
from daskrecon.stores.input_files import NO_INPUTS
from daskrecon.stores.location import Location
from daskrecon.stores.root import WORK, write_root
from daskrecon.stores.scans import write_layer
from daskrecon.stores.writer import check_target

_LARGEST_SENT = 1 << 16


class _Inventory(cloudpickle.Pickler):
    """What an object would take to send, and what it reads from."""

    def __init__(self, value: Any) -> None:
        super().__init__(content := io.BytesIO())
        self.sources: list[Any] = []
        self.locations: set[Location] = set()
        self.dump(value)
        self.size = content.tell()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, LazySource):
            self.sources.append(value.source)
        elif isinstance(value, Location):
            self.locations.add(value)
        return super().reducer_override(value)


def _stamp(store: Location) -> Any:
    """Differs between two stores that are at one path on two machines."""
    root = store / "zarr.json"
    with contextlib.suppress(OSError, InputError):
        return root.read(), int(os.stat(root.url).st_mtime) if root.is_local else 0
    return None


def _all_see(runner: ClusterRunner, stores: set[Location]) -> bool:
    return all(
        found == _stamp(store)
        for store in stores
        for found in runner.everywhere(functools.partial(_stamp, store))
    )


def _is_shared(runner: ClusterRunner, values: Any) -> bool:
    if not isinstance(values, da.Array):
        return bool(values.nbytes <= _LARGEST_SENT)
    if holds_futures(values):
        return False
    try:
        found = _Inventory(values)
    except TypeError:  # an open file, say
        return False
    stored = found.sources and all(isinstance(each, StoredArray) for each in found.sources)
    return bool(stored) and found.size <= 16 * _LARGEST_SENT and _all_see(runner, found.locations)


def _probe(mark: Location) -> str | None:
    """This machine's name, unless it can read the mark and write beside it."""
    try:
        own = Location(f"{mark}-{uuid.uuid4().hex}")
        own.write(mark.read())
        own.remove()
    except (OSError, InputError):
        return socket.gethostname()
    return None


def _blind_workers(runner: ClusterRunner, place: Location, mark: Location) -> list[str]:
    """The machines that cannot use the place. It is left private if all can use it that way."""

    def probed() -> list[str]:
        return sorted(set(runner.everywhere(functools.partial(_probe, mark))) - {None})

    if place.is_local:
        usual = os.stat(place.url).st_mode
        with contextlib.suppress(OSError):  # some file systems have no modes
            os.chmod(place.url, usual & ~0o077)
            if not probed():
                return []
            os.chmod(place.url, usual)  # for workers that run as another user
    return probed()


def staging_place(store: Location) -> Location:
    place = Location(f"{store.url[: -len('.zarr')]}.input.zarr")
    check_target(place, "job's input")
    return place


def stage(runner: ClusterRunner, scan: Scan, matrix: Any, place: Location) -> Scan:
    """The scan, with whatever the workers could not read for themselves written to `place`."""
    if not _all_see(runner, _Inventory(matrix).locations):
        raise InputError("some workers cannot see the matrix's store; put it on shared storage")
    with writing(place):
        place.remove()
        write_root(place, "job's input", {})
        (mark := place / uuid.uuid4().hex).write(b"seen")
        if blind := _blind_workers(runner, place, mark):
            raise InputError(
                f"the workers on {', '.join(blind)} cannot see or write "
                f"{place.url.rsplit('/', 1)[0]}; the output must be on storage that you and all "
                "workers share, at the same path or URL"
            )
        images = {n: _staged(runner, scan.holding(scan.layers), n, place) for n in scan.images}
        measurements, done = [], dict[int, Any]()
        for at, own in enumerate((scan := scan.flattened()).measurements):
            part = scan.changed(measurements=(own,)).holding(own.layers)
            for name, values in own.layers.items():
                if id(values) not in done:  # frames share their efficiency
                    done[id(values)] = _staged(runner, part, name, place / str(at))
            measurements.append(own.holding({n: done[id(v)] for n, v in own.layers.items()}))
    return scan.changed(measurements=tuple(measurements), images=images, inputs=NO_INPUTS, notes=())


def _staged(runner: ClusterRunner, scan: Scan, name: str, place: Location) -> Any:
    values = scan.layers[name]
    if events := events_of(values):
        return events.copied_to(place / name).lazy()
    # Factors of the crystals are far smaller than the sinogram that they give.
    if ((source := source_of(values)) and source.digest) or _is_shared(runner, values):
        return values
    return write_layer(content_of(scan), name, place / name, place / WORK)
