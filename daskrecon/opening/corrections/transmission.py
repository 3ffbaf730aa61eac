"""PET's attenuation factors, from a transmission scan and its blank."""

from typing import Any

from daskrecon.errors import InputError
from daskrecon.opening.corrections.base import Correction, Need, Opened, Option


def _factors(opened: Opened) -> Any:
    scan, reading, options, _ = opened
    if options.transmission is None:
        return None
    from daskrecon.corrections.coincidence import attenuation_factors
    from daskrecon.data.shapes import fit_sinogram
    from daskrecon.geometry.base import FWHM_PER_SIGMA
    from daskrecon.lazy.arrays import as_array, computed
    from daskrecon.opening.correction_sinograms import read_layer

    geometry, full = scan.geometry, scan.layers["counts"].shape
    if reading.transmission_blank is None or scan.kind != "emission" or "mu_map" in scan.layers:
        raise InputError(
            "--transmission goes with --blank, for an emission scan without a --mu-map"
        )
    if not geometry.is_pet:
        raise InputError(
            "attenuation factors hold for PET alone; pass --modality pet, or a --mu-map"
        )
    given = {
        "transmission": read_layer("counts", options.transmission, options, reading, geometry),
        "blank": reading.transmission_blank,
    }
    passed, sent = (
        computed(fit_sinogram(as_array(values, name), name, full[:3], scan.facts.flat))
        for name, values in given.items()
    )
    fwhm = 2 * geometry.sampling if options.transmission_fwhm is None else options.transmission_fwhm
    factors = attenuation_factors(passed, sent, fwhm / FWHM_PER_SIGMA / geometry.sampling)
    return factors.reshape(factors.shape + (1,) * (len(full) - 3))


_GIVEN = Need("--transmission", lambda opened: opened.options.transmission is not None)
CORRECTION = Correction(
    "attenuation factors",
    (
        Option(
            "transmission", "any", "PET: divided by --blank, gives the attenuation factors.", "FILE"
        ),
        Option(
            "transmission_fwhm",
            "non-negative",
            "Smoothing of those two; two bins by default.",
            "MM",
            (_GIVEN,),
        ),
    ),
    asked_by=("transmission",),
    role="efficiency",
    term=_factors,
)
