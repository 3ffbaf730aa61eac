"""What a PETSIRD header says of the patient's position, the nuclide and the time."""

import datetime
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading, Timing
from daskrecon.files.nuclides import coded
from daskrecon.geometry.patient import GANTRY_AXES, PatientPosition, Placement

# By their codes in SNOMED CT and in SNOMED RT, and by their meanings.
_TERMS = {
    "supine": ("40199007", "F-10340", "supine"),
    "prone": ("1240000", "F-10310", "prone"),
    "left decubitus": ("102536004", "F-10319", "leftlateraldecubitus"),
    "right decubitus": ("102535000", "F-10317", "rightlateraldecubitus"),
    "head first": ("102540008", "F-10470", "headfirst"),
    "feet first": ("102541007", "F-10480", "feetfirst"),
}


def read_exam(header: Any, reading: Reading) -> None:
    exam, alignment = header.exam, header.scanner.gantry_alignment
    matrix = np.eye(3, 4) if alignment is None else np.array(alignment.matrix, float)
    tilt = matrix[:, :3]
    is_rigid = np.isfinite(matrix).all() and np.allclose(tilt @ tilt.T, np.eye(3), atol=1e-3)
    if not is_rigid or np.linalg.det(tilt) < 0 or abs(tilt[2, 2]) < 0.9:
        raise InputError(
            "the gantry alignment should be a rigid motion that keeps the scanner's axis near z, "
            f"but is {matrix.round(3).tolist()}; correct it, or leave it out of the header"
        )
    position = _position(exam.patient_orientation, reading) if exam else PatientPosition()
    reading.placement = Placement(GANTRY_AXES, position, tuple(matrix[:, 3]), tilt)
    reading.assume("the gantry's x, y and z are a head-first, supine patient's left, back and head")
    if exam is None:
        return
    drugs = [each.radionuclide_code_sequence for each in exam.radiopharmaceuticals]
    names = (coded(each.code_value) or each.code_meaning or each.code_value for each in drugs)
    reading.nuclides = tuple(dict.fromkeys(filter(None, names)))
    if exam.start_of_acquisition is not None:
        start: datetime.datetime = exam.start_of_acquisition.to_datetime().replace(tzinfo=None)
        reading.timing = Timing(start, zero=start)


def _position(stated: Any, reading: Reading) -> PatientPosition:
    terms: set[Any] = set()
    for item in (
        stated.patient_orientation_modifier_code_sequence,
        stated.patient_gantry_relationship_code_sequence,
    ):
        said = [item.code_value, "".join(filter(str.isalpha, item.code_meaning.lower()))]
        known = [term for each in said for term, codes in _TERMS.items() if each in codes]
        terms.update(known[:1])
        if any(said) and not known:
            reading.conflict(
                f"the patient's position is given as {item.code_meaning or item.code_value:.60}, "
                "which is not used; the image's directions are those of one who lies supine"
            )
    return PatientPosition("feet first" in terms, *terms - {"head first", "feet first"})
