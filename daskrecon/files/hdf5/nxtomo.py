"""NXtomo, and other NeXus files whose frames an image_key sorts into projections and the rest."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.exposures import NOUNS, Exposures, overridable, sought
from daskrecon.files.hdf5.fields import Fields
from daskrecon.files.hdf5.file import Item
from daskrecon.files.limits import check_shape

_PROJECTION, _FLAT, _DARK, _INVALID = range(4)
_KEYS = {"blank": _FLAT, "dark": _DARK}
# Before there was an image_key, flats and darks had groups of their own.
_OLD_GROUPS = {"blank": "instrument/bright_field/data", "dark": "instrument/dark_field/data"}
_ANY_ANGLE = "[^/]*(theta|angle)[^/]*"
# Of the whole turn. An encoder differs from the angles that were asked for by less.
_SAME_ANGLE = 1e-3


def read_frames(fields: Fields) -> Array:
    """Fills in the counts, flats, darks and angles. Gives the frames that are projections."""
    data, reading = fields.data, fields.reading
    if len(data.shape) != 3:
        raise InputError(f"{data.name} in {data.path} should be (frame, y, x), but is {data.shape}")
    check_shape(data.path, data.shape)
    keys, layer = _keys(fields), sought(fields.options)
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    for name in filter(fields.needs, _KEYS):
        with overridable(name, fields.options):
            _take_layer(fields, name, np.flatnonzero(keys == _KEYS[name]))
    if layer in reading.scan:
        return views
    if not len(views):
        raise InputError(
            f"{data.name} in {data.path} should hold {NOUNS.get(layer or '', 'projection')}s, but "
            f"by its image_key has {len(flats)} flats, {len(darks)} darks and no projections; "
            "flats serve as --blank, and darks as --dark, of the file with the projections"
        )
    reading.counts, reading.seconds = _frames(fields, views), _seconds(fields, views)
    if layer:
        return views
    invalid = np.count_nonzero(keys == _INVALID)
    reading.assumed.append(
        f"of {len(keys)} frames, {len(views)} are projections, beside {len(flats)} flats and "
        f"{len(darks)} darks"
        + f"; {invalid} marked as invalid or for alignment are left out"
        * bool(invalid)
    )
    if fields.needs("angles"):
        _take_angles(fields, views)
    return views


def _agreed(found: list[Item]) -> Item | None:
    lists = (item.values() for item in found)
    first = next(lists, None)
    same = first is not None and all(np.array_equal(first, each) for each in lists)
    return found[0] if same else None


def _keys(fields: Fields) -> Array:
    data, options = fields.data, fields.options
    controls = fields.by_frame("image_key_control")
    found = fields.by_frame("image_key") or controls
    if not found and not fields.named("image_key") and not fields.broken_link("image_key"):
        if not (sought(options) or fields.named(_OLD_GROUPS["blank"])):
            if fields.needs("blank"):
                raise InputError(
                    f"{data.name} in {data.path} should have an image_key that tells projections "
                    "from flats and darks, but has none; if all are projections, pass --blank"
                )
            fields.reading.doubt_values(f"{data.name} has no image_key, so every frame is a view")
        return np.full(data.shape[0], _PROJECTION)
    if (marks := _agreed(found)) is None:
        raise InputError(
            (not found and fields.broken_link("image_key"))
            or f"{data.name} in {data.path} should have one image_key for each of its "
            f"{data.shape[0]} frames, but has no such list, or several that differ"
        )
    keys = marks.values().astype(np.float64)
    for control in controls:
        keys[control.values() == -1] = _INVALID
    if not np.isin(keys, range(4)).all():
        raise InputError(
            f"{marks.name} in {data.path} should mark projections by 0, and other frames by 1 to "
            f"3, but holds {np.unique(keys).tolist()!s:.60}"
        )
    return keys


def _frames(fields: Fields, indices: Array, data: Item | None = None) -> Any:
    frames = (data or fields.data).frames(indices.tolist())
    if fields.options.axes == ("view", "bin", "slice"):
        # A horizontal axis. Slices then run across every stored row, and are read together.
        return frames.transpose(0, 2, 1)
    if fields.options.axes not in (None, ("view", "slice", "bin")):
        fields.reading.doubt_values(
            f"the first axis of {fields.data.name} counts frames, so --axes is not applied to it"
        )
    return frames


def _seconds(fields: Fields, frames: Array) -> Array | None:
    # Monitors and encoders have a count_time too, and may keep it beside the frames' own.
    own = fields.named("detector/count_time")
    beside = fields.items.get(f"{fields.data.name.rpartition('/')[0]}/count_time")
    found = [*filter(None, [beside]), *own, *fields.by_frame("count_time")]
    # One that has a value for each frame knows more.
    found.sort(key=lambda item: item.shape != fields.data.shape[:1])
    return fields.seconds(found[0], frames) if found else None


def _take_layer(fields: Fields, layer: str, indices: Array) -> None:
    if len(indices):
        frames, seconds = _frames(fields, indices), _seconds(fields, indices)
        found = Exposures(frames, fields.data.name, "mark", indices.tolist(), seconds)
        fields.reading.scan[layer] = found
    elif stacks := [item for item in fields.named(_OLD_GROUPS[layer]) if len(item.shape) == 3]:
        check_shape(stacks[0].path, stacks[0].shape)
        frames = _frames(fields, np.arange(stacks[0].shape[0]), stacks[0])
        fields.reading.scan[layer] = Exposures(frames, stacks[0].name, "mark")
    elif complaint := fields.broken_link(_OLD_GROUPS[layer]):
        raise InputError(complaint)


def _take_angles(fields: Fields, views: Array) -> None:
    reading = fields.reading
    with overridable("angles", fields.options):
        named = fields.by_frame("rotation_angle")
        chosen = named[0] if named else _agreed(fields.by_frame(_ANY_ANGLE))
    if chosen := chosen or next(iter(fields.named("rotation_angle")), None):
        fields.take_angles(chosen, views)
    elif complaint := fields.broken_link(f"sample|{_ANY_ANGLE}"):
        reading.conflict(complaint, "angles")
    if chosen and not chosen.name.endswith("/rotation_angle"):
        reading.assumed.append(f"the angles are {chosen.name}; --angles overrides it")
    for other in named[1:]:
        ours, theirs = (fields.for_frames(each, views) for each in (named[0], other))
        if ours is None or theirs is None or other.units != named[0].units:
            continue
        if np.abs(ours - theirs).max() > _SAME_ANGLE * np.ptp(ours):
            reading.conflict(
                f"{named[0].name} gives the angles, but {other.name} differs; if that is right, "
                "pass the projections' angles as --angles"
            )
