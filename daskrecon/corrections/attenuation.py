"""Attenuation maps in other units than ours, CT numbers among them."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError

MuUnits: TypeAlias = Literal["per-cm", "per-mm", "per-bin", "hu"]

# Mass attenuation in cm²/g of water and of cortical bone (ICRU-44), from NIST's tables.
_KEV = (40, 50, 60, 80, 100, 150, 200, 300, 400, 500, 600)
_WATER = (0.2683, 0.2269, 0.2059, 0.1837, 0.1707, 0.1505, 0.1370, 0.1186, 0.1061, 0.09687, 0.08956)
_BONE = (0.6655, 0.4242, 0.3148, 0.2229, 0.1855, 0.1480, 0.1309, 0.1113, 0.09908, 0.09022, 0.08332)
_BONE_DENSITY = 1.92
_CT_KEV = 70.0  # the effective energy of a 120 kV tube
_SAMPLED_SLICES = 8
# Water has at least 0.09 per cm, and at most 0.027 per mm, from 40 to 600 keV.
_LEAST_TISSUE = 0.03


def _water_and_bone(energy: float) -> tuple[float, float]:
    water, bone = (np.interp(np.log(energy), np.log(_KEV), np.log(of)) for of in (_WATER, _BONE))
    return float(np.exp(water)), float(np.exp(bone)) * _BONE_DENSITY


def from_ct_numbers(numbers: Any, energy: float) -> Any:
    """Per cm at `energy` keV: mixtures of air and water below 0 HU, of water and bone above."""
    if not _KEV[0] <= energy <= _KEV[-1]:
        raise InputError(
            f"the photon energy should be from {_KEV[0]} to {_KEV[-1]} keV, but is {energy:g}"
        )
    (water, bone), (ct_water, ct_bone) = _water_and_bone(energy), _water_and_bone(_CT_KEV)
    bone_slope = (bone - water) * ct_water / (ct_bone - ct_water)
    relative = numbers.astype(np.float32) / np.float32(1000)
    return water * (1 + relative.clip(-1, 0)) + bone_slope * relative.clip(0, None)


def to_per_cm(values: Any, units: MuUnits | None, energy: float | None, in_mm: bool) -> Any:
    """The map per cm. Without `units`, one that seems to have others is refused."""
    if units not in (None, *get_args(MuUnits)):
        raise InputError(f"mu_units should be per-cm, per-mm, per-bin or hu, but is {units!r}")
    if units is not None and (units == "per-bin") == in_mm:
        raise InputError(
            f"a map is per-bin exactly when the bins have no size, but this one is {units}; "
            "change --mu-units or --bin-size"
        )
    if units == "hu":
        if energy is None:
            raise InputError(
                "CT numbers need the photon energy to convert to; pass --energy in keV"
            )
        return from_ct_numbers(values, energy)
    if units == "per-mm":
        return values * np.float32(10)
    if units is None:
        step = max(1, len(values) // _SAMPLED_SLICES) if values.ndim > 2 else 1
        _refuse_other_units(plain(values[step // 2 :: step]), in_mm)
    return values


def _refuse_other_units(sample: Array, in_mm: bool) -> None:
    sample = sample[np.isfinite(sample)]
    low, high = sample.min(initial=0), sample.max(initial=0)
    if low < -50 or high > 50:
        raise InputError(
            f"the attenuation map should be per cm, but runs from {low:.0f} to {high:.0f} and "
            "looks like Hounsfield units; pass --mu-units hu and the photon's --energy in keV"
        )
    if high <= 0:
        return
    body = sample[sample > np.quantile(sample[sample > 0], 0.99) / 10]
    tissue = np.quantile(body, 0.75)
    if in_mm and tissue < _LEAST_TISSUE:
        raise InputError(
            f"the attenuation map should be per cm (water has 0.1 to 0.2), but is typically "
            f"{tissue:.3g} and looks like per mm; pass --mu-units per-mm, or per-cm if it is right"
        )
    if not in_mm and tissue > 0.09:
        raise InputError(
            f"without a bin size attenuation is per bin, but the map is typically {tissue:.3g} and "
            "looks like per cm; pass --bin-size in mm, or --mu-units per-bin if it is right"
        )
