"""HDF5: which dataset holds the frames, and which layout lies around it."""

import re
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.files.arrays.containers import counts_name, how_to_name, pick, read_named
from daskrecon.files.base import Format, Reading, Variable
from daskrecon.files.exposures import sought
from daskrecon.files.hdf5 import data_exchange
from daskrecon.files.hdf5.fields import Fields, Items
from daskrecon.files.hdf5.file import Item, list_items
from daskrecon.files.hdf5.nxtomo import read_frames
from daskrecon.files.hdf5.nxtomo_geometry import read_geometry
from daskrecon.files.options import ReadOptions
from daskrecon.files.text import as_float

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FRAMES = ("instrument/detector/data", "data/data", "instrument/sample/data")
# The attributes that turn stored values into true ones, and the values that change nothing.
_SCALINGS = {"scale_factor": 1, "scaling_factor": 1, "add_offset": 0, "offset": 0}


def _numeric(items: Items) -> dict[str, Variable]:
    return {name: Variable(item.shape, item.load) for name, item in items.items() if item.numeric}


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    dangling: dict[str, str] = {}
    items = list_items(path, dangling)
    entries = [name.rpartition("/")[0] for name in items if items[name].text() == "NXtomo"]
    asked = _asked(path, items, dangling, entries, options)
    keyed = any(name.endswith("/image_key") for name in (*items, *dangling))
    _refuse_broken(path, dangling, asked, keyed)

    def named(options: ReadOptions) -> Reading:
        units = {name: item.units for name, item in items.items()}
        return read_named(path, "HDF5", _numeric(items), options, units, dangling)

    if asked is None and not keyed:
        chosen = counts_name(path, _numeric(items), options, dangling)
        return _with_scaling(named(options), items[chosen])
    data = items[pick(path, _numeric(items), asked, how_to_name(path, options), dangling)]
    entry = max((each for each in entries if data.name.startswith(f"{each}/")), default=None)
    reading = Reading(
        "NXtomo" if entry else "NeXus", scan={"kind": "transmission"}, axis_wanders=True
    )
    fields = Fields(data, items, dangling, options, reading)
    # A dataset that the user names as --blank or --dark is that, whatever lies beside it.
    as_named = sought(options) and options.dataset
    if re.fullmatch(r"/exchange[^/]*/data" + "(_white|_dark)?" * bool(sought(options)), data.name):
        reading.format = "Data Exchange"
        data_exchange.read_exchange(fields, only_data=bool(as_named))
    else:
        scope = entry or data.name[: max(0, data.name.find("/", 1))]
        fields.items = {name: item for name, item in items.items() if name.startswith(f"{scope}/")}
        fields.dangling = {n: aim for n, aim in dangling.items() if n.startswith(f"{scope}/")}
        marked = fields.by_frame("image_key") or fields.broken_link("image_key")
        # Beside plain arrays, keys that are all zero say nothing, and the arrays' names may.
        if not scope and not any(key.values().any() for key in fields.by_frame("image_key")):
            marked = None
        if not marked and (entry is None or (as_named and asked == f"/{as_named.strip('/')}")):
            return _with_scaling(named(options.replace(dataset=data.name)), data)
        views = read_frames(fields)
        if not sought(options):
            read_geometry(fields, views)
    return _with_scaling(reading, data)


def _asked(
    path: Path, items: Items, dangling: dict[str, str], entries: list[str], options: ReadOptions
) -> str | None:
    """The dataset with the frames, where the user or the layout names one."""
    asked = options.dataset and "/" + options.dataset.strip("/")
    if asked in entries or (asked is None and len(entries) == 1):
        places = [f"{entries[0] if asked is None else asked}/{name}" for name in _FRAMES]
        linked = [name for name in places if _broken_above(name, dangling)]
        return next((name for name in places if name in items), [*linked, *places][0])
    if asked is None and entries:
        raise InputError(f"{path} has the entries {', '.join(entries)}; name one with --dataset")
    if asked is None:
        own = data_exchange.DATASETS.get(sought(options) or "")
        for name in f"/exchange/{own}", "/exchange/data":
            if name in items or _broken_above(name, dangling):
                return name
    return asked


def _broken_above(name: str, dangling: dict[str, str]) -> str | None:
    return next((link for link in dangling if f"{name}/".startswith(f"{link}/")), None)


def _refuse_broken(path: Path, dangling: dict[str, str], asked: str | None, keyed: bool) -> None:
    if asked is not None:
        link = _broken_above(asked, dangling)
    else:
        link = next((name for name in dangling if keyed and name.endswith("/detector/data")), None)
    if link:
        raise InputError(
            f"{link} in {path} links to {dangling[link]}, which is missing; copy it along"
        )


def _with_scaling(reading: Reading, data: Item) -> Reading:
    for name, neutral in _SCALINGS.items():
        stated = data.text(name)
        if stated and any(as_float(part) != neutral for part in stated.split(":")):
            reading.doubt_values(
                f"{data.name} has the {name} {stated:.20}, which is not applied: the values are "
                "read as stored"
            )
    return reading


def _matches(path: Path, head: bytes) -> bool:
    return any(head[start:].startswith(_SIGNATURE) for start in (0, 512, 1024, 2048, 4096))


def _variables(path: Path) -> dict[str, Variable]:
    """A broken link is listed too, so that asking for it names what is missing."""
    dangling: dict[str, str] = {}
    found = _numeric(list_items(path, dangling))

    def broken(name: str) -> Variable:
        return Variable((), lambda slice_axis: _refuse_broken(path, dangling, name, keyed=False))

    return found | {name: broken(name) for name in dangling}


FORMAT: Format = Format("HDF5", _matches, _read_scan, variables=_variables)
