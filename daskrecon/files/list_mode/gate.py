"""GATE's coincidences in ROOT files. They have no scanner: each hit goes to the nearest crystal."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Format, Reading, file_identity, files_in, needed, parsing
from daskrecon.files.list_mode.gate_hits import Hits
from daskrecon.files.options import ReadOptions
from daskrecon.geometry.patient import GANTRY_AXES, Placement
from daskrecon.scanners.pairs.events import Batch, EventSource, Pairs, Remarks, real_crystals
from daskrecon.scanners.pairs.geometry import MM_PER_PS, PairGeometry
from daskrecon.stores.input_files import note_input

_AT_ONCE = 1 << 19
# GATE 9's branches, and the two spellings of GATE 10's: of a hit, of its time, and that one's unit.
_LAYOUTS = (
    ("globalPos{axis}{end}", "time{end}", 1.0),
    ("PostPosition_{axis}{end}", "GlobalTime{end}", 1e-9),
    ("PostPosition{end}_{axis}", "GlobalTime{end}", 1e-9),
)
_DELAYED = re.compile("delay", re.IGNORECASE)


class _Tree(NamedTuple):
    path: Path
    name: str
    hits: list[str]  # the branches x, y and z of the first photon, and of the second
    times: list[str]
    second: float
    is_delayed: bool


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    if options.geometry is None:
        raise InputError(
            f"{path} does not describe its scanner; pass --geometry, with a cylinder or a table of "
            "crystals in GATE's coordinates"
        )
    reading = Reading("GATE", placement=Placement(GANTRY_AXES, offset=(0, 0, 0)))
    reading.assume("GATE's x, y and z are taken as the patient's left, back and head")
    trees = _trees(path)
    prompts, delayed = ([t for t in trees if t.is_delayed == late] for late in (False, True))
    if prompts and not delayed:
        delayed = [
            tree for each in _beside(path) for tree in _trees(note_input(each)) if tree.is_delayed
        ]
    chosen = [_one(prompts, ("Coincidences", "tree"), reading)] if prompts else []
    if delayed:
        chosen.append(late := _one(delayed, ("delay",), reading))
        reading.are_delayed_optional = (late.path, late.name) != (path, "delay")
        if late.path != path:
            reading.assume(f"the delayed events are those of {late.path.name}")
    if (following := path.with_stem(f"{path.stem}_1")).is_file():
        reading.continued_in = following
    reading.events = [*map(_Coincidences, chosen)]
    return reading


def _trees(path: Path) -> list[_Tree]:
    """Those of coincidences. The user names each sorter, and so its tree or its file."""
    uproot, found = needed("uproot", "root", path), []
    with parsing(path, "ROOT"), uproot.open(path, array_cache=None) as file:
        kinds = file.classnames(cycle=False)
        for name in (name for name, kind in kinds.items() if re.search("TTree|RNTuple", kind)):
            # In the output of one file for each collection, every tree is called so.
            label = path.stem.rpartition(".")[2] if name == "tree" else name
            for hit, time, second in _LAYOUTS:
                hits = [hit.format(axis=axis, end=end) for end in "12" for axis in "XYZ"]
                times = [time.format(end=end) for end in "12"]
                if {*hits, *times} <= {*file[name].keys()}:
                    found.append(_Tree(path, name, hits, times, second, _is_delayed(label)))
                    break
    if not found:
        raise InputError(
            f"{path} should have a tree of coincidences, with globalPosX1 to globalPosZ2 and time1 "
            "and time2, or with GATE 10's PostPosition and GlobalTime, but has "
            f"{list(kinds)!s:.100}; have GATE sort its singles and write those"
        )
    return found


def _is_delayed(label: str) -> bool:
    return bool(_DELAYED.search(label)) and not re.search("(?i)(no|non|without)[_-]?delay", label)


def _beside(path: Path) -> list[Path]:
    """NAME.delay.root goes with NAME.Coincidences.root, and with NAME.root."""
    stems = {path.stem, path.stem.rpartition(".")[0]}
    return [
        each
        for each in files_in(path.parent)
        if each != path and each.suffix == path.suffix
        if each.stem.rpartition(".")[0] in stems - {""}
        and _is_delayed(each.stem.rpartition(".")[2])
    ]


def _one(trees: list[_Tree], usual: tuple[str, ...], reading: Reading) -> _Tree:
    """Several are the same events, before and after some further processing."""
    chosen = next((tree for name in usual for tree in trees if tree.name == name), trees[0])
    if len(trees) > 1:
        names = ", ".join(f"{each.name} in {each.path.name}" for each in trees)
        reading.conflict(
            f"of the trees {names:.200}, {chosen.name} in {chosen.path.name} is used; for another, "
            "have GATE write it to a file of its own"
        )
    return chosen


class _Coincidences(EventSource):
    def __init__(self, tree: _Tree) -> None:
        self._tree, self.has_prompts = tree, not tree.is_delayed
        self.identity = [file_identity(tree.path), tree.name, tree.is_delayed]

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        tree, is_real = self._tree, real_crystals(geometry)
        hits = Hits(geometry, tree.path)
        for fields in self._chunks():
            places = np.stack([fields[name] for name in tree.hits], axis=1)
            first, second = (fields[name] for name in tree.times)
            offset = (second - first) * (tree.second * 1e12) * MM_PER_PS
            ends = hits.crystals(places[:, :3]), hits.crystals(places[:, 3:])
            pairs = Pairs(*ends, offset, 1000 * tree.second * first, tree.is_delayed)
            yield pairs.batch(geometry, is_real, remarks)
        if self.has_prompts:
            remarks.doubt(*hits.misfits())

    def _chunks(self) -> Iterator[dict[str, Array]]:
        path, name, hits, times, *_ = self._tree
        uproot: Any = needed("uproot", "root", path)
        with parsing(path, "ROOT"), uproot.open(path, array_cache=None) as file:
            if file[name].num_entries:
                yield from file[name].iterate([*hits, *times], step_size=_AT_ONCE, library="np")


FORMAT: Format = Format(
    "ROOT", lambda path, head: head.startswith(b"root\0"), _read_scan, is_list=lambda path: True
)
