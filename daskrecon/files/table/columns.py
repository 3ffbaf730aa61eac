"""What a column's name says about its role and its units."""

import re

import numpy as np

from daskrecon.arrays import Array

# Matched against the name with spaces for its underscores, and in this order.
_ROLES = {
    "radius": r"radi(us|i)|^(?!.*(angle|angul|\bdeg|°)).*(radial|\bdistance|\borbit|\bror\b)",
    "angle": r"angle|angul|theta|azimuth|winkel|\bphi|\bdeg|\brad(ians?)?\b|[°θφ]",
    "index": r"^((view|row|line|frame|proj(ection)?|event|image|step)"
    r" ?(no\.?|nr\.?|number|index|id|#)?|index|idx|id|unnamed: 0)$",
    "slice": r"\b(slice|ring|plane|z)(\b|\d)",
    "weight": r"^(weights?|multiplicity)\b",
    "other": r"^(time|timestamp|duration|date|total|sum|mean|average|max|min|monitor|energy|tof"
    r"|exposure|temperature|current)(\b|\d)",
}
# These may be any column's names, as in an alphabet, so its values must bear them out.
_PERHAPS_INDEX = re.compile(r"|#|n|no\.?|nr\.?|i")
_CRYSTAL = re.compile(r"(crystal|detector) ?(no\.?|nr\.?|number|index|id|#)?")
BIN_NUMBERS = "bin", "pixel", "channel"  # as a whole name, of a column that goes in even steps
_MM = {"mm": 1, "cm": 10, "m": 1000}


def _words(name: str) -> str:
    return name.replace("_", " ").strip()


def role_of(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.search(words, _words(name))), None)


def perhaps_index(name: str) -> bool:
    return bool(_PERHAPS_INDEX.fullmatch(name))


def numbers_a_list(name: str) -> bool:
    """Beside one column of values, crystals are a numbering too, as they are of singles."""
    return role_of(name) == "index" or bool(_CRYSTAL.fullmatch(_words(name)))


def stem(name: str) -> str:
    """What the columns of one series have in common."""
    return re.sub(r"[\W\d_]+", "", name)


def in_our_units(values: Array, name: str, role: str | None) -> Array:
    """Degrees or millimeters."""
    words = _words(name)
    if role == "radius":
        unit = re.search(r"\b(mm|cm|m)\b", words)
        return values * _MM[unit[0]] if unit else values
    radians = re.search(r"(\b|angle|theta|phi)rad(ians?)?\b", words) and "deg" not in words
    return np.degrees(values) if radians else values
