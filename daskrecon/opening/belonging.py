"""Whether scans are bed positions or photopeaks of one study, and how they then relate."""

import datetime
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.files.options import ScanOptions
from daskrecon.models.acquisition import NO_DATE
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.parallel.geometry import ParallelBeam

SEPARATE = "; for a result of each, put {name} in the output"
_SAME_AXIS = 1.0  # of a pixel
_SAME_SLICE = 0.01
_ONE_VISIT, _DAY = datetime.timedelta(hours=6), datetime.timedelta(days=1)


class Piece(NamedTuple):
    """One window of one input."""

    name: str
    source: int
    scan: Scan

    @property
    def energy(self) -> float | None:
        ranges = self.scan.acquisition.window
        return sum(ranges[0]) / 2 if len(ranges) == 1 else None


def _identity(keyword: str) -> Callable[[Piece], Any]:
    return lambda piece: (piece.scan.identity and piece.scan.identity.elements.get(keyword)) or None


# The identities are never shown. One that a file leaves out differs from none.
_SECRET = {
    "patient": _identity("PatientID"),
    "study": lambda piece: piece.scan.acquisition.study,
    "frame of reference": _identity("FrameOfReferenceUID"),
}
_SHARED: dict[str, Callable[[Piece], Any]] = {
    "scanner": lambda piece: (piece.scan.geometry.name, piece.scan.geometry.detects_pairs),
    "view's shape": lambda piece: piece.scan.layers["counts"].shape[1:],
    "voxel size": lambda piece: tuple(round(each, 3) for each in piece.scan.geometry.voxel_size),
    "bin size": lambda piece: round(piece.scan.geometry.sampling, 3),
    "nuclide": lambda piece: piece.scan.acquisition.nuclides or None,
    "having a calibration": lambda piece: bool(piece.scan.facts.calibration),
    "having an attenuation map": lambda piece: "mu_map" in piece.scan.layers,
}


def check_together(pieces: Sequence[Piece]) -> None:
    for piece in pieces:
        scan = piece.scan
        is_known = isinstance(scan.geometry, ParallelBeam | DetectorCylinder)
        if scan.kind != "emission" or not is_known or not scan.geometry.in_mm:
            raise InputError(
                "scans are joined if they are emission scans of a camera or a PET cylinder, with "
                f"sizes in mm, which {piece.name} is not{SEPARATE}"
            )
        if scan.by_frame or scan.wants_scatter:
            raise InputError(
                f"{piece.name} has frames, or scatter yet to be simulated, and cannot be joined; "
                "pass --frames K or --sum-frames, or `daskrecon convert` each input first"
            )
    for what, trait in (_SECRET | _SHARED).items():
        stated = [(piece, value) for piece in pieces if (value := trait(piece)) is not None]
        for piece, value in stated:
            if value != stated[0][1]:
                values = f" ({stated[0][1]} and {value})" * (what in _SHARED)
                raise InputError(
                    f"{stated[0][0].name} and {piece.name} do not belong together: they differ in "
                    f"{what}{values}{SEPARATE}"
                )
    if (apart := max(_delays(pieces).values(), default=_ONE_VISIT)) > _ONE_VISIT:
        raise InputError(f"the scans do not belong together: they began {apart} apart{SEPARATE}")


def _delays(pieces: Sequence[Piece]) -> dict[int, datetime.timedelta]:
    """Since the earliest began, for those that say. Without dates, they began within a day."""
    starts = {
        at: start for at, piece in enumerate(pieces) if (start := piece.scan.acquisition.start)
    }
    is_dated = all(start.year > NO_DATE.year for start in starts.values())

    def since(first: datetime.datetime) -> dict[int, datetime.timedelta]:
        return {
            at: each - first if is_dated else (each - first) % _DAY for at, each in starts.items()
        }

    tried = (since(first) for first in starts.values())
    return min(
        (each for each in tried if not min(each.values())),
        key=lambda each: max(each.values()),
        default={},
    )


def peaks_of(pieces: Sequence[Piece]) -> list[int]:
    """The number of each one's energy window among those that occur."""
    windows = [piece.scan.acquisition.window for piece in pieces]
    if not all(windows):
        # Without energies, each input's windows are told apart by their order.
        sources = [piece.source for piece in pieces]
        return [sources[:at].count(source) for at, source in enumerate(sources)]
    rounded = [tuple(np.round(ranges).ravel()) for ranges in windows]
    return [list(dict.fromkeys(rounded)).index(each) for each in rounded]


def places_of(
    pieces: Sequence[Piece], peaks: Sequence[int], options: ScanOptions
) -> tuple[list[float], float]:
    """Where each one's slice 0 lies in the volume, and the z of the volume's own."""
    first, sources = pieces[0].scan, pieces[-1].source + 1
    origins = np.array([piece.scan.facts.origin for piece in pieces])
    if (apart := np.ptp(origins[:, :2], axis=0).max()) > _SAME_AXIS * min(
        first.geometry.grid.spacing
    ):
        raise InputError(
            f"the scans do not belong together: their axes lie {apart:.3g} mm apart{SEPARATE}"
        )
    if options.bed_positions is not None:
        if len(options.bed_positions) != sources:
            raise InputError(f"bed_positions should be {sources} numbers, one for each input")
        origins[:, 2] = [options.bed_positions[piece.source] for piece in pieces]
    else:
        origins[:, 2] -= [piece.scan.acquisition.advance for piece in pieces]
    top = origins[:, 2].max()
    places = (top - origins[:, 2]) / first.geometry.voxel_size[0]
    places = np.where(
        np.abs(places - places.round()) < _SAME_SLICE, places.round(), places.round(4)
    )
    for peak in set(peaks):
        own = sorted(
            (places[at], pieces[at].name) for at in range(len(pieces)) if peaks[at] == peak
        )
        for (one, name), (other, other_name) in itertools.pairwise(own):
            if other - one < 0.5:
                raise InputError(
                    f"{name} and {other_name} lie at the same position, so they are no two beds; "
                    f"pass --bed-positions if their headers do not say{SEPARATE}"
                )
    if (gap := np.diff(np.sort(places)).max(initial=0) - first.slices) > 1:
        raise InputError(
            f"the scans do not belong together, or a bed is missing: {gap:.0f} slices between them "
            f"are seen by none{SEPARATE}"
        )
    return places.tolist(), float(top)


def exposures_of(pieces: Sequence[Piece], options: ScanOptions, notes: list[str]) -> list[float]:
    """Each one's counts for the same activity, which is that when the earliest began."""
    timings, delays = [piece.scan.acquisition for piece in pieces], _delays(pieces)
    is_one, is_timed = pieces[-1].source == 0, len(delays) == len(pieces)
    first = timings[min(delays, key=lambda at: delays[at]) if is_timed else 0]
    exposures = np.ones(len(pieces))
    if all(each.seconds for each in timings):
        exposures *= [(each.seconds or 1) / (first.seconds or 1) for each in timings]
    elif any(each.seconds for each in timings):
        warn("not every bed says how long its views are, so all are taken to be equal")
    elif not is_one:
        notes.append("no bed says how long its views are, so all are taken to be equal")
    is_own = any(piece.scan.facts.half_life for piece in pieces)
    life = options.half_life or (None if is_one or is_own else timings[0].half_life)
    if not (options.half_life or is_one or is_own) and timings[0].decay_doubt:
        warn(timings[0].decay_doubt)
    starts = {delays.get(at): piece.source for at, piece in enumerate(pieces)}
    if (
        life
        and is_timed
        and len(starts)
        < len({round(p.scan.facts.origin[2] - p.scan.acquisition.advance) for p in pieces})
    ):
        # Relative times of zero count from each file's own start.
        tell = warn if first.start == datetime.datetime.min else notes.append
        tell("several beds are said to begin at one time, so decay between them is not corrected")
    if life and not (is_timed or is_one):
        if options.half_life:
            raise InputError("decay between beds needs the time of each; leave out --half-life")
        warn("not every bed says when it began, so decay between them is not corrected")
    elif life:
        notes.append(f"decay since the first bed began is corrected, for a half-life of {life:g} s")
        for at, timing in enumerate(timings):
            late = delays[at].total_seconds() if is_timed else 0
            decays = math.log(2) * (options.duration or timing.duration or 0) / life
            exposures[at] *= 0.5 ** (late / life) * (-math.expm1(-decays) / decays if decays else 1)
    return list(exposures.tolist())
