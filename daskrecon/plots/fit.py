"""The figure of a check: a coarse copy of a scan beside its fit."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from daskrecon.arrays import Array
from daskrecon.geometry.grid import Grid
from daskrecon.plots import gray_limits, new_figure

# Residuals are colored up to this many standard deviations at least, so that noise looks pale.
_LEAST_RESIDUAL = 5.0


class Measured(NamedTuple):
    values: Array  # (view, bin) of one band of rows
    label: str
    views: Array  # the scan's index of each
    bins: int  # of the scan


class Fit(NamedTuple):
    values: Array
    residual: Array  # in standard deviations
    image: Array  # (band, y, x)
    body: Array | None  # the attenuation map's
    grid: Grid
    unit: str
    rows: Array  # where each band begins
    band: int


def plot_fit(measured: Measured, fit: Fit | None, findings: list[str]) -> Figure:
    title = "\n".join(textwrap.fill(each, 130) for each in findings or ["no findings"])
    figure = new_figure(12, (7.4 if fit else 4) + 0.2 * title.count("\n"))
    figure.suptitle(title, fontsize=10)
    panels = figure.subplots(*((2, 3) if fit else (1, 1)), squeeze=False)
    gray: dict[str, Any] = {"cmap": "gray", **gray_limits(measured.values)}
    sinograms = {"measured": (measured.values, measured.label, gray)}
    if fit:
        top = max(_LEAST_RESIDUAL, float(np.quantile(np.abs(fit.residual), 0.995)))
        colors = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
        sinograms["fitted"] = fit.values, measured.label, gray
        sinograms["measured less fitted"] = fit.residual, "standard deviations", colors
        _show_registration(panels[1], fit)
    extent = -0.5, measured.bins - 0.5, measured.views[-1] + 0.5, measured.views[0] - 0.5
    for axes, (name, (values, label, style)) in zip(panels[0], sinograms.items(), strict=True):
        shown = axes.imshow(values, aspect="auto", interpolation="nearest", extent=extent, **style)
        figure.colorbar(shown, ax=axes, label=label)
        axes.set(title=name, xlabel="bin", ylabel="view")
    return figure


def _show_registration(panels: Any, fit: Fit) -> None:
    """The image across the axis and seen from two sides, with the map's outline on it."""
    bands = np.arange(len(fit.rows))
    titles = f"slice {fit.rows[fit.band]}", "from the front", "from the side"
    for axis, (axes, title, across) in enumerate(zip(panels, titles, "xxy", strict=True)):
        if axis and len(bands) == 1:
            axes.set_axis_off()
            continue
        along, down = getattr(fit.grid, across), bands if axis else fit.grid.y
        # By its root, so that the body shows beside hot organs.
        shown = np.sqrt(fit.image.max(axis) if axis else fit.image[fit.band])
        axes.pcolormesh(along, down, shown, cmap="gray", **gray_limits(shown))
        if fit.body is not None:
            title += ", with the map's outline"
            outline = (fit.body.max(axis) if axis else fit.body[fit.band]).astype(float)
            if np.ptp(outline):
                axes.contour(along, down, outline, [0.5], colors="orange", linewidths=1.2)
        axes.invert_yaxis()
        axes.set(title=title, xlabel=f"{across} ({fit.unit})")
        if axis:
            marked = bands[:: -(-len(bands) // 6)]
            axes.set(ylabel="slice", yticks=marked, yticklabels=fit.rows[marked])
        else:
            axes.set(ylabel=f"y ({fit.unit})", aspect="equal")
