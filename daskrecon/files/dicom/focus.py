"""The geometry that a DICOM NM scan's collimator gives."""

from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.dicom.header import floats, term
from daskrecon.files.dicom.sweeps import Sweep
from daskrecon.files.options import ReadOptions

FOCUSED = {"FANB": "fan", "CONE": "cone", "PINH": "pinhole"}
FARTHEST_FOCUS = 9000  # mm: some writers put 9999 or more for infinity


def read_focus(sweeps: list[Sweep], path: Path, options: ReadOptions, reading: Reading) -> None:
    kinds = {FOCUSED.get(term(each.head, "CollimatorType")) for each in sweeps}
    if kinds == {None}:
        return
    stated = [floats(each.head, "FocalDistance") for each in sweeps]
    foci = {abs(each) for own in stated for each in own if 0 < abs(each) < FARTHEST_FOCUS}
    if len(kinds) > 1 or (len(foci) > 1 and options.source_distance is None):
        raise InputError(
            f"the heads of {path} should have one kind of collimator and one Focal Distance, but "
            f"have {sorted(map(str, kinds))} and {sorted(foci)}; export them one by one"
        )
    name, geometry = kinds.pop(), reading.geometry
    if name != "pinhole" and min(min(own, default=0) for own in stated) < 0:
        raise InputError(f"{path} has a negative Focal Distance, as holes that diverge do")
    geometry["name"] = name
    if foci:
        geometry["source_distance"] = foci.pop()
    elif options.source_distance is None and options.geometry is None:
        raise InputError(
            f"{path} has a {name} collimator, but no Focal Distance; pass --source-distance"
        )
    if name != "fan":
        geometry["row_size"] = geometry.pop("slice_size", None)
    if any(
        any(floats(each.head, "XFocusCenter") + floats(each.head, "YFocusCenter"))
        for each in sweeps
    ):
        reading.conflict("the X or Y Focus Center is not used; the focus is put opposite the axis")
    if name == "pinhole":
        reading.assume(
            "Focal Distance is taken from the hole to the detector, and Radial Position from the "
            "hole to the axis; the hole has no size without --hole-diameter"
        )
