"""From the positions of a series' slices, which may be rounded or uneven, to an even grid."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.regions import slice_walls
from daskrecon.errors import InputError
from daskrecon.files.dicom.spacing import ROUNDING, neighbors

_MOST_UNEVEN = 0.02  # of a step
_MOST_ADRIFT = 0.25  # steps; a missing slice moves some other one further from an even grid
_MOST_GROWTH = 8  # of the number of slices


class Stacking(NamedTuple):
    start: Array
    step: Array
    places: Array  # where the grid's slices lie among the series', as fractional indices

    def evened(self, values: Array, *, smooth: bool) -> Array:
        """Interpolated if `smooth`, and else with the nearest slice's values."""
        if np.array_equal(self.places, np.arange(len(values))):
            return values
        out = values[np.rint(self.places).astype(int)]
        for at, place in enumerate(self.places if smooth else ()):
            if share := float(place % 1):
                out[at] = (1 - share) * values[int(place)] + share * values[int(place) + 1]
        return out


def stacking_of(
    path: Path, positions: Array, normal: Array, thicknesses: Array, pixel: float
) -> Stacking:
    """`positions` are in order along the `normal`. An uneven series gets its finest spacing."""
    numbers = np.arange(count := len(positions))
    if not np.isfinite(positions).all():
        raise InputError(
            f"the positions of the slices of {path} should be numbers; export it again"
        )
    if count == 1:
        return Stacking(positions[0], (thicknesses[0] or pixel) * normal, numbers)
    step = (positions[-1] - positions[0]) / (count - 1)
    length, offsets = np.linalg.norm(step), positions - positions[0]
    adrift = np.abs(offsets - np.outer(numbers, step)).max()
    if adrift < min(ROUNDING + _MOST_UNEVEN * length, _MOST_ADRIFT * length):
        return Stacking(positions[0], step, numbers)
    gaps = np.diff(depths := offsets @ normal)
    touch = gaps < (thicknesses[:-1] + thicknesses[1:]) / 2 + ROUNDING
    if gaps.min() <= _MOST_UNEVEN * np.median(gaps) or not (touch | neighbors(gaps)).all():
        raise InputError(
            f"the slices of {path} should be evenly spaced, but are from {gaps.min():g} to "
            f"{gaps.max():g} mm apart; sections may differ in spacing, but here a slice seems to "
            "be missing, or there twice"
        )
    direction = offsets[-1] / depths[-1]
    if (aside := np.abs(offsets - np.outer(depths, direction)).max()) > pixel / 2 + ROUNDING:
        raise InputError(
            f"the slices of {path} should lie along one line, but are up to {aside:.3g} mm beside "
            "it; put each stack in a folder of its own"
        )
    # The grid goes through the thinnest slice, so that its section is not interpolated.
    walls = slice_walls(depths)
    thinnest = np.argmin(widths := np.diff(walls))
    finest = np.mean(widths[widths < widths[thinnest] + ROUNDING])
    spacing = max(finest, depths[-1] / count / _MOST_GROWTH)
    first, last = (walls[[0, -1]] - depths[thinnest]) / spacing
    grid = depths[thinnest] + spacing * np.arange(np.ceil(first), last)
    places = np.interp(grid, depths, numbers)
    return Stacking(positions[0] + grid[0] * direction, spacing * direction, places)
