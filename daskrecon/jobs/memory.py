"""How much memory there is, and how much a task will take."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import psutil

from daskrecon.arrays import round_up
from daskrecon.cluster.worker import current_worker
from daskrecon.operators.sparse import padded_lanes
from daskrecon.scans.layers import LAYERS
from daskrecon.scans.scan import Scan
from daskrecon.solvers.base import Method

# Measured: a process with dask, zarr and the compiled kernels loaded, and a block in transit.
IDLE_BYTES = 270_000_000
# Measured too: what the allocator keeps beside the arrays themselves.
SLACK = 1.15
# Beyond this share of its limit a dask worker stops taking tasks.
USABLE = 0.8
# The share of the limit that the system matrix may take.
MATRIX_SHARE = 0.4


def process_limit() -> int:
    """A worker's own limit, or that of the container or batch job, or the machine's memory."""
    limits = [psutil.virtual_memory().total]
    if worker := current_worker():
        limits.append(worker.memory_manager.memory_limit or limits[0])
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":/", 1)[-1])
        for folder in group, *group.parents:
            for name in f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes":
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


@dataclass(frozen=True)
class Needs:
    """The bytes of the arrays that a job holds, for each lane."""

    image: int
    data: int
    images: float
    sinograms: float
    shared_images: int  # have a single lane
    uses_matrix: bool

    @classmethod
    def of(cls, scan: Scan, method: Method, uses_matrix: bool) -> "Needs":
        geometry = scan.geometry
        image, sinogram = 4 * math.prod(geometry.grid.shape), 4 * math.prod(geometry.sinogram_shape)
        data = sum(
            4
            * values.size
            // values.shape[LAYERS[name].slice_axis]
            * (method.fineness**2 if LAYERS[name].space == "image" else 1)
            for name, values in scan.layers.items()
        )
        by_rows = sinogram * geometry.beams[-1].rows.stop / geometry.sinogram_shape[1]
        footprint = method.footprint(method.subset_count(geometry.sinogram_shape[0]))
        images, shared = footprint.images, footprint.sensitivities
        if scan.layers.keys() & {"mu_map", "efficiency"}:
            images, shared = images + shared, 0
        if "mu_map" in scan.layers:
            # The camera keeps a view's attenuation; any other scanner keeps a sinogram of it.
            data += sinogram if uses_matrix else image
        return cls(image, data, images, footprint.sinograms * by_rows, shared, uses_matrix)

    def of_slab(self, lanes: int) -> int:
        """The peak of a task that holds a whole slab."""
        held = lanes * (self.data + self.images * self.image + self.sinograms)
        padded = padded_lanes(lanes) if self.uses_matrix else round_up(lanes, 8)
        if padded > lanes:
            held += padded * (self.image + min(self.sinograms, self.data))
        # Loading makes two copies, one to put the lanes last and one to sort the views.
        return int(max(2 * lanes * self.data, held + self.shared_images * self.image))
