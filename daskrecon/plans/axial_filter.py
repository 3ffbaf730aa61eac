"""The post-filter across slices, as a last stage: it needs each slab's neighbors."""

import numpy as np

from daskrecon.arrays import Array, volume_from_lanes, volume_to_lanes
from daskrecon.lazy.retrying import writing
from daskrecon.operators.gaussian import blur_across_slices, taps_of_fwhm
from daskrecon.plans.outputs import UNFILTERED, Output
from daskrecon.stores.results import Record


def axial_taps(record: Record) -> Array | None:
    """None where there is nothing to do."""
    taps = taps_of_fwhm(record.method.axial_fwhm, record.geometry.voxel_size[0])
    return taps if len(taps) > 1 and record.slices > 1 else None


def smooth_volume(volume: Array, taps: Array) -> Array:
    if volume.ndim > 3:
        return np.stack([smooth_volume(frame, taps) for frame in volume])
    return volume_from_lanes(blur_across_slices(volume_to_lanes(volume), taps))


def smooth_stored_slab(output: Output, span: range, taps: Array) -> None:
    store, halo = output.store, len(taps) // 2
    assert store is not None
    first = span.start - span.start % store.record.slices  # of its frame
    end = first + store.record.slices
    around = range(max(first, span.start - halo), min(end, span.stop + halo))
    smooth = smooth_volume(store.read(UNFILTERED, around), taps)
    output.heartbeat.check_now()
    with writing(store.location):
        store.write("image", span, smooth[span.start - around.start : span.stop - around.start])
