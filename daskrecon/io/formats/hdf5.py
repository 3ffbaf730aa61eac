"""HDF5: Data Exchange, NXtomo, and any other layout by the name of a dataset."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Format, Reading, Variable
from daskrecon.io.formats.containers import pick, read_named
from daskrecon.io.formats.hdf5_file import Item, list_items
from daskrecon.io.options import ScanOptions

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PROJECTION, _FLAT, _DARK, _INVALID = range(4)
_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6}
_MM |= dict.fromkeys(["um", "µm", "micron", "microns", "micrometer"], 1e-3)

Items = dict[str, Item]


def _numeric(items: Items) -> dict[str, Variable]:
    return {name: Variable(item.shape, item.load) for name, item in items.items() if item.numeric}


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    dangling: list[str] = []
    items = list_items(path, dangling)
    entries = [name.rpartition("/")[0] for name in items if items[name].text() == "NXtomo"]
    asked = options.dataset and "/" + options.dataset.strip("/")
    if asked in entries or (asked is None and len(entries) == 1):
        places = [f"{asked or entries[0]}/{name}/data" for name in ("instrument/detector", "data")]
        asked = next((name for name in places if name in items), places[0])
    elif asked is None and entries:
        raise InputError(f"{path} has the entries {', '.join(entries)}; name one with --dataset")
    elif asked is None and "/exchange/data" in (*items, *dangling):
        asked = "/exchange/data"
    if asked in dangling:
        raise InputError(f"{asked} in {path} links to a file that is missing; copy it along")
    if asked is None and not any(name.endswith("/image_key") for name in items):
        return read_named(path, "HDF5", _numeric(items), options)
    data = items[pick(path, _numeric(items), asked, "with --dataset")]
    if re.fullmatch(r"/exchange[^/]*/data", data.name):
        return _data_exchange(data, items, options)
    entry = max((each for each in entries if data.name.startswith(f"{each}/")), default=None)
    scope = entry or data.name.rsplit("/", data.name.count("/") - 1)[0]
    near = {name: item for name, item in items.items() if name.startswith(f"{scope}/")}
    if entry is None and not _by_frame(near, data, "image_key"):
        return read_named(path, "HDF5", _numeric(items), options.replace(dataset=data.name))
    return _nexus(Reading("NXtomo" if entry else "NeXus"), data, near, options)


def _degrees(item: Item, reading: Reading) -> Array:
    units, angles = item.text("units").lower(), item.values().astype(np.float64).ravel()
    if units.startswith("rad"):
        return np.degrees(angles)
    if not units:
        reading.assumed.append(f"{item.name} has no units, and is taken to be in degrees")
    elif not units.startswith("deg"):
        reading.conflict(f"{item.name} should be in degrees or radians, not {units:.20}", "angles")
    return angles


def _data_exchange(data: Item, items: Items, options: ScanOptions) -> Reading:
    group = data.name.rpartition("/")[0]
    reading = Reading("Data Exchange", scan={"kind": "transmission"}, axis_wanders=True)
    reading.counts, theta = _by_axes(data, data, options)
    for layer, name in ("blank", "data_white"), ("dark", "data_dark"):
        if found := items.get(f"{group}/{name}"):
            frames = _by_axes(found, data, options)[0]
            reading.scan[layer] = frames.mean(axis=0, keepdims=True, dtype=np.float32)
    if angles := items.get(f"{group}/{theta}") or items.get(f"{group}/theta"):
        reading.geometry["angles"] = _degrees(angles, reading)
    elif options.angles is None:
        reading.geometry["angles"] = np.linspace(0, 180, len(reading.counts), endpoint=False)
        reading.conflict(f"{group}/theta is missing, so the angles are taken to be 0:180")
    return reading


def _by_axes(item: Item, data: Item, options: ScanOptions) -> tuple[Any, str]:
    """The frames as (view, slice, bin), and the name of their angles."""
    if len(item.shape) == 2 and item is not data:
        return item.values()[None], ""
    names = (item.text("axes") or data.text("axes") or "theta:y:x").split(":")
    if options.axes is not None:
        names = [{"view": "theta", "slice": "y", "bin": "x"}[axis] for axis in options.axes]
    others = [name for name in names if name not in ("y", "x")]
    if len(item.shape) != 3 or len(others) != 1 or len(set(names)) != 3 or len(names) != 3:
        raise InputError(
            f"{item.name} in {item.path} should have the axes theta, y and x, but has shape "
            f"{item.shape} and axes {':'.join(names):.60}; name them with --axes"
        )
    order = [names.index(name) for name in (others[0], "y", "x")]
    return item.load(order[1]).transpose(order), others[0]


def _by_frame(near: Items, data: Item, pattern: str) -> list[Item]:
    """The lists with a value for each frame whose name matches."""
    return [
        item
        for name, item in near.items()
        if item.numeric
        and item.shape == data.shape[:1]
        and re.fullmatch(pattern, name.rsplit("/", 1)[-1])
    ]


def _agreed(found: list[Item]) -> Item | None:
    lists = [item.values() for item in found]
    return found[0] if lists and all(np.array_equal(lists[0], each) for each in lists) else None


def _nexus(reading: Reading, data: Item, near: Items, options: ScanOptions) -> Reading:
    reading.scan["kind"], reading.axis_wanders = "transmission", True
    marks = _agreed(_by_frame(near, data, "image_key"))
    if marks is None or len(data.shape) != 3:
        raise InputError(
            f"{data.name} in {data.path} should be (frame, y, x), with one image_key for each "
            f"frame, but has shape {data.shape}, and no such list or several that differ"
        )
    keys = marks.values().astype(np.int64)
    for control in _by_frame(near, data, "image_key_control"):
        keys[control.values() == -1] = _INVALID
    if not np.isin(keys, range(4)).all() or _PROJECTION not in keys:
        raise InputError(
            f"{marks.name} in {data.path} should mark projections by 0, and other frames by 1 to "
            f"3, but holds {np.unique(keys).tolist()!s:.60}"
        )
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    reading.counts = data.frames(views.tolist())
    for layer, frames in ("blank", flats), ("dark", darks):
        if len(frames):
            stack = data.frames(frames.tolist())
            reading.scan[layer] = stack.mean(axis=0, keepdims=True, dtype=np.float32)
    reading.assumed.append(
        f"of {len(keys)} frames, {len(views)} are projections; {len(flats)} flats and "
        f"{len(darks)} darks are averaged"
    )
    for times in _by_frame(near, data, "count_time"):
        if np.ptp(used := times.values()[keys < _DARK]) > 0.01 * used.max():
            reading.conflict("the flats and projections were not all exposed equally long", "blank")
    named = _by_frame(near, data, "rotation_angle")
    if angles := named[0] if named else _agreed(_by_frame(near, data, r".*(theta|angle).*")):
        reading.geometry["angles"] = _degrees(angles, reading)[views]
    for axis, option in ("x", "bin_size"), ("y", "slice_size"):
        for name, item in near.items():
            if name.endswith(f"/detector/{axis}_pixel_size") and item.numeric:
                _pixel_size(item, option, reading)
    if "bin_size" not in reading.geometry:
        reading.geometry.pop("slice_size", None)
    return reading


def _pixel_size(item: Item, option: str, reading: Reading) -> None:
    size, units = float(item.values().flat[0]), item.text("units").lower()
    if units in _MM and size > 0:
        reading.geometry[option] = size * _MM[units]
    else:
        reading.conflict(f"{item.name} is {size:g} {units or 'without units':.20}, and is not used")


def _matches(path: Path, head: bytes) -> bool:
    return any(head[start:].startswith(_SIGNATURE) for start in (0, 512, 1024, 2048, 4096))


FORMAT: Format = Format(
    "HDF5", _matches, _read_scan, variables=lambda path: _numeric(list_items(path))
)
