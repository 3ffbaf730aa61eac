"""Several bed positions or photopeaks as one scan of one long volume."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import Array, divide, volume_from_lanes, volume_to_lanes
from daskrecon.corrections.attenuation import between_energies
from daskrecon.corrections.placement import PlacedImage, at_its_own_bed
from daskrecon.data.masks import check_frames, frame_of
from daskrecon.data.parts import joined, own_efficiency
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.options import BedOptions, ScanOptions
from daskrecon.lazy.arrays import computed
from daskrecon.models.acquisition import Acquisition
from daskrecon.opening import inputs
from daskrecon.opening.belonging import Piece, check_together, exposures_of, peaks_of, places_of
from daskrecon.opening.remembering import JOINED
from daskrecon.opening.split_lists import merged
from daskrecon.scanners.joint.geometry import JointGeometry, Part

_IMAGES = "mu_map", "anatomy", "truth", "support", "rois"
# These are the whole volume's, and no part's.
_OF_THE_WHOLE = *_IMAGES, "mu_units", "energy", "calibration", "half_life", "duration", "origin"
_OF_EACH_WINDOW = {"psf": 2, "collimator": 3}

Opener = Callable[[Any, ScanOptions], Scan]


def sources_of(source: Any) -> list[Any]:
    """A list of numbers is an array."""
    is_list = isinstance(source, list | tuple) and len(source) > 0
    are_scans = is_list and all(inputs.is_path(each) or isinstance(each, Scan) for each in source)
    return list(source) if are_scans else [source]


def with_split_lists_merged(sources: list[Any], options: ScanOptions) -> list[tuple[str, Any]]:
    """Each with its name. Lists are read, to see whether they are parts of one."""
    named = [(str(s) if inputs.is_path(s) else f"scan {at + 1}", s) for at, s in enumerate(sources)]
    if (
        len(sources) == 1
        or options.bed_positions
        or not all(inputs.is_list(s, options) for s in sources)
    ):
        return named
    return merged(
        [(name, inputs.read(source, BedOptions(**dict(options)))) for name, source in named]
    )


def windows_of(options: ScanOptions) -> list[Any]:
    window = options.window
    if isinstance(window, str) and all(each.strip().isdigit() for each in window.split(",")):
        return window.split(",")
    return list(window) if isinstance(window, tuple) else [window]


def open_joint(sources: Sequence[Any], options: ScanOptions, open_one: Opener) -> Scan:
    if options.slices is not None:
        raise InputError("joined scans are reconstructed whole; leave out --slices")
    pieces = _pieces(sources, options, open_one)
    check_together(pieces)
    peaks, notes = peaks_of(pieces), [*dict.fromkeys(n for p in pieces for n in p.scan.notes)]
    notes = [note for note in notes if not note.startswith("the axis meets")]
    (places, top), exposures = (
        places_of(pieces, peaks, options),
        exposures_of(pieces, options, notes),
    )
    # So that the order of the inputs changes no bit.
    order = sorted(range(len(pieces)), key=lambda at: (peaks[at], places[at]))
    pieces, peaks = [pieces[at] for at in order], [peaks[at] for at in order]
    places, exposures = [places[at] for at in order], [exposures[at] for at in order]
    first, images = (
        pieces[0].scan,
        {
            n: at_its_own_bed((inputs.read_regions if n == "rois" else inputs.read_image)(v), n)
            for n, v in options.given(*_IMAGES).items()
        },
    )
    check_frames(images.get("rois"), frame_of(first.identity))
    is_ct = isinstance(ct := images.get("mu_map"), PlacedImage) and ct.units == "hu"
    energy = options.energy or (511.0 if first.geometry.detects_pairs else pieces[0].energy)
    has_map = "mu_map" in images or "mu_map" in first.layers
    geometry = _geometry(pieces, peaks, places, energy if has_map else None, has_map)
    own: dict[str, Any] = {
        name: _stitched(name, pieces, geometry) for name in _IMAGES[:-1] if name not in images
    }
    views, scans = geometry.part_views, [piece.scan for piece in pieces]
    facts = first.facts.replace(half_life=None, duration=None, exposure=None)
    gains = [
        e * s.facts.gain(s.geometry) / facts.gain(s.geometry)
        for e, s in zip(exposures, scans, strict=True)
    ]
    nothing = np.zeros((1,) * first.layers["counts"].ndim, np.float32)
    backgrounds = [each.layers.get("background", nothing) for each in scans]
    scan = Scan(
        joined([each.layers["counts"] for each in scans], views),
        geometry,
        background=joined(backgrounds, views)
        if any(b is not nothing for b in backgrounds)
        else None,
        efficiency=joined([*map(own_efficiency, scans)], views, gains),
        mu_units="hu" if is_ct else "per-cm" if own.get("mu_map") is not None else options.mu_units,  # type: ignore[arg-type]
        energy=energy,
        calibration=options.calibration or facts.calibration,
        origin=options.origin or (*first.facts.origin[:2], top),  # type: ignore[arg-type]
        **own | images,
    )
    if has_map and max(peaks):
        notes.append(
            f"the map is that of {energy:g} keV, and is converted for the other photopeaks"
        )
    scan = _with_yields(scan, options, notes)
    applied = dict.fromkeys(
        [*(name for each in scans for name in each.acquisition.applied), JOINED]
    )
    scan = scan.acquired(Acquisition(applied=[*applied]))
    return scan.changed(notes=tuple(notes), identity=first.identity)


def _pieces(sources: Sequence[Any], options: ScanOptions, open_one: Opener) -> list[Piece]:
    windows, pieces = windows_of(options), []
    shared = BedOptions(
        **dict(options) | dict.fromkeys((*_OF_THE_WHOLE, "bed_positions", "yields"))
    )
    for number, (label, source) in enumerate(sources):
        for at, window in enumerate(windows):
            own = {
                name: given[size * at : size * (at + 1)]
                for name, size in _OF_EACH_WINDOW.items()
                if isinstance(given := dict(options)[name], list | tuple)
                and len(given) == size * len(windows)
            }
            name = label + f", window {window}" * (len(windows) > 1)
            pieces.append(
                Piece(name, number, open_one(source, shared.replace(window=window, **own)))
            )
    return pieces


def _geometry(
    pieces: list[Piece], peaks: list[int], places: list[float], energy: float | None, has_map: bool
) -> JointGeometry:
    parts, beds = [], sorted(set(places))
    for piece, peak, place in zip(pieces, peaks, places, strict=True):
        factors = None
        if has_map and max(peaks) and piece.energy != energy:
            if energy is None or piece.energy is None:
                raise InputError(
                    f"attenuation at each photopeak needs its energies, which {piece.name} does "
                    "not state as one range; reconstruct the windows one by one"
                )
            factors = between_energies(energy, piece.energy)
        window = f"{piece.energy:g} keV" if piece.energy else f"photopeak {peak + 1}"
        label = ", ".join(
            [f"bed {beds.index(place) + 1}"] * (len(beds) > 1) + [window] * bool(max(peaks))
        )
        fields = {"label": label, "first_slice": place, "peak": peak, "attenuation": factors}
        parts.append(Part(geometry=piece.scan.geometry, **fields))
    grid = max((piece.scan.geometry.grid for piece in pieces), key=lambda each: each.reach)
    return JointGeometry(
        parts=parts,
        rows=pieces[0].scan.rows,
        size=grid.shape,
        pixel_size=grid.spacing,
        circle=grid.circle,
    )


def _stitched(name: str, pieces: list[Piece], geometry: JointGeometry) -> Array | None:
    """The first photopeak's own images, averaged where they overlap."""
    if not all(name in piece.scan.layers for piece in pieces):
        return None
    shape = (*geometry.grid.shape, geometry.extent.slices)
    total, weights = np.zeros(shape, np.float32), np.zeros((1, 1, shape[-1]), np.float32)
    from daskrecon.scanners.joint.scanner import Stretch

    for piece, part in zip(pieces, geometry.parts, strict=True):
        if piece.scan.geometry.grid != geometry.grid:
            raise InputError(f"the beds' own {name} lie on different grids; pass --size")
        if part.peak == 0:
            stretch, lanes = (
                Stretch.of(geometry, part, blurred=False),
                volume_to_lanes(computed(piece.scan.layers[name])),
            )
            stretch.add(np.broadcast_to(lanes, (*shape[:2], geometry.part_slices)), total)
            stretch.add(np.ones((1, 1, geometry.part_slices), np.float32), weights)
    return volume_from_lanes(divide(total, weights))


def _with_yields(scan: Scan, options: ScanOptions, notes: list[str]) -> Scan:
    geometry = scan.geometry
    assert isinstance(geometry, JointGeometry)
    yields: Sequence[float] | None = options.yields
    count = 1 + max(part.peak for part in geometry.parts)
    if yields is not None and (len(yields) != count or min(yields) <= 0):
        raise InputError(
            f"yields should be {count} positive numbers, one a photopeak, not {yields}"
        )
    if count == 1:
        return scan
    if yields is None:
        from daskrecon.opening.yields import estimated_yields

        yields = estimated_yields(scan)
        notes.append(
            f"the photopeaks count as {' : '.join(f'{each:g}' for each in yields)}, as estimated "
            "from the scan; --yields overrides it"
        )
    factors = np.concatenate(
        [
            [yields[p.peak] / yields[0]] * len(v)
            for p, v in zip(geometry.parts, geometry.part_views, strict=True)
        ]
    )
    efficiency = scan.layers["efficiency"]
    return scan.with_layers(
        efficiency=efficiency * np.float32(factors).reshape(-1, *[1] * (efficiency.ndim - 1))
    )
