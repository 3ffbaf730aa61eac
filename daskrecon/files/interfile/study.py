"""The keys that SPECT and PET share: what was scanned, how it lay, and what was done since."""

import contextlib
import datetime
import re

from daskrecon.corrections.placement import Lying
from daskrecon.files.base import Reading, Timing
from daskrecon.files.interfile.header import Header, normalized

LEVELS = "energy window lower level", "energy window upper level"
NUCLIDES = "isotope name", "isotope", "radionuclide name", "radionuclide"
_SERIES = "time windows", "frame groups", "bed positions"
_LONGEST = 1e8  # seconds
_UNSTATED = {"unknown", "unknownorientation", "unknownrotation", "none", "other", "n", "no"}
# With what would then be applied a second time.
_CORRECTIONS = {
    "decay corrected": "--half-life",
    "scatter corrected": "--scatter",
    "method of scatter correction": "--scatter",
    "attenuation corrected": "--mu-map",
    "method of attenuation correction": "--mu-map",
}


def refuse_series(header: Header, *more: str) -> None:
    for name in *_SERIES, *more:
        if (count := header.whole(f"number of {name}", default=1, least=0)) > 1:
            raise header.error(
                f"'number of {name}' should be 1, but is {count}; export one at a time"
            )


def read_window(
    header: Header, index: int, count: int
) -> tuple[tuple[tuple[float, float], ...], str]:
    """The range in keV, if it is stated, and the name."""
    values = []
    for key in *LEVELS, "energy window":
        repeated = header.each(key)
        usual = repeated[index] if len(repeated) == count else None
        values.append(next(iter(header.all(f"{key} [{index + 1}]")), usual))
    low, high = map(header.as_number, LEVELS, values)
    known = low is not None and high is not None and 0 <= low < high
    return ((low or 0.0, high or 0.0),) if known else (), values[2] or ""


def read_nuclides(header: Header) -> tuple[str, ...]:
    names = (name for key in NUCLIDES for name in header.each(key))
    return tuple(dict.fromkeys(n for n in names if n and normalized(n) not in _UNSTATED))


def read_lying(header: Header, reading: Reading) -> Lying:
    """By the standard's two keys, or else by DICOM's code. Head first and supine if unstated."""
    said = header.says("patient orientation", "patient rotation") - _UNSTATED
    position = "".join(header.says("patient position", "%patient orientation"))
    if not said and (code := re.fullmatch("([hf])f(.+)", position)):
        rotation = {"s": "supine", "p": "prone"}.get(code[2], code[2])
        said = {"headin" if code[1] == "h" else "feetin", rotation}
    said = {each.replace("first", "in") for each in said}
    if other := said - {"headin", "feetin", "supine", "prone"}:
        reading.conflict(
            f"the patient's position is given as {' and '.join(sorted(other)):.60}, which is not "
            "used; the image's directions are those of one who lies supine"
        )
    return Lying(feet_first="feetin" in said, prone="prone" in said)


def read_timing(header: Header) -> Timing:
    date, time = (
        next(iter(header.all(*keys)), "")
        for keys in (
            ("study date", "%study date (yyyy:mm:dd)"),
            ("study time", "%study time (hh:mm:ss GMT+00:00)"),
        )
    )
    start = None
    with contextlib.suppress(ValueError):
        start = datetime.datetime.strptime(f"{date} {time[:8]}", "%Y:%m:%d %H:%M:%S")
    each, views, whole, later, bed = (
        next(iter(header.numbers_in(key)), 0.0)
        for key in (
            "time per projection (sec)",
            "number of projections",
            "image duration (sec)",
            "image relative start time (sec)",
            "start horizontal bed position (mm)",
        )
    )
    if 0 < later < _LONGEST:
        start = (start or datetime.datetime.min) + datetime.timedelta(seconds=later)
    seconds, duration = (each, each * views) if each > 0 else (max(whole, 0),) * 2
    is_corrected = bool(header.says("decay corrected") - _UNSTATED)
    return Timing(start, seconds or None, duration or None, is_corrected, bed)


def name_unused(header: Header, reading: Reading, *, is_joined: bool) -> None:
    """Warn of the keys that bear on the result and are not acted on."""
    for key, option in _CORRECTIONS.items():
        if header.says(key) - _UNSTATED:
            reading.doubt_values(
                f"'{key}' is {header.all(key)[0]:.40}, so the values are not raw counts, and "
                f"{option} would correct them twice"
            )
    listed = re.split("[,{}]", ",".join(header.says("applied corrections", "preprocessed")))
    if done := set(listed) - _UNSTATED - {"", "arccorrection", "arccorrected"}:
        reading.doubt_values(
            f"'applied corrections' or 'preprocessed' lists {', '.join(sorted(done)):.80}, so the "
            "values may not be raw counts; do not apply the same again"
        )
    # STIR writes -1 for a factor that it does not know.
    if factors := [n for n in header.numbers_in("calibration factor") if n > 0 and n != 1]:
        reading.conflict(
            f"the 'calibration factor' of {factors[0]:g} is not applied; --calibration is another "
            "quantity, the Bq for one count in one view"
        )
    for way in ("horizontal", "vertical")[is_joined:]:
        if any(moved := header.numbers_in(key := f"start {way} bed position (mm)")):
            reading.conflict(
                f"'{key}' is {moved[0]:g}, and is not used: positions are relative to the "
                "scanner, so a map from another bed position needs --origin"
            )
