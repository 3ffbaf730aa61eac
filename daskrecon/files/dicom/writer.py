"""An image as DICOM NM RECON TOMO, in the study that its scan came from."""

import copy
import datetime
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon import __version__
from daskrecon.errors import InputError, warn
from daskrecon.files.arrays.raw import slabs
from daskrecon.files.base import Create, Volume, frame_path
from daskrecon.files.dicom.header import first, term, values_of
from daskrecon.files.dicom.identity import REQUIRED, started_at

_UCUM = {"Bq/mL": "Bq/ml", "1/cm": "/cm", "1/bin": "1"}
_MOST_BYTES = (1 << 32) - 2


def _item(**elements: Any) -> Any:
    import pydicom

    item = pydicom.Dataset()
    for keyword, value in elements.items():
        setattr(item, keyword, value)
    return item


def _decimals(*values: float) -> list[str]:
    """At most 16 characters each."""
    return [f"{value + 0.0:.9g}" for value in values]


def write(volume: Volume, path: Path, create: Create) -> None:
    import pydicom
    from pydicom.uid import ExplicitVRLittleEndian

    size, frame = volume.values.size, math.prod(volume.values.shape[-2:])
    if 2 * size > _MOST_BYTES or size > 32767 * frame:
        raise InputError(f"an image of {volume.values.shape} is too large for DICOM; use .nii")
    if not volume.geometry.in_mm:
        warn("DICOM has lengths in mm alone, so a bin is written as 1 mm; pass --bin-size")
    with pydicom.config.disable_value_validation():
        dataset = _study(volume)
        for part in _series(volume), _placement(volume):
            dataset.update(part)
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        for at, part in enumerate(_instances(volume, dataset)):
            dataset.update(part)
            with create(frame_path(path, path.suffix, at)) as file:
                dataset.save_as(file, enforce_file_format=True)


def _instances(volume: Volume, dataset: Any) -> Iterator[Any]:
    """The standard has gates in one image, but no reconstruction with time frames."""
    from pydicom.uid import generate_uid

    frames = volume.frames
    if frames is None or frames.gated:
        (part := _pixels(volume)).update(_gates(volume, dataset))
        yield part
        return
    for at in range(frames.count):
        part = _pixels(volume._replace(values=volume.values[at]))
        part.update(_item(SOPInstanceUID=generate_uid(None), InstanceNumber=at + 1))
        part.ImageComments = frames.name_of(at)
        if frames.times:
            start, duration = frames.times[at]
            part.AcquisitionDuration = duration
            part.update(_later(volume.identity, start))
        yield part


def _later(identity: Any, seconds: float) -> Any:
    if not identity or (began := started_at(identity.elements)) is None:
        return _item()
    moment = began + datetime.timedelta(seconds=seconds)
    return _item(AcquisitionDate=f"{moment:%Y%m%d}", AcquisitionTime=f"{moment:%H%M%S.%f}")


def _gates(volume: Volume, dataset: Any) -> Any:
    if (frames := volume.frames) is None:
        return _item()
    gates, slices = np.indices(volume.values.shape[:2]).reshape(2, -1) + 1
    start, step = frames.times[0] if frames.times else (0.0, 0.0)
    data = _item(FrameTime=_decimals(1000 * step)[0])
    gated = _item(
        TriggerTime=_decimals(1000 * start)[0], DataInformationSequence=[data] * bool(step)
    )
    return _item(
        ImageType=[*dataset.ImageType[:2], "RECON GATED TOMO", dataset.ImageType[3]],
        NumberOfFrames=len(gates),
        FrameIncrementPointer=[0x00540060, 0x00540070, 0x00540080],
        RRIntervalVector=[1] * len(gates),
        NumberOfRRIntervals=1,
        TimeSlotVector=gates.tolist(),
        NumberOfTimeSlots=frames.count,
        SliceVector=slices.tolist(),
        GatedInformationSequence=[gated],
    )


def _study(volume: Volume) -> Any:
    from pydicom.uid import generate_uid

    identity = volume.identity
    dataset = copy.deepcopy(identity.elements) if identity else _item()
    for keyword in REQUIRED:
        if keyword not in dataset:
            setattr(dataset, keyword, None)
    for keyword in "StudyInstanceUID", "FrameOfReferenceUID":
        if not (uid := first(dataset, keyword)) or not uid.is_valid:
            setattr(dataset, keyword, generate_uid(None))
    windows = values_of(dataset, "EnergyWindowInformationSequence")
    known = identity and identity.window is not None
    dataset.EnergyWindowInformationSequence = windows[identity.window :][:1] if known else []
    # The standard gives a reconstruction one rotation, however many it was made from.
    dataset.RotationInformationSequence = values_of(dataset, "RotationInformationSequence")[:1]
    dataset.NumberOfRotations = 1
    for rotation in dataset.RotationInformationSequence:
        if term(rotation, "RotationDirection") == "CCW":
            rotation.RotationDirection = "CC"
    if "BodyPartExamined" not in dataset:
        dataset.Laterality = None
    return dataset


def _series(volume: Volume) -> Any:
    from pydicom.uid import NuclearMedicineImageStorage, generate_uid

    now = datetime.datetime.now()
    source = "TRANSMISSION" if volume.units.startswith("1/") else "EMISSION"
    return _item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=NuclearMedicineImageStorage,
        SOPInstanceUID=generate_uid(None),
        SeriesInstanceUID=generate_uid(None),
        Modality="NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO", source],
        SeriesDescription=f"daskrecon {volume.label}, not for diagnosis"[:64],
        SeriesNumber=1000,
        InstanceNumber=1,
        ContentDate=now.strftime("%Y%m%d"),
        ContentTime=now.strftime("%H%M%S"),
        Manufacturer="daskrecon",
        SoftwareVersions=__version__,
        CountsAccumulated=None,
        NumberOfEnergyWindows=1,
        NumberOfDetectors=1,
    )


def _placement(volume: Volume) -> Any:
    """Frames follow the normal of the rows and columns, and so run from foot to head."""
    count, (depth, height, width) = volume.values.shape[-3], volume.geometry.voxel_size
    detector = _item(
        CollimatorType=None,
        FocalDistance=None,
        ImagePositionPatient=_decimals(*(volume.affine @ [count - 1, 0, 0, 1])[:3]),
        ImageOrientationPatient=_decimals(1, 0, 0, 0, 1, 0),
    )
    return _item(
        DetectorInformationSequence=[detector],
        PixelSpacing=_decimals(height, width),
        SliceThickness=_decimals(depth)[0],
        SpacingBetweenSlices=_decimals(depth)[0],
        NumberOfFrames=count,
        NumberOfSlices=count,
        FrameIncrementPointer=0x00540080,
        SliceVector=list(range(1, count + 1)),
    )


def _pixels(volume: Volume) -> Any:
    ends = np.array([(slab.min(), slab.max()) for slab in slabs(volume.values)], np.float64)
    signed = bool(ends.min() < 0)
    dtype, top = ("<i2", 32767) if signed else ("<u2", 65535)
    (slope,) = _decimals(np.abs(ends).max() / top or 1)
    parts = [np.rint(slab / np.float64(slope)).astype(dtype) for slab in slabs(volume.values)]
    unit = _item(
        CodeValue=_UCUM.get(volume.units, "{counts}"),
        CodingSchemeDesignator="UCUM",
        CodeMeaning=volume.units,
    )
    mapping = _item(
        LUTExplanation=volume.units,
        LUTLabel="daskrecon",
        MeasurementUnitsCodeSequence=[unit],
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=float(slope),
    )
    for keyword, value in ("First", -top * signed), ("Last", top):
        mapping.add_new(f"RealWorldValue{keyword}ValueMapped", "SS" if signed else "US", value)
    # The mapping is the standard's way; most programs look for the slope instead.
    return _item(
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=volume.values.shape[-2],
        Columns=volume.values.shape[-1],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=int(signed),
        RescaleSlope=slope,
        RescaleIntercept="0",
        RealWorldValueMappingSequence=[mapping],
        PixelData=np.flip(np.concatenate(parts).reshape(volume.values.shape), -3).tobytes(),
    )
