"""Lists of events: the projector, reading and sorting, and how a job grows with the list.

A pass of MLEM on one core is set beside `joseph.py` on the same events in the order that they came.
That baseline visits only the steps within three deviations of an event's time bin. It runs on the
first twentieth of the list, and is scaled to all.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from cylinder import BACKGROUND, BODY, PRESET
from joseph import list_pass
from timing import Row, in_folders, race, report, seconds, show

import daskrecon as dr
from daskrecon.arrays import volume_to_lanes
from daskrecon.files.interfile.header import Header
from daskrecon.files.interfile.petlink import read_petlink
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.models.assembly import Assembly
from daskrecon.opening.options import ScanOptions
from daskrecon.plans.event_models import EventModels
from daskrecon.scanners.pairs.events import Remarks
from daskrecon.scanners.pairs.geometry import MM_PER_PS
from daskrecon.scanners.registry import scanner_of

DMI = PRESET("discovery-mi", size=215, pixel_size=2.78)
EVENTS = 10_000_000
HEADER = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=PETLINK bin address
name of data file:=list.l
!type of data:=PET
data format:=CoincidenceList
number of rings:=64
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
"""
# ru_maxrss would count the parent's memory too.
PEAK = "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"


def _body_events(count):
    """Lines at any angle through random points of a body of 30 x 22 cm, with their times."""
    rng, positions = np.random.default_rng(0), DMI.crystal_positions()
    spots = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    spots, ways = 150 * spots.real + 110j * spots.imag, np.exp(2j * np.pi * rng.random(count))
    along, ends = (spots * ways.conj()).real, []
    half = np.sqrt(DMI.radius**2 - abs(spots) ** 2 + along**2)
    angles = np.angle(positions[: DMI.detectors, 0] + 1j * positions[: DMI.detectors, 1])
    for side in 1, -1:
        hits = np.angle(spots + (side * half - along) * ways)
        detectors = np.argsort(angles)[np.searchsorted(np.sort(angles), hits) % DMI.detectors]
        ends.append(rng.integers(DMI.rings, size=count) * DMI.detectors + detectors)
    offsets = rng.normal(along, DMI.along_fwhm / FWHM_PER_SIGMA)
    return {"first": ends[0], "second": ends[1], "tof": offsets / MM_PER_PS}


def projector(folder):
    events = _body_events(EVENTS)
    scan = dr.open_scan(
        events, events=True, geometry=DMI, sort_into=folder, efficiency=1, background=BACKGROUND
    )
    assembly = Assembly(DMI, scan.kind, 1.0, scanner_of(DMI).blocks())
    models = list(EventModels(assembly, scan, {}, range(len(scan.counts))))
    image = volume_to_lanes(BODY.volume(DMI, DMI.extent.slices, fine=1) / 300)
    some, (depth, height, width) = slice(EVENTS // 20), DMI.voxel_size
    places = (
        DMI.crystal_positions()[:, [1, 0, 2]] / (height, width, depth)
        + (np.array(image.shape) - 1) / 2
    )
    ends = np.stack([places[events[end][some]] for end in ("first", "second")], axis=1)
    times = np.searchsorted(DMI.time_edges, events["tof"][some] * MM_PER_PS).clip(1, 29) - 1
    means, correction = np.empty(len(ends), np.float32), np.zeros_like(image)
    tables = (height, width, depth), ends, DMI.time_edges, DMI.along_fwhm / FWHM_PER_SIGMA, times
    passes = {
        "ours": lambda: sum(model.back_ratio(image).correction for model in models),
        "theirs": lambda: list_pass(image, *tables, BACKGROUND, correction, means),
    }
    took = race(passes, 2)
    mean = sum(np.vdot(each.counts, each.operator.forward(image)) for each in models) / EVENTS
    assert abs(mean / means.mean() - 1) < 0.01, (mean, means.mean())
    label = "ten million events with time of flight, Discovery MI, into 215² x 71"
    yield Row(
        label, show(took["ours"]), show(20 * took["theirs"]), 20 * took["theirs"] / took["ours"], 8
    )


def _siemens_list(folder, count):
    """A seventh are delayed, and a time tag comes every 400 words."""
    rng = np.random.default_rng(0)
    with Path(folder, "list.l").open("wb") as file:
        for first in range(0, count, size := 2_000_000):
            words = rng.integers(4084 * 252, size=size) * 344 + rng.integers(110, 234, size)
            words |= (rng.random(size) > 1 / 7) << 30
            words[::400] = 4 << 29 | (first + np.arange(0, size, 400)) // 400
            file.write(words.astype("<u4").data)
    (path := Path(folder, "list.l.hdr")).write_text(HEADER)
    return path


def reading(folder, count=40_000_000):
    path, geometry = _siemens_list(folder, count), PRESET("mmr", span=1)
    source = read_petlink(Header(path), ScanOptions()).events[0]
    read = race({"read": lambda: sum(1 for _ in source.batches(geometry, Remarks()))}, 2)["read"]
    whole = seconds(lambda: dr.open_scan(path, sort_into=folder, randoms="none"))
    for label, took, target in ("decoded", read, 1), ("decoded, sorted and stored", whole, None):
        rate = count / took / 1e6
        yield Row(
            f"Siemens' words {label}, a second",
            f"{rate:.0f} million",
            "20 million",
            rate / 20,
            target,
        )


def growth(folder):
    found = []
    for count in 2_000_000, 6_000_000, 60_000_000:  # the first fills the caches
        code = (
            f"import daskrecon as dr; scan = dr.open_scan({str(_siemens_list(folder, count))!r}, "
            f"size=172, pixel_size=2.09, sort_into={folder!r}); "
            f"dr.reconstruct(scan, dr.OSEM(iterations=1), check=False, progress=False); {PEAK}"
        )
        began = time.perf_counter()
        peak = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
        found.append((time.perf_counter() - began, int(peak) / 1e3))
    _, (short, small), (long, large) = found
    label = "60 million words beside 6, from the file through an iteration of OSEM"
    yield Row(f"{label}: time", show(long), show(short), long / short, 11, True)
    yield Row(f"{label}: memory", f"{large:.0f} MB", f"{small:.0f} MB", large / small, 1.2, True)


if __name__ == "__main__":
    report(in_folders(projector, reading, growth))
