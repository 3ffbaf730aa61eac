"""The keys that SPECT and PET share: what was scanned, how it lay, and what was done since."""

import re

from daskrecon.files.base import Reading
from daskrecon.files.interfile.header import Header, normalized

LEVELS = "energy window lower level", "energy window upper level"
NUCLIDES = "isotope name", "isotope", "radionuclide name", "radionuclide"
_SERIES = "time windows", "frame groups", "bed positions"
UNSTATED = {"unknown", "unknownorientation", "unknownrotation", "none", "other", "n", "no"}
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


def read_step(header: Header, axis: int) -> float | None:
    """In mm, from one pixel to the next."""
    return header.number(*(f"{word} factor (mm/pixel) [{axis}]" for word in ("scaling", "scale")))


def read_nuclides(header: Header) -> tuple[str, ...]:
    names = (name for key in NUCLIDES for name in header.each(key))
    return tuple(dict.fromkeys(n for n in names if n and normalized(n) not in UNSTATED))


def name_unused(header: Header, reading: Reading, *, is_joined: bool) -> None:
    """Warn of the keys that bear on the result and are not acted on."""
    for key, option in _CORRECTIONS.items():
        if header.says(key) - UNSTATED:
            reading.doubt_values(
                f"'{key}' is {max(header.each(key)):.40}, so the values are not raw counts, and "
                f"{option} would correct them twice"
            )
    listed = re.split("[,{}]", ",".join(header.says("applied corrections", "preprocessed")))
    if done := set(listed) - UNSTATED - {"", "arccorrection", "arccorrected"}:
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
    is_placed = reading.placement is not None and reading.placement.offset is not None
    for way in () if is_placed else ("horizontal", "vertical")[is_joined:]:
        if any(moved := header.numbers_in(key := f"start {way} bed position (mm)")):
            reading.conflict(
                f"'{key}' is {moved[0]:g}, and is not used: positions are relative to the "
                "scanner, so a map from another bed position needs --origin"
            )
