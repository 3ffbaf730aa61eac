"""Where a PET volume lies in the patient. Readers state their axes; all are placed here."""

from collections.abc import Mapping

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import ScannerOrigin, as_placed
from daskrecon.corrections.regions import Regions
from daskrecon.files.base import Reading
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.patient import IMAGE_AXES, Placement, matrix_of, nearest_axes
from daskrecon.lazy.arrays import as_array, computed
from daskrecon.scanners.pairs.geometry import PairGeometry

_LEAST_TILT = 0.1  # degrees


def in_the_patient(geometry: Geometry, reading: Reading) -> Geometry:
    """The geometry with its image in the patient's axes. Sets the reading's origin to match."""
    if (placement := reading.placement) is None:
        return geometry
    middle = np.zeros(3)
    if geometry.pet_3d:
        geometry, placement = _turned(geometry.pet_3d, placement, reading)
        middle, slices = matrix_of(geometry.orientation) @ geometry.middle, geometry.extent.slices
    else:
        slices = reading.counts.shape[1] if reading.counts is not None else 1
    if str(placement.position):
        reading.assume(f"the patient lay {placement.position}, and the image is turned to match")
    origin = np.zeros(3)
    if (zero := placement.zero) is not None:
        origin = zero + middle + (0, 0, (slices - 1) / 2 * geometry.voxel_size[0])
    reading.scan["origin"] = ScannerOrigin(placement.position, origin.round(6) + 0.0)
    return geometry


def _turned(
    geometry: PairGeometry, placement: Placement, reading: Reading
) -> tuple[PairGeometry, Placement]:
    if geometry.axes:
        if str(placement.position) and geometry.axes != nearest_axes(placement.matrix):
            reading.conflict(
                f"the file's patient lay {placement.position}, which makes the axes "
                f"{nearest_axes(placement.matrix)}, but the geometry's {geometry.axes} are used"
            )
        return geometry, placement
    placement = placement._replace(position=geometry.position_or(placement.position))
    turned = geometry.turned(placement.matrix)
    rest = matrix_of(turned.orientation).T @ placement.matrix
    degrees = np.degrees(np.arccos(np.clip((np.trace(rest) - 1) / 2, -1, 1)))
    if degrees > _LEAST_TILT and not turned.can_tilt:
        reading.conflict(
            f"the gantry alignment tilts the scanner by {degrees:.2g}°, which a cylinder cannot "
            "follow; leave out --geometry, or give a table of crystals"
        )
    return turned, placement


def doubt_bare_image(name: str, image: object, geometry: Geometry, reading: Reading) -> None:
    """An array in the order of a simulation's own axes would be mirrored on the grid."""
    placement = reading.placement
    if placement is None or placement.axes == IMAGE_AXES or not geometry.pet_3d:
        return
    is_bare = not (isinstance(image, Mapping | Regions | list) or as_placed(image))
    if not is_bare or geometry.pet_3d.orientation[2] == IMAGE_AXES[2]:
        return
    values: Array = computed(as_array(image, name))
    if values.ndim == 3 and not np.array_equal(values, values[::-1]):
        reading.conflict(
            f"{name} is a bare array, so it lies on the grid, whose slices run against the "
            f"{reading.format} file's z; if its own run along that z, reverse them. An image with "
            f"a position needs no such care, nor does a geometry whose axes are {IMAGE_AXES}"
        )
