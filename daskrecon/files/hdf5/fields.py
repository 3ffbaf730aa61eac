"""The small datasets around a beamline's frames: finding them, and what their damage means."""

import math
import re
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files import units
from daskrecon.files.angles import take_angles
from daskrecon.files.base import Reading
from daskrecon.files.exposures import is_needed, overridable
from daskrecon.files.hdf5.file import Item
from daskrecon.files.options import ReadOptions
from daskrecon.geometry.base import LARGEST_AXIS

Items = dict[str, Item]


@dataclass
class Fields:
    """What lies near `data`, and the reading that is made of it."""

    data: Item
    items: Items
    dangling: dict[str, str]
    options: ReadOptions
    reading: Reading

    def needs(self, option: str) -> bool:
        return is_needed(option, self.options)

    def named(self, pattern: str) -> list[Item]:
        """The datasets whose path ends in `pattern`, the nearest to the root first."""
        ending = re.compile(f"/(?:{pattern})$")
        return [item for name, item in self.items.items() if ending.search(name)]

    def by_frame(self, pattern: str) -> list[Item]:
        shape = self.data.shape[:1]
        return [item for item in self.named(pattern) if item.numeric and item.shape == shape]

    def broken_link(self, pattern: str) -> str | None:
        """The complaint about a link of such a name that leads nowhere."""
        for name, target in self.dangling.items():
            if re.search(f"/(?:{pattern})$", name):
                return f"{name} in {self.data.path} links to {target}, which is missing"
        return None

    def numbers(self, item: Item) -> Array:
        """The values of an optional field; none, and a warning, if they cannot be had."""
        try:
            if not item.numeric:
                # Writers put "NaN" or nothing where they know no value.
                return np.array([float(item.string())] if item.string() else [])
            if 0 < math.prod(item.shape) <= LARGEST_AXIS:
                return item.values().astype(np.float64).ravel()
        except ValueError:
            self.reading.conflict(f"{item.name} should hold numbers, and cannot be read as such")
        return np.empty(0)

    def first(self, pattern: str) -> tuple[Item, float] | None:
        """The first such field that holds a number, and that number."""
        for item in self.named(pattern):
            if math.prod(item.shape) > LARGEST_AXIS:
                self.reading.conflict(f"{item.name} should be a number, but is {item.shape}")
            elif len(values := self.numbers(item)) and np.isfinite(values[0]):
                return item, float(values[0])
        return None

    def for_frames(self, item: Item, frames: Array) -> Array | None:
        """Of a field with one value, or one for each frame, those of `frames`."""
        values = self.numbers(item)
        if len(values) not in (1, self.data.shape[0]):
            return None
        chosen = values[frames] if len(values) > 1 else values.repeat(len(frames))
        return chosen if np.isfinite(chosen).all() else None

    def seconds(self, item: Item, frames: Array) -> Array | None:
        times, factor = self.for_frames(item, frames), units.seconds(item.units) or 1.0
        return times * factor if times is not None and (times > 0).all() else None

    def take_angles(self, item: Item, views: Array | None = None) -> None:
        """`views` are the projections among the frames, where those are not all."""
        count, reading = len(self.reading.counts), self.reading
        if item.numeric and views is not None and item.shape == self.data.shape[:1]:
            chosen: Array | slice = views
        elif item.numeric and math.prod(item.shape) == count:
            chosen = slice(None)
        else:
            raise InputError(
                f"{item.name} in {item.path} should hold an angle for each of the {count} views, "
                f"but has shape {item.shape}; pass --angles, as a list if frames were lost"
            )
        with overridable("angles", self.options):
            take_angles(reading, item.name, item.values().ravel()[chosen], item.units)
        if not item.units:
            reading.assumed.append(f"{item.name} has no units, and is taken to be in degrees")
