"""A list of events as a scan's counts."""

from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.geometry.base import Geometry
from daskrecon.opening.inputs import read_geometry
from daskrecon.opening.options import ScanOptions
from daskrecon.opening.split_lists import one_list
from daskrecon.scanners import geometry_from_json
from daskrecon.scanners.ring.geometry import DetectorRing
from daskrecon.stores.events import sorted_events
from daskrecon.stores.location import Location

_OF_LISTS = "time_range", "sort_into", "span", "mashing"
# A scanner's own list loses a few percent beyond its outermost bins.
_MOST_UNHELD = 0.25


def histogram_for_a_ring(reading: Reading, options: ScanOptions) -> ScanOptions:
    """The list of a single ring simply becomes the reading's counts. Gives the options left."""
    if not options.events or reading.events:
        return options
    ring = options.geometry is not None and geometry_from_json(read_geometry(options.geometry))
    if not isinstance(ring, DetectorRing):
        raise InputError(
            "events name detectors, so they need a ring, a cylinder or a table of crystals; pass "
            "--geometry FILE"
        )
    from daskrecon.corrections.coincidence import histogram_events

    reading.counts, reading.axes_known = histogram_events(reading.counts, ring), True
    reading.format += " events"
    return options.replace(events=None)


def sort_list(reading: Reading, geometry: Geometry, options: ScanOptions) -> None:
    """Sets the reading's counts and remarks, if it has a list."""
    if not reading.events:
        if unused := options.given(*_OF_LISTS):
            raise InputError(f"{', '.join(unused)} is for a list of events, and this input is none")
        return
    folder = None if options.sort_into is None else Location.of(options.sort_into)
    if folder and not folder.is_local:
        raise InputError(f"--sort-into should be a folder on a disk, but is {folder}")
    events, remarks = sorted_events(
        one_list(reading), geometry.pet_3d, Path(folder.url) if folder else None
    )
    if reading.continued_in:
        reading.conflict(
            f"{reading.continued_in.name} is not read, although ROOT goes on in a file of that "
            "name when one is full; name all of the list's files"
        )
    for doubt in remarks.doubts:
        reading.conflict(doubt)
    held = sum(events.sizes)
    if not held + remarks.unheld:
        raise InputError("the list has no prompt events; see whether it is the right file")
    if remarks.unheld:
        lost = (
            f"{remarks.unheld:,} of {held + remarks.unheld:,} prompts lie in no bin of the scanner"
        )
        if remarks.unheld > _MOST_UNHELD * (held + remarks.unheld):
            reading.conflict(
                f"{lost}; see whether its bins, ring differences and time bins are right"
            )
        else:
            reading.assume(f"{lost}, and are left out")
    reading.counts, reading.axes_known, reading.remarks = events.lazy(), True, remarks
