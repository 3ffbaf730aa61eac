"""Single-scatter simulation (SSS). It takes a reconstruction, so a scan only asks a job for it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from daskrecon.errors import InputError
from daskrecon.opening.corrections.base import THREE_D_PET, Correction, Need, Opened, Option

if TYPE_CHECKING:
    from daskrecon.data.scan import Scan


def wanting_scatter(scan: Scan, stated: Mapping[str, Any], levels: Any, resolution: Any) -> Scan:
    from daskrecon.models.metadata import PetEnergyWindow

    if "mu_map" not in scan.layers or scan.measurements[0].geometry.name != "cylinder":
        raise InputError(
            "scatter is simulated for a cylinder with a --mu-map; or pass a --background"
        )
    if "scatter" in scan.corrections:
        raise InputError("this scan has its scatter already; open its file again for another")
    given = {"levels": levels, "resolution": resolution}
    window = PetEnergyWindow(
        **{**stated, **{n: each for n, each in given.items() if each is not None}}
    )
    return scan.changed(facts=scan.facts.replace(scatter=window))


def _is_asked(opened: Opened) -> bool:
    earlier = opened.reading.earlier
    return opened.options.scatter == "sss" or bool(earlier and earlier.facts.scatter)


def _asking(opened: Opened) -> Scan:
    scan, reading, options, _ = opened
    if not _is_asked(opened):
        return scan
    if not THREE_D_PET.holds(opened):
        raise InputError(f"--scatter sss is for {THREE_D_PET.what}")
    scan = wanting_scatter(scan, reading.energy, options.energy_window, options.energy_resolution)
    window = scan.facts.to_json()["scatter"]
    reading.assume(
        f"scatter is simulated for {window['levels'][0]:g} to {window['levels'][1]:g} keV at a "
        f"resolution of {window['resolution']:.1%}; see --energy-window and --energy-resolution"
    )
    return scan


_NEEDS = THREE_D_PET, Need("--scatter sss", _is_asked, refused=True)
CORRECTION = Correction(
    "scatter",
    (
        Option(
            "energy_window",
            "numbers",
            "For sss; by default the file's, or 425,650.",
            "LOW_KEV,HIGH_KEV",
            _NEEDS,
        ),
        Option(
            "energy_resolution",
            "number",
            "For sss: FWHM over 511 keV, such as 0.145.",
            "SHARE",
            _NEEDS,
        ),
    ),
    finish=_asking,
)
