"""Figures. Nothing numerical imports this module."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from daskrecon.arrays import Array
from daskrecon.geometry.base import Geometry


def new_figure(width: float, height: float) -> Figure:
    """Through pyplot where someone may be watching; a script then needs no display."""
    if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=(width, height), layout="constrained")
    return Figure(figsize=(width, height), layout="constrained")


def _unit(geometry: Geometry) -> str:
    return "mm" if geometry.in_mm else "bins"


def _limits(*cuts: Array) -> dict[str, float]:
    values = np.concatenate([cut.ravel() for cut in cuts])
    low, high = np.quantile(values, [0.001, 0.999])
    # A few hot pixels should not leave the rest black, unless they are all there is.
    high = high if high > low else values.max()
    return {"vmin": float(min(low, 0)), "vmax": float(high if high > low else low + 1)}


def show_slice(axes: Any, image: Array, geometry: Geometry, title: str, **style: Any) -> Any:
    half_height, half_width = geometry.grid.half_sides
    extent = (-half_width, half_width, half_height, -half_height)
    axes.set(title=title, xlabel=f"x ({_unit(geometry)})", ylabel=f"y ({_unit(geometry)})")
    return axes.imshow(image, extent=extent, **{"cmap": "gray"} | _limits(image) | style)


def plot_volume(
    volume: Any, geometry: Geometry, units: str, title: str, slices: Any = None
) -> Figure:
    """Three planes through the middle of (slice, y, x), or the given slices. It may be lazy."""
    count = len(volume)
    if slices is not None or count < 3:
        chosen = np.atleast_1d(range(count) if slices is None else slices).tolist()
        cuts = {f"slice {index}": np.asarray(volume[index]) for index in chosen}
        return plot_images(cuts, geometry, units, title)
    middle = [length // 2 for length in volume.shape]
    across, coronal, sagittal = (
        np.asarray(volume[(slice(None),) * axis + (index,)]) for axis, index in enumerate(middle)
    )
    figure, limits = new_figure(12, 4.2), _limits(across, coronal, sagittal)
    first, *others = figure.subplots(1, 3)
    shown = show_slice(first, across, geometry, f"slice {middle[0]}", **limits)
    depth, unit = geometry.voxel_size[0], _unit(geometry)
    planes = zip(others, (coronal, sagittal), "xy", geometry.grid.half_sides[::-1], strict=True)
    for (axes, plane, name, half), cut in zip(
        planes, (f"row {middle[1]}", f"column {middle[2]}"), strict=True
    ):
        extent = (-half, half, (count - 0.5) * depth, -depth / 2)
        axes.imshow(plane, extent=extent, cmap="gray", **limits)
        axes.set(title=cut, xlabel=f"{name} ({unit})", ylabel=f"from slice 0 ({unit})")
    figure.colorbar(shown, ax=[first, *others], label=units, shrink=0.8)
    figure.suptitle(title)
    return figure


def plot_images(
    images: Mapping[str, Array],
    geometry: Geometry,
    units: str,
    title: str = "",
    columns: int = 4,
    **style: Any,
) -> Figure:
    """Slices side by side, on one gray scale."""
    columns = min(columns, len(images))
    rows = math.ceil(len(images) / columns)
    figure = new_figure(3.3 * columns + 1.2, 3.3 * rows + 0.4)
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    style = _limits(*images.values()) | style
    for axes, (name, image) in zip(panels, images.items(), strict=False):
        shown = show_slice(axes, image, geometry, name, **style)
        axes.label_outer()
    for axes in panels[len(images) :]:
        axes.set_axis_off()
    figure.colorbar(shown, ax=list(panels), label=units, shrink=0.8)
    if title:
        figure.suptitle(title)
    return figure


def plot_sinogram(sinogram: Array, frame: Array | None, geometry: Geometry) -> Figure:
    """One slice's (view, bin), and one view's (slice, bin). Further axes are summed."""
    panels = {"view": sinogram} | ({} if frame is None else {"slice": frame})
    figure = new_figure(5 * len(panels), 4)
    for axes, (rows, values) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        counts = values.reshape(*values.shape[:2], -1).sum(axis=-1)
        shown = axes.imshow(counts, aspect="auto", cmap="gray", interpolation="nearest")
        width = f" ({geometry.sampling:.4g} mm each)" if geometry.in_mm else ""
        axes.set(
            xlabel=f"bin{width}", ylabel=rows, title="one slice" if rows == "view" else "one view"
        )
        figure.colorbar(shown, ax=axes, label="counts")
    return figure
