"""The normalization of 3-D PET: the efficiency of each line of response."""

from pathlib import Path
from typing import Any

from daskrecon.opening.corrections.base import THREE_D_PET, Correction, Opened, Option


def _efficiencies(opened: Opened) -> Any:
    scan, reading, options, _ = opened
    if options.norm is None and (reading.components is None or options.efficiency is not None):
        return None
    from daskrecon.data.shapes import fit_sinogram
    from daskrecon.files.interfile.normalization import has_components, read_components
    from daskrecon.lazy.arrays import as_array
    from daskrecon.opening.correction_sinograms import read_layer
    from daskrecon.opening.corrections.crystal_factors import (
        Inverse,
        ModuleEfficiency,
        Normalization,
    )
    from daskrecon.opening.inputs import is_path
    from daskrecon.stores.location import Location

    geometry = scan.geometry.pet_3d
    if options.norm is None:
        return ModuleEfficiency(geometry, reading.components).lazy()
    if is_path(options.norm) and has_components(path := Path(Location.of(options.norm).url)):
        reading.assume("the normalization's dead time and calibration factor are not applied")
        return Normalization(geometry, read_components(path)).lazy()
    values = as_array(read_layer("norm", options.norm, options, reading, geometry), "norm")
    return Inverse(fit_sinogram(values, "norm", scan.layers["counts"].shape, flat=False)).lazy()


def _doubting_attenuation(opened: Opened) -> Any:
    scan, reading, options, _ = opened
    given = options.given("norm", "efficiency")
    if not THREE_D_PET.holds(opened) or "mu_map" not in scan.layers:
        return scan
    if given or options.mu_map is not None:
        from daskrecon.opening.corrections.crystal_factors import follows_attenuation

        if follows_attenuation(scan.each_frame()[0].parts()[0]):
            reading.conflict(
                f"--{next(iter(given), 'efficiency')} follows the attenuation of the map, so that "
                "is corrected twice; leave out --mu-map, or give factors without attenuation"
            )
    return scan


CORRECTION = Correction(
    "normalization",
    (
        Option(
            "norm",
            "any",
            "3-D PET: the mMR's components, or a sinogram of corrections.",
            "FILE",
            (THREE_D_PET,),
        ),
    ),
    asked_by=("norm",),
    role="efficiency",
    term=_efficiencies,
    finish=_doubting_attenuation,
)
