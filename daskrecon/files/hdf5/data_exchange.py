"""Data Exchange: projections, flats and darks in datasets of their own."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.exposures import Exposures, overridable, sought
from daskrecon.files.hdf5.fields import Fields
from daskrecon.files.hdf5.file import Item
from daskrecon.files.hdf5.nxtomo import read_frames
from daskrecon.files.units import millimeters

DATASETS = {"blank": "data_white", "dark": "data_dark"}
_AT_SAMPLE = "detector/actual_pixel_size_x|objective/resolution"
_ON_DETECTOR = "detector/(pixel_size(_x)?|x_pixel_size|physical_pixel_size)"
# Pixels. A smaller shift blurs no more than a pixel's own width does.
_STILL = 0.5
# A magnification within this of 1 is a parallel beam's.
_SLIGHT = 0.01


def read_exchange(fields: Fields, *, only_data: bool) -> None:
    """With `only_data`, the user has named the dataset as --blank or --dark."""
    reading, wanted = fields.reading, sought(fields.options)
    group = fields.data.name.rpartition("/")[0]
    if wanted and only_data:
        only_data = fields.data.name != f"{group}/{DATASETS[wanted]}"
    elif wanted and _has_only_data(fields, group, wanted):
        fields.data, only_data = fields.items[f"{group}/data"], True
        reading.assumed.append(f"{group}/data is used, as {DATASETS[wanted]} holds nothing")
    data = fields.data
    for layer in () if only_data else filter(fields.needs, DATASETS):
        with overridable(layer, fields.options):
            _take_layer(fields, group, layer)
    if sought(fields.options) in reading.scan:
        return
    if any(item.name == f"{group}/image_key" for item in fields.by_frame("image_key")):
        read_frames(fields)
    else:
        reading.counts, theta = _by_axes(data, fields)
        reading.seconds = _seconds(fields, "detector/exposure_time", len(reading.counts))
        if fields.needs("angles"):
            _take_angles(fields, group, theta)
    if not sought(fields.options):
        _note_geometry(fields, group)


def _has_only_data(fields: Fields, group: str, layer: str) -> bool:
    """Flats or darks that were taken as a scan of their own lie beside empty placeholders."""
    for name in DATASETS[layer], DATASETS["blank"]:
        item = fields.items.get(f"{group}/{name}")
        if fields.broken_link(f"{group[1:]}/{name}") or (item and not item.is_placeholder()):
            return False
    return f"{group}/data" in fields.items


def _take_layer(fields: Fields, group: str, layer: str) -> None:
    name = f"{group}/{DATASETS[layer]}"
    if item := fields.items.get(name):
        frames = _by_axes(item, fields)[0]
        differs = fields.named("flat_fields/different_flat_exposure")
        own = differs and differs[0].string().lower() in ("different", "yes", "true", "1")
        pattern = "flat_exposure_time" if own and layer == "blank" else "detector/exposure_time"
        seconds = _seconds(fields, pattern, len(frames))
        fields.reading.scan[layer] = Exposures(frames, name, "mark", seconds=seconds)
    elif complaint := fields.broken_link(name[1:]):
        raise InputError(complaint)


def _seconds(fields: Fields, pattern: str, count: int) -> Array | None:
    found = [item for item in fields.named(pattern) if item.shape in ((), (1,))]
    return fields.seconds(found[0], np.arange(count)) if found else None


def _by_axes(item: Item, fields: Fields) -> tuple[Any, str]:
    """The frames as (view, slice, bin), and the name of their angles."""
    if not item.numeric:
        raise InputError(f"{item.name} in {item.path} should hold numbers, but does not")
    axes = fields.options.axes
    data = fields.items.get(f"{item.name.rpartition('/')[0]}/data", item)
    names = (item.text("axes") or data.text("axes") or "theta:y:x").split(":")
    if axes is not None:
        names = [{"view": "theta", "slice": "y", "bin": "x"}[axis] for axis in axes]
    elif len(names) == 1 and names[0].startswith("theta"):
        names += ["y", "x"]
    if len(item.shape) == 2 and (item is not fields.data or sought(fields.options)):
        turned = {"x", "y"} <= set(names) and names.index("x") < names.index("y")
        return (item.values().T if turned else item.values())[None], ""
    others = [name for name in names if name not in ("y", "x")]
    if len(item.shape) != 3 or len(others) != 1 or len(set(names)) != 3 or len(names) != 3:
        raise InputError(
            f"{item.name} in {item.path} should have the axes theta, y and x, but has shape "
            f"{item.shape} and axes {':'.join(names):.60}; name them with --axes"
        )
    order = [names.index(name) for name in (others[0], "y", "x")]
    frames = item.load(order[1])
    # Left as they are if they can be, so that a few of them can be read alone.
    return (frames if order == sorted(order) else frames.transpose(order)), others[0]


def _take_angles(fields: Fields, group: str, theta: str) -> None:
    reading = fields.reading
    if angles := fields.items.get(f"{group}/{theta}") or fields.items.get(f"{group}/theta"):
        fields.take_angles(angles)
        return
    reading.geometry["angles"] = np.linspace(0, 180, len(reading.counts), endpoint=False)
    missing = fields.broken_link(f"{group[1:]}/theta") or f"{group}/theta is missing"
    stated = fields.named(
        "rotation_(start|end)(_angle)?|angular_step|rotation/(rotation_)?(start|step)"
    )
    said = [f"{item.name} is {item.string()}" for item in stated]
    reading.conflict(
        f"{missing}, so the angles are taken to be 0:180"
        + f", though {' and '.join(said):.300}; --angles overrides it" * bool(said)
    )


def _note_geometry(fields: Fields, group: str) -> None:
    reading = fields.reading
    for item in fields.named(f"{group[1:]}/data_shift_[xy]"):
        shifts = fields.numbers(item)
        if len(shifts) and np.ptp(shifts) > (0 if millimeters(item.units) else _STILL):
            reading.conflict(
                f"{item.name} shifts the frames by up to {np.ptp(shifts):.3g} "
                f"{item.units or 'pixels':.20}, which is not corrected; the volume is blurred "
                "unless they were aligned"
            )
    if (found := fields.first("geometric_magnification")) and found[1] > 1 + _SLIGHT:
        reading.conflict(
            f"{found[0].name} is {found[1]:g}: a cone beam. It is reconstructed as parallel, "
            "which distorts and blurs it away from the axis"
        )
    if fields.needs("center") and (found := fields.first("rotation_(axis|center)(_position)?")):
        reading.stated_axis = (found[0].name, found[1]) if found[0].shape in ((), (1,)) else None
    if fields.needs("bin_size") and (said := _stated_size(fields, group)):
        reading.conflict(f"{said}, but is not used, so lengths are in bins; --bin-size gives mm")


def _stated_size(fields: Fields, group: str) -> str | None:
    """Beamlines fill these in by hand, and seldom with units, so the user has to vouch for one."""
    for pattern, caveat in (_AT_SAMPLE, ""), (_ON_DETECTOR, " before binning and magnification"):
        if (found := fields.first(pattern)) and found[1] > 0:
            item, size = found
            factor = millimeters(item.units)
            stated = f"{size * factor:g} mm" if factor else f"{size:g} in unknown units"
            return f"{item.name} gives a pixel size of {stated}{caveat}"
    scale = fields.items.get(f"{group}/x")
    if scale and (factor := millimeters(scale.units)) and len(at := fields.numbers(scale)) > 1:
        return f"{scale.name} gives a pixel size of {abs(at[1] - at[0]) * factor:g} mm"
    return None
