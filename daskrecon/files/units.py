"""Units of length, angle and time, as files spell them. Each function gives None for no such."""

import contextlib
import math
import re
import unicodedata

_PREFIXES = {
    **dict.fromkeys(["c", "centi"], 1e-2),
    **dict.fromkeys(["m", "milli"], 1e-3),
    **dict.fromkeys(["u", "μ", "mu", "micro"], 1e-6),
    **dict.fromkeys(["n", "nano"], 1e-9),
    **dict.fromkeys(["p", "pico"], 1e-12),
    "": 1.0,
}
_IN_MM = {"micron": 1e-3, "μ": 1e-3, "angstrom": 1e-7, "å": 1e-7, "inch": 25.4, "inche": 25.4}


def _plain(units: str) -> str:
    # UTF-8 that was taken for Latin-1 on its way into the file.
    with contextlib.suppress(UnicodeError):
        units = units.encode("latin-1").decode()
    # There are two letters mu, and ImageJ spells out the code of one.
    units = unicodedata.normalize("NFKC", units).lower().replace("\\u00b5", "μ")
    return re.sub(r"[\s\0_\-\[\]().]", "", units)


def _prefixed(units: str, base: str) -> float | None:
    found = re.fullmatch(f"({'|'.join(_PREFIXES)})(?:{base})", _plain(units))
    return _PREFIXES[found[1]] if found else None


def is_stated(units: str) -> bool:
    """False for what writers put where they have no unit."""
    return _plain(units) not in ("", "1", "none", "n/a", "au", "unknown", "dimensionless")


def millimeters(units: str) -> float | None:
    if meters := _prefixed(units, "m|meters?|metres?"):
        return float(f"{1e3 * meters:g}")
    return _IN_MM.get(_plain(units).removesuffix("s"))


def degrees(units: str) -> float | None:
    if radians := _prefixed(units, "rad.*"):
        return math.degrees(radians)
    return _prefixed(units, "(?:arc)?deg.*|°")


def seconds(units: str) -> float | None:
    return _prefixed(units, "s|secs?|seconds?")
