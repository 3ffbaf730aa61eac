"""Figures. Nothing numerical imports this module."""

import io
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry

# The least ratio of a panel's sides.
_THINNEST = 0.3


class _CellFigure(Figure):
    """Shows once as a cell's value; one of pyplot's would show twice."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=90)
        return content.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Through pyplot where a script has imported it, so that `show` finds the figure."""
    if "ipykernel" in sys.modules:
        return _CellFigure(figsize=(width, height), layout="constrained")
    if "matplotlib.pyplot" in sys.modules:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=(width, height), layout="constrained")
    return Figure(figsize=(width, height), layout="constrained")


def length_unit(geometry: Geometry) -> str:
    return "mm" if geometry.in_mm else "bins"


def gray_limits(*cuts: Array) -> dict[str, float]:
    values = np.concatenate([cut.ravel() for cut in cuts])
    low, high = np.quantile(values, [0.001, 0.999])
    # A few hot pixels should not leave the rest black, unless they are all there is.
    high = high if high > low else values.max()
    return {"vmin": float(min(low, 0)), "vmax": float(high if high > low else low + 1)}


def show_slice(axes: Any, image: Array, geometry: Geometry, title: str, **style: Any) -> Any:
    half_height, half_width = geometry.grid.half_sides
    extent = (-half_width, half_width, half_height, -half_height)
    unit = length_unit(geometry)
    axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    return axes.imshow(image, extent=extent, **{"cmap": "gray"} | gray_limits(image) | style)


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
    figure, limits = new_figure(12, 4.2), gray_limits(across, coronal, sagittal)
    first, *others = figure.subplots(1, 3)
    shown = show_slice(first, across, geometry, f"slice {middle[0]}", **limits)
    depth, unit = geometry.voxel_size[0], length_unit(geometry)
    titles = f"row {middle[1]}", f"column {middle[2]}"
    planes = (coronal, sagittal), "xy", geometry.grid.half_sides[::-1], titles
    for axes, plane, name, half, cut in zip(others, *planes, strict=True):
        extent = (-half, half, (count - 0.5) * depth, -depth / 2)
        axes.imshow(plane, extent=extent, cmap="gray", **limits)
        _stretch_if_thin(axes, count * depth, 2 * half)
        axes.set(title=cut, xlabel=f"{name} ({unit})", ylabel=f"from slice 0 ({unit})")
    figure.colorbar(shown, ax=[first, *others], label=units, shrink=0.8)
    figure.suptitle(title)
    return figure


def _stretch_if_thin(axes: Any, height: float, width: float) -> None:
    """To scale, a few slices are a line that has no room for its labels."""
    if not _THINNEST < height / width < 1 / _THINNEST:
        axes.set_aspect("auto")
        axes.set_box_aspect(np.clip(height / width, _THINNEST, 1 / _THINNEST))
    axes.yaxis.set_major_locator(MaxNLocator("auto", min_n_ticks=1))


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
    style = gray_limits(*images.values()) | style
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
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (rows, values) in zip(row, panels.items(), strict=True):
        counts = values.reshape(*values.shape[:2], -1).sum(axis=-1)
        shown = axes.imshow(counts, aspect="auto", cmap="gray", interpolation="nearest")
        width = f" ({geometry.sampling:.4g} mm each)" if geometry.in_mm else ""
        title = "one slice" if rows == "view" else "one view"
        axes.set(xlabel=f"bin{width}", ylabel=rows, title=title)
        figure.colorbar(shown, ax=axes, label="counts")
    return figure


def plot_profile(
    lines: Mapping[str, Array], band: Array | None, along: str, geometry: Geometry, units: str
) -> Figure:
    """Lines along "x" or "y". `band` is a deviation, drawn about the first of them."""
    figure, positions = new_figure(6.5, 3.6), getattr(geometry.grid, along)
    axes = figure.subplots()
    for name, values in lines.items():
        axes.plot(positions, values, label=name)
    if band is not None:
        middle = next(iter(lines.values()))
        axes.fill_between(positions, middle - band, middle + band, alpha=0.3, label="± std")
    axes.set(xlabel=f"{along} ({length_unit(geometry)})", ylabel=units)
    axes.legend()
    return figure


def plot_history(history: Mapping[str, Array], title: str) -> Figure:
    figure = new_figure(4.2 * len(history), 3.4)
    panels = figure.subplots(1, len(history), squeeze=False)[0]
    for axes, (name, values) in zip(panels, history.items(), strict=True):
        axes.plot(np.arange(len(values)) + 1, values, ".-" if len(values) < 50 else "-")
        falls = name in ("gap", "change", "distance") and (values > 0).all()
        axes.set(xlabel="iteration", ylabel=name.replace("_", " "))
        axes.set_yscale("log" if falls else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(title)
    return figure


def slice_slider(volume: Any, geometry: Geometry, units: str, frames: Sequence[str] = ()) -> Any:
    """A widget that reads each slice of a lazy volume as it is shown, on one gray scale.

    With the names of `frames`, the volume has a first axis for them.
    """
    try:
        import ipywidgets
    except ImportError:
        raise InputError("a slider needs ipywidgets; pip install ipywidgets") from None
    volumes = volume if frames else volume[None]
    times, depths = (np.unique(np.linspace(0, n - 1, 9).astype(int)) for n in volumes.shape[:2])
    limits = gray_limits(
        *(np.asarray(volumes[t, z]) for t in times.tolist() for z in depths.tolist())
    )
    figure = _CellFigure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.subplots()
    shown = show_slice(axes, np.asarray(volumes[0, 0]), geometry, "", **limits)
    figure.colorbar(shown, label=units)
    slider = ipywidgets.IntSlider(
        volumes.shape[1] // 2, 0, volumes.shape[1] - 1, description="slice"
    )
    clock = ipywidgets.IntSlider(0, 0, len(volumes) - 1, description="frame")
    picture = ipywidgets.Image(format="png")

    def draw(_: Any = None) -> None:
        shown.set_data(np.asarray(volumes[clock.value, slider.value]))
        axes.set_title(", ".join([f"slice {slider.value}", *frames[clock.value : clock.value + 1]]))
        picture.value = figure._repr_png_()

    draw()
    figure.set_layout_engine("none")  # or the picture would shift from slice to slice
    draw()
    slider.observe(draw, "value")
    clock.observe(draw, "value")
    return ipywidgets.VBox(
        [slider, *[clock] * bool(frames), picture], layout={"align_items": "flex-start"}
    )
