"""The shapes in which users may give counts, other sinograms and images."""

from typing import Any

from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.regions import scaled


def fit_counts(counts: Any, geometry: Geometry) -> tuple[Any, bool]:
    """The counts with a slice axis, and whether they came without one."""
    views, bins, *rest = geometry.sinogram_shape
    if (extent := geometry.extent) is not None:
        if counts.shape != (expected := (views, extent.rows, bins, *rest)):
            raise InputError(
                f"counts should be (view, row, bin{', time' * bool(rest)}) = {expected} for this "
                f"{geometry.name} geometry, but are {counts.shape}; correct the geometry, or "
                "the order of the axes"
            )
        return counts, False
    flat = counts.ndim == 2 + len(rest)
    shape = (counts.shape[0], 1, *counts.shape[1:]) if flat else counts.shape
    names = "(view, slice, bin" + ", time)" * bool(rest) + ")" * (not rest)
    if len(shape) != 3 + len(rest):
        raise InputError(
            f"counts should be {names}, one slice or frames of that, but are {counts.shape}"
        )
    if (shape[0], *shape[2:]) == geometry.sinogram_shape:
        return (counts[:, None] if flat else counts), flat
    if shape[0] == views:
        raise InputError(
            f"counts of shape {counts.shape} do not fit the geometry's {(bins, *rest)} bins; they "
            f"should be {names}"
        )
    hint = f"pass --angles START:STOP, or a list of {shape[0]}"
    if views in counts.shape:
        hint = "if their axes are in another order, name it with --axes, such as bin,slice,view"
    raise InputError(f"counts have {shape[0]} views but {views} angles were given; {hint}")


def fit_sinogram(values: Any, name: str, full: tuple[int, ...], flat: bool) -> Any:
    """`values` with the axes of the counts, some of length one."""
    views, slices, bins, *rest = full
    given, tail = values.shape, (1,) * len(rest)
    forms = {(): (1, 1, 1, *tail), (1, 1): (1, 1, 1, *tail), (bins,): (1, 1, bins, *tail)}
    frame, sinogram = (1, slices, bins, *tail), (views, 1, bins, *tail)
    if given == (views, bins) == (slices, bins) and views > 1:
        raise InputError(
            f"{name} of shape {given} could be (view, bin) or (slice, bin); give it three axes, "
            f"{sinogram[:3]} or {frame[:3]}"
        )
    forms |= {(slices, bins): frame, (views, bins): sinogram}
    if flat and rest:
        forms[(views, bins, *rest)] = (views, 1, bins, *rest)
    shape = forms.get(given, (*given, *tail) if len(given) == 3 else given)
    if len(shape) != len(full) or any(n not in (1, m) for n, m in zip(shape, full, strict=True)):
        expected = (views, *full[2:]) if flat else full
        raise InputError(
            f"{name} should be a number, have the shape {expected} of the counts, or be one view "
            f"{(slices, bins)} of them, but has shape {given}"
        )
    return (
        scaled(values, shape=shape)
        if shape == (*given, 1) and len(given) == 3
        else values.reshape(shape)
    )


def fit_image(values: Any, name: str, full: tuple[int, ...]) -> Any:
    """`values` as (slice, y, x); a single slice stands for all."""
    if values.shape not in (full, full[1:], (1, *full[1:])):
        raise InputError(
            f"{name} should lie on the grid, with shape {full} or {full[1:]}, but has shape "
            f"{values.shape}; give it as NIfTI to have it resampled, or change --size"
        )
    return values[None] if values.ndim == 2 else values
