"""Files that hold several arrays by name: which is the scan, and what the others are."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.angles import take_angles
from daskrecon.files.base import Reading, Variable
from daskrecon.files.exposures import NOUNS, Exposures, is_needed, overridable, sought
from daskrecon.files.list_mode.event_arrays import COLUMNS, EventArrays
from daskrecon.files.options import ReadOptions
from daskrecon.files.units import degrees, is_stated, millimeters
from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.lazy.arrays import computed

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
# Names that hint at an option, too loosely to act on.
_HINTS = {
    "angles": r"angle|theta",
    "bin_size": r"(pixel|bin|det(ector)?)_?(size|width|pitch|spacing)",
    "center": r"^(cor|centre)$|rot(ation)?_?(axis|cent)|cent(er|re)_?of_?rot",
    "blank": r"(^|_)(flat|white|blank)(s|_?fields?)?($|_|\d)|open_?beam|^i0$",
    "dark": r"(^|_)dark(s|_?fields?)?($|_|\d)",
}
# And those of what no option can say.
_UNMODELED = {
    r"^image_?key$": "every frame is taken for a view",
    r"^(sod|sdd|dso|dsd)$|source.*dist|dist.*source": "the beam is taken to be parallel",
}
_NONE: Mapping[str, str] = MappingProxyType({})


def is_table(variable: Variable) -> bool:
    """MATLAB gives two axes even to a number."""
    return sum(length > 1 for length in variable.shape) > 1


def listed(variables: Mapping[str, Variable], most: int = 12) -> str:
    largest = sorted(variables, key=lambda name: -math.prod(variables[name].shape))
    shown = ", ".join(f"{name:.120} {variables[name].shape}" for name in largest[:most])
    return (shown or "no numeric arrays") + ", ..." * (len(largest) > most)


def pick(
    path: Path,
    variables: Mapping[str, Variable],
    name: str | None,
    how: str,
    dangling: Mapping[str, str] = _NONE,
) -> str:
    """The array that was named, or the only one. `how` tells the user how to name one."""
    if name is not None:
        found = [each for each in variables if each.strip("/") == name.strip("/")]
    else:
        found = [each for each in variables if is_table(variables[each])] or list(variables)
    if len(found) != 1:
        problem = "does not say which array is meant" if name is None else f"has no array {name}"
        choices = {each: variables[each] for each in found} or variables
        raise InputError(
            f"{path} {problem}; it holds {listed(choices)}. Name one {how}{_broken(dangling)}"
        )
    return found[0]


def _broken(dangling: Mapping[str, str]) -> str:
    aims = ", ".join(dict.fromkeys(dangling.values()))
    return f". It also links to what is missing: {aims:.300}" if aims else ""


def how_to_name(path: Path, options: ReadOptions) -> str:
    return f"as {path.name}:NAME" if sought(options) else "with --dataset"


def _leaf(name: str) -> str:
    return name.rsplit("/", 1)[-1].lower()


def _numbers_named(variables: Mapping[str, Variable], layer: str) -> list[str]:
    named = (name for name in variables if _leaf(name) in _OPTIONS[layer])
    return [name for name in named if math.prod(variables[name].shape) == 1]


def counts_name(
    path: Path,
    variables: Mapping[str, Variable],
    options: ReadOptions,
    dangling: Mapping[str, str] = _NONE,
) -> str:
    """The array with the counts; of a file that is named as --blank or --dark, with those."""
    how = how_to_name(path, options)
    if options.dataset:
        return pick(path, variables, options.dataset, how, dangling)
    usual = [name for name in (*variables, *dangling) if name.strip("/").lower() in _COUNTS]
    if layer := sought(options):
        own = [name for name in (*variables, *dangling) if _leaf(name) in _OPTIONS[layer]]
        if usual:
            # Beside frames, one number may only mark them as flats or darks.
            own = [name for name in own if name not in _numbers_named(variables, layer)]
        hinted = [name for name in variables if re.search(_HINTS[layer], _leaf(name))]
        usual = own or [name for name in hinted if is_table(variables[name])] or usual
    if len(usual) == 1 and usual[0] in dangling:
        raise InputError(
            f"{usual[0]} in {path} links to {dangling[usual[0]]}, which is missing; copy it along"
        )
    if dangling and len(usual) != 1 and not any(map(is_table, variables.values())):
        raise InputError(f"{path} should hold frames, but has only lists{_broken(dangling)}")
    return pick(path, variables, usual[0] if len(usual) == 1 else None, how, dangling)


def read_event_columns(
    path: Path, format_name: str, variables: Mapping[str, Variable], dataset: str | None
) -> Reading | None:
    """A list whose columns go by name: at the top, or in a group, a structure or a table."""
    groups: dict[str, dict[str, Variable]] = {}
    for name, variable in variables.items():
        group, _, leaf = name.strip("/").rpartition("/")
        groups.setdefault(group, {})[leaf] = variable
    lists = [group for group, columns in groups.items() if columns.keys() >= {*COLUMNS[:2]}]
    if dataset is not None:
        lists = [group for group in lists if group == dataset.strip("/")]
    if not lists:
        return None
    if len(lists) > 1:
        names = ", ".join(group or "/" for group in lists)
        raise InputError(f"{path} holds the lists {names:.200}; name one with --dataset")
    columns = {name: each.load(0) for name, each in groups[lists[0]].items()}
    reading = Reading(format_name, events=[EventArrays(columns)])
    if dataset is None and len(groups) > 1:
        reading.assumed.append(f"the list is {lists[0] or '/'}, and other arrays are not used")
    return reading


def read_named(
    path: Path,
    format_name: str,
    variables: Mapping[str, Variable],
    options: ReadOptions,
    units: Mapping[str, str] = _NONE,
    dangling: Mapping[str, str] = _NONE,
) -> Reading:
    """`units` and the aims of `dangling` links are by name, where the format has such things."""
    chosen = counts_name(path, variables, options, dangling)
    reading = Reading(format_name, variables[chosen].load(options.slice_axis), axes_known=False)
    if options.dataset is None:
        if len(variables) > 1:
            reading.assumed.append(
                f"the array {chosen} of {path.name} is taken as --{sought(options)}"
                if sought(options)
                else f"the counts are the array {chosen}; --dataset names another"
            )
        if dangling and _leaf(chosen) not in _COUNTS:
            reading.doubt_values(f"the array {chosen} of {path} is used{_broken(dangling)}")
        for layer in NOUNS:
            if layer != sought(options) and _leaf(chosen) in _OPTIONS[layer]:
                # A flat may well be an efficiency, and a dark a background.
                tell = reading.doubt_values if sought(options) else reading.conflict
                tell(f"{path} holds only {chosen}, which is named like a --{layer}")
    if wanted := sought(options):
        numbers = [] if options.dataset else _numbers_named(variables, wanted)
        if numbers and chosen not in numbers:
            reading.doubt_values(
                f"the array {chosen} is used; if the number {numbers[0]} is meant, pass "
                f"{path}:{numbers[0]}"
            )
        return reading
    group = chosen.rpartition("/")[0]
    beside = [n for n in (*variables, *dangling) if n.rpartition("/")[0] == group and n != chosen]
    for option, leaves in _OPTIONS.items():
        names = [name for leaf in leaves for name in beside if _leaf(name) == leaf]
        beside = [name for name in beside if name not in names]
        if not names or not is_needed(option, options):
            continue
        if len(names) > 1:
            reading.conflict(f"both {names[0]} and {names[1]} could be the {option}", option)
        if names[0] in dangling:
            reading.conflict(f"{names[0]} links to {dangling[names[0]]}, which is missing", option)
        else:
            _take(reading, option, names[0], variables[names[0]], units.get(names[0], ""), options)
    _name_unused(reading, path, beside, options)
    return reading


def _take(
    reading: Reading, option: str, name: str, variable: Variable, units: str, options: ReadOptions
) -> None:
    flag, is_layer = f"--{option.replace('_', '-')}", option in (*NOUNS, "background")
    size, most = math.prod(variable.shape), LARGEST_AXIS if option == "angles" else 1
    if not is_layer and (is_table(variable) or size > most):
        wanted = "a list" if option == "angles" else "one number"
        reading.conflict(f"the array {name} should be {wanted}, but is {variable.shape}", option)
        return
    with overridable(option, options):
        values: Any = variable.load(options.slice_axis)
    if not is_table(variable):
        values = np.squeeze(computed(values))[()]
    reading.assumed.append(f"the array {name} is taken as {flag}")
    units = units if is_stated(units) else ""
    if is_layer:
        reading.scan[option] = (
            Exposures(values, f"the array {name}", "name") if option in NOUNS else values
        )
    elif option == "angles":
        if units and not degrees(units):
            reading.conflict(f"the array {name} is in {units:.20}, which is taken to mean degrees")
        take_angles(reading, f"the array {name}", values, units if degrees(units) else "")
    elif option == "center" and millimeters(units):
        reading.conflict(f"the array {name} should be in bins, but is in {units:.20}", option)
    elif option == "center" or not units:
        reading.geometry[option] = values.tolist()
    elif factor := millimeters(units):
        reading.geometry[option] = float(values) * factor
    else:
        reading.conflict(f"the array {name} is in {units:.20}, which is no length, and is not used")


def _name_unused(reading: Reading, path: Path, names: list[str], options: ReadOptions) -> None:
    if names:
        reading.assumed.append(f"these arrays are not used: {', '.join(names):.200}")
    for option, pattern in _HINTS.items():
        hinted = [name for name in names if re.search(pattern, _leaf(name))]
        if hinted and is_needed(option, options) and option not in reading.scan | reading.geometry:
            advice = f"{path}:{hinted[0]}" if option in (*NOUNS, "angles") else "with its value"
            unit = {"angles": " in degrees", "bin_size": " in mm", "center": " in bins from 0"}
            reading.conflict(
                f"the array {hinted[0]} is not used; if it is the {option.replace('_', ' ')}"
                f"{unit.get(option, '')}, pass --{option.replace('_', '-')} {advice}"
            )
    for pattern, outcome in _UNMODELED.items() if options.geometry is None else ():
        if hinted := [name for name in names if re.search(pattern, _leaf(name))]:
            reading.conflict(f"the array {hinted[0]} is not used, so {outcome}")
