"""Images that know where they lie, and their resampling onto a scan's grid."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.patient import (
    IMAGE_AXES,
    PatientPosition,
    Placement,
    matrix_of,
    nearest_axes,
)

# Swaps DICOM's patient axes (left, posterior, superior) with NIfTI's (right, anterior, superior).
LPS_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# Swaps the order of an affine's indices: (slice, y, x) and (x, y, slice).
REVERSED = np.eye(4)[[2, 1, 0, 3]]
_MM_PER_NIFTI_UNIT = {"meter": 1000.0, "micron": 0.001}

# A blur many times an image's length changes it no more, and its kernel takes memory.
_WIDEST_BLUR = 10
_MOST_VIEW_OFFSET = 45  # degrees; a scanner's first view is tilted by about half a block


class ScannerOrigin(tuple[float, ...]):
    """The origin of a scan that spans its scanner evenly, and is turned for this `position`."""

    position: PatientPosition

    def __new__(cls, position: PatientPosition, place: Any) -> Self:
        origin = super().__new__(cls, map(float, place))
        origin.position = position
        return origin


class Scanner(NamedTuple):
    """Where one lies in the patient."""

    axes: str
    middle: Any  # in LPS mm


@dataclass(frozen=True)
class PlacedImage:
    """`affine` takes an index (i, j, k, 1) of `values` to LPS millimeters."""

    values: Any
    affine: Array
    floating: bool = False  # only its spacing and directions are known
    units: str | None = None
    frame_of_reference: str | None = None
    # For STIR's and Siemens' images, whose axes are the scanner's: what their own header says.
    in_scanner: Placement | None = None


class OutsideError(InputError):
    """An image lies wholly beside the grid."""


class Placeable(ABC):
    """What can serve as a map, such as a result."""

    @abstractmethod
    def placed(self) -> PlacedImage: ...


def grid_affine(geometry: Geometry, origin: tuple[float, ...]) -> Array:
    """From (slice, y, x) to LPS. The axis meets slice 0 at `origin`; slices run to the feet."""
    depth, height, width = geometry.voxel_size
    x, y = origin[0] + geometry.grid.x[0], origin[1] + geometry.grid.y[0]
    return np.array([[0, 0, width, x], [0, height, 0, y], [-depth, 0, 0, origin[2]], [0, 0, 0, 1]])


def as_placed(image: Any) -> PlacedImage | None:
    """A result or a nibabel image with its position; None for a bare array."""
    if isinstance(image, PlacedImage):
        return image
    if isinstance(image, Placeable):
        return image.placed()
    if not hasattr(image, "dataobj"):
        return None
    if any(length > 1 for length in image.shape[3:]):
        raise InputError(f"an image should have three axes at most, but has shape {image.shape}")
    unit = image.header.get_xyzt_units()[0] if hasattr(image.header, "get_xyzt_units") else "mm"
    to_mm = np.diag([*[_MM_PER_NIFTI_UNIT.get(unit, 1.0)] * 3, 1.0])
    values = image.get_fdata(dtype=np.float32).reshape((*image.shape, 1, 1)[:3])
    return PlacedImage(values, to_mm @ LPS_RAS @ image.affine)


def in_patient(image: PlacedImage, scanner: Scanner, name: str) -> PlacedImage:
    """As STIR's projector has it: the middle plane at the scanner's, moved by the z offset."""
    own = image.in_scanner or Placement()
    if str(own.position) and nearest_axes(own.matrix) != scanner.axes:
        warn(
            f"the patient is {own.position} by the header of {name}, but not by the scan's; both "
            "are turned as the scan's says"
        )
    affine = image.affine.copy()
    affine[2, 3] -= _half_length(image)
    affine[:3] = matrix_of(scanner.axes) @ matrix_of(IMAGE_AXES) @ affine[:3]
    affine[:3, 3] += scanner.middle
    return replace(image, affine=affine, in_scanner=None)


def at_its_own_bed(image: Any, name: str) -> Any:
    """An image whose header has a bed position, for a scan that has one too."""
    own = image.in_scanner if isinstance(image, PlacedImage) else None
    if own is None or own.zero is None:
        return image
    return in_patient(image, Scanner(nearest_axes(own.matrix), own.zero), name)


def scanner_for(position: PatientPosition, middle: Any) -> Scanner:
    return Scanner(nearest_axes(Placement(position=position).matrix), middle)


def _position_by_views(geometry: Geometry) -> PatientPosition:
    """How the patient lay, if these are a STIR sinogram's views: they were turned to match."""
    # STIR's axis is never left to the default, and its views are an even half turn.
    if not (rotation := geometry.rotation) or rotation.center is None or len(rotation.angles) < 2:
        return PatientPosition()
    first, steps = rotation.angles[0], np.diff(rotation.angles)
    if not np.allclose(np.abs(steps), 180 / len(rotation.angles)):
        return PatientPosition()
    if abs((first + 90) % 180 - 90) > _MOST_VIEW_OFFSET:
        return PatientPosition()
    feet_first, opposite = bool(steps[0] > 0), abs(first % 360 - 180) < 90
    return PatientPosition(feet_first, "prone" if opposite != feet_first else "supine")


def likely_scanner(
    image: PlacedImage, geometry: Geometry, length: float, pet: bool, name: str
) -> Scanner:
    """For a scan that does not say where its scanner is. `length` is between its end slices."""
    lying, middle = (image.in_scanner or Placement()).position, _half_length(image)
    if str(lying):
        done = "is turned so" if pet else "is not turned, as SPECT projections are not"
        warn(f"the patient is {lying} by the header of {name}, which {done}; check left and right")
    elif pet and str(seeming := _position_by_views(geometry)):
        warn(
            f"the scan has the angles of a STIR sinogram of a patient who lay {seeming}, but "
            f"{name} does not say so and is not turned; if they did, state 'patient orientation' "
            "and 'patient rotation' in its header"
        )
    if pet and not image.floating and abs(2 * abs(middle) - length) > abs(image.affine[2, 0]):
        warn(
            f"{name} is {2 * abs(middle):g} mm long and the scan {length:g}, so its z is counted "
            "from the scanner's first plane; to place it as STIR does, give it with the sinogram"
        )
    return scanner_for(lying if pet else PatientPosition(), (0, 0, middle))


def _half_length(image: PlacedImage) -> float:
    """Along z, from the first plane to the middle."""
    return float(image.affine[2, 0] * (len(image.values) - 1) / 2)


def resample(
    image: PlacedImage, affine: Array, shape: tuple[int, ...], name: str, *, labels: bool = False
) -> Array:
    """`image` at the voxels of `shape` placed by `affine`, and zero where it does not reach."""
    import scipy.ndimage

    if not np.isfinite(image.affine).all() or abs(np.linalg.det(image.affine)) < 1e-30:
        raise InputError(
            f"the position of {name} is not usable: its affine is singular or NaN; export it again"
        )
    if image.floating:
        warn(f"{name} does not say where it lies; it is centered on the scan, from head to foot")
        moved = image.affine.copy()
        moved[:, 3] += _middle(affine, shape) - _middle(moved, image.values.shape)
        image = PlacedImage(image.values, moved)
    mapping = np.linalg.solve(image.affine, affine)
    values = plain(image.values)
    if values.shape == shape and np.allclose(mapping, np.eye(4), atol=1e-3):
        return values
    if not labels:
        # Averaging first keeps thin bone from being hit or missed by a coarser grid.
        ratios = np.linalg.norm(mapping[:3, :3], axis=1)
        sigmas = np.sqrt(np.maximum(ratios**2 - 1, 0) / 12)
        sigmas = np.minimum(sigmas, _WIDEST_BLUR * np.array(values.shape))
        values = scipy.ndimage.gaussian_filter(values, sigmas, mode="nearest")
    resampled, missed = np.zeros(shape, np.float32), 0
    plane = np.indices((1, *shape[1:])).reshape(3, -1)
    limits = np.array(values.shape)[:, None] - 0.5
    for index in range(shape[0]):
        places = mapping[:3, :3] @ plane + (mapping[:3, 3] + index * mapping[:3, 0])[:, None]
        within = ((places >= -0.5) & (places <= limits)).all(axis=0)
        cut = scipy.ndimage.map_coordinates(
            values, places, order=0 if labels else 1, mode="nearest"
        )
        resampled[index] = (cut * within).reshape(shape[1:])
        missed += not within.any()
    if missed == shape[0]:
        raise OutsideError(
            f"{name} covers {extent(image.affine, values.shape)}, but the scan covers "
            f"{extent(affine, shape)} (LPS, mm); register them, or pass --origin X,Y,Z"
        )
    if missed and not labels:
        warn(f"{name} does not reach {missed} of the {shape[0]} slices, and is taken as zero there")
    return resampled


def _middle(affine: Array, shape: tuple[int, ...]) -> Array:
    return affine @ [*((length - 1) / 2 for length in shape), 1]


def extent(affine: Array, shape: tuple[int, ...]) -> str:
    corners = np.indices((2, 2, 2)).reshape(3, -1) * np.array(shape)[:, None] - 0.5
    points = affine[:3, :3] @ corners + affine[:3, 3:]
    return ", ".join(
        f"{a} {p.min():.0f} to {p.max():.0f}" for a, p in zip("xyz", points, strict=True)
    )
