"""The arrays that a scan can hold, declared once, and how given ones are made to fit."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry


class Layer(NamedTuple):
    space: Literal["sinogram", "image"]
    negatives: Literal["clip", "refuse", "keep"]
    labels: bool = False  # resampled by the nearest voxel

    @property
    def slice_axis(self) -> int:
        return 1 if self.space == "sinogram" else 0


LAYERS = {
    "counts": Layer("sinogram", "clip"),
    "background": Layer("sinogram", "clip"),
    "efficiency": Layer("sinogram", "refuse"),
    "blank": Layer("sinogram", "clip"),
    "dark": Layer("sinogram", "keep"),
    "mu_map": Layer("image", "clip"),
    "anatomy": Layer("image", "keep"),
    "truth": Layer("image", "keep"),
    "start": Layer("image", "keep"),
    "support": Layer("image", "refuse", labels=True),
    "rois": Layer("image", "refuse", labels=True),
}
_CHUNK_BYTES = 1 << 24
_CHUNK_SLICES = 16


def slab_chunks(shape: tuple[int, ...], slice_axis: int) -> tuple[int, ...]:
    """A power of two of whole slices, so that slabs read nothing that they do not use."""
    slice_bytes = 4 * int(np.prod(shape)) // max(1, shape[slice_axis])
    fitting = max(1, min(_CHUNK_SLICES, _CHUNK_BYTES // max(1, slice_bytes)))
    thickness = min(1 << fitting.bit_length() - 1, shape[slice_axis])
    return tuple(thickness if axis == slice_axis else size for axis, size in enumerate(shape))


def as_array(values: Any, name: str) -> Any:
    """A NumPy array, or a dask array if `values` is lazy; of real numbers either way."""
    if hasattr(values, "dims") and hasattr(values, "data"):
        values = values.data
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; fill them, and set their efficiency to zero")
    if hasattr(values, "chunks") and not isinstance(values, da.Array):
        values = da.from_array(values, chunks=values.chunks or "auto", name=False)
    try:
        array = values if isinstance(values, da.Array) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} should be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        hint = "; to read a file, use open_scan" if array.dtype.kind in "UO" else ""
        raise InputError(f"{name} should hold real numbers, but holds {array.dtype}{hint}")
    if any(not length > 0 for length in array.shape):
        raise InputError(f"{name} should have a known size above zero, but is {array.shape}")
    return array


def holds_futures(values: Any) -> bool:
    """Whether `values` is a dask collection that rests on data persisted on a cluster."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and dask.is_dask_collection(values) and distributed.futures_of(values))


def computed(values: Any) -> Array:
    """`values` in memory, worked out in this thread: it is usually a task's already."""
    if isinstance(values, da.Array):
        values = values.compute(scheduler=None if holds_futures(values) else dask.get)
    return np.asarray(values)


def on_threads(values: Any) -> Any:
    """As `computed`, on all cores. The threads that dask keeps are missing in a forked process."""
    if not dask.is_dask_collection(values):
        return values
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return values.compute(scheduler=None if holds_futures(values) else pool)


def fit_counts(counts: Any, geometry: Geometry) -> tuple[Any, bool]:
    """The counts with a slice axis, and whether they came without one."""
    views, bins, *rest = geometry.sinogram_shape
    flat = counts.ndim == 2 + len(rest)
    shape = (counts.shape[0], 1, *counts.shape[1:]) if flat else counts.shape
    names = "(view, slice, bin" + ", time)" * bool(rest) + ")" * (not rest)
    if len(shape) != 3 + len(rest):
        raise InputError(f"counts should be {names}, or one slice of that, but are {counts.shape}")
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
    return values.reshape(shape)


def fit_image(values: Any, name: str, full: tuple[int, ...]) -> Any:
    """`values` as (slice, y, x); a single slice stands for all."""
    if values.shape not in (full, full[1:], (1, *full[1:])):
        raise InputError(
            f"{name} should lie on the grid, with shape {full} or {full[1:]}, but has shape "
            f"{values.shape}; give it as NIfTI to have it resampled, or change --size"
        )
    return values[None] if values.ndim == 2 else values


def check_values(name: str, values: Array, slice_index: int) -> None:
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        advice = ", and set --efficiency to zero there" if name == "counts" else ""
        raise InputError(
            f"{name} should be finite, but slice {slice_index} has {len(bad)} NaN or infinite "
            f"values, the first at {tuple(bad[0].tolist())}; replace them{advice}"
        )
    if LAYERS[name].negatives == "refuse" and values.min() < 0:
        raise InputError(
            f"{name} should not be negative, but reaches {values.min():g} in slice {slice_index}"
        )
