"""From stored values to what they stand for: the rescaling, the padding and the units."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.dicom.header import first, term


class Scale(NamedTuple):
    slope: float = 1.0
    intercept: float = 0.0
    padding: tuple[int, int] | None = None  # the stored values that stand for no measurement

    def rescaled(self, stored: Array) -> Array:
        return (stored * np.float64(self.slope) + self.intercept).astype(np.float32)

    def padded(self, stored: Array) -> Array:
        if self.padding is None:
            return np.zeros(stored.shape, bool)
        return (stored >= self.padding[0]) & (stored <= self.padding[1])


def scale_of(item: Any, dataset: Any, path: Path) -> Scale:
    """`item` holds the rescaling: the dataset itself, or a frame's functional group."""
    mapping = first(item, "RealWorldValueMappingSequence", {})
    slope = float(first(item, "RescaleSlope", first(mapping, "RealWorldValueSlope", 1)))
    offset = float(first(item, "RescaleIntercept", first(mapping, "RealWorldValueIntercept", 0)))
    if not math.isfinite(slope + offset):
        raise InputError(
            f"the Rescale Slope and Intercept of {path} should be numbers, but are {slope} and "
            f"{offset}; export it again"
        )
    names = "PixelPaddingValue", "PixelPaddingRangeLimit"
    if first(dataset, names[0]) is None:
        return Scale(slope, offset)
    ends = [_as_stored(end, dataset) for name in names if (end := first(dataset, name)) is not None]
    return Scale(slope, offset, (min(ends), max(ends)))


def _as_stored(value: int, dataset: Any) -> int:
    """Writers mix up signed and unsigned here, so only the bits are believed."""
    count = 1 << int(dataset.BitsStored)
    lowest = -count // 2 if first(dataset, "PixelRepresentation") else 0
    return (int(value) - lowest) % count + lowest


def value_caveats(dataset: Any) -> Iterator[str]:
    """Fields of any image that bear on its values, and are not applied."""
    if term(dataset, "PhotometricInterpretation") == "MONOCHROME1":
        yield (
            "the Photometric Interpretation is MONOCHROME1, which is taken to concern the display "
            "alone; the values are not inverted"
        )
    if term(dataset, "LossyImageCompression") == "01":
        yield "the pixels have been through Lossy Image Compression; use the originals if you can"
    bits = int(dataset.BitsStored)
    if (high := first(dataset, "HighBit", bits - 1)) != bits - 1:
        yield f"High Bit should be {bits - 1}, but is {high}; the lowest {bits} bits are used"
    mapping = first(dataset, "RealWorldValueMappingSequence", {})
    if first(dataset, "ModalityLUTSequence") or "RealWorldValueLUTData" in mapping:
        yield "a Modality LUT or Real World Value LUT is not applied; export with a Rescale Slope"
    if first(dataset, "RescaleSlope") == 1 != (slope := first(mapping, "RealWorldValueSlope", 1)):
        yield f"Rescale Slope is 1 and Real World Value Slope {slope:g}; the former is used"
    if term(dataset, "AnatomicalOrientationType") == "QUADRUPED":
        yield "the Anatomical Orientation Type is QUADRUPED; its axes are kept, though called LPS"
