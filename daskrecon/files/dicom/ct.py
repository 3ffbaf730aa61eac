"""What a CT's values mean: whether they are CT numbers, and which of them are padding."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.dicom.header import first, term, terms

_AIR = -1000.0
_TISSUE = -900.0, 2000.0  # HU, from lung to dense bone
_LEAST_KV = 100  # at lower voltages bone is much brighter than the conversion, for 120, assumes
# Rescale Types: densities, atomic numbers, concentrations and shares.
_OTHER_QUANTITIES = {"OD", "ED", "EDW", "Z_EFF", "MGML", "PCT"}


def ct_units(item: Any) -> str:
    """`item` holds the rescaling."""
    kind = term(item, "RescaleType")
    return kind.lower() if kind in _OTHER_QUANTITIES else "hu"


def ct_caveats(item: Any, dataset: Any) -> Iterator[str]:
    kind = term(item, "RescaleType")
    if kind in _OTHER_QUANTITIES:
        yield (
            f"the Rescale Type is {kind}, so the values are no CT numbers and make no attenuation "
            "map in any --mu-units; for that, use the series in HU"
        )
    elif kind not in ("", "HU") and not kind.startswith("HOUNS"):
        yield f"the Rescale Type should be HU, but is {kind:.20}; the values are taken as HU"
    if first(item, "RescaleIntercept") is None and "RealWorldValueMappingSequence" not in item:
        yield "there is no Rescale Intercept, so it is taken as 0; check that air is near -1000 HU"
    if 0 < (voltage := float(first(dataset, "KVP", 0))) < _LEAST_KV:
        yield f"KVP is {voltage:g} kV; a map is converted as for 120 kV, so its bone is too dense"
    if "VMI" in terms(dataset, "ImageType"):
        yield "the image is monoenergetic (VMI); a map is converted as for 70 keV, so check bone"


def without_padding(values: Array, padded: Array) -> Array:
    """One slice of CT numbers, with its padding as air. Padding below air is as good as that."""
    import scipy.ndimage

    padded = padded & (values > _AIR)
    like_tissue = padded & (values > _TISSUE[0]) & (values < _TISSUE[1])
    if like_tissue.any():
        # The body has such values too, but only padding reaches the image's edge.
        edge = padded.copy()
        edge[1:-1, 1:-1] = False
        padded = scipy.ndimage.binary_propagation(edge, mask=padded) | (padded & ~like_tissue)
    return np.where(padded, np.float32(_AIR), values)
