"""The radionuclides that are imaged: how files name them, their half-lives and their photons."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from daskrecon.files.base import Reading


class Nuclide(NamedTuple):
    name: str
    element: str
    hours: float | None  # its half-life; none for one that a generator renews as it decays
    codes: str = ""  # DICOM's, in SNOMED CT and in the older SNOMED RT
    lines: tuple[float, ...] = (511,)  # keV; none where bremsstrahlung is imaged
    weak_lines: tuple[float, ...] = ()  # given a window beside the others, but not imaged alone
    # Only these are guessed from a window's place: with all, nearly any window lies on a line.
    common: bool = False


_SECONDS, _MINUTES, _DAYS = 1 / 3600, 1 / 60, 24
TECHNETIUM = Nuclide("Tc-99m", "technetium", 6.007, "72454006 C-163A8", (140.5,), common=True)
NUCLIDES = (
    TECHNETIUM,
    Nuclide("I-123", "iodine", 13.22, "21572004 C-114A4", (159,), common=True),
    Nuclide("I-131", "iodine", 192.6, "1368003 C-114B1", (364,), common=True),
    Nuclide("In-111", "indium", 67.31, "56609000 C-145A4", (171, 245), common=True),
    Nuclide("Lu-177", "lutetium", 159.5, "447553000 C-101ED", (113, 208), common=True),
    Nuclide("Ga-67", "gallium", 78.28, "2008008 C-131A2", (93, 185, 300), common=True),
    Nuclide("Tl-201", "thallium", 73.01, "60057003 C-138A9", (71,), (167,), common=True),
    Nuclide("Sm-153", "samarium", 46.28, "419804008 C-B1134", (103,), common=True),
    Nuclide("F-18", "fluorine", 1.8295, "77004003 C-111A1", common=True),
    Nuclide("Cr-51", "chromium", 27.70 * _DAYS, "52745005 C-129A2", (320,)),
    Nuclide("Co-57", "cobalt", 271.7 * _DAYS, "27054007 C-144A3", (122,)),
    Nuclide("Cu-67", "copper", 61.83, "53700003 C-127A3", (93, 185)),
    Nuclide("Se-75", "selenium", 119.8 * _DAYS, "43239002 C-116A3", (136, 265)),
    Nuclide("Kr-81m", "krypton", None, "61716009 C-173A5", (190,)),
    Nuclide("Y-90", "yttrium", 64.05, "14691008 C-162A7", ()),
    Nuclide("In-113m", "indium", 1.658, "48895003 C-145A5", (392,)),
    Nuclide("Sn-117m", "tin", 13.76 * _DAYS, "", (159,)),
    Nuclide("I-125", "iodine", 59.40 * _DAYS, "68630002 C-114A6", (28,)),
    Nuclide("Xe-127", "xenon", 36.4 * _DAYS, "27081007 C-172A5", (172, 203), (375,)),
    Nuclide("Ba-133", "barium", 3842 * _DAYS, "3027009 C-122A5", (356,), (81,)),
    Nuclide("Xe-133", "xenon", 125.9, "80751004 C-172A8", (81,)),
    Nuclide("Gd-153", "gadolinium", 240.4 * _DAYS, "14529005 C-178A8", (100,)),
    Nuclide("Tb-155", "terbium", 127.7, "", (87, 105)),
    Nuclide("Tb-161", "terbium", 166.9, "", (49, 75)),
    Nuclide("Ho-166", "holmium", 26.82, "C1943", (81,)),
    Nuclide("Re-186", "rhenium", 89.24, "395865006 C-11906", (137,)),
    Nuclide("Re-188", "rhenium", 17.00, "423578007 C-1018D", (155,)),
    Nuclide("Au-198", "gold", 64.68, "24301009 C-146A9", (412,)),
    Nuclide("Pb-203", "lead", 51.92, "47588004 C-132A8", (279,), (73,)),
    Nuclide("At-211", "astatine", 7.214, "", (79,)),
    Nuclide("Pb-212", "lead", 10.62, "", (79, 239)),
    Nuclide("Ra-223", "radium", 274.4, "24853006 C-136A2", (83,), (154, 270)),
    Nuclide("Ac-225", "actinium", 238.1, "", (218, 440), (80,)),
    Nuclide("Th-227", "thorium", 18.68 * _DAYS, "", (236,), (83,)),
    Nuclide("C-11", "carbon", 20.39 * _MINUTES, "40565003 C-105A1"),
    Nuclide("N-13", "nitrogen", 9.965 * _MINUTES, "21576001 C-107A1"),
    Nuclide("O-14", "oxygen", 70.61 * _SECONDS, "424875009 C-1018C"),
    Nuclide("O-15", "oxygen", 122.2 * _SECONDS, "129504001 C-B1038"),
    Nuclide("Na-22", "sodium", 950.3 * _DAYS, "71633006 C-155A1"),
    Nuclide("K-38", "potassium", 7.636 * _MINUTES, "423764008 C-135A4"),
    Nuclide("Sc-43", "scandium", 3.891, "126605"),
    Nuclide("Sc-44", "scandium", 3.97, "126600"),
    Nuclide("Ti-45", "titanium", 3.08, "75696008 C-166A2"),
    Nuclide("Mn-51", "manganese", 46.2 * _MINUTES, "126601"),
    Nuclide("Mn-52", "manganese", 134.2, "37225000 C-149A1"),
    Nuclide("Mn-52m", "manganese", 21.1 * _MINUTES, "126607"),
    Nuclide("Fe-52", "iron", 8.275, "69089000 C-130A1"),
    Nuclide("Co-55", "cobalt", 17.53),
    Nuclide("Cu-60", "copper", 23.7 * _MINUTES, "425364008 C-127A4"),
    Nuclide("Cu-61", "copper", 3.333, "71425003 C-127A1"),
    Nuclide("Cu-62", "copper", 9.673 * _MINUTES, "422934004 C-127A5"),
    Nuclide("Zn-62", "zinc", 9.186, "65054007 C-141A1"),
    Nuclide("Cu-64", "copper", 12.70, "3932008 C-127A2"),
    Nuclide("Ga-66", "gallium", 9.49, "79477007 C-131A1"),
    Nuclide("Ga-68", "gallium", 67.71 * _MINUTES, "35337001 C-131A3"),
    Nuclide("Ge-68", "germanium", 270.95 * _DAYS, "53315004 C-128A2"),
    Nuclide("As-70", "arsenic", 52.6 * _MINUTES, "126602"),
    Nuclide("As-72", "arsenic", 26.0, "2705002 C-115A2"),
    Nuclide("Se-73", "selenium", 7.15, "87437000 C-116A2"),
    Nuclide("Br-75", "bromine", 96.7 * _MINUTES, "17910003 C-113A1"),
    Nuclide("Br-76", "bromine", 16.2, "79523006 C-113A2"),
    Nuclide("Br-77", "bromine", 57.04, "86521004 C-113A3", (239, 511)),
    Nuclide("Rb-82", "rubidium", 76.38 * _SECONDS, "79197006 C-159A2"),
    Nuclide("Y-86", "yttrium", 14.74, "10738001 C-162A3"),
    Nuclide("Zr-89", "zirconium", 78.41, "63360001 C-168A4"),
    Nuclide("Nb-90", "niobium", 14.60, "126603"),
    Nuclide("Tc-94m", "technetium", 52.0 * _MINUTES, "424079002 C-163AA"),
    Nuclide("I-124", "iodine", 100.2, "40937006 C-114A5"),
    Nuclide("Tb-152", "terbium", 17.5, "126606"),
)
_NAMES = {each.name for each in NUCLIDES}
# Tables of half-lives differ among themselves by up to this share.
_SAME_LIFE = 0.02


def coded(code: str) -> str | None:
    """The name of the nuclide that has this DICOM code."""
    return next((each.name for each in NUCLIDES if code in each.codes.split()), None)


def _is_in(text: str, nuclide: Nuclide) -> bool:
    """Tc-99m, 99mTc, tc99, ^99m^Technetium and the like."""
    symbol, mass = (ground := nuclide.name.removesuffix("m")).lower().split("-")
    if mass not in text:
        return False
    # The m is often left out, which does no harm unless both states are imaged.
    before, after = "m?", ""
    if {ground, f"{ground}m"} <= _NAMES:
        before, after = ("", "(?!m)") if nuclide.name == ground else ("m", "m")
    element = f"(?:{nuclide.element}|{symbol})"
    first = rf"(?<![a-z]){element}[\W_]*{mass}(?!\d){after}"
    return bool(re.search(rf"{first}|(?<!\d){mass}[\W_]*{before}[\W_]*{element}(?![a-z])", text))


def nuclides_in(texts: Iterable[str]) -> list[Nuclide]:
    lowered = [text.lower() for text in texts]
    found = [each for each in NUCLIDES if any(_is_in(text, each) for text in lowered)]
    # A germanium source decays at its own pace, through its gallium.
    is_source = any(each.name == "Ge-68" for each in found)
    return [each for each in found if not (is_source and each.name == "Ga-68")]


class HalfLife(NamedTuple):
    seconds: float | None = None
    doubt: str | None = None  # to be told wherever decay matters


def half_life_of(reading: Reading) -> HalfLife:
    """The header's own, or else its nuclide's. None if the counts are corrected already."""
    found, stated = nuclides_in(reading.nuclides), reading.timing.half_life
    if reading.timing.is_decay_corrected or (len(found) == 1 and found[0].hours is None):
        return HalfLife()
    known = round(3600 * (found[0].hours or 0), 1) if len(found) == 1 else None
    if stated and known and abs(stated / known - 1) > _SAME_LIFE:
        return HalfLife(
            stated,
            f"the header's half-life of {stated:g} s is used, but that of its {found[0].name} is "
            f"{known:g} s; pass --half-life to settle it",
        )
    if stated or known or not reading.nuclides:
        return HalfLife(stated or known)
    names = " and ".join(reading.nuclides)
    why = f"the file has both {names:.60}" if found else f"the nuclide {names!r:.60} is unknown"
    return HalfLife(None, f"decay is not corrected, since {why}; pass --half-life in seconds")
