"""Attenuation maps in other units than ours, CT numbers among them."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError, warn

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
_WATERY = 0.07, 0.6  # per cm: from fat at 600 keV to water at 25 keV, with a margin
_LARGEST_PER_CM = 50  # above lead's from 100 keV up, and below water's in any scaled integers
_AIR = -1100, -800  # CT numbers, with their noise
# A CT has few voxels here, whereas the noise about a scaled map's zero has more than in `_AIR`.
_BETWEEN = -700, -400
_LEAST_AIR = 1e-3  # as a share of the voxels
_WATER_PER_CM = "water has 0.154 at 140 keV, and 0.096 at 511"
_RESCALE = (
    "If it holds CT numbers with an offset, subtract that (1000 or 1024) so that air has -1000, "
    "before --mu-units hu can be used. If it holds scaled coefficients or densities, rescale it to "
    f"per cm ({_WATER_PER_CM})"
)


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


def between_energies(given: float, wanted: float) -> tuple[float, float, float]:
    """Water's attenuation at the `given` energy; and the factors to the other, below and above."""
    numbers = np.array([0.0, 1000.0])
    (water, bony), (new_water, new_bony) = (from_ct_numbers(numbers, e) for e in (given, wanted))
    return float(water), float(new_water / water), float((new_bony - new_water) / (bony - water))


def to_per_cm(values: Any, units: MuUnits | None, energy: float | None, in_mm: bool) -> Any:
    """The map per cm. Without `units`, one that seems to have others is refused."""
    if units not in (None, *get_args(MuUnits)):
        raise InputError(f"mu_units should be per-cm, per-mm, per-bin or hu, but is {units!r}")
    if units == "per-bin" and in_mm:
        raise InputError(
            "a map is per-bin only when the bins have no size; divide it by their size in cm, and "
            "pass --mu-units per-cm"
        )
    if units not in (None, "per-bin") and not in_mm:
        raise InputError(
            f"the map is {units}, but the bins have no size, and attenuation is then per-bin; pass "
            "--bin-size in mm"
        )
    if units == "hu":
        if energy is None:
            raise InputError(
                "CT numbers need the energy to convert to; pass --energy in keV, of the scan's "
                "photons and not of the CT's"
            )
        converted = from_ct_numbers(values, energy)
        _doubt_ct_numbers(_sample(values))
        return converted
    if units == "per-mm":
        return values * np.float32(10)
    if units is None:
        _refuse_other_units(_sample(values), in_mm)
    return values


def _sample(values: Any) -> Array:
    """The finite values of a few slices."""
    step = max(1, len(values) // _SAMPLED_SLICES) if values.ndim > 2 else 1
    sample = plain(values[step // 2 :: step])
    # A small object may lie between the sampled slices.
    if step > 1 and isinstance(values, np.ndarray) and _is_flat(sample):
        sample = plain(values)
    return sample[np.isfinite(sample)]


def _is_flat(sample: Array) -> bool:
    return bool(sample.min() == sample.max())


def _has_air(sample: Array) -> bool:
    air, between = (np.mean((low < sample) & (sample < high)) for low, high in (_AIR, _BETWEEN))
    return bool(air > max(_LEAST_AIR, float(between) / 2))


def _tissue(sample: Array) -> float:
    """A typical value in the body, or zero if there is none."""
    if not len(positive := sample[sample > 0]):
        return 0.0
    return float(np.quantile(positive[positive > np.quantile(positive, 0.99) / 10], 0.75))


def _doubt_ct_numbers(sample: Array) -> None:
    """Zero is water. An image that has it all round the body, and no air, is something else."""
    if not len(sample) or _is_flat(sample) or _has_air(sample):
        return
    inside = sample[sample > _AIR[0]]  # without the padding around the field of view
    padded = len(inside) < len(sample) and _tissue(inside) < -_AIR[1]
    if len(inside) and not padded and abs(np.quantile(inside, 0.05)) < -_BETWEEN[1]:
        warn(
            f"the map is taken for CT numbers, but runs from {inside.min():.3g} to "
            f"{inside.max():.4g} with no air at -1000, so all of it counts as tissue. {_RESCALE}"
        )


def _refuse_other_units(sample: Array, in_mm: bool) -> None:
    low, high, tissue = sample.min(initial=0), sample.max(initial=0), _tissue(sample)
    if max(-low, high) > _LARGEST_PER_CM:
        found = f"the attenuation map should be per cm, but runs from {low:.0f} to {high:.0f}"
        if _has_air(sample):
            raise InputError(
                f"{found} and looks like Hounsfield units; pass --mu-units hu and the photon's "
                "--energy in keV"
            )
        raise InputError(
            f"{found}, with no air at -1000. {_RESCALE}. If it is right as it is, pass --mu-units "
            + ("per-cm" if in_mm else "per-bin")
        )
    if not tissue:
        return
    found = f"the attenuation map should be per cm ({_WATER_PER_CM}), but is typically {tissue:.3g}"
    other = (
        "if it is per voxel, divide it by the voxel's width in cm; if it is right, pass --mu-units "
        "per-cm"
    )
    if in_mm and _WATERY[0] <= 10 * tissue and tissue < _LEAST_TISSUE:
        raise InputError(
            f"{found} and looks like per mm; pass --mu-units per-mm if {10 * tissue:.3g} per cm is "
            f"what it means; {other}"
        )
    if in_mm and tissue < _LEAST_TISSUE:
        raise InputError(f"{found}, too little even for per mm; {other}")
    if in_mm and tissue < _WATERY[0]:
        warn(f"{found}; {other}")
    if in_mm and tissue > _WATERY[1]:
        warn(f"{found}; rescale it if it is a density or a mask, or else pass --mu-units per-cm")
    if not in_mm and tissue > 0.09:
        raise InputError(
            f"without a bin size attenuation is per bin, but the map is typically {tissue:.3g} and "
            "looks like per cm; pass --bin-size in mm, or --mu-units per-bin if it is right"
        )
