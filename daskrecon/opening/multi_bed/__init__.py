"""Several bed positions or photopeaks as the measurements of one long volume."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import divide, plain, volume_from_lanes, volume_to_lanes
from daskrecon.corrections.attenuation import between_energies
from daskrecon.corrections.placement import at_its_own_bed
from daskrecon.data.frames import Stack
from daskrecon.data.masks import check_frames, frame_of
from daskrecon.data.measurement import Measured, Measurement, placed_in
from daskrecon.data.merging import LARGEST_LOADED
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.lazy.arrays import computed, holds_futures
from daskrecon.lazy.regions import scaled
from daskrecon.models.clock import Interval
from daskrecon.models.layers import IMAGES
from daskrecon.models.metadata import Frames
from daskrecon.opening import inputs
from daskrecon.opening.corrections import simulated_scatter
from daskrecon.opening.corrections.applying import check_needs, finished
from daskrecon.opening.corrections.base import Opened
from daskrecon.opening.multi_bed.consistency import JoinedInput, check_together, in_passes, placed
from daskrecon.opening.multi_bed.timing import delays_of, on_one_clock, start_of
from daskrecon.opening.options import BedOptions, ScanOptions
from daskrecon.opening.split_lists import merged
from daskrecon.opening.timing import selected
from daskrecon.scanners.multi_bed.bed import Bed, beds_of
from daskrecon.scanners.multi_bed.geometry import MultiBedGeometry, Part

_IMAGES = "mu_map", "anatomy", "truth", "support", "rois"
# These are the whole volume's, and no part's.
_OF_THE_WHOLE = [*_IMAGES, "mu_units", "energy", "origin", "bed_positions", "yields"]
_OF_THE_WHOLE += ["frames", "sum_frames"]
_OF_THE_WHOLE += [each.name for each in simulated_scatter.CORRECTION.options]
_OF_EACH_WINDOW = {"psf": 2, "collimator": 3}

Opener = Callable[[Reading, ScanOptions, bool], Scan]


def sources_of(source: Any, options: ScanOptions) -> list[tuple[str, Any]]:
    """Each with its name. Lists are read, to see whether they are parts of one."""
    is_several = isinstance(source, list | tuple) and len(source) > 0
    are_scans = is_several and all(inputs.is_path(s) or isinstance(s, Scan) for s in source)
    sources = list(source) if are_scans else [source]
    named = [(str(s) if inputs.is_path(s) else f"scan {at + 1}", s) for at, s in enumerate(sources)]
    if (
        len(named) == 1
        or options.bed_positions
        or not all(inputs.is_list(s, options) for s in sources)
    ):
        return named
    return merged([(name, inputs.read(each, BedOptions(**dict(options)))) for name, each in named])


def windows_of(options: ScanOptions) -> list[Any]:
    window = options.window
    if isinstance(window, str) and all(each.strip().isdigit() for each in window.split(",")):
        return window.split(",")
    return list(window) if isinstance(window, tuple) else [window]


def open_joint(sources: Sequence[Any], options: ScanOptions, open_one: Opener) -> Scan:
    if options.slices is not None:
        raise InputError("joined scans are reconstructed whole; leave out --slices")
    pieces, reading = _pieces(sources, options, open_one)
    check_together(pieces)
    # In an order that does not depend on that of the inputs, so that no bit does.
    scan = _as_one(*placed(pieces, options), options, reading)
    whole = ScanOptions(**options.given(*_OF_THE_WHOLE, "norm", "efficiency"))
    if options.scatter == "sss" or pieces[0].scan.facts.scatter:
        whole = whole.replace(scatter="sss")
    check_needs(Opened(scan, reading, whole, scan))
    scan = _with_yields(scan, options, reading)
    scan = finished(selected(scan, whole), scan, reading, whole)
    for conflict in reading.conflicts:
        warn(conflict.what)
    return scan.changed(notes=tuple(reading.assumed))


def _as_one(pieces: list[JoinedInput], top: float, options: ScanOptions, reading: Reading) -> Scan:
    """`top` is the z of the volume's slice 0."""
    delays, first = delays_of(pieces), pieces[0].scan
    own, clock, calibration = on_one_clock(pieces, delays, options, reading.assumed)
    passes = in_passes(pieces, delays and [*map(start_of, pieces, delays)])
    # Each frame's parts: the piece that they come from, its frame, and the measurement.
    frames = [
        [(pieces[at], frame, own[at][frame]) for at in beds]
        for beds in passes
        for frame in range(len(first.measurements))
    ]
    given = {
        name: inputs.read_volume(name, value, len(frames), at_its_own_bed)
        for name, value in options.given(*_IMAGES).items()
    }
    check_frames(given.get("rois"), frame_of(first.identity))
    units = "hu" if inputs.units_of(given.get("mu_map")) == "hu" else options.mu_units
    energy = options.energy or (511.0 if first.geometry.is_pet else first.provenance.energy)
    has_map = "mu_map" in given or "mu_map" in first.layers
    geometry = _geometry([pieces[at] for at in passes[0]], energy if has_map else None, has_map)
    is_converted = has_map and pieces[-1].peak > 0
    if is_converted:
        reading.assume(
            f"the map is that of {energy:g} keV, and is converted for the other photopeaks"
        )
    stitched = {n: _stitched(n, frames, geometry) for n in _IMAGES[:-1] if n not in given}
    measurements = _measurements([[m for *_, m in parts] for parts in frames], geometry)
    scan = Scan(
        Measured(measurements, clock, False, _labels(first, len(passes), measurements, clock)),
        geometry,
        kind=first.kind,
        mu_units="per-cm" if stitched.get("mu_map") is not None else units,  # type: ignore[arg-type]
        energy=energy,
        calibration=calibration,
        origin=options.origin or (*first.facts.origin[:2], top),  # type: ignore[arg-type]
        **stitched | given,
    )
    reading.scan["mu_units"] = "hu" if is_converted or units == "hu" else None
    return scan.changed(identity=first.identity)


def _pieces(
    sources: Sequence[Any], options: ScanOptions, open_one: Opener
) -> tuple[list[JoinedInput], Reading]:
    """Also gives what holds for them all."""
    windows, pieces, whole = windows_of(options), [], Reading("joined")
    shared = BedOptions(**{n: value for n, value in options if n not in _OF_THE_WHOLE})
    shared = shared.replace(scatter=None) if options.scatter == "sss" else shared
    for number, (label, source) in enumerate(sources):
        for at, window in enumerate(windows):
            own = {
                name: given[size * at : size * (at + 1)]
                for name, size in _OF_EACH_WINDOW.items()
                if isinstance(given := dict(options)[name], list | tuple)
                and len(given) == size * len(windows)
            }
            asked = shared.replace(window=window, **own)
            reading = inputs.read(source, asked)
            if reading.scan.get("calibration"):  # it says how this bed counts beside the others
                asked = asked.replace(calibration=None)
            scan = open_one(reading, asked, inputs.is_path(source))
            pieces.append(
                JoinedInput(label + f", window {window}" * (len(windows) > 1), number, scan)
            )
            whole.energy = whole.energy or reading.energy
            for note in scan.notes:
                if not note.startswith("the axis meets"):
                    whole.assume(note)
    return pieces, whole


def _measurements(frames: list[list[Measurement]], geometry: MultiBedGeometry) -> list[Measurement]:
    """Without their own images, which go into the whole volume's."""
    are_lists, found = all(each.events for parts in frames for each in parts), []
    beds = beds_of(geometry)

    def by_views(name: str, values: Any) -> Any:
        """Sinograms that are chunked by slices would be read over and over."""
        is_loaded = holds_futures(values) or 4 * values.size <= LARGEST_LOADED
        return plain(computed(values)) if is_loaded else values

    for unknown, parts in enumerate(frames):
        for bed, each in zip(beds, parts, strict=True):
            arrays = {name: values for name, values in each.arrays.items() if name not in IMAGES}
            if each.events and not are_lists:  # one likelihood cannot be of both kinds
                arrays["counts"] = scaled(each.counts)
            each = each.replace(arrays=arrays, placement=bed, unknown=unknown)
            found.append(each if each.geometry.extent else each.mapped(by_views))
    return list(placed_in(geometry, found))


def _labels(first: Scan, passes: int, measurements: list[Measurement], clock: Any) -> Frames | None:
    """A time frame lasts from the start of its first bed to the end of its last."""
    own = first.facts.frames
    if passes == 1 and not (own and own.decays):
        return own
    frames = [
        [m for m in measurements if m.unknown == at] for at in range(measurements[-1].unknown + 1)
    ]
    spans = [Interval.spanning([each.interval for each in parts]) for parts in frames]
    plain_clock = clock.replace(half_life=None)
    return Frames(
        exposures=[
            parts[0].sensitivity * plain_clock.exposure(parts[0].interval) for parts in frames
        ],
        times=[(each.start, each.duration) for each in spans] if spans[0].duration else None,
        first=own.first if own else 0,
        reference=clock.reference,
    )


def _geometry(pieces: list[JoinedInput], energy: float | None, has_map: bool) -> MultiBedGeometry:
    parts, beds, has_peaks = [], sorted({each.place for each in pieces}), pieces[-1].peak > 0
    for piece in pieces:
        factors, own = None, piece.scan.provenance.energy
        if has_map and has_peaks and own != energy:
            if energy is None or own is None:
                raise InputError(
                    f"attenuation at each photopeak needs its energies, which {piece.name} does "
                    "not state as one range; reconstruct the windows one by one"
                )
            factors = between_energies(energy, own)
        window = f"{own:g} keV" if own else f"photopeak {piece.peak + 1}"
        bed = f"bed {beds.index(piece.place) + 1}"
        label = ", ".join([bed] * (len(beds) > 1) + [window] * has_peaks)
        fields = {"first_slice": piece.place, "peak": piece.peak, "attenuation": factors}
        parts.append(Part(geometry=piece.scan.geometry, label=label, **fields))
    grid = max((piece.scan.geometry.grid for piece in pieces), key=lambda each: each.reach)
    rows = pieces[0].scan.rows
    return MultiBedGeometry(
        parts=parts, rows=rows, size=grid.shape, pixel_size=grid.spacing, circle=grid.circle
    )


def _stitched(
    name: str, frames: list[list[tuple[JoinedInput, int, Any]]], geometry: MultiBedGeometry
) -> Any:
    """The first photopeak's own images, averaged where they overlap."""
    images = [
        [m.arrays.get(name, piece.scan.images.get(name)) for piece, _, m in parts]
        for parts in frames
    ]
    if any(image is None for parts in images for image in parts):
        return None
    if any(part.geometry.grid != geometry.grid for part in geometry.parts):
        raise InputError(f"the beds' own {name} lie on different grids; pass --size")
    beds = [
        Bed(geometry, at, blurred=False) for at, part in enumerate(geometry.parts) if not part.peak
    ]
    ones = np.ones((*geometry.grid.shape, geometry.part_slices), np.float32)
    weights = sum(bed.adjoint(ones[:1, :1]) for bed in beds)

    def whole(parts: list[Any]) -> Any:
        total = sum(bed.adjoint(ones * volume_to_lanes(computed(parts[bed.part]))) for bed in beds)
        return volume_from_lanes(divide(total, weights))

    is_shared = all(a is b for parts in images for a, b in zip(parts, images[0], strict=True))
    return whole(images[0]) if is_shared else Stack(map(whole, images))


def _with_yields(scan: Scan, options: ScanOptions, reading: Reading) -> Scan:
    peaks = [each.placement.peak if each.placement else 0 for each in scan.measurements]
    yields: Sequence[float] | None = options.yields
    count = 1 + max(peaks)
    if yields is not None and (len(yields) != count or min(yields) <= 0):
        raise InputError(
            f"yields should be {count} positive numbers, one a photopeak, not {yields}"
        )
    if count == 1:
        if yields:
            reading.conflict("--yields has no effect without several photopeaks")
        return scan
    if yields is None:
        from daskrecon.opening.multi_bed.yields import estimated_yields

        yields = estimated_yields(scan.summed())
        reading.assume(
            f"the photopeaks count as {' : '.join(f'{each:g}' for each in yields)}, as estimated "
            "from the scan; --yields overrides it"
        )
    return scan.with_measurements(
        [
            each.replace(sensitivity=each.sensitivity * yields[peak] / yields[0])
            for each, peak in zip(scan.measurements, peaks, strict=True)
        ]
    )
