"""DICOM's NM Isotope module: the energy windows and the radionuclides."""

from typing import Any

from daskrecon.files.base import EnergyWindow
from daskrecon.files.dicom.header import first, floats, term, values_of
from daskrecon.files.nuclides import coded


def nuclides_of(dataset: Any) -> tuple[str, ...]:
    """Each radiopharmaceutical's nuclide, or else its name, which often holds the nuclide."""
    found = []
    for item in values_of(dataset, "RadiopharmaceuticalInformationSequence"):
        code = first(item, "RadionuclideCodeSequence", {})
        drug = first(item, "RadiopharmaceuticalCodeSequence", {})
        # A code's meaning may be missing, or in any language.
        names = [coded(term(code, "CodeValue"))]
        names += [first(each, "CodeMeaning") for each in (code, drug)]
        names += [first(item, "Radionuclide"), first(item, "Radiopharmaceutical")]
        found += [str(name) for name in names if name][:1]
    return tuple(dict.fromkeys(found))


def stated_half_life(dataset: Any) -> float | None:
    items = values_of(dataset, "RadiopharmaceuticalInformationSequence")
    lives = {life for item in items for life in floats(item, "RadionuclideHalfLife") if life > 0}
    return lives.pop() if len(lives) == 1 else None


def window_of(stack: list[Any], item: Any) -> EnergyWindow:
    limits = [
        floats(each, "EnergyWindowLowerLimit") + floats(each, "EnergyWindowUpperLimit")
        for each in values_of(item, "EnergyWindowRangeSequence")
    ]
    ranges = sorted((pair[0], pair[1]) for pair in limits if len(pair) == 2 and pair[0] < pair[1])
    return EnergyWindow.of_frames(stack, tuple(ranges), str(first(item, "EnergyWindowName", "")))
