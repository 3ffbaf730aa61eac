"""The radionuclides that are imaged: how files spell them, and their photons' energies."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from daskrecon.files.base import Reading


class Nuclide(NamedTuple):
    name: str
    element: str
    lines: tuple[float, ...]  # keV; none where bremsstrahlung is imaged
    weak_lines: tuple[float, ...] = ()  # given a window beside the others, but not imaged alone
    # Only these are guessed from a window's place: with all, nearly any window lies on a line.
    common: bool = False


TECHNETIUM = Nuclide("Tc-99m", "technetium", (140.5,), common=True)
NUCLIDES = (
    TECHNETIUM,
    Nuclide("I-123", "iodine", (159,), common=True),
    Nuclide("I-131", "iodine", (364,), common=True),
    Nuclide("In-111", "indium", (171, 245), common=True),
    Nuclide("Lu-177", "lutetium", (113, 208), common=True),
    Nuclide("Ga-67", "gallium", (93, 185, 300), common=True),
    Nuclide("Tl-201", "thallium", (71,), (167,), common=True),
    Nuclide("Sm-153", "samarium", (103,), common=True),
    Nuclide("F-18", "fluorine", (511,), common=True),
    Nuclide("Co-57", "cobalt", (122,)),
    Nuclide("Cu-67", "copper", (93, 185)),
    Nuclide("Se-75", "selenium", (136, 265)),
    Nuclide("Kr-81m", "krypton", (190,)),
    Nuclide("Y-90", "yttrium", ()),
    Nuclide("I-125", "iodine", (28,)),
    Nuclide("Ba-133", "barium", (356,), (81,)),
    Nuclide("Xe-133", "xenon", (81,)),
    Nuclide("Gd-153", "gadolinium", (100,)),
    Nuclide("Tb-161", "terbium", (49, 75)),
    Nuclide("Ho-166", "holmium", (81,)),
    Nuclide("Re-186", "rhenium", (137,)),
    Nuclide("Re-188", "rhenium", (155,)),
    Nuclide("Pb-203", "lead", (279,), (73,)),
    Nuclide("Pb-212", "lead", (79, 239)),
    Nuclide("Ra-223", "radium", (83,), (154, 270)),
    Nuclide("Ac-225", "actinium", (218, 440), (80,)),
)

# Half-lives. A generator's nuclide, such as Kr-81m, is renewed as it decays, and has none here.
_HOURS = {"Tc-99m": 6.007, "I-123": 13.22, "I-131": 192.6, "In-111": 67.31, "Lu-177": 159.5}
_HOURS |= {"Ga-67": 78.28, "Tl-201": 73.01, "Sm-153": 46.28, "F-18": 1.8295, "Cu-67": 61.83}
_HOURS |= {"Y-90": 64.05, "Xe-133": 125.9, "Tb-161": 166.9, "Ho-166": 26.82, "Re-186": 89.24}
_HOURS |= {"Re-188": 17.00, "Pb-203": 51.92, "Pb-212": 10.62, "Ra-223": 274.4, "Ac-225": 238.1}


def _spellings(nuclide: Nuclide) -> str:
    """Tc-99m, 99mTc, tc99, ^99m^Technetium and the like."""
    symbol, mass = nuclide.name.lower().removesuffix("m").split("-")
    element = f"(?:{nuclide.element}|{symbol})"
    after = rf"(?<![a-z]){element}[\W_]*{mass}(?!\d)"
    return rf"{after}|(?<!\d){mass}[\W_]*m?[\W_]*{element}(?![a-z])"


def nuclides_in(texts: Iterable[str]) -> list[Nuclide]:
    lowered = [text.lower() for text in texts]
    return [each for each in NUCLIDES if any(re.search(_spellings(each), text) for text in lowered)]


def half_life_of(reading: Reading) -> float | None:
    """In seconds, if the file names one nuclide, and its counts are not corrected already."""
    found = nuclides_in(reading.nuclides)
    if len(found) != 1 or reading.timing.is_decay_corrected or found[0].name not in _HOURS:
        return None
    return round(3600 * _HOURS[found[0].name], 1)
