"""How much memory a task will take."""

import math
from dataclasses import dataclass

from daskrecon.arrays import round_up
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.geometry.base import LARGEST_AXIS, Geometry
from daskrecon.models.layers import LAYERS
from daskrecon.operators import fourier
from daskrecon.operators.sparse import padded_lanes
from daskrecon.plans.event_models import MOST_EVENTS
from daskrecon.plans.loading import run_length
from daskrecon.solvers.base import Method

# Measured too: what the allocator keeps beside the arrays themselves.
SLACK = 1.15
# The share of the limit that the system matrix may take.
MATRIX_SHARE = 0.4
# In the projector's own layout, the image and its back projection; and the latter in ours.
_IMAGES_A_PROJECTION = 3
# Its four indices, its count, its efficiency and its background.
_BYTES_AN_EVENT = 28


def check_grid(geometry: Geometry) -> None:
    """Tiny voxels make a grid so large that even to size its job would take too long."""
    shape = (*(geometry.extent or ())[1:], *geometry.grid.shape)
    if max(shape) > LARGEST_AXIS:
        raise InputError(
            f"the image would have the shape {shape}, beyond the limit of {LARGEST_AXIS:,} on an "
            "axis; give pixel_size and slice_size in mm, or a --size"
        )


def _more_images(method: Method) -> int:
    """A prior of the user's works in float64, and makes temporaries."""
    is_custom = not isinstance(method.options.get("prior", ""), str)
    return len(method.keep or ()) + 6 * bool(method.kernel_options) + 16 * is_custom


@dataclass(frozen=True)
class Needs:
    """The bytes of the arrays that a job holds, for each lane."""

    image: int
    data: int
    images: float
    sinograms: float
    shared_images: int  # have a single lane
    uses_matrix: bool
    transforms: int  # of the Fourier projector, which works on a few lanes at a time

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
        images, shared = footprint.images + _more_images(method), footprint.sensitivities
        if scan.layers.keys() & {"mu_map", "efficiency"} or method.kernel_options:
            images, shared = images + shared, 0
        if "mu_map" in scan.layers:
            # The camera keeps a view's attenuation; any other scanner keeps a sinogram of it.
            data += sinogram if uses_matrix else image
        transforms = (fourier.IMAGES * image + fourier.SINOGRAMS * sinogram) * method.by_fourier
        sinograms = footprint.sinograms * by_rows
        return cls(image, data, images, sinograms, shared, uses_matrix, transforms)

    def of_slab(self, lanes: int) -> int:
        """The peak of a task that holds a whole slab."""
        held = lanes * (self.data + self.images * self.image + self.sinograms)
        padded = padded_lanes(lanes) if self.uses_matrix else round_up(lanes, 8)
        if self.transforms:
            held += self.transforms * min(lanes, fourier.LANES_AT_ONCE)
        elif padded > lanes:
            held += padded * (self.image + min(self.sinograms, self.data))
        # Loading makes two copies, one to put the lanes last and one to sort the views.
        return int(max(2 * lanes * self.data, held + self.shared_images * self.image))


@dataclass(frozen=True)
class VolumeNeeds:
    """The bytes of a job whose rows are not slices."""

    image: int
    images: int  # that the solver must hold
    sensitivities: int  # of the subsets, which can be computed again
    sinograms: int  # if they are held
    working: int  # of one projection

    @classmethod
    def of(cls, scan: Scan, method: Method) -> "VolumeNeeds":
        geometry, counts = scan.geometry, scan.layers["counts"]
        image, views = 4 * scan.slices * math.prod(geometry.grid.shape), len(counts)
        footprint = method.footprint(subsets := method.subset_count(views))
        sizes = {name: 4 * values.size for name, values in scan.layers.items()}
        if scan.facts.scatter:
            sizes["background"] = sizes["counts"]
        maps = [name for name in sizes if LAYERS[name].space == "image"]
        given = sum(scan.layers[name].shape[3] if name == "rois" else 1 for name in maps)
        sinograms = sum(size for name, size in sizes.items() if name not in maps)
        if "mu_map" in sizes:  # the attenuation factors join the efficiency
            sinograms += max(0, 4 * math.prod(counts.shape[:3]) - sizes.get("efficiency", 0))
        run = min(run_length(geometry), math.ceil(views / subsets)) / views
        # Reading makes two copies of a run. The solver's count of images includes a projection's.
        working = run * 2 * sinograms + _IMAGES_A_PROJECTION * image
        if by_view := [size for events in scan.summed().lists for size in events.sizes]:
            sinograms = _BYTES_AN_EVENT * sum(by_view)
            at_once = min(sum(by_view) / subsets * 2, max(MOST_EVENTS, *by_view))
            # The sensitivity goes through runs of views, with their efficiency and its product.
            for_sensitivity = 3 * run * sizes["counts"]
            working = max(for_sensitivity, 4 * _BYTES_AN_EVENT * at_once)
            working += (_IMAGES_A_PROJECTION + 1) * image
        spared = max(0, footprint.sensitivities - 2)
        images = footprint.images - _IMAGES_A_PROJECTION + footprint.sensitivities - spared + given
        images += _more_images(method)
        return cls(image, int(images * image), spared * image, sinograms, int(working))
