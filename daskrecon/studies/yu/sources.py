"""Our line sources beside what the paper says of its own: Figure 3, and the counts."""

from daskrecon.studies.claims import SAME_SETUP, near
from daskrecon.studies.figures import Panels, line_panels
from daskrecon.studies.yu.lab import TRANSMITTED_AT_2_6, Lab

_TRANSMITTED = {1.6: 321_000, 3.6: 731_000, 6.6: 1_396_000}


def run(lab: Lab) -> None:
    def totals(widening: float) -> dict[float, float]:
        scale = TRANSMITTED_AT_2_6 / lab.transmitted(2.6 + widening)
        return {angle: scale * lab.transmitted(angle + widening) for angle in _TRANSMITTED}

    lab.bench.claim(
        "Set at 2.6°, the transmitted counts are within 10% of the paper's at the other angles",
        _TRANSMITTED,
        near(_TRANSMITTED, SAME_SETUP),
        totals(0),
        {"every fan 1° wider": totals(1)},
    )
    positions = lab.geometry.bin_positions
    panels: Panels = {}
    for angle in 2.6, 5.6:
        blank = lab.scan(angle).layer("blank")[0]
        panels[f"{angle}°"] = {"all sources": (positions, blank.sum(axis=1))}
        panels[f"{angle}°"] |= {
            f"_{at}": (positions, column, "k:") for at, column in enumerate(blank.T)
        }
    lab.bench.save(line_panels(panels, xlabel="position (mm)", ylabel="blank counts"), "blanks")
