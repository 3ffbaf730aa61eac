"""SPECT studies by formula, as DICOM with gates, time frames, windows and bed positions."""

import numpy as np

import daskrecon as dr
from daskrecon.scanners.registry import scanner_of
from tests.files import writers as w

CAMERA = dr.ParallelBeam(angles=w.ANGLES, bins=w.BINS, bin_size=w.BIN_SIZE, slice_size=w.ROW_SIZE)
_TAGS = {"RRInterval": 0x540060, "TimeSlot": 0x540070, "Phase": 0x540030, "TimeSlice": 0x540100}


def projected(*shapes, rows=8, geometry=CAMERA):
    """For shapes whose activity is that of each mm² of a slice."""
    return scanner_of(geometry).emitted(dr.Phantom(ellipsoids=shapes), rows, True)


def rod(radius=45, activity=1.0, mu=0.15, center=(0, 0, 0)):
    return dr.Ellipsoid(center=center, radii=(radius, radius, 1e5), activity=activity, mu=mu)


def water(mu=0.15):
    return dr.Phantom(ellipsoids=[rod(mu=mu)]).volume(CAMERA, 1, "mu")[0]


def dataset(counts, *, z=0, seconds=20, windows=(w.PEAK,), vectors=None, **elements):
    """`counts` is ([window,] [frame,] view, row, bin), and `vectors` have a number a frame."""
    counts = np.reshape(counts, (len(windows), -1, *np.shape(counts)[-3:]))
    made = w.nm(windows=windows, origin=np.array([0, 0, z], float))
    window, frame, view = np.indices(counts.shape[:3]).reshape(3, -1)
    order = np.random.default_rng(0).permutation(len(view))
    numbers = {"EnergyWindow": window + 1, "AngularView": view + 1}
    numbers |= dict.fromkeys(["Detector", "Rotation"], 0 * view + 1)
    numbers |= {name: np.take(each, frame) for name, each in (vectors or {}).items()}
    made.update(w.item(**{f"{name}Vector": each[order].tolist() for name, each in numbers.items()}))
    made.FrameIncrementPointer += [_TAGS[name] for name in vectors or () if name in _TAGS]
    made.Rows, made.NumberOfFrames = counts.shape[3], len(view)
    made.PixelData = np.rint(counts).reshape(-1, *counts.shape[3:])[order].astype("<u2").tobytes()
    made.RotationInformationSequence[0].ActualFrameDuration = round(1000 * seconds)
    made.update(w.item(**{"AcquisitionDate": "20240229", "AcquisitionTime": "120000"} | elements))
    return made


def gated(counts, spent=None, **options):
    gates = np.shape(counts)[-4]
    slots = [w.item(TimeSlotTime=each) for each in spent or [1000] * gates]
    data = w.item(FrameTime=100, TimeSlotInformationSequence=slots)
    return dataset(
        counts,
        vectors={"RRInterval": [1] * gates, "TimeSlot": np.arange(gates) + 1},
        ImageType=["ORIGINAL", "PRIMARY", "GATED TOMO", "EMISSION"],
        NumberOfRRIntervals=1,
        NumberOfTimeSlots=gates,
        GatedInformationSequence=[w.item(DataInformationSequence=[data])],
        **options,
    )


def nuclide(name):
    return {"RadiopharmaceuticalInformationSequence": [w.item(Radiopharmaceutical=name)]}
