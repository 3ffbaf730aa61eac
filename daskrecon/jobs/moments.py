"""Running statistics of a slab's replicates, and their place in the study's store."""

from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import JobError
from daskrecon.io.location import Location, writing
from daskrecon.io.result_store import Record, ResultStore
from daskrecon.jobs.outputs import label
from daskrecon.jobs.pulse import Pulse
from daskrecon.scans.layers import computed
from daskrecon.scans.scan import Scan

MOMENTS = "moments"


@dataclass(frozen=True)
class Moments:
    """Float64, with a first axis for the variants of the method."""

    mean: Array  # (variant, slice, y, x)
    squares: Array  # the sum of squared deviations from the mean
    roi_sums: Array  # (variant, replicate, region), within this slab

    @property
    def count(self) -> int:
        return int(self.roi_sums.shape[1])


def merge(earlier: Moments | None, later: Moments) -> Moments:
    """Chan's update, which does not cancel as a sum of squares would."""
    if earlier is None:
        return later
    gap, share = later.mean - earlier.mean, later.count / (earlier.count + later.count)
    return Moments(
        earlier.mean + gap * share,
        earlier.squares + later.squares + gap * gap * (earlier.count * share),
        np.concatenate([earlier.roi_sums, later.roi_sums], axis=1),
    )


@dataclass(frozen=True)
class Summary:
    """What the client gets of a finished slab. It has no images if they went into a store."""

    images: dict[str, Array]
    roi_sums: Array
    roi_sizes: Array


@dataclass(frozen=True)
class Ledger:
    """A store keeps each slab's moments for good, so that the study can be extended."""

    record: Record
    store: ResultStore | None
    pulse: Pulse

    def load(self, span: range) -> Moments | None:
        arrays = self._file(span).read_arrays() if self.store else None
        return None if arrays is None else Moments(**arrays)

    def count(self, span: range) -> int:
        moments = self.load(span)
        return moments.count if moments else 0

    def save(self, span: range, moments: Moments) -> Moments | None:
        """Without a store, the client keeps them."""
        if self.store is None:
            return moments
        self.pulse.check_now()
        with writing(self.store.location):
            self._file(span).write_arrays(vars(moments))
        return None

    def restore(self, span: range, count: int) -> Moments:
        moments = self.load(span)
        if moments is None or moments.count != count:
            raise JobError("the study's running sums changed while it ran; run it again")
        return moments

    def summarize(self, span: range, slab: Scan, moments: Moments) -> Summary:
        images = {"mean": moments.mean, "std": np.sqrt(moments.squares / (moments.count - 1))}
        if "truth" in slab.layers:
            bias = moments.mean - computed(slab.layers["truth"])
            images |= {"bias": bias, "rmse": np.sqrt(bias**2 + moments.squares / moments.count)}
        images = {
            name: plain(each if self.record.sweep else each[0]) for name, each in images.items()
        }
        sizes = np.zeros(0)
        if "rois" in slab.layers:
            masks = computed(slab.layers["rois"])
            sizes = masks.sum(axis=(0, 1, 2), dtype=np.float64) * (slab.slices / len(masks))
        if self.store is None:
            return Summary(images, moments.roi_sums, sizes)
        self.pulse.check_now()
        with writing(self.store.location):
            for name, values in images.items():
                self.store.write(name, span, values)
        return Summary({}, moments.roi_sums, sizes)

    def _file(self, span: range) -> Location:
        assert self.store is not None
        return self.store.location / MOMENTS / f"{label(span)}.npz"
