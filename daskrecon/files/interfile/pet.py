"""STIR's PET sinograms, as parallel slices with equal bins.

Rebinning adds counts up, and `Reading.weights` says how many of the file's bins went into each
new one, so that the model's means still match.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.files.arrays.raw import RawArray, of_raw
from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.interfile.data import Scale, open_data, read_scale
from daskrecon.files.interfile.header import Header, normalized
from daskrecon.files.interfile.position import read_placement
from daskrecon.files.interfile.segmented import segment_of
from daskrecon.files.interfile.study import read_window
from daskrecon.files.limits import MOST_PARTS, MOST_PET_BINS, check_shape
from daskrecon.geometry.patient import PatientPosition
from daskrecon.lazy.dask_array import da

_GEOMETRY = "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
# What each posture adds to our angles, in degrees.
_ROLLS = {"supine": 0, "left decubitus": 90, "prone": 180, "right decubitus": 270}
FACTORS = "factors, and not counts"


@dataclass(frozen=True)
class _Rebinned:
    segments: list[tuple[RawArray, Array]]  # each with the slice of each of its planes
    views_first: bool
    shape: tuple[int, int, int]
    shares: Any  # sparse (old bin, new bin), or None
    scale: Scale

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        wanted = np.arange(self.shape[1])[where[1]]
        low, high = int(np.min(wanted)), int(np.max(wanted)) + 1
        total = np.zeros((self.shape[0], high - low, self.shape[2]), np.float32)
        for data, slices in self.segments:
            planes = slice(*np.searchsorted(slices, [low, high]).tolist())
            if planes.stop > planes.start:
                part = data[:, planes] if self.views_first else data[planes].swapaxes(0, 1)
                total[:, slices[planes] - low] += self.scale.apply(part)
        if self.shares is not None:
            total = (total.reshape(-1, self.shape[2]) @ self.shares).reshape(total.shape)
        return plain(total[:, wanted - low][where[0], ..., where[2]])


def read_pet(header: Header) -> Reading:
    reading = Reading("Interfile PET")
    views, bins, axial = read_axes(header)
    planes, slices, spacing = _planes(header, axial, reading)
    check_shape(header.path, (views, sum(planes), bins))
    data, views_first = open_data(header, (sum(planes), views, bins), reading), axial == 2
    segments = [
        (segment_of(data, sum(planes[:at]), planes[at], views_first), places)
        for at, places in enumerate(slices)
    ]
    stacked = np.bincount(np.concatenate(slices))
    shares = _bins(header, bins, reading)
    if (len(planes) > 1 or shares is not None) and not reading.missing:
        widths = np.ones(bins) if shares is None else shares.sum(axis=0)
        reading.weights = plain(np.outer(stacked, widths)[None])
    full = views, len(stacked), bins
    source = _Rebinned(segments, views_first, full, shares, read_scale(header))
    counts = da.empty(full, chunks=-1) if reading.missing else of_raw(source, full, np.float32)
    reading.placement = read_placement(header, reading)
    lying = reading.placement.position
    angles = _angles(header, views, lying, reading)
    reading.ring_order = -1 if lying.feet_first else 1
    if lying.feet_first:
        counts = counts[:, ::-1]
        reading.weights = None if reading.weights is None else reading.weights[:, ::-1]
    reading.windows = [EnergyWindow(counts, *read_window(header, 0, 1))]
    reading.geometry |= {"angles": angles, "slice_size": spacing, "modality": "pet"}
    if normalized(header.text("PET data type") or "") == "transmission":
        reading.scan["kind"] = "transmission"
    name_unused_pet(header, shares is not None, reading)
    return reading


def name_factors(header: Header, reading: Reading) -> None:
    if header.says("PET data type") & {"normalisation", "normalization", "attenuationcorrection"}:
        reading.doubt_values(
            f"the file holds {header.text('PET data type'):.40} {FACTORS}; STIR's are one "
            "over an efficiency, so give them as --norm, or invert them for --efficiency"
        )
    if "blank" in header.says("PET data type"):
        reading.conflict("'PET data type' is Blank, so this scan has no object; it is for --blank")


def name_unused_pet(header: Header, on_arc: bool, reading: Reading) -> None:
    name_factors(header, reading)
    if not header.says(_GEOMETRY) <= {"cylindrical"}:
        reading.conflict(
            f"the scanner's geometry is {header.each(_GEOMETRY)[0]:.40}, but its crystals are "
            "taken to lie evenly on a cylinder"
        )
    # STIR knows many scanners by name, and takes from its own table what a header leaves out.
    named = header.says("originating system", "scanner type") - {"unknown", "userdefined"}
    keys = ["view offset (degrees)", *["average depth of interaction (cm)"] * on_arc]
    if named and (absent := [key for key in keys if not header.all(key)]):
        reading.conflict(
            f"'{absent[0]}' is not stated and is taken as 0, which may not be this scanner's; add "
            "it to the header"
        )


def time_bins_of(header: Header) -> int:
    count = header.whole("number of dimensions", least=3, most=5)
    return header.whole("matrix size [5]", most=MOST_PARTS) if count == 5 else 1


def read_axes(header: Header) -> tuple[int, int, int]:
    """How many views and bins there are, and which axis is the axial one."""
    count = header.whole("number of dimensions", least=3, most=5)
    labels = [header.text(f"matrix axis label [{axis}]") or "" for axis in range(1, count + 1)]
    axes = {normalized(label): axis for axis, label in enumerate(labels, 1)}
    middle = {axes.get("view"), axes.get("axialcoordinate")}
    if middle != {2, 3} or axes.get("tangentialcoordinate") != 1:
        raise header.error(
            "the axes should be labeled tangential coordinate, then view and axial coordinate in "
            f"either order, but are {labels!s:.120}"
        )
    views = header.whole(f"matrix size [{axes['view']}]")
    return views, header.whole("matrix size [1]", most=MOST_PET_BINS), axes["axialcoordinate"]


def read_segments(header: Header, axis: int) -> tuple[list[int], list[float], list[float]]:
    """The planes in each, and its least and its greatest ring difference."""
    count = header.whole("matrix size [4]", default=1, most=MOST_PARTS)
    sizes = header.numbers(f"matrix size [{axis}]")
    lows, highs = (
        header.numbers(f"{end} ring difference per segment") or [0.0] * (count == 1)
        for end in ("minimum", "maximum")
    )
    whole = all(size.is_integer() and 0 < size <= MOST_PET_BINS for size in sizes)
    if not whole or not count == len(sizes) == len(lows) == len(highs):
        raise header.error(
            f"each of the {count} segments should have a number of planes and two ring "
            f"differences, but there are {sizes!s:.60}, {len(lows)} and {len(highs)}"
        )
    if not all(abs(end) <= MOST_PET_BINS and end.is_integer() for end in (*lows, *highs)):
        raise header.error(f"ring differences should be whole numbers, but are {lows!s:.60}")
    return [int(size) for size in sizes], lows, highs


def _planes(
    header: Header, axis: int, reading: Reading
) -> tuple[list[int], list[Array], float | None]:
    """The planes in each segment, the slice that each falls in, and the slices' spacing."""
    planes, lows, highs = read_segments(header, axis)
    count = len(planes)
    # In halves of the ring spacing. All segments are centered on the scanner's middle.
    steps = [2 if low == high else 1 for low, high in zip(lows, highs, strict=True)]
    reaches = [(size - 1) * step for size, step in zip(planes, steps, strict=True)]
    if any((max(reaches) - reach) % 2 for reach in reaches):
        raise header.error(f"segments of {planes!s:.60} planes do not fit their ring differences")
    unit = steps[0] if count == 1 else 1
    slices = [
        ((max(reaches) - reach) // 2 + step * np.arange(size)) // unit
        for size, step, reach in zip(planes, steps, reaches, strict=True)
    ]
    if count > 1:
        reading.assumed.append(
            f"{count} segments, with ring differences from {min(lows):g} to {max(highs):g}, are "
            "rebinned to the slices that their middles lie in; this blurs along the axis, and more "
            "so away from it; --fully-3d keeps them"
        )
    rings = header.number("distance between rings (cm)")
    if rings is None or rings <= 0:
        reading.conflict("the distance between the rings is not stated", "slice_size")
        return planes, slices, None
    return planes, slices, 5 * rings * unit


def is_arc_corrected(header: Header) -> bool:
    said = header.text("applied corrections")
    return said is None or bool(re.search("(?<!no)(?<!non-)arccorrect", normalized(said)))


def arc_corrected_bin_size(header: Header) -> float | None:
    keys = "effective central bin size (cm)", "default bin size (cm)"
    return next((10 * found for key in keys if (found := header.number(key)) and found > 0), None)


def read_radius(header: Header) -> float:
    diameter = header.number("inner ring diameter (cm)")
    radius = 5 * (diameter or 0) + 10 * (header.number("average depth of interaction (cm)") or 0)
    if diameter is None or not radius > 1e-3:
        raise header.error(
            "oblique lines, and data without arc correction, need a positive 'inner ring diameter "
            "(cm)'"
        )
    return radius


def _bins(header: Header, bins: int, reading: Reading) -> Any:
    """Sets the bins' size and center. Gives each old bin's shares in the new, if they differ."""
    if is_arc_corrected(header):
        size = arc_corrected_bin_size(header)
        if size is None:
            reading.conflict("the size of the bins is not stated", "bin_size")
        reading.geometry |= {"bin_size": size, "center": bins // 2}
        return None
    detectors = header.whole("number of detectors per ring", least=bins + 1, most=1 << 20)
    radius = read_radius(header)
    old = radius * np.sin((np.arange(bins + 1) - 0.5 - bins // 2) * math.pi / detectors)
    new, size = np.linspace(old[0], old[-1], bins + 1, retstep=True)
    reading.geometry |= {"bin_size": float(size), "center": float(-old[0] / size - 0.5)}
    reading.assumed.append(
        f"the data had no arc correction, and are shared out to {size:.4g} mm bins"
    )
    return _shares(old, new)


def _shares(old: Array, new: Array) -> Any:
    """From the bins' edges. Sparse, or its size would grow with the square of their number."""
    import scipy.sparse

    edges = np.union1d(old, new)
    rows, columns = (np.searchsorted(each, edges[:-1], "right") - 1 for each in (old, new))
    shares = (np.diff(edges) / np.diff(old)[rows]).astype(np.float32)
    return scipy.sparse.csr_array((shares, (rows, columns)), shape=(len(old) - 1, len(new) - 1))


def _angles(header: Header, views: int, lying: PatientPosition, reading: Reading) -> Array:
    """Ours, in the patient. STIR's s is x cos φ + y sin φ."""
    first = header.number("view offset (degrees)") or 0.0
    detectors = header.whole("number of detectors per ring", default=2 * views)
    mashing, rest = divmod(detectors, 2 * views)
    if rest:
        reading.conflict(f"{detectors} detectors do not make {views} views; no mashing is assumed")
    else:
        first += (mashing - 1) * 180 / detectors
    phi = first + 180 / views * np.arange(views)
    roll = _ROLLS[lying.posture]
    return (phi + (180 + roll) % 360 if lying.feet_first else roll - phi) + 0.0
