"""The models of a list of events, and the sensitivity of all the bins that have none."""

import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.versions import build
from daskrecon.data.scan import Scan
from daskrecon.lazy.by_view import one_view, picked, source_of, values_at
from daskrecon.models.assembly import Assembly
from daskrecon.models.base import Model
from daskrecon.operators.events import Bins
from daskrecon.plans.loading import load_views, run_length
from daskrecon.scanners.registry import pair_scanner_of
from daskrecon.specs import digest
from daskrecon.stores.caches import cached_array

# A model has this many events at most, unless one view has more.
MOST_EVENTS = 1 << 20


@dataclass(frozen=True)
class EventModels:
    """Reads its events again each time that it is gone through."""

    assembly: Assembly
    block: Scan
    maps: dict[str, Array]
    views: range  # counted within the block

    def __iter__(self) -> Iterator[Model]:
        (events,), first = self.block.lists, self._first
        run, size, sensitivity = list[int](), 0, self._sensitivity
        for view in self.views:
            if run and size + events.sizes[first + view] > MOST_EVENTS:
                yield self._model(run, sensitivity)
                run, size, sensitivity = [], 0, None  # type: ignore[assignment]
            run, size = [*run, view], size + events.sizes[first + view]
        yield self._model(run, sensitivity)

    @property
    def _first(self) -> int:
        return self.block.measurements[0].first_view

    def _model(self, views: list[int], sensitivity: Any) -> Model:
        parts = [self._of_view(view) for view in views]
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        del parts
        bins = Bins(*(found.pop(name) for name in Bins._fields))
        layers = {name: values[:, None] for name, values in found.items()}
        return self.assembly.event_model(bins, layers | self.maps, sensitivity)

    def _of_view(self, view: int) -> dict[str, Array]:
        """Where its counts are, and each sinogram's values there."""
        block, (events,), number = self.block, self.block.lists, self._first + view
        addresses, counts = events.counted(number)
        places = [each.astype(np.int32) for each in events.places(addresses)]
        is_counted = "efficiency" not in block.layers
        pairs = pair_scanner_of(self.assembly.geometry).pairs(
            np.array([number]), counted=is_counted
        )
        found = {"counts": counts, "efficiency": picked(np.moveaxis(pairs[0], -1, 0), places)}
        if not is_counted:
            given = values_at(block.layers["efficiency"], view, places)
            found["efficiency"] = found["efficiency"] * given
        if "background" in block.layers:
            found["background"] = values_at(block.layers["background"], view, places).clip(0)
        numbers = np.full(len(counts), number, np.int32)
        return found | dict(zip(("view", "row", "bin", "time"), (numbers, *places), strict=True))

    def _sensitivity(self) -> Array:
        block = self.block
        lines = block.holding({n: block.layers[n] for n in block.layers.keys() & {"efficiency"}})

        def make() -> Array:
            length = run_length(block.geometry)
            runs = (self.views[at : at + length] for at in range(0, len(self.views), length))
            parts = (
                self.assembly.sensitivity(
                    load_views(lines, run) | self.maps, self._first + np.array(run)
                )
                for run in runs
            )
            return functools.reduce(np.add, parts)

        return cached_array("sensitivities", self._key(), make)

    def _key(self) -> str:
        content, efficiency = hashlib.sha256(), self.block.layers.get("efficiency")
        if (source := source_of(efficiency)) and source.digest:
            content.update(source.digest.encode())
        elif efficiency is not None:
            for view in self.views[: len(efficiency)]:
                content.update(f"{efficiency.shape[1:]}".encode() + one_view(efficiency, view).data)
        views = [self._first + view for view in self.views]
        return digest([build(), self.assembly.key(self.maps), views, content.hexdigest()])
