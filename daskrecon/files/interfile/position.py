"""How the patient lay in a PET scanner, and where its bed stood."""

import re

from daskrecon.files.base import Reading
from daskrecon.files.interfile.header import Header, is_siemens
from daskrecon.files.interfile.study import UNSTATED
from daskrecon.geometry.patient import PatientPosition, Placement, Posture

# Siemens' scanners, by the names and the model numbers that headers have for them.
KNOWN = dict.fromkeys(["siemensmmr", "mmr", "2008"], "mmr")
KNOWN |= dict.fromkeys(["siemensmct", "mct", "2011", "1104", "1094"], "mct")
# By the standard's words, and by the ends of DICOM's codes.
_POSTURES: dict[str, Posture] = {"supine": "supine", "prone": "prone", "s": "supine", "p": "prone"}
_POSTURES |= {"left": "left decubitus", "dl": "left decubitus"}
_POSTURES |= {"right": "right decubitus", "dr": "right decubitus"}


def read_placement(header: Header, reading: Reading) -> Placement:
    if any(tilt := header.numbers_in("gantry tilt angle (degrees)")):
        reading.conflict(
            f"'gantry tilt angle' is {tilt[0]:g}°, but the slices are taken as upright"
        )
    position = read_position(header, reading)
    return Placement(position=position, offset=_siemens_offset(header, reading))


def read_position(header: Header, reading: Reading) -> PatientPosition:
    """By the standard's two keys, or else by DICOM's code. Head first and supine if unstated."""
    said = header.says("patient orientation", "patient rotation") - UNSTATED
    code = "".join(header.says("patient position", "%patient orientation") - UNSTATED)
    if not said and (parts := re.fullmatch("([hf])f(.+)", code)):
        said = {"headin" if parts[1] == "h" else "feetin", parts[2]}
    said = {each.replace("first", "in") for each in said or filter(None, [code])}
    postures = {_POSTURES[each] for each in said & _POSTURES.keys()}
    if other := said - {"headin", "feetin", *_POSTURES} or (len(postures) > 1 and said):
        reading.conflict(
            f"the patient's position is given as {' and '.join(sorted(other)):.60}, which is not "
            "used; the image's directions are those of one who lies supine"
        )
    return PatientPosition("feetin" in said, postures.pop() if len(postures) == 1 else "supine")


def _siemens_offset(header: Header, reading: Reading) -> tuple[float, ...] | None:
    """The bed's position is the z of the scanner's middle. STIR's headers copy the number."""
    along, end, height = (
        header.numbers_in(f"{key} bed position (mm)")
        for key in ("start horizontal", "end horizontal", "start vertical")
    )
    named = header.says("originating system", "scanner type")
    is_copied = named & KNOWN.keys() or any(name.startswith("siemens") for name in named)
    # STIR writes zeros for a position that it does not know.
    if not along or not (is_siemens(header) or (is_copied and any(along + height))):
        return None
    if any(end) and end[0] != along[0]:
        reading.conflict(
            f"the bed goes from {along[0]:g} to {end[0]:g} mm, but is taken to stand at the first; "
            "continuous bed motion is not modeled"
        )
    comment = " ".join(each for each in header.each("%comment") if "gantry offset" in each)
    offsets = [*map(float, re.findall(r"[xyz]=(-?\d+\.?\d*)", comment))]
    if any(offsets := header.numbers_in("%gantry offset (mm)") or offsets):
        reading.conflict(
            f"the PET/CT gantry offset of {offsets!s:.50} mm is not applied; see that the map "
            "lies on the image, and move the scan with --origin if it does not"
        )
    return 0.0, -sum(height[:1]), along[0]
