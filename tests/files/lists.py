"""Lists of events, written as their makers describe them."""

import functools

import numpy as np
import petsird
import uproot

import daskrecon as dr
from tests.scanners.cylinders import TIMING, cylinder
from tests.scanners.photons import MM_PER_PS, coincidences, in_rod, picked

SCANNER = cylinder(detectors=48, bins=26, rings=4, ring_spacing=16, size=18, **TIMING)
SPOT = 35, -20


@functools.cache
def events():
    found = coincidences(SCANNER, in_rod(40_000, 8, 64, SPOT))[0]
    return found | {"delayed": np.arange(len(found["tof"])) % 20 == 0}


def as_arrays(geometry, **options):
    return dr.open_scan(events(), events=True, geometry=geometry, **options)


def write_petlink(path, columns=None, *, words=None, sign=1, **keys):
    """Segments lie as 0, -1, +1, and time bins as 0, +1, -1, with + towards the first detector."""
    found, pairs = [], SCANNER.detector_pairs[:, 0]
    bins = {
        tuple(pair): place
        for place, pair in zip(np.ndindex(24, 26), pairs.reshape(-1, 2), strict=True)
    }
    planes = [(d, a) for d in (0, -1, 1, -2, 2, -3, 3) for a in range(4 - abs(d))]
    for first, second, tof, time, delayed in zip(*(columns or events()).values(), strict=True):
        if (first % 48, second % 48) not in bins:
            first, second, tof = second, first, -tof
        if (first % 48, second % 48) not in bins:
            continue
        view, index = bins[first % 48, second % 48]
        plane = planes.index((second // 48 - first // 48, min(first, second) // 48))
        late = sign * round(tof * MM_PER_PS / 25)
        address = (((2 * abs(late) - (late > 0)) * 16 + plane) * 24 + view) * 26 + index
        found += [4 << 29 | int(1000 * time), 0xA0000007, 0xE0000001]
        found += [(not delayed) << 30 | address] * (abs(late) <= 4)
    np.array(found if words is None else words, "<u4").tofile(path.with_suffix(""))
    lines = {
        "!originating system": 9999,
        "%SMS-MI header name space": "PETLINK bin address",
        "name of data file": path.stem,
        "!type of data": "PET",
        "data format": "CoincidenceList",
        "number of rings": 4,
        "%number of TOF time bins": 9,
        "%total listmode word counts": len(found if words is None else words),
        "%axial compression": 1,
        "%maximum ring difference": 3,
        "%number of projections": 26,
        "%number of views": 24,
    }
    path.write_text("!INTERFILE:=\n" + "".join(f"{k}:={v}\n" for k, v in (lines | keys).items()))
    return path


def write_gate(
    path, columns=None, *, sign=1, scale=1, shift=0, trees=("Coincidences", "delay"), renamed=None
):
    """Photon 1 is the earlier one."""
    found, positions = columns or events(), SCANNER.crystal_positions() * scale + shift
    swaps, rng = found["tof"] * sign < 0, np.random.default_rng(0)
    fields = {"time1": found["time"], "time2": found["time"] + abs(found["tof"]) * 1e-12}
    for end, (one, other) in enumerate([("first", "second"), ("second", "first")], 1):
        hits = positions[np.where(swaps, found[other], found[one])] + rng.uniform(
            -4, 4, (len(swaps), 3)
        )
        fields |= {f"globalPos{axis}{end}": each for axis, each in zip("XYZ", hits.T, strict=True)}
    if renamed:  # GATE 10 counts in ns
        fields = {
            f"GlobalTime{n[-1]}" if n[:4] == "time" else renamed.format(*n[-2:]): each
            * (1e9 if n[:4] == "time" else 1)
            for n, each in fields.items()
        }
    with uproot.recreate(path) as file:
        for name, kept in zip(trees, (~found["delayed"], found["delayed"]), strict=True):
            if name:
                file.mktree(name, dict.fromkeys(fields, float)).extend(picked(fields, kept))
    return path


def moved(x, y, z, turn=0.0):
    rows = [[np.cos(turn), -np.sin(turn), 0, x], [np.sin(turn), np.cos(turn), 0, y], [0, 0, 1, z]]
    return petsird.RigidTransformation(matrix=np.array(rows, np.float32))


def write_petsird(path, columns=None, *, sign=1, efficiencies=None, exam=None, blocks=(), **more):
    """48 modules of four crystals, with two energy bins. Positive is towards the second."""
    corners = [
        petsird.Coordinate(c=np.array(each, np.float32) - 0.5) for each in np.ndindex(2, 2, 2)
    ]
    crystals = petsird.ReplicatedObject(
        object=petsird.SolidVolume(shape=petsird.BoxShape(corners=corners), material_id=0),
        transforms=[moved(0, -120, z) for z in (-24, -8, 8, 24)],
    )
    modules = petsird.ReplicatedObject(
        object=petsird.DetectorModule(detecting_elements=crystals),
        transforms=[moved(0, 0, 0, 2 * np.pi * at / 48) for at in range(48)],
    )
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[petsird.BinEdges(edges=np.linspace(-112.5, 112.5, 10, dtype=np.float32))]],
        tof_resolution=[[45.0]],
        event_energy_bin_edges=[petsird.BinEdges(edges=np.array([425, 500, 650], np.float32))],
        detection_efficiencies=efficiencies or petsird.DetectionEfficiencies(),
        **more,
    )
    lists = [([], []) for _ in range(10)]
    rows = zip(*(columns or events()).values(), strict=True)
    for at, (*ends, tof, time, delayed) in enumerate(rows):
        bins = [at % 2 + 2 * (int(end) // 48 + 4 * (int(end) % 48)) for end in ends]
        towards_second = -sign * tof * MM_PER_PS * (1 if bins[0] > bins[1] else -1)
        index = int(np.clip(round(towards_second / 25) + 4, 0, 8))
        event = petsird.CoincidenceEvent(detection_bins=sorted(bins)[::-1], tof_idx=index)
        lists[int(time)][int(delayed)].append(event)
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(petsird.Header(scanner=scanner, exam=exam))
        writer.write_time_blocks(blocks)
        writer.write_time_blocks(
            petsird.TimeBlock.EventTimeBlock(
                petsird.EventTimeBlock(
                    time_interval=petsird.TimeInterval(start=1000 * at, stop=1000 * at + 1000),
                    prompt_events=[[prompts]],
                    delayed_events=[[delayed]],
                )
            )
            for at, (prompts, delayed) in enumerate(lists)
            if prompts
        )
    return path


def exam_of(posture="", first="", nuclide=("", ""), start=None):
    """By SNOMED's codes alone."""
    drug = petsird.DICOMRadiopharmaceuticalInformation()
    code = drug.radionuclide_code_sequence
    code.code_value, code.code_meaning = nuclide
    exam = petsird.ExamInformation(radiopharmaceuticals=[drug], start_of_acquisition=start)
    exam.patient_orientation.patient_orientation_modifier_code_sequence.code_value = posture
    exam.patient_orientation.patient_gantry_relationship_code_sequence.code_value = first
    return exam
