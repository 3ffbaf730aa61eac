"""DICOM NM TOMO: each frame is found by its vectors, never by its place in the file."""

import datetime
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.files.arrays.raw import Frames, in_slabs
from daskrecon.files.base import Reading, Timing
from daskrecon.files.dicom.caveats import check_acquisition
from daskrecon.files.dicom.center import find_shifts
from daskrecon.files.dicom.focus import read_focus
from daskrecon.files.dicom.frames import GATES, PHASES, frame_numbers, from_zero
from daskrecon.files.dicom.header import first, floats, term, terms, values_of
from daskrecon.files.dicom.identity import identity_of, started_at
from daskrecon.files.dicom.isotope import nuclides_of, stated_half_life, window_of
from daskrecon.files.dicom.orbit import angles_of, radii_of
from daskrecon.files.dicom.pixels import Pixels, pixels_of
from daskrecon.files.dicom.position import place
from daskrecon.files.dicom.scale import Scale, scale_of
from daskrecon.files.dicom.sweeps import Sweep, find_sweeps
from daskrecon.files.limits import MOST_PARTS
from daskrecon.files.options import ReadOptions
from daskrecon.models.metadata import Frames as Timed

_VECTORS = "EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector"
_OF_A_ROTATION = "StartAngle", "AngularStep", "RotationDirection", "TableTraverse"


@dataclass(frozen=True)
class _FrameReader:
    """Takes each frame as its number in the file, and the bins to move it to the right by."""

    pixels: Pixels
    scale: Scale

    def __call__(self, frames: Sequence[tuple[int, float]], rows: slice) -> Iterator[Array]:
        import scipy.ndimage

        found = {
            number: np.where(self.scale.padded(stored[rows]), 0, self.scale.rescaled(stored[rows]))
            for number, stored in self.pixels.read([number for number, _ in frames])
        }
        for number, shift in frames:
            frame = found[number]
            yield (
                scipy.ndimage.shift(frame, (0, shift), order=1, mode="nearest") if shift else frame
            )


def read_tomo(dataset: Any, path: Path, options: ReadOptions) -> Reading:
    reading, pixels = Reading("DICOM NM"), pixels_of(dataset, path)
    size = pixels.shape[1:]
    vectors = _vectors(dataset, path, pixels.shape[0], reading)
    numbers = frame_numbers(dataset, path, pixels.shape[0], reading)
    if options.frames is not None and reading.frames is None and vectors[2].any():
        numbers, vectors[2] = _rotations_as_frames(dataset, vectors, path, reading), 0
    by_window = _by_window_and_frame(vectors, numbers, path, reading)
    first_window = next(iter(by_window.values()))[0]
    sweeps = find_sweeps(dataset, vectors[1:, first_window], reading)
    check_acquisition(dataset, path, sweeps, options, reading)
    spacing = floats(dataset, "PixelSpacing")
    if len(spacing) == 2 and min(spacing) > 0:
        reading.geometry |= {"slice_size": spacing[0], "bin_size": spacing[1]}
    else:
        reading.conflict(f"Pixel Spacing should be two sizes, but is {spacing}", "bin_size")
    reading.geometry |= {"angles": angles_of(sweeps, reading), "radius": radii_of(sweeps, reading)}
    # Millimeters in the header become bins by the size that the scan will have.
    width = options.bin_size or reading.geometry.get("bin_size", 1.0)
    flips = place(dataset, sweeps, size, options, reading)
    shifts = find_shifts(dataset, sweeps, (size[1], width, flips[1]), options, reading)
    read_focus(sweeps, path, options, reading)

    def lazy(frames: Array, scale: Scale) -> Any:
        source = Frames(_FrameReader(pixels, scale), [*zip(frames.tolist(), shifts, strict=True)])
        stack = in_slabs(source, (len(frames), *size), np.float32, unit=(1, *size))
        return stack[:, :: flips[0], :: flips[1]]

    scale = _count_scale(dataset, path)
    items = _window_items(dataset, list(by_window), reading)
    for frames, item in zip(by_window.values(), items, strict=True):
        reading.windows.append(window_of([lazy(each, scale) for each in frames], item))
    reading.nuclides, reading.weights = nuclides_of(dataset), _durations(sweeps, reading)
    if scale.padding:
        measured = lazy(first_window, Scale(0, 1, scale.padding))
        reading.weights = measured * (np.float32(1) if reading.weights is None else reading.weights)
        reading.assumed.append("bins that hold the Pixel Padding Value are left out")
    if terms(dataset, "ImageType")[3:4] == ["TRANSMISSION"]:
        reading.scan["kind"] = "transmission"
    for keyword in "StudyInstanceUID", "FrameOfReferenceUID":
        if (uid := first(dataset, keyword)) and not uid.is_valid:
            reading.conflict(f"the {keyword} is not a valid one; DICOM output gets a new one")
    reading.identity, reading.timing = identity_of(dataset), _timing(dataset, sweeps)
    return reading


def _count_scale(dataset: Any, path: Path) -> Scale:
    scale = scale_of(dataset, dataset, path)
    if not scale.slope:
        raise InputError(f"the Rescale Slope of {path} should not be 0, but is; export it again")
    # An empty bin is a measurement too, whatever else its value is said to stand for.
    return scale._replace(padding=None) if scale.padding == (0, 0) else scale


def _window_items(dataset: Any, used: list[int], reading: Reading) -> list[Any]:
    """The description of each window that has frames."""
    items = values_of(dataset, "EnergyWindowInformationSequence")
    declared = int(first(dataset, "NumberOfEnergyWindows", 0))
    if declared > len(used) or used[-1] >= len(used):
        reading.conflict(
            f"of {max(declared, used[-1] + 1)} energy windows, only {len(used)} have frames; "
            "those are numbered from 1"
        )
    kept = [items[at] for at in used if at < len(items)]
    # DICOM output finds the window that was used by its place among these.
    dataset.EnergyWindowInformationSequence = kept
    return kept + [{}] * (len(used) - len(kept))


def _durations(sweeps: list[Sweep], reading: Reading) -> Array | None:
    times = [float(first(each.rotation, "ActualFrameDuration", 0)) for each in sweeps]
    if not np.ptp(times):
        return None
    if min(times) <= 0:
        reading.conflict("a rotation has no Actual Frame Duration; all are taken to be equal")
        return None
    reading.assumed.append("the rotations' frames differ in length; the image is for the first")
    durations = np.repeat(times, [len(each.views) for each in sweeps])
    return plain(durations / times[0]).reshape(-1, 1, 1)


def _vectors(dataset: Any, path: Path, frames: int, reading: Reading) -> Array:
    """(window, head, rotation, view) of each frame, from zero."""
    from pydicom.datadict import keyword_for_tag

    named = [keyword_for_tag(tag) for tag in values_of(dataset, "FrameIncrementPointer")]
    if named == ["SliceVector"] and "AngularViewVector" not in dataset:
        # As MedCon writes them.
        reading.assumed.append("the frames are numbered as slices, and are taken as the views")
        dataset.AngularViewVector, named = dataset.SliceVector, []
    if first(dataset, "NumberOfEnergyWindows", 1) > 1 and "EnergyWindowVector" not in dataset:
        raise InputError(f"{path} has several energy windows, but no vector to tell their frames")
    if others := [
        name
        for name in named
        if name not in (*_VECTORS, *GATES, *PHASES) and len({*values_of(dataset, name)}) > 1
    ]:
        raise InputError(f"{path} has a {others[0]}, as no projections do; export those alone")
    vectors = []
    for name in _VECTORS:
        values = values_of(dataset, name)
        if not values and name not in (*named, _VECTORS[-1]):
            values = [1] * frames
        most = 65535 if name == _VECTORS[-1] else MOST_PARTS
        vectors.append(from_zero(values, name, path, frames, most))
    return np.array(vectors)


def _timing(dataset: Any, sweeps: list[Sweep]) -> Timing:
    seconds = float(first(sweeps[0].rotation, "ActualFrameDuration", 0)) / 1000
    views = sum(len(each.views) for each in sweeps if each.head is sweeps[0].head)
    seconds, is_corrected = max(seconds, 0), "DECY" in terms(dataset, "CorrectedImage")
    start, zone = started_at(dataset), term(dataset, "TimezoneOffsetFromUTC")
    if start and re.fullmatch(r"[+-][01]\d[0-5]\d", zone):
        start -= datetime.datetime.strptime(zone, "%z").utcoffset() or datetime.timedelta()
    durations = seconds or None, seconds * views or None
    return Timing(start, *durations, is_corrected, half_life=stated_half_life(dataset))


def _rotations_as_frames(dataset: Any, vectors: Array, path: Path, reading: Reading) -> Array:
    """Repeated rotations are one scan's views, unless frames are asked for."""
    items = values_of(dataset, "RotationInformationSequence")[: vectors[2].max() + 1]
    ways = {tuple(str(first(each, name)) for name in _OF_A_ROTATION) for each in items}
    seconds = [
        float(first(each, "ActualFrameDuration", 0)) / 1000 * (vectors[3].max() + 1)
        for each in items
    ]
    if len(items) <= vectors[2].max() or len(ways) > 1 or min(seconds) <= 0:
        raise InputError(
            f"the rotations of {path} are frames only if each has the same angles and an Actual "
            "Frame Duration; leave out --frames"
        )
    reading.assume("each rotation is a time frame, with no pause between them")
    reading.frames = Timed.timed(np.cumsum(seconds) - seconds, seconds)
    dataset.RotationInformationSequence = items[:1]
    return vectors[2].copy()


def _by_window_and_frame(
    vectors: Array, numbers: Array, path: Path, reading: Reading
) -> dict[int, list[Array]]:
    found = []
    for at in range(numbers.max() + 1):
        own = np.flatnonzero(numbers == at)
        found.append(
            {w: own[each] for w, each in _sorted_frames(vectors[:, own], path, reading).items()}
        )
    one, *others = (vectors[:, np.concatenate([*each.values()])] for each in found)
    if not all(np.array_equal(one, other) for other in others):
        raise InputError(f"the gates or frames of {path} should hold the same views, but do not")
    return {window: [each[window] for each in found] for window in found[0]}


def _sorted_frames(vectors: Array, path: Path, reading: Reading) -> dict[int, Array]:
    unique = np.unique(vectors, axis=1).shape == vectors.shape
    if not unique:
        reading.doubt_values(
            "several frames claim the same window, head and view, so they are kept in the file's "
            "order",
            "angles",
        )
    order = np.lexsort(vectors[::-1]) if unique else np.arange(vectors.shape[1])
    by_window = {int(at): order[vectors[0, order] == at] for at in np.unique(vectors[0])}
    one, *others = (vectors[1:, frames] for frames in by_window.values())
    if not all(np.array_equal(one, other) for other in others):
        raise InputError(f"the energy windows of {path} should hold the same views, but do not")
    return by_window
