"""Whether scans are bed positions or photopeaks of one study, and where each then lies."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.opening.options import ScanOptions

SEPARATE = "; for a result of each, put {name} in the output"
_SAME_AXIS = 1.0  # of a pixel
_SAME_SLICE = 0.01


class JoinedInput(NamedTuple):
    """One window of one input."""

    name: str
    source: int
    scan: Scan
    peak: int = 0  # the number of its energy window among those that occur
    place: float = 0.0  # where its slice 0 lies in the volume


def _identity(keyword: str) -> Callable[[Scan], Any]:
    return lambda scan: (scan.identity and scan.identity.elements.get(keyword)) or None


# The identities are never shown. One that a file leaves out differs from none.
_SECRET = {
    "patient": _identity("PatientID"),
    "study": lambda scan: scan.provenance.study,
    "frame of reference": _identity("FrameOfReferenceUID"),
}
_SHARED: dict[str, Callable[[Scan], Any]] = {
    "kind": lambda scan: scan.kind,
    "scanner": lambda scan: (scan.geometry.name, scan.geometry.is_pet),
    "view's shape": lambda scan: scan.measurements[0].counts.shape[1:],
    "slices": lambda scan: scan.slices,
    "voxel size": lambda scan: tuple(round(each, 3) for each in scan.geometry.voxel_size),
    "bin size": lambda scan: round(scan.geometry.sampling, 3),
    "nuclide": lambda scan: scan.provenance.nuclides or None,
    "their frames": lambda scan: (
        scan.facts.frames.describe().split(",")[0] if scan.facts.frames else "none"
    ),
    "having a calibration": lambda scan: bool(scan.facts.calibration),
    "having an attenuation map": lambda scan: "mu_map" in scan.layers,
    "wanting simulated scatter": lambda scan: bool(scan.facts.scatter),
}


def check_together(pieces: Sequence[JoinedInput]) -> None:
    for name, _, scan, *_ in pieces:
        if scan.is_joined:
            raise InputError(f"{name} is joined already; give all the beds' own files at once")
        if not scan.geometry.in_mm or scan.geometry.name == "custom" or scan.geometry.sources > 1:
            raise InputError(
                "scans are joined if they have sizes in mm, one source, and no matrix of your own, "
                f"which is not so for {name}{SEPARATE}"
            )
    for what, trait in (_SECRET | _SHARED).items():
        stated = [(piece, value) for piece in pieces if (value := trait(piece.scan)) is not None]
        for piece, value in stated:
            if value != stated[0][1]:
                values = f" ({stated[0][1]} and {value})" * (what in _SHARED)
                raise InputError(
                    f"{stated[0][0].name} and {piece.name} do not belong together: they differ in "
                    f"{what}{values}{SEPARATE}"
                )


def _peaks(pieces: Sequence[JoinedInput]) -> list[int]:
    windows = [piece.scan.provenance.window for piece in pieces]
    if not all(windows):
        # Without energies, each input's windows are told apart by their order.
        sources = [piece.source for piece in pieces]
        return [sources[:at].count(source) for at, source in enumerate(sources)]
    rounded = [tuple(np.round(ranges).ravel()) for ranges in windows]
    return [list(dict.fromkeys(rounded)).index(each) for each in rounded]


def placed(pieces: Sequence[JoinedInput], options: ScanOptions) -> tuple[list[JoinedInput], float]:
    """By photopeak, and then from head to foot. Also gives the z of the volume's slice 0."""
    first, sources = pieces[0].scan, pieces[-1].source + 1
    origins = np.array([piece.scan.facts.origin for piece in pieces])
    apart = np.ptp(origins[:, :2], axis=0).max()
    if apart > _SAME_AXIS * min(first.geometry.grid.spacing):
        raise InputError(
            f"the scans do not belong together: their axes lie {apart:.3g} mm apart{SEPARATE}"
        )
    if options.bed_positions is not None:
        if len(options.bed_positions) != sources:
            raise InputError(f"bed_positions should be {sources} numbers, one for each input")
        origins[:, 2] = [options.bed_positions[piece.source] for piece in pieces]
    else:
        origins[:, 2] -= [piece.scan.provenance.advance for piece in pieces]
    top = origins[:, 2].max()
    places = (top - origins[:, 2]) / first.geometry.voxel_size[0]
    places = np.where(abs(places - places.round()) < _SAME_SLICE, places.round(), places.round(4))
    if (gap := np.diff(np.sort(places)).max(initial=0) - first.slices) > 1:
        raise InputError(
            f"the scans do not belong together, or a bed is missing: {gap:.0f} slices between them "
            f"are seen by none{SEPARATE}"
        )
    found = map(
        lambda p, peak, at: p._replace(peak=peak, place=at), pieces, _peaks(pieces), places.tolist()
    )
    return sorted(found, key=lambda piece: (piece.peak, piece.place)), float(top)


def in_passes(pieces: Sequence[JoinedInput], starts: Sequence[float] | None) -> list[list[int]]:
    """The pieces of each pass over the beds. A dynamic whole-body study makes several."""
    visits = [[0]]
    for at, (one, other) in enumerate(itertools.pairwise(pieces), 1):
        if one.peak == other.peak and other.place - one.place < 0.5:
            visits[-1].append(at)
        else:
            visits.append([at])
    if not (again := next((each for each in visits if len(each) > 1), None)):
        return [[*range(len(pieces))]]
    times = starts or [0.0] * len(pieces)
    is_dynamic = (
        len({round(each.place) for each in pieces}) > 1
        and (pieces[0].scan.kind, pieces[0].scan.facts.frames) == ("emission", None)
        and all(len({times[at] for at in each}) == len(each) == len(again) for each in visits)
        and all(
            pieces[at].scan.geometry == pieces[each[0]].scan.geometry
            for each in visits
            for at in each
        )
    )
    if not is_dynamic:
        raise InputError(
            f"{pieces[again[0]].name} and {pieces[again[1]].name} lie at the same position, so "
            "they are no two beds, nor passes over all beds at stated times; pass "
            f"--bed-positions if their headers do not say{SEPARATE}"
        )
    return [*map(list, zip(*(sorted(each, key=times.__getitem__) for each in visits), strict=True))]
