"""What a module for an outside format gives and gets."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from daskrecon.arrays import Array
from daskrecon.corrections.placement import PlacedImage
from daskrecon.geometry.base import Geometry
from daskrecon.io.options import ScanOptions


@dataclass
class Reading:
    """What a file says. The user's options are applied afterwards, in one place for all formats."""

    format: str
    counts: Any  # lazy where the format allows
    # False for a bare array, whose axes the user may have to name.
    axes_known: bool = True
    geometry: dict[str, Any] = field(default_factory=dict)  # fields of the geometry, less `bins`
    scan: dict[str, Any] = field(default_factory=dict)  # keyword arguments of `Scan`
    assumed: list[str] = field(default_factory=list)
    window: tuple[float, float] | None = None  # keV
    # Why the counts cannot be read, where only a header is at hand: `info` goes on, others stop.
    missing: str | None = None


class Volume(NamedTuple):
    """An image to write."""

    values: Any  # (slice, y, x), NumPy or dask; read it through `slabs`
    flat: bool  # a single slice that the user knows as 2-D
    geometry: Geometry
    affine: Array  # from (slice, y, x) to LPS
    units: str
    identity: Any


class Format(NamedTuple):
    name: str
    # Told by content: gets the path and the first bytes, which are empty for a folder.
    matches: Callable[[Path, bytes], bool]
    read_scan: Callable[[Path, ScanOptions], Reading] | None = None
    read_image: Callable[[Path], Array | PlacedImage] | None = None
    suffixes: tuple[str, ...] = ()
    # Gets the final path, and a function that opens it, or a file beside it, for writing.
    write: Callable[[Volume, Path, Callable[[Path], BinaryIO]], None] | None = None
    # The other files that writing to a path makes.
    companions: Callable[[Path], list[Path]] = lambda path: []
