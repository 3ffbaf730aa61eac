"""The corrections of `open_scan`, a module each, in the order in which they are applied."""

from daskrecon.opening.corrections import (
    normalization,
    outline,
    randoms,
    simulated_scatter,
    transmission,
    window_scatter,
)

CORRECTIONS = tuple(
    module.CORRECTION
    for module in (transmission, window_scatter, normalization, randoms, outline, simulated_scatter)
)
OPTIONS = tuple(option for correction in CORRECTIONS for option in correction.options)
