"""Files that hold several arrays by name: which is the scan, and what the others are."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.io.formats.base import Reading, Variable
from daskrecon.io.options import ScanOptions
from daskrecon.scans.layers import computed

_COUNTS = ("counts", "sinogram", "sino", "projections", "proj", "data")
_OPTIONS = {
    "angles": ("angles", "theta"),
    "bin_size": ("bin_size",),
    "slice_size": ("slice_size",),
    "center": ("center",),
    "blank": ("blank", "flat", "flats"),
    "dark": ("dark", "darks"),
    "background": ("background",),
}


def is_table(variable: Variable) -> bool:
    """MATLAB gives two axes even to a number."""
    return sum(length > 1 for length in variable.shape) > 1


def listed(variables: Mapping[str, Variable], most: int = 12) -> str:
    largest = sorted(variables, key=lambda name: -math.prod(variables[name].shape))
    shown = ", ".join(f"{name:.120} {variables[name].shape}" for name in largest[:most])
    return (shown or "no numeric arrays") + ", ..." * (len(largest) > most)


def pick(path: Path, variables: Mapping[str, Variable], name: str | None, how: str) -> str:
    """The array that was named, or the only one. `how` tells the user how to name one."""
    if name is not None:
        found = [each for each in variables if each.strip("/") == name.strip("/")]
    else:
        found = [each for each in variables if is_table(variables[each])] or list(variables)
    if len(found) != 1:
        problem = "does not say which array is meant" if name is None else f"has no array {name}"
        choices = {each: variables[each] for each in found} or variables
        raise InputError(f"{path} {problem}; it holds {listed(choices)}. Name one {how}")
    return found[0]


def _leaf(name: str) -> str:
    return name.rsplit("/", 1)[-1].lower()


def read_named(
    path: Path, format_name: str, variables: Mapping[str, Variable], options: ScanOptions
) -> Reading:
    usual = [name for name in variables if name.strip("/").lower() in _COUNTS]
    wanted = options.dataset or (usual[0] if len(usual) == 1 else None)
    chosen = pick(path, variables, wanted, "with --dataset")
    reading = Reading(format_name, variables[chosen].load(options.slice_axis), axes_known=False)
    if options.dataset is None and len(variables) > 1:
        reading.assumed.append(f"the counts are the array {chosen}; --dataset names another")
    group = chosen.rpartition("/")[0]
    beside = {_leaf(name): name for name in variables if name.rpartition("/")[0] == group}
    for option, leaves in _OPTIONS.items():
        names = [beside[leaf] for leaf in leaves if beside.get(leaf, chosen) != chosen]
        if getattr(options, option) is not None or not names:
            continue
        if len(names) > 1:
            reading.conflict(f"both {names[0]} and {names[1]} could be the {option}", option)
        values: Any = variables[names[0]].load(options.slice_axis)
        if not is_table(variables[names[0]]):
            values = np.squeeze(computed(values))[()]
        if option in ("blank", "dark", "background"):
            reading.scan[option] = values
        else:
            reading.geometry[option] = computed(values).tolist()
        reading.assumed.append(f"the array {names[0]} is taken as --{option.replace('_', '-')}")
    return reading
