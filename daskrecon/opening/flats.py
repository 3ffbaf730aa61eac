"""From the flats and darks of any format, or of a flag, to a scan's blank and dark."""

import itertools
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.flats import is_dim, is_divided, is_lit, is_shaded, judge
from daskrecon.data.shapes import fit_sinogram
from daskrecon.files.arrays.raw import read_part
from daskrecon.files.base import Reading
from daskrecon.files.exposures import NOUNS, Exposures
from daskrecon.lazy.arrays import computed
from daskrecon.lazy.dask_array import da

# The values of a stack that are looked at: quick to read, and plenty for a tile's mean.
_SAMPLED_VALUES = 1 << 20
# Of rows, at the top, in the middle and at the bottom: a sample need not fill the frame.
_BANDS = 3
# Enough to see the sample from several sides.
_SAMPLED_VIEWS = 6
# Exposures that differ by less are the same but for the clock's jitter.
_SAME_TIME = 0.01
_CAUSES = {"blank": "the beam is down or something is in it", "dark": "the shutter is open"}


def settle_flats(fields: dict[str, Any], reading: Reading, *, comparable: bool) -> None:
    """Replaces the `Exposures` in `fields` by arrays. Doubts go to `reading`.

    `comparable` is whether the counts are of the same beam and pixels as the flats.
    """
    for layer in "dark", "blank":
        if isinstance(found := fields.get(layer), Exposures):
            frames = _as_frames(found.frames, reading.counts.shape) if comparable else None
            if frames is not None:
                fields[layer] = _settled(layer, found._replace(frames=frames), reading, fields)
            elif found.frames.ndim == reading.counts.ndim == 3 and not _is_by_view(found, reading):
                fields[layer] = _mean(layer, found, reading)
            else:
                fields[layer] = found.frames
            if layer == "blank" and (frames is None or found.seconds is None):
                _check_untimed(fields[layer], reading)


def _as_frames(values: Any, shape: tuple[int, ...]) -> Any:
    """As (frame, slice, bin), or None if they are no frames of these counts."""
    if len(shape) > 3 or not 0 < values.ndim <= 3 or values.shape[-1] != shape[-1] or shape[-1] < 2:
        return None
    rows = shape[1] if len(shape) == 3 else 1
    if values.ndim == 3:
        return values if values.shape[1] in (1, rows) else None
    if values.ndim == 1 or len(shape) == 2:
        return values.reshape(-1, 1, shape[-1])
    return values[None] if len(values) == rows != shape[0] else None


def _is_by_view(found: Exposures, reading: Reading) -> bool:
    return len(found.frames) == len(reading.counts) > 1 and found.known_by != "mark"


def _check_untimed(blank: Any, reading: Reading) -> None:
    if _differ(reading.seconds, reading.seconds) and blank.shape[:1] != reading.counts.shape[:1]:
        reading.conflict(
            "the projections were not all exposed equally long, which this blank does not allow "
            "for; pass a --blank with a frame for each view"
        )


def _settled(layer: str, found: Exposures, reading: Reading, fields: dict[str, Any]) -> Any:
    # These act on the projections alone, and may lift them over the flat.
    checked = layer == "dark" or not fields.keys() & {"background", "efficiency"}
    dark = fields.get("dark") if layer == "blank" else None
    if _is_by_view(found, reading):
        if checked and (samples := _samples(found.frames, reading, dark, by_view=True)) is not None:
            for frame, view in zip(*samples, strict=True):
                if _is_belied(layer, found, frame, view[None], reading):
                    break
        reading.assumed.append(f"the {layer} has a frame for each view, and is not averaged")
        return found.frames
    if _differ(found.seconds, reading.seconds):
        if layer == "blank":
            return _scaled(found, np.asarray(reading.seconds), reading, dark, checked)
        reading.conflict(
            "the darks were not exposed as long as the projections, and are used as they are; if "
            "the detector has a dark current, pass a --dark of the projections' exposure"
        )
    return _average(layer, found, reading, dark, checked)


def _differ(some: Array | None, others: Array | None) -> bool:
    if some is None or others is None:
        return False
    times = np.concatenate([some, others])
    return bool(np.ptp(times) > _SAME_TIME * times.max())


def _scaled(found: Exposures, seconds: Array, reading: Reading, dark: Any, checked: bool) -> Any:
    """The blank for the projections' exposure. Only what the beam adds to the dark grows."""
    dark = np.zeros(()) if dark is None else dark
    dark = fit_sinogram(dark, "dark", reading.counts.shape, False).astype(np.float32)
    dark = dark.mean(axis=0, keepdims=True)

    def scaled(values: Any, factors: Array) -> Any:
        return dark + (values - dark) * factors.astype(np.float32)[:, None, None]

    longest, own = seconds.max(), np.asarray(found.seconds)
    reading.assumed.append(
        f"the flats are scaled from their exposure of {np.median(own):g} s to the projections', of "
        + " to ".join(f"{time:g}" for time in np.unique([seconds.min(), longest]))
        + " s"
    )
    found = found._replace(frames=scaled(found.frames, longest / own))
    blank = _average("blank", found, reading, dark, checked)
    if not _differ(seconds, seconds):
        return blank
    # In the counts' own slabs, as it becomes as large as they are.
    return scaled(da.asarray(blank).rechunk({1: reading.counts.chunks[1]}), seconds / longest)


def _average(layer: str, found: Exposures, reading: Reading, dark: Any, checked: bool) -> Any:
    if (samples := _samples(found.frames, reading, dark)) is None:
        return _mean(layer, found, reading)
    sample, views = samples
    if len(sample) > 1:
        outliers, uneven = judge(sample, views, flats=layer == "blank")
        _report(layer, found, outliers, uneven, reading)
        if outliers.any():
            kept = np.flatnonzero(~outliers)
            found, sample = found._replace(frames=found.frames[kept]), sample[kept]
    if checked:
        _is_belied(layer, found, sample.mean(axis=0), views, reading)
    return _mean(layer, found, reading)


def _mean(layer: str, found: Exposures, reading: Reading) -> Any:
    if len(found.frames) > 1:
        reading.assumed.append(f"the {len(found.frames)} frames of the {layer} are averaged")
    elif found.known_by != "mark":
        return found.frames
    return found.frames.mean(axis=0, keepdims=True, dtype=np.float32)


def _samples(
    frames: Any, reading: Reading, dark: Any, *, by_view: bool = False
) -> tuple[Array, Array] | None:
    """The same pixels of the frames and of a few projections, less the level of `dark`."""
    if reading.missing:
        return None
    counts = reading.counts if reading.counts.ndim == 3 else reading.counts[:, None]
    count, (rows, columns) = 1 if by_view else len(frames), frames.shape[1:]
    share = _SAMPLED_VALUES // max(count, _SAMPLED_VIEWS)
    height = max(1, share // (_BANDS * columns))
    bands, step = [slice(None)], max(1, _BANDS * columns // max(2 * _BANDS, share))
    if _BANDS * height < rows:
        middles = [(2 * at + 1) * rows // (2 * _BANDS) for at in range(_BANDS)]
        bands = [slice(at - height // 2, at - height // 2 + height) for at in middles]
    some = slice(None, None, -(-len(counts) // _SAMPLED_VIEWS))

    def read(values: Any, at: slice, bands: list[slice]) -> Array:
        parts = [read_part(values, (at, band, slice(None, None, step))) for band in bands]
        return np.concatenate(parts, 1, dtype=np.float64)

    sample, middle = read(frames, some if by_view else slice(None), bands), counts.shape[1] // 2
    views = read(counts, some, [slice(middle, middle + 1)] if rows == 1 else bands)
    if not (np.isfinite(sample).all() and np.isfinite(views).all()):
        return None  # refused later, with its place
    if dark is not None:
        row = dark[:1, dark.shape[1] // 2] if dark.ndim == 3 else dark
        # One that is as bright as the projections is no dark, and has been named as such.
        if (level := computed(row).mean()) < min(views.mean(), sample.mean(axis=(1, 2)).max()):
            return sample - level, views - level
    return sample, views


def _report(layer: str, found: Exposures, outliers: Array, uneven: bool, reading: Reading) -> None:
    what = f"{len(outliers)} {NOUNS[layer]}s in {found.source}"
    if outliers.any():
        labels = list(itertools.compress(found.labels or range(len(outliers)), outliers))
        named = ", ".join(f"frame {each}" if not isinstance(each, str) else each for each in labels)
        reading.conflict(
            f"{len(labels)} of the {what} {'is' if len(labels) == 1 else 'are'} unlike the others, "
            f"as when {_CAUSES[layer]}, and left out: {named:.200}"
        )
    if uneven:
        reading.conflict(
            f"the {what} differ by more than noise and drift explain, and are averaged all the "
            f"same; if some are spoiled, pass the others as --{layer}"
        )


def _is_belied(layer: str, found: Exposures, mean: Array, views: Array, reading: Reading) -> bool:
    """Whether the projections show that these are no flats, or no darks; if so, says it."""
    levels = f"(a mean of {mean.mean():.4g}, against their {views.mean():.4g})"
    # A name alone is not believed against the frames.
    option = layer if found.known_by == "name" else None
    advice = "" if option else f"; check what they are, or pass another --{layer}"
    if is_divided(mean, views):
        option, advice = None, "; if those were divided by the flats, pass --blank 1 --dark 0"
        fault = f"are on another scale than the projections {levels}"
    elif layer == "dark" and is_lit(mean, views):
        fault = f"should be darker than the projections, but are lit {levels}"
    elif layer == "blank" and is_dim(mean, views):
        fault = f"should be brighter than the projections, but are darker {levels}"
    elif layer == "blank" and is_shaded(mean, views):
        option, advice = None, "; if the sample is in them, pass another --blank"
        fault = "should be brighter than the projections, but are far darker in places"
    else:
        return False
    reading.conflict(f"the {NOUNS[layer]}s in {found.source} {fault}{advice}", option)
    return True
