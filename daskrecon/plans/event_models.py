"""The models of a list of events, and the sensitivity of all the bins that have none."""

import functools
import hashlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.versions import build
from daskrecon.lazy.by_view import one_view, picked, source_of, values_at
from daskrecon.models.base import Model
from daskrecon.operators.events import Bins
from daskrecon.plans.view_models import StreamedModels
from daskrecon.scanners.registry import pair_scanner_of
from daskrecon.specs import digest
from daskrecon.stores.caches import cached_array

# A model has this many events at most, unless one view has more.
MOST_EVENTS = 1 << 20


class EventModels(StreamedModels):
    """Reads its events again each time that it is gone through."""

    def __iter__(self) -> Iterator[Model]:
        (events,), first = self.block.lists, self._first
        run, size, sensitivity = list[int](), 0, self._sensitivity
        for view in self.views:
            if run and size + events.sizes[first + view] > MOST_EVENTS:
                yield self._model(run, sensitivity)
                run, size, sensitivity = [], 0, None  # type: ignore[assignment]
            run, size = [*run, view], size + events.sizes[first + view]
        yield self._model(run, sensitivity)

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
        scanner = pair_scanner_of(self.assembly.geometry)
        pairs = scanner.pairs(np.array([number]), counted=is_counted)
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
            parts = itertools.starmap(self.assembly.sensitivity, self._runs(lines))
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
