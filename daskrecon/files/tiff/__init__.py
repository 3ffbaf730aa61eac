"""TIFF: a stack in one file, or a folder of frames in natural order."""

from pathlib import Path

from daskrecon.arrays import Array
from daskrecon.errors import warn
from daskrecon.files.arrays.raw import slabs
from daskrecon.files.base import Create, Format, Reading, Volume
from daskrecon.files.exposures import NOUNS, Exposures, is_needed, sought
from daskrecon.files.options import ReadOptions
from daskrecon.files.tiff.folder import (
    MARKS,
    Series,
    holds_tiffs,
    list_series,
    name_subfolders,
    only_series,
    sort_series,
)
from daskrecon.files.tiff.frames import read_stack
from daskrecon.files.tiff.order import in_order


def _matches(path: Path, head: bytes) -> bool:
    return holds_tiffs(path) if path.is_dir() else head[:4] in MARKS


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    reading = Reading("TIFF", axes_known=False)
    paths, layer = [path], sought(options)
    if path.is_dir():
        roles = sort_series(path, list_series(path, reading), layer, reading)
        if not (layer and layer in roles):
            name_subfolders(path, reading, options.given(*NOUNS).values())
        if layer and layer not in roles:
            roles = {layer: {path.name: only_series(path, roles["counts"])}}
        for name in filter(roles.__contains__, NOUNS):
            _take_layer(reading, name, roles[name], options)
        if layer:
            return reading
        paths = in_order(only_series(path, roles["counts"]), reading, options.angles)
    stack = read_stack(paths, options.slice_axis, reading)
    reading.counts = stack.values
    if stack.pixel_size and is_needed("bin_size", options):
        reading.conflict(
            f"{path.name} gives a pixel size of {stack.pixel_size:g} mm, which is not used, so "
            "lengths are in bins; if it holds at the sample, pass it as --bin-size"
        )
    return reading


def _take_layer(reading: Reading, layer: str, series: Series, options: ReadOptions) -> None:
    names = ", ".join(series)
    if not is_needed(layer, options):
        if not sought(options):
            reading.assumed.append(f"the files {names} are not read, as the flags override them")
        return
    # Their order is of no account, unless there is one for each view.
    unheard = Reading("TIFF")
    paths = [path for each in series.values() for path in in_order(each, unheard, options.angles)]
    stack = read_stack(paths, options.slice_axis, reading)
    reading.scan[layer] = Exposures(stack.values, f"the files {names}", "name", stack.labels)
    reading.assumed.append(f"the files {names} are taken as --{layer}")


def _read_image(path: Path) -> Array:
    reading, paths = Reading("TIFF"), [path]
    if path.is_dir():
        paths = in_order(only_series(path, list_series(path, reading)), reading)
        name_subfolders(path, reading)
    values = read_stack(paths, 0, reading).values
    for conflict in reading.conflicts:
        warn(conflict.what)
    return values


def _write(volume: Volume, path: Path, create: Create) -> None:
    import tifffile

    depth, height, width = volume.geometry.voxel_size
    unit = "mm" if volume.geometry.in_mm else "pixel"
    with create(path) as file:
        tifffile.imwrite(
            file,
            (frame for slab in slabs(volume.values) for frame in slab),
            shape=volume.values.shape,
            dtype="<f4",
            imagej=True,
            resolution=(1 / width, 1 / height),
            metadata={"axes": "ZYX", "spacing": depth, "unit": unit, "Info": volume.units},
        )


FORMAT: Format = Format("TIFF", _matches, _read_scan, _read_image, (".tif", ".tiff"), _write)
