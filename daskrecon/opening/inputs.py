"""From what a user passes (a path, a number, an array) to a reading, an array or an image."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.corrections.regions import Regions
from daskrecon.data.frames import Stack
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files import find_format, nifti, table, unreadable
from daskrecon.files.angles import from_range
from daskrecon.files.arrays.containers import pick, read_event_columns, read_named
from daskrecon.files.base import EnergyWindow, Format, NotAScanError, Reading
from daskrecon.files.exposures import Exposures, LayerOptions
from daskrecon.files.geometry_json import read_geometry_file
from daskrecon.files.image_frames import image_frames
from daskrecon.files.list_mode.event_arrays import EventArrays
from daskrecon.files.options import AXES, ReadOptions
from daskrecon.files.pinholes import read_pinholes
from daskrecon.files.table.singles import read_singles
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import as_array, computed
from daskrecon.models.layers import IMAGES
from daskrecon.opening.energy_windows import choose_window
from daskrecon.scanners import CONVERGING, PAIRS
from daskrecon.stores.location import Location
from daskrecon.stores.root import read_root


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def as_number(value: Any) -> Any:
    """Text that spells a number is one; anything else stays as it is."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _is_store(location: Location) -> bool:
    if read_root(location) is not None:
        return True
    if not location.exists():
        raise InputError(f"{location} does not exist")
    if not location.is_local:
        raise InputError(f"only stores can be read from a URL, and {location} is none; download it")
    return False


def _split_name(source: Any) -> tuple[Any, str | None]:
    """FILE:NAME names an array within a file."""
    if is_path(source) and not os.path.exists(source):
        file, _, name = os.fspath(source).rpartition(":")
        if os.path.isfile(os.path.expanduser(file)):
            return file, name
    return source, None


def read(source: Any, options: ReadOptions) -> Reading:
    """The counts in `source`, with their axes in order, and all that it says about them."""
    if isinstance(source, Reading):
        return source
    source, name = _split_name(source)
    options = options.replace(dataset=name) if name else options
    found = None
    if is_path(source) and _is_store(location := Location.of(source)):
        from daskrecon.data.scan_store import read_scan

        reading = _from_scan(read_scan(location), "daskrecon scan")
    elif is_path(source):
        found = find_format(path := Path(location.url))
        reading = _from_file(path, found, options)
    elif isinstance(source, Scan):
        reading = _from_scan(source, "scan")
    elif options.events and _has_names(source):
        reading = Reading("array", events=[EventArrays(source)])
    else:
        reading = Reading("array", as_array(source, "counts"), axes_known=False)
    if options.dataset is not None and not (found and found.variables):
        raise InputError(f"--dataset names an array within a file, but {reading.format} has one")
    choose_window(reading, options.window)
    if options.pinholes is not None:
        detector, collimator = (Path(Location.of(each).url) for each in options.pinholes)
        _reverse_bins(reading)
        read_pinholes(detector, collimator, reading)
    if not reading.axes_known:
        if reading.counts is not None:
            reading.counts = _in_order(as_array(reading.counts, "counts"), options.axes)
        reading.scan = {name: _in_order(each, options.axes) for name, each in reading.scan.items()}
    if options.events and not reading.events and _is_of_pairs(options):
        reading.events = [EventArrays(reading.counts)]
    return reading


def is_list(source: Any, options: ReadOptions) -> bool:
    """Whether it is a file with a list of events."""
    if not is_path(source) or _is_store(location := Location.of(_split_name(source)[0])):
        return False
    found = find_format(path := Path(location.url))
    return bool(options.events or (found and found.is_list(path)))


def _reverse_bins(reading: Reading) -> None:
    def turned(window: EnergyWindow) -> EnergyWindow:
        stack = tuple(each[..., ::-1] for each in window.stack)
        return window._replace(counts=window.counts[..., ::-1], stack=stack)

    if not reading.window:
        raise InputError("--pinholes goes with STIR's Interfile projections")
    chosen = [each is reading.window for each in reading.windows].index(True)
    reading.windows = [*map(turned, reading.windows)]
    choose_window(reading, chosen + 1)


def _has_names(source: Any) -> bool:
    return isinstance(source, Mapping) or bool(
        isinstance(source, np.ndarray) and source.dtype.names
    )


def _is_of_pairs(options: ReadOptions) -> bool:
    return options.geometry is not None and read_geometry(options.geometry)["name"] in PAIRS


def _from_file(path: Path, found: Format | None, options: ReadOptions) -> Reading:
    if _is_of_pairs(options):
        options = options.replace(fully_3d=options.fully_3d is not False)
        if options.events and found is table.FORMAT:
            return table.read_crystal_events(path)
    if path.is_dir() and is_path(options.angles) and not is_range(options.angles):
        # The order of a folder's files is held against the angles.
        options = options.replace(angles=read_numbers(options.angles, "angle"))
    if options.events and found and found.variables:
        reading = read_event_columns(path, found.name, found.variables(path), options.dataset)
        if reading:
            return reading
    if found and found.read_scan:
        return found.read_scan(path, options)
    if found and found.variables:
        return read_named(path, found.name, found.variables(path), options)
    error = unreadable(path, "scan", found)
    raise NotAScanError(str(error)) if found else error


def _from_scan(scan: Scan, format_name: str) -> Reading:
    facts = scan.facts
    names = [name for name in scan.layers if name in (*IMAGES, "blank", "dark") and name != "start"]
    fields = {name: _layer_of(scan, name) for name in names}
    if "rois" in fields:
        fields["rois"] = {name: fields["rois"][..., at] for at, name in enumerate(facts.roi_names)}
    if "mu_map" in fields:
        fields["mu_units"] = "per-cm" if scan.geometry.in_mm else "per-bin"
    fields |= facts.model_dump(include={"kind", "origin", "calibration"})
    geometry = scan.geometry.to_json()
    reading = Reading(format_name, scan.summed().counts, geometry=geometry, scan=fields)
    reading.earlier, reading.frames = scan, facts.frames
    reading.stack = facts.frames and Stack(frame.counts for frame in scan.each_frame())
    reading.assumed, reading.identity = list(scan.notes), scan.identity
    reading.energy = facts.to_json().get("scatter", {})
    return reading


def _layer_of(scan: Scan, name: str) -> Any:
    frames = [frame.layers[name] for frame in scan.each_frame()]
    is_shared = name not in IMAGES or all(each is frames[0] for each in frames)
    return frames[0] if is_shared else Stack(frames)


def _in_order(values: Any, axes: tuple[str, ...] | None) -> Any:
    if isinstance(values, Exposures):
        return values._replace(frames=_in_order(values.frames, axes))
    if axes is None or values.ndim < 2:
        return values
    if values.ndim < len(axes) and "frame" in axes:
        axes = tuple(axis for axis in axes if axis != "frame")
    if values.ndim == 2 and len(axes) == 3:
        # One view of the counts, such as a flat field.
        return values.T if axes.index("bin") < axes.index("slice") else values
    if values.ndim != len(axes):
        raise InputError(f"--axes names {len(axes)} axes, but the array has shape {values.shape}")
    return values.transpose([axes.index(axis) for axis in AXES if axis in axes])


def read_counts(source: Any, options: ReadOptions) -> Reading:
    """A second file that is shaped like the counts. Tell the user its `value_doubts`."""
    return _read_beside(source, ReadOptions(**_shared(options)))


def _shared(options: ReadOptions) -> dict[str, Any]:
    """The options that order or move the scan's frames, as they must a second file's."""
    # Its own angles are of no interest, so they are left unread.
    return {"angles": ()} | options.given(
        "axes", "angles", "bin_size", "center", "geometry", "fully_3d"
    )


def _read_beside(source: Any, options: ReadOptions) -> Reading:
    reading = read(source, options)
    if reading.missing:
        raise InputError(reading.missing)
    return reading


def read_exposures(layer: str, value: Any, options: ReadOptions, scan: Reading) -> Exposures:
    """What --blank or --dark names: a file's own flats or darks, or else all of its frames."""
    value = as_number(value)
    reading = _read_beside(value, LayerOptions(**_shared(options), layer=layer))
    source = os.fspath(value) if is_path(value) else f"the --{layer}"
    if not reading.geometry:
        scan.assumed += [f"of the --{layer}, {note}" for note in reading.assumed]
    for doubt in reading.value_doubts:
        scan.conflict(f"of the --{layer}, {doubt}")
    own = reading.scan.get(layer)
    if isinstance(own, Exposures):
        return own._replace(source=source, known_by="mark" if own.known_by == "mark" else "user")
    if own is not None:
        return Exposures(own, source, "user")
    return Exposures(
        like_the_rings(reading.counts, reading, scan), source, "user", seconds=reading.seconds
    )


def read_image(source: Any) -> Any:
    """An array, or an image with its position."""
    if isinstance(source, dict):
        return {name: read_image(mask) for name, mask in source.items()}
    if not is_path(source):
        return source
    source, name = _split_name(source)
    from daskrecon.data.stored import open_result

    if _is_store(location := Location.of(source)):
        return open_result(location)
    found = find_format(path := Path(location.url))
    if found and found.variables:
        variables = found.variables(path)
        return variables[pick(path, variables, name, f"as {path.name}:NAME")].load(0)
    if found is None or found.read_image is None:
        raise unreadable(path, "image", found)
    return found.read_image(path)


def read_regions(source: Any) -> Any:
    """Regions or masks by name, or an image of labels."""
    if (
        is_path(source)
        and (path := Path(Location.of(source).url)).exists()
        and not _is_store(Location.of(source))
    ):
        found = find_format(path)
        if found and found.read_regions and (masks := found.read_regions(path)):
            return masks
    return source if isinstance(source, Regions) else read_image(source)


def read_frames(source: Any) -> Any:
    """As `read_image`; but of a file, a list of its gates or time frames."""
    file, name = _split_name(source)
    if not is_path(source) or _is_store(location := Location.of(file)):
        return read_image(source)
    path = Path(location.url)
    return image_frames(path, lambda each: read_image(f"{each}:{name}" if name else each))


def read_volume(
    name: str, source: Any, frames: int, check: Callable[[Any, str], Any] = lambda image, _: image
) -> Any:
    """An image of a scan with so many `frames`, or one for each. `check` may move it."""
    if name == "rois":
        return check(read_regions(source), name)
    if isinstance(source, str) and "," in source and frames > 1 and not os.path.exists(source):
        source = source.split(",")
    if frames > 1 and isinstance(source, list | tuple) and all(map(is_path, source)):
        return Stack(check(read_image(each), name) for each in source)
    is_file = frames > 1 and is_path(source) and os.path.isfile(Location.of(source).url)
    if is_file and find_format(path := Path(Location.of(source).url)) is nifti.FORMAT:
        volumes = [check(each, name) for each in nifti.read_frames(path)]
        return Stack(volumes) if len(volumes) > 1 else volumes[0]
    return check(read_image(source), name)


def units_of(image: Any) -> str | None:
    """Those that its file states."""
    return getattr(image[0] if isinstance(image, Stack) else image, "units", None)


def read_rates(given: Any) -> Any:
    """Each crystal's singles a second."""
    path = Path(Location.of(given).url) if is_path(given) else None
    is_table = path and path.is_file() and find_format(path) is table.FORMAT
    rates = read_singles(path) if path and is_table else np.ravel(read_numbers(given))
    if len(rates) > 1 and (not rates.any() or (np.diff(rates) == 1).all()):
        raise InputError(
            "--singles should have each crystal's counts a second, but has "
            f"{'their numbers' if rates.any() else 'zeros'} alone; give the column of the rates"
        )
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise InputError(
            "--singles should have a rate for each crystal, but one is negative or NaN"
        )
    return rates


def like_the_rings(values: Any, reading: Reading, scan: Reading) -> Any:
    """A blank or a normalization says nothing of the patient, and must turn with the scan."""
    return values[:, ::-1] if {reading.ring_order, scan.ring_order} == {1, -1} else values


def read_numbers(value: Any, role: str | None = None) -> Any:
    """A number, an array, or a file with a list: of a table, the "angle" or "radius" column."""
    value = as_number(value)
    if not is_path(value):
        return value
    path = Path(Location.of(_split_name(value)[0]).url)
    if not path.exists():
        raise InputError(f"expected a number or a file with a list, but {path} does not exist")
    if path.is_file() and find_format(path) in (table.FORMAT, None):
        return table.read_list(path, role)
    return np.squeeze(computed(as_array(read_image(value), str(path))))


def is_range(angles: Any) -> bool:
    return isinstance(angles, str) and ":" in angles and not os.path.exists(_split_name(angles)[0])


def read_angles(value: Any, views: int) -> Any:
    """ "START:STOP", with STOP left out, or whatever `read_numbers` takes."""
    return from_range(value, views) if is_range(value) else read_numbers(value, "angle")


def read_slices(value: Any, count: int, what: str = "slices") -> tuple[int, int]:
    """ "A:B", a pair, a slice or a range; either end may be left out."""
    ends = value.split(":") if isinstance(value, str) else value
    if isinstance(value, slice | range) and value.step in (None, 1):
        ends = value.start, value.stop
    try:
        start, stop = (None if end in (None, "") else int(str(end)) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"{what} should be A:B, two whole numbers, but are {value!r}") from None
    return start or 0, count if stop is None else stop


def is_bare_name(geometry: Any) -> bool:
    """It then says how the lines run, and the file says the rest."""
    return isinstance(geometry, str) and geometry in CONVERGING and not os.path.isfile(geometry)


def read_geometry(value: Any) -> dict[str, Any]:
    """The fields of a geometry, or of a JSON file that holds one."""
    if isinstance(value, Geometry):
        return value.to_json()
    if is_bare_name(value):
        return {"name": value}
    return read_geometry_file(Location.of(value))
