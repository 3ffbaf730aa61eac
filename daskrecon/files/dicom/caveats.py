"""Fields of a DICOM NM scan that the model has no term for: each is refused or reported."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.dicom.focus import FARTHEST_FOCUS, FOCUSED
from daskrecon.files.dicom.header import first, floats, term, terms
from daskrecon.files.dicom.scale import value_caveats
from daskrecon.files.dicom.sweeps import Sweep
from daskrecon.files.options import ReadOptions

_COLLIMATORS = {"SLNT": "slant-hole", "ASTG": "astigmatic", "DIVG": "diverging"}
_LEAST_TILT = 0.5  # degrees: less moves a point 200 mm away by under 2 mm
_SAME_PLACE = 1.0  # mm: the table's readout wavers
# The codes of supine and head first, in SNOMED CT, SNOMED RT and DICOM's earliest scheme.
_USUAL_POSTURE = {"40199007", "F-10340", "102540008", "F-10470", "G-5190"}
_USUAL_POSTURE_NAME = re.compile(r"SUPINE|HEAD.?FIRST")


def check_acquisition(
    dataset: Any, path: Path, sweeps: list[Sweep], options: ReadOptions, reading: Reading
) -> None:
    heads = list({id(each.head): each.head for each in sweeps}.values())
    rotations = list({id(each.rotation): each.rotation for each in sweeps}.values())
    for head in heads:
        if (kind := term(head, "CollimatorType")) in _COLLIMATORS:
            raise InputError(
                f"{path} should come from parallel or converging holes, but its collimator is "
                f"{_COLLIMATORS[kind]}"
            )
    if _spread(rotations, "TableTraverse") > _SAME_PLACE:
        raise InputError(f"{path} holds several bed positions; export them one by one")
    for caveat in (
        *(each for head in heads for each in _of_head(head, dataset, options)),
        *_of_motion(dataset, rotations),
        *_of_posture(dataset, heads, reading),
        *_of_zoom(heads, reading),
    ):
        reading.conflict(caveat)
    for caveat in *_of_counts(dataset, options, reading), *value_caveats(dataset):
        reading.doubt_values(caveat)


def _spread(items: list[Any], keyword: str) -> float:
    return float(np.ptp([value for each in items for value in floats(each, keyword)] or [0]))


def _of_head(head: Any, dataset: Any, options: ReadOptions) -> Iterator[str]:
    if term(head, "CollimatorType") not in FOCUSED and options.geometry is None:
        yield from _of_parallel_holes(head)
    tilt = float(first(head, "GantryDetectorTilt", first(dataset, "GantryDetectorTilt", 0)))
    if abs(tilt) >= _LEAST_TILT:
        yield (
            f"the Gantry/Detector Tilt of {tilt:g}° is not modeled; each row is taken as a slice, "
            "which blurs the image along the axis"
        )


def _of_parallel_holes(head: Any) -> Iterator[str]:
    parallel = "the holes are taken to be parallel"
    if (kind := term(head, "CollimatorType")) not in ("", "PARA", "UNKN"):
        yield f"the Collimator Type is {kind:.16}; {parallel}"
    if foci := [each for each in floats(head, "FocalDistance") if 0 < abs(each) < FARTHEST_FOCUS]:
        yield f"the Focal Distance is {foci[0]:g} mm; {parallel}, and sizes are wrong if not"
    if any(floats(head, "XFocusCenter") + floats(head, "YFocusCenter")):
        yield f"an X or Y Focus Center is stated, as for holes that converge; {parallel}"


def _of_zoom(heads: list[Any], reading: Reading) -> Iterator[str]:
    zooms = {tuple((floats(head, "ZoomFactor") * 2 or [1.0, 1.0])[:2]) for head in heads}
    if len(zooms) > 1:
        yield "the heads differ in Zoom Factor, but the one Pixel Spacing is used for all"
    elif (zoom := max(zooms.pop())) not in (0, 1):
        reading.assume(f"Pixel Spacing is taken to include the Zoom Factor of {zoom:g}")


def _of_motion(dataset: Any, rotations: list[Any]) -> Iterator[str]:
    if (motion := term(dataset, "TypeOfDetectorMotion")) not in ("", "STEP AND SHOOT"):
        step = float(first(rotations[0], "AngularStep", 0))
        yield (
            f"the Type of Detector Motion is {motion:.16}, but each view is modeled at one angle, "
            f"the first at Start Angle; the image may be turned by up to {step / 2:g}°"
        )
    if (rise := _spread(rotations, "TableHeight")) > _SAME_PLACE:
        yield (
            f"the Table Height changes by {rise:g} mm between rotations, which is not modeled; "
            "export them one by one"
        )


def _of_counts(dataset: Any, options: ReadOptions, reading: Reading) -> Iterator[str]:
    corrected = terms(dataset, "CorrectedImage")
    for code, what, flags, names in (
        ("ATTN", "attenuation", "--mu-map or --mu-outline", ("mu_map", "mu_outline")),
        ("SCAT", "scatter", "--scatter or --background", ("scatter", "background")),
        ("DECY", "decay", "--half-life", ("half_life",)),
    ):
        said = f"by Corrected Image ({code}), the counts are corrected for {what} already"
        if code in corrected and options.given(*names):
            yield f"{said}, so {flags} corrects them twice; leave it out"
        elif code in corrected and code == "DECY":
            reading.assume(said)
        elif code in corrected:
            yield f"{said}, so their noise is not Poisson; export the raw counts if it matters"
    stopped = term(dataset, "AcquisitionTerminationCondition")
    if stopped in ("CNTS", "DENS", "OVFL"):
        yield (
            f"the Acquisition Termination Condition is {stopped}, so views may differ in length; "
            "they are taken to be equal, unless --efficiency gives their times"
        )
    if (kind := term(dataset, "RescaleType")) not in ("", "US", "CNTS", "COUNTS"):
        yield f"the Rescale Type is {kind:.20}, but the values are taken as counts"


def _of_posture(dataset: Any, heads: list[Any], reading: Reading) -> Iterator[str]:
    lying = first(dataset, "PatientOrientationCodeSequence", {})
    codes = (
        first(lying, "PatientOrientationModifierCodeSequence", {}),
        first(dataset, "PatientGantryRelationshipCodeSequence", {}),
    )
    unusual = [
        (term(code, "CodeMeaning") or term(code, "CodeValue")).lower()
        for code in codes
        if term(code, "CodeValue") not in _USUAL_POSTURE
        and not _USUAL_POSTURE_NAME.search(term(code, "CodeMeaning"))
    ]
    unusual += [each for each in terms(dataset, "PatientPosition") if each != "HFS"]
    if posture := ", ".join(filter(None, unusual)):
        said = (
            f"the patient position is {posture:.60}; angles and rows are taken to follow the "
            "patient, as the standard says, and not the gantry"
        )
        # An orientation is held against the angles, and is reported if it does not fit.
        if all(floats(head, "ImageOrientationPatient") for head in heads):
            reading.assume(said)
        else:
            yield f"{said}. No Image Orientation confirms it, so check left, right, head and foot"
