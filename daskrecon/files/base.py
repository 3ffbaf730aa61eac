"""What a module for an outside format gives and gets."""

import contextlib
import datetime
import functools
import glob
import hashlib
import importlib
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from daskrecon.arrays import Array
from daskrecon.corrections.placement import PlacedImage
from daskrecon.corrections.regions import Regions
from daskrecon.errors import InputError
from daskrecon.files.options import ReadOptions
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.patient import Placement
from daskrecon.models.metadata import Frames
from daskrecon.scanners.pairs.events import EventSource, Remarks

_WIDEST_GAP = 0.15  # of the energy: a window further off says little of the scatter in a peak
_MOST_OVERLAP = 0.02  # of the energy: the limits of windows that touch are rounded


class NotAScanError(InputError):
    """The file holds an image."""


class Conflict(NamedTuple):
    """A contradiction or a doubt in a file: a warning, unless an option has to settle it."""

    what: str
    settled_by: str | None = None


class EnergyWindow(NamedTuple):
    """The counts of one energy window."""

    counts: Any
    ranges: tuple[tuple[float, float], ...] = ()  # keV
    name: str = ""
    stack: tuple[Any, ...] = ()  # the counts of each frame, if `counts` is their sum

    @classmethod
    def of_frames(cls, stack: Sequence[Any], *rest: Any) -> "EnergyWindow":
        if len(stack) == 1:
            return cls(stack[0], *rest)
        total = functools.reduce(operator.add, (each.astype("f4") for each in stack))
        return cls(total, *rest)._replace(stack=tuple(stack))

    @property
    def width(self) -> float:
        """In keV, and 0 if it is not stated."""
        return sum(high - low for low, high in self.ranges)

    def gap_below(self, peak: "EnergyWindow") -> float | None:
        """The gap to `peak` as a share of its energy, if this window lies just below it."""
        return _nearest(
            (low - top) / low for low, _ in peak.ranges for _, top in self.ranges if low > 0
        )

    def gap_above(self, peak: "EnergyWindow") -> float | None:
        return _nearest(
            (bottom - high) / high
            for _, high in peak.ranges
            for bottom, _ in self.ranges
            if high > 0
        )


def _nearest(gaps: Iterable[float]) -> float | None:
    return min((gap for gap in gaps if -_MOST_OVERLAP <= gap <= _WIDEST_GAP), default=None)


class Timing(NamedTuple):
    """What sets one bed position beside another."""

    start: datetime.datetime | None = None
    seconds: float | None = None  # that each view counted for
    duration: float | None = None  # from its first view to the end of its last
    is_decay_corrected: bool = False
    bed: float | None = None  # in mm, where the file has no position in the patient
    half_life: float | None = None  # in seconds, as the header has it
    zero: datetime.datetime | None = None  # that the file's relative times count from


@dataclass
class Reading:
    """What a file says. The user's options are applied afterwards, in one place for all formats."""

    format: str
    counts: Any = None  # lazy where the format allows; or one of `windows`, once it is chosen
    # False for a bare array, whose axes the user may have to name.
    axes_known: bool = True
    geometry: dict[str, Any] = field(default_factory=dict)  # fields of the geometry, less `bins`
    scan: dict[str, Any] = field(default_factory=dict)  # keyword arguments of `Scan`
    assumed: list[str] = field(default_factory=list)
    conflicts: list[Conflict] = field(default_factory=list)
    # Those of them that bear on the values or their layout, and so on any use of the file.
    value_doubts: list[str] = field(default_factory=list)
    windows: list[EnergyWindow] = field(default_factory=list)
    window: EnergyWindow | None = None
    nuclides: tuple[str, ...] = ()  # as the file spells them
    # Where the reader has rebinned: how many of the file's bins each bin holds.
    weights: Array | None = None
    placement: Placement | None = None  # of a PET scanner
    # Where a PET file's rows are the scanner's rings: 1 if they keep their order, else -1.
    ring_order: int | None = None
    # True for scanners whose axis is rarely on the middle bin, and whose files do not say where.
    axis_wanders: bool = False
    # Where a beamline's file does say: the field's name and its value, to hold against the data.
    stated_axis: tuple[str, float] | None = None
    # True where the names of a folder's files show that each is a view.
    views_known: bool = False
    seconds: Array | None = None  # the exposure of each view
    identity: Any = None
    events: list[EventSource] = field(default_factory=list)  # a list's parts, sorted into `counts`
    delays: list[int] = field(default_factory=list)  # in ms, of each part's clock
    continued_in: Path | None = None  # a file beside it that may have more of the list
    delayed: list[Any] = field(default_factory=list)  # each frame's sinogram of delayed events
    # Whether its delayed events give way to a --background, which may be an estimate of the same.
    are_delayed_optional: bool = False
    components: Any = None  # of the efficiencies of a list's own crystals
    energy: dict[str, Any] = field(default_factory=dict)  # fields of `EnergyWindow`
    remarks: Remarks = field(default_factory=Remarks)  # of a list, once it is sorted
    transmission_blank: Any = None  # for an emission scan's attenuation factors
    frames: Frames | None = None
    stack: Any = None  # the counts of each
    frame: int | None = None  # which one this is, once they are taken apart
    timing: Timing = field(default_factory=Timing)
    earlier: Any = None  # the `Scan`, if one is opened again
    # Why the counts cannot be read, where only a header is at hand: `info` goes on, others stop.
    missing: str | None = None

    def assume(self, what: str) -> None:
        if what not in self.assumed:
            self.assumed.append(what)

    def conflict(self, what: str, settled_by: str | None = None) -> None:
        if (found := Conflict(what, settled_by)) not in self.conflicts:
            self.conflicts.append(found)

    def doubt_values(self, what: str, settled_by: str | None = None) -> None:
        """A conflict that is told even where the file is not the scan, but goes with it."""
        self.conflict(what, settled_by)
        if what not in self.value_doubts:
            self.value_doubts.append(what)


class Variable(NamedTuple):
    """A numeric array in a file that holds several. `load` gets the axis of its slices."""

    shape: tuple[int, ...]
    load: Callable[[int], Any]


class Volume(NamedTuple):
    """An image to write."""

    values: Any  # (slice, y, x), NumPy or dask; read it through `slabs`
    flat: bool  # a single slice that the user knows as 2-D
    geometry: Geometry
    affine: Array  # from (slice, y, x) to LPS
    units: str
    identity: Any = None
    label: str = ""
    frames: Frames | None = None  # `values` then has a first axis for them


Create = Callable[[Path], BinaryIO]


class Format(NamedTuple):
    name: str
    # Told by content: gets the path and the first bytes, which are empty for a folder.
    matches: Callable[[Path, bytes], bool]
    read_scan: Callable[[Path, ReadOptions], Reading] | None = None
    read_image: Callable[[Path], Array | PlacedImage] | None = None
    suffixes: tuple[str, ...] = ()
    # Gets the final path, and a function that opens it, or a file beside it, for writing.
    write: Callable[[Volume, Path, Create], None] | None = None
    # The other files that writing to a path makes.
    companions: Callable[[Path], list[Path]] = lambda path: []
    variables: Callable[[Path], Mapping[str, Variable]] | None = None
    read_regions: Callable[[Path], Regions | None] | None = None
    holds_frames: bool = False  # else each is written to a file of its own
    is_list: Callable[[Path], bool] = lambda path: False


@contextlib.contextmanager
def parsing(path: Path, format_name: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything at all for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, FileNotFoundError):
            raise unseen(path, error) from None
        raise InputError(
            f"{path} cannot be read as {format_name}: {type(error).__name__}: {error!s:.160}. It "
            "may be damaged or truncated; copy or export it again"
        ) from None


def unseen(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot read {path}: {error.strerror}; every worker must see the input at the same path"
    )


def files_in(folder: Path) -> list[Path]:
    """Without the hidden ones that file managers leave."""
    return sorted(each for each in folder.iterdir() if each.is_file() and each.name[0] != ".")


def first_bytes(path: Path, count: int = 8192) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def file_identity(path: Path) -> list[Any]:
    """Its size and a hash of all its content. Neither a name nor a date says what a file holds."""
    with path.open("rb") as file:
        content = hashlib.file_digest(file, "sha256").hexdigest()
    return [path.stat().st_size, content]


def needed(module: str, extra: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path} is read with the package {module}; pip install 'daskrecon[{extra}]'"
        ) from None


def frame_path(path: Path, suffix: str, index: int) -> Path:
    """The first frame gets the name that was asked for."""
    name = f"{path.name[: -len(suffix)]}_frame{index:03}{suffix}"
    return path.with_name(name) if index else path


def frame_files(path: Path) -> list[Path]:
    """Of an image with a file for each frame, those that follow `path`, in order."""
    if not path.suffix or not path.is_file():
        return []
    pattern = f"{glob.escape(path.stem)}_frame[0-9][0-9][0-9]*{glob.escape(path.suffix)}"
    names = (each.stem.removeprefix(f"{path.stem}_frame") for each in path.parent.glob(pattern))
    last = max((int(name) for name in names if name.isdecimal()), default=0)
    files = []
    for at in range(1, last + 1):
        files.append(frame_path(path, path.suffix, at))
        if not files[-1].exists():
            raise InputError(
                f"{path} has frames up to {last} beside it, but no {files[-1].name}; restore that, "
                "or move the later ones away"
            )
    return files
