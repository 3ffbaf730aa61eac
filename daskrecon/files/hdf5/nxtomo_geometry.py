"""What NeXus says of the detector, the stage and the beam. Each field is used, or named."""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.hdf5.fields import Fields
from daskrecon.files.hdf5.file import Item
from daskrecon.files.units import degrees, millimeters

# The size at the sample comes before that on the detector.
_AT_SAMPLE = "sample/{0}_pixel_size|{0}_magnified_pixel_size"
_ON_DETECTOR = "detector/{0}_pixel_size"
# A share of a length, or of the beam, below which no picture changes.
_SLIGHT = 0.01
# A monitor has noise of its own, and a storage ring is topped up by about this much.
_STEADY_BEAM = 0.02
# Bins. A stage that moves less blurs no more than a bin's own width does.
_STILL = 0.5
# mm. Stands in for the bins where their size is unknown: few are finer.
_FINE_BIN = 1e-3
# Degrees. This much moves the edge of a detector of 2,000 bins by one.
_UPRIGHT = 0.05
_FLIPS = {
    "x": "from left to right, so the volume is turned by 180° about the axis",
    "y": "from top to bottom, so the slices are in reverse order and the volume is mirrored",
}


def read_geometry(fields: Fields, views: Array) -> None:
    _take_sizes(fields)
    _take_axis(fields)
    if fields.options.geometry is None:
        _note_beam(fields)
    _note_flips(fields)
    for item in fields.named("(sample|detector)/([xyz]_translation|transformations/[^/]+)"):
        _note_motion(fields, item, views)
    _note_stage(fields)
    _note_mask(fields)
    _note_monitor(fields, views)


def _length(fields: Fields, pattern: str) -> tuple[str, float] | None:
    """A field's name and its size in mm."""
    if (found := fields.first(pattern)) is None:
        return None
    item, size = found
    if (factor := millimeters(item.units)) and size > 0:
        return item.name, size * factor
    said = item.units or "without units"
    fields.reading.conflict(f"{item.name} is {size:g} {said:.20}, and is not used")
    return None


def _take_sizes(fields: Fields) -> None:
    geometry, options = fields.reading.geometry, fields.options
    across, along = "yx" if options.axes == ("view", "bin", "slice") else "xy"
    for axis, option in (across, "bin_size"), (along, "slice_size"):
        if not fields.needs(option):
            continue
        if found := _length(fields, _AT_SAMPLE.format(axis)):
            fields.reading.assumed.append(f"the size at the sample is {found[0]}")
        if found := found or _length(fields, _ON_DETECTOR.format(axis)):
            geometry[option] = found[1]
        elif complaint := fields.broken_link(_ON_DETECTOR.format(axis)):
            fields.reading.conflict(f"{complaint}; --{option.replace('_', '-')} takes its place")
    if "bin_size" not in geometry and options.bin_size is None:
        geometry.pop("slice_size", None)


def _take_axis(fields: Fields) -> None:
    if not fields.needs("center"):
        return
    across, along = "yx" if fields.options.axes == ("view", "bin", "slice") else "xy"
    if found := fields.first(f"{across}_rotation_axis_pixel_position|estimated_cor_from_motor"):
        fields.reading.stated_axis = found[0].name, found[1]
    elif (found := fields.first(f"{along}_rotation_axis_pixel_position")) and found[1]:
        fields.reading.conflict(
            f"only {found[0].name} places the axis, and is not used; if the axis runs along the "
            "frames' rows, pass --axes view,bin,slice"
        )


def _distance(fields: Fields, pattern: str) -> tuple[str, float] | None:
    """From the sample, in mm; in the file's own unit where that is unknown."""
    if (found := fields.first(pattern)) is None or found[1] == 0:
        return None
    return found[0].name, abs(found[1]) * (millimeters(found[0].units) or 1.0)


def _note_beam(fields: Fields) -> None:
    reading = fields.reading
    source, detector = _distance(fields, "source/distance"), _distance(fields, "detector/distance")
    size = fields.options.bin_size or reading.geometry.get("bin_size")
    on_detector = fields.needs("bin_size") and size and not fields.first(_AT_SAMPLE.format("x"))
    gain = 1 + detector[1] / source[1] if source and detector else 1.0
    if source:
        half = reading.counts.shape[-1] / 2
        # How far, in bins, a ray at the edge strays from a parallel one across the object.
        stray = half**2 * (size or 0) / (gain if on_detector else 1) / source[1]
        if stray > 1 or (not size and gain > 1 + _SLIGHT):
            reading.conflict(
                f"{source[0]} puts the source {source[1]:g} mm from the sample: a cone beam. It "
                "is reconstructed as parallel, which distorts and blurs it away from the axis"
            )
    if not on_detector:
        return
    if source and detector and gain > 1 + _SLIGHT:
        reading.conflict(
            f"{source[0]} and {detector[0]} mean a cone beam's magnification of {gain:.4g}, which "
            f"is not applied; if the pixel size is the detector's, {_shrunk(fields, gain)}"
        )
    if (found := fields.first("magnification")) and found[1] > 0 and abs(found[1] - 1) > _SLIGHT:
        real = _distance(fields, "real_x_pixel_size")
        if not (real and math.isclose(real[1] / found[1], size or 0, rel_tol=_SLIGHT)):
            reading.conflict(
                f"{found[0].name} is {found[1]:g}, and is not applied; if the pixel size does not "
                f"allow for it, {_shrunk(fields, found[1])}"
            )


def _shrunk(fields: Fields, gain: float) -> str:
    sizes = fields.reading.geometry
    names = [name for name in ("bin_size", "slice_size") if name in sizes]
    return "pass " + " ".join(f"--{n.replace('_', '-')} {sizes[n] / gain:.5g}" for n in names)


def _note_flips(fields: Fields) -> None:
    for axis, outcome in _FLIPS.items():
        for item in fields.named(f"detector/{axis}_flipped"):
            if item.string().lower() in ("true", "1", "1.0", "yes"):
                fields.reading.conflict(
                    f"{item.name} is set, but the frames are read as stored: flipped {outcome}"
                )


def _note_motion(fields: Fields, item: Item, views: Array) -> None:
    reading, kind = fields.reading, item.text("transformation_type")
    if (values := fields.for_frames(item, views)) is None:
        return
    if kind == "rotation" or degrees(item.units):
        _note_rotation(fields, item, values * (degrees(item.units) or 1.0))
        return
    size = fields.options.bin_size or reading.geometry.get("bin_size") or _FINE_BIN
    # Meters for want of a unit: the doubt is then named sooner, not later.
    if np.ptp(values) * (millimeters(item.units) or 1e3) > _STILL * size:
        reading.conflict(
            f"{item.name} moves by {np.ptp(values):.3g} {item.units or 'units':.20} during the "
            "scan, which is not corrected; the volume is blurred unless the frames were aligned"
        )


def _note_rotation(fields: Fields, item: Item, angles: Array) -> None:
    vector = item.text("vector").replace(":", ", ")
    about = f" about ({vector})" * bool(vector)
    if "/sample/" in item.name and np.ptp(angles) > 1:
        return  # the scan's own rotation
    if (turn := np.abs((angles + 180) % 360 - 180).max()) > _UPRIGHT:
        fields.reading.conflict(
            f"{item.name} is a rotation of {turn:g}°{about}, which is not applied: the frames are "
            "read as stored, with an upright axis, so the volume may be mirrored, turned or blurred"
        )


def _note_stage(fields: Fields) -> None:
    for item in fields.by_frame("rotation_angle|sample/transformations/[^/]+"):
        if not (vector := item.text("vector")) or not degrees(item.units):
            continue
        try:
            parts = np.array(vector.split(":"), float).round(3).tolist()
        except ValueError:
            parts = []
        # Upright is y for NeXus, and z for some writers.
        if parts not in ([0, 1, 0], [0, 0, 1]) and len(np.unique(fields.numbers(item))) > 1:
            fields.reading.conflict(
                f"{item.name} turns about ({vector.replace(':', ', ')}), but is taken to turn "
                "about an upright axis; check the sense of --angles, and --axes"
            )


def _note_mask(fields: Fields) -> None:
    applied = fields.first("detector/pixel_mask_applied")
    if (applied and applied[1]) or fields.options.efficiency is not None:
        return
    for item in fields.named("detector/pixel_mask"):
        # One too large to look through is taken to mark some.
        if not len(values := fields.numbers(item)) or values.any():
            fields.reading.conflict(
                f"{item.name} is not applied; to leave its bad pixels out, pass an --efficiency "
                "that is 0 for them and 1 elsewhere"
            )


def _note_monitor(fields: Fields, views: Array) -> None:
    reading = fields.reading
    if (flats := reading.scan.get("blank")) is None or not flats.labels:
        return
    for item in fields.by_frame("control/data"):
        values = fields.for_frames(item, np.concatenate([views, flats.labels]))
        if values is None or not values.any():
            continue
        rates = [values]
        if reading.seconds is not None and flats.seconds is not None:
            # It may count for as long as the frame is exposed, which is allowed for.
            rates.append(values / np.concatenate([reading.seconds, flats.seconds]))
        change = min(_change(each[: len(views)], each[len(views) :]) for each in rates)
        if change > _STEADY_BEAM:
            reading.conflict(
                f"by the monitor {item.name}, the beam in the projections is up to {change:.0%} "
                "off that in the flats, which is not corrected; pass a --blank with a frame for "
                "each view, scaled by the monitor"
            )


def _change(views: Array, flats: Array) -> float:
    typical = np.median(flats)
    return float(np.abs(views - typical).max() / (abs(typical) or np.abs(views).max() or 1))
