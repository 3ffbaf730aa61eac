"""DICOM's NM Isotope module: the energy windows and the radionuclides."""

from typing import Any

from daskrecon.files.base import Window
from daskrecon.files.dicom.header import first, floats, term, values_of

# In SNOMED CT and in the older SNOMED RT. A code's meaning may be missing, or in any language.
_CODES = {
    "Ga-67": ("2008008", "C-131A2"),
    "Tc-99m": ("72454006", "C-163A8"),
    "In-111": ("56609000", "C-145A4"),
    "I-123": ("21572004", "C-114A4"),
    "I-131": ("1368003", "C-114B1"),
    "Sm-153": ("419804008", "C-B1134"),
    "Lu-177": ("447553000", "C-101ED"),
    "Tl-201": ("60057003", "C-138A9"),
    "Y-90": ("14691008", "C-162A7"),
}


def nuclides_of(dataset: Any) -> tuple[str, ...]:
    """Each radiopharmaceutical's nuclide, or else its name, which often holds the nuclide."""
    found = []
    for item in values_of(dataset, "RadiopharmaceuticalInformationSequence"):
        code = first(item, "RadionuclideCodeSequence", {})
        drug = first(item, "RadiopharmaceuticalCodeSequence", {})
        names = [name for name, codes in _CODES.items() if term(code, "CodeValue") in codes]
        names += [first(each, "CodeMeaning") for each in (code, drug)]
        names += [first(item, "Radionuclide"), first(item, "Radiopharmaceutical")]
        found += [str(name) for name in names if name][:1]
    return tuple(dict.fromkeys(found))


def window_of(stack: list[Any], item: Any) -> Window:
    limits = [
        floats(each, "EnergyWindowLowerLimit") + floats(each, "EnergyWindowUpperLimit")
        for each in values_of(item, "EnergyWindowRangeSequence")
    ]
    ranges = sorted((pair[0], pair[1]) for pair in limits if len(pair) == 2 and pair[0] < pair[1])
    return Window.of_frames(stack, tuple(ranges), str(first(item, "EnergyWindowName", "")))
