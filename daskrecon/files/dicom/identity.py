"""The patient and the study that a scan belongs to."""

import datetime
from dataclasses import dataclass, field
from typing import Any

# What a derived image keeps. The standard wants the first group present, if only empty.
REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "PositionReferenceIndicator"),
    *("RadiopharmaceuticalInformationSequence", "PatientOrientationCodeSequence"),
    "PatientGantryRelationshipCodeSequence",
)
_KEPT = (
    *REQUIRED,
    *("StudyInstanceUID", "FrameOfReferenceUID", "StudyDescription", "IssuerOfPatientID"),
    *("PatientAge", "PatientSize", "PatientWeight", "AcquisitionDate", "AcquisitionTime"),
    *("BodyPartExamined", "EnergyWindowInformationSequence", "RotationInformationSequence"),
)


@dataclass(frozen=True)
class Identity:
    """Whose study a scan is. It goes into DICOM output alone, and never shows."""

    elements: Any = field(repr=False)
    window: int | None = None  # which of its energy windows was used


def identity_of(dataset: Any) -> Identity:
    import pydicom

    kept = pydicom.Dataset()
    for keyword in _KEPT:
        if keyword in dataset:
            kept.add(dataset[keyword])
    # Decodes the nested texts while their character set is still known.
    kept.remove_private_tags()
    return Identity(kept)


def started_at(dataset: Any) -> datetime.datetime | None:
    from pydicom.valuerep import DA, TM

    date = dataset.get("AcquisitionDate") or dataset.get("StudyDate")
    try:
        return datetime.datetime.combine(DA(date), TM(dataset.get("AcquisitionTime")))
    except (TypeError, ValueError):
        return None
