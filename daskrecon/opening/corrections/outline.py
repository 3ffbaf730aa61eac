"""An attenuation map that is uniform within the body's outline."""

from typing import Any

from daskrecon.errors import InputError
from daskrecon.opening.corrections.base import Correction, Need, Opened, Option


def _with_map(opened: Opened) -> Any:
    scan, reading, options, _ = opened
    if options.mu_outline is None:
        return scan
    from daskrecon.corrections.outline import body_outline
    from daskrecon.lazy.arrays import computed

    beam = scan.geometry.rotation
    if options.mu_map is not None or scan.kind != "emission" or not (beam and beam.is_parallel):
        raise InputError("--mu-outline is for a parallel-beam emission scan without a --mu-map")
    if options.mu_outline > 2:
        raise InputError(f"--mu-outline should be per cm, near 0.15, but is {options.mu_outline:g}")
    outline = body_outline(computed(scan.layers["counts"]), beam, options.outline_threshold)
    reading.assume(f"attenuation is {options.mu_outline:g} within the body's outline")
    return scan.with_layers(mu_map=outline.astype("f4") * options.mu_outline)


_GIVEN = Need("--mu-outline", lambda opened: opened.options.mu_outline)
CORRECTION = Correction(
    "outline",
    (
        Option(
            "mu_outline", "positive", "Fill the body's outline with this attenuation.", "PER_CM"
        ),
        Option(
            "outline_threshold",
            "positive",
            "Of the typical value, for the outline; 0.5 by default.",
            "SHARE",
            (_GIVEN,),
            default=0.5,
        ),
    ),
    finish=_with_map,
)
