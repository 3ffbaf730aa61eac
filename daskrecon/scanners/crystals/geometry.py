"""A PET scanner that is known by where each of its crystals lies."""

import copy
import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import Extent
from daskrecon.geometry.patient import matrix_of, nearest_axes
from daskrecon.scanners.pairs.geometry import PairGeometry, Places
from daskrecon.specs import FromArray, Positive

# Many numbers of subsets divide this evenly.
_VIEWS = 240
# Of the distance from the axis to the nearest crystal: the usual field of a scanner.
_FIELD_SHARE = 0.75
_KEPT = 8

Positions = tuple[tuple[float, float, float], ...]


class CrystalTable(PairGeometry):
    """Crystals anywhere, for lists of events whose crystals are numbered as in `positions`.

    Every pair whose line crosses the field is a bin, and expects ``efficiency * line integral in
    mm + background``. As a sinogram, view v and row r have crystal ``v + views * r`` first, and
    bin b the one that comes b + 1 after it.

    Parameters
    ----------
    positions : array_like
        (crystal, 3): x, y and z in mm. The scanner's axis is x = y = 0.
    axes : str, optional
        As for `DetectorCylinder`. The default, "LPI", has x along the image's columns, y along its
        rows and z along its slices. A right-handed gantry, such as GATE's, has "LPS".
    field_radius : float, optional
        Lines that pass further from the axis are left out; by default at three quarters of the
        distance to the nearest crystal. All the others must be able to count.
    time_bins : int, optional
        With `time_bin_size` and `along_fwhm`, as for `DetectorCylinder`. The outermost bins take
        all that falls beyond them.
    psf_fwhm : float
        As for `DetectorCylinder`.
    slices, slice_size, size, pixel_size, circle
        The grid, centered on the axis and halfway between the crystals' ends. By default it covers
        the field, with voxels of half the distance between crystals.
    """

    name: Literal["crystals"] = "crystals"
    positions: Annotated[Positions, Field(min_length=4, max_length=1 << 20, repr=False), FromArray]
    field_radius: Positive | None = None

    keeps_all_times: ClassVar[bool] = True
    can_tilt: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_crystals(self) -> Self:
        table = _measured(self.positions)
        if table.pitch == 0 or table.nearest < 5 * table.pitch / 4:
            raise ValueError(
                "the crystals should lie apart, and around the axis x = y = 0, but are "
                f"{table.pitch:.3g} mm from one another and come within {table.nearest:.3g} of it; "
                "the columns are x, y and z in mm"
            )
        return self

    def crystal_positions(self) -> Array:
        return _measured(self.positions).array.copy()

    @property
    def centered(self) -> Array:
        """Internal: the positions in the image's axes, from its middle. The array is shared."""
        known = _measured(self.positions).centered
        if self.orientation not in known:
            known[self.orientation] = (self.crystal_positions() - self.middle) @ self.to_image.T
        return known[self.orientation]

    @property
    def middle(self) -> Array:
        along = _measured(self.positions).array[:, 2]
        return np.array([0, 0, (along.min() + along.max()) / 2])

    def turned(self, matrix: Array) -> Self:
        axes = nearest_axes(matrix)
        if np.allclose(rest := matrix_of(axes).T @ matrix, np.eye(3), atol=1e-6):
            return self.replace(axes=axes)
        return self.replace(axes=axes, positions=(self.crystal_positions() @ rest.T).round(4))

    @property
    def extent(self) -> Extent:
        length = 2 * float(self.centered[:, 2].max())
        slices = self.slices or round(length / self.voxel_size[0]) + 1
        return Extent(math.ceil(len(self.positions) / self.sinogram_shape[0]), slices)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        count = len(self.positions)
        return (min(count, _VIEWS), count // 2, *filter(None, [self.time_bins]))

    @property
    def sampling(self) -> float:
        return _measured(self.positions).pitch / 2

    @property
    def field_of_view(self) -> float:
        return 2 * (self.field_radius or _FIELD_SHARE * _measured(self.positions).nearest)

    def crystals_of(self, view: Array, row: Array, bin: Array) -> tuple[Array, Array]:
        """Internal: the first and the second. The last row runs on into the first crystals."""
        first = (view + self.sinogram_shape[0] * row) % len(self.positions)
        return first, (first + bin + 1) % len(self.positions)

    def locate(self, first: Array, second: Array) -> Places:
        count = len(self.positions)
        ahead = (second - first) % count
        is_swapped = (2 * ahead > count) | ((2 * ahead == count) & (first > second))
        row, view = np.divmod(np.where(is_swapped, second, first), self.sinogram_shape[0])
        one, other = (
            self.centered[each, 0] + 1j * self.centered[each, 1] for each in (first, second)
        )
        # Twice the area of their triangle with the axis is the chord times its distance.
        crosses = np.abs((one * other.conj()).imag) < np.abs(other - one) * self.field_of_view / 2
        is_held = crosses & ((one * other.conj()).real < np.minimum(abs(one), abs(other)) ** 2)
        return Places(
            view, row, np.where(is_swapped, count - ahead, ahead) - 1, is_swapped, is_held
        )

    def describe(self) -> dict[str, Any]:
        crystals = f"{len(self.positions)}, about {2 * self.sampling:.3g} mm apart"
        field = f"{self.field_of_view:.4g} mm across"
        return super().describe() | {"crystals": crystals, "field": field} | self.describe_blurs()


class _Measured:
    def __init__(self, positions: Positions) -> None:
        self.positions, self.array = positions, np.array(positions)
        self.centered: dict[str, Array] = {}  # by the axes
        self.nearest = float(np.hypot(*self.array[:, :2].T).min())
        distances = scipy.spatial.KDTree(self.array).query(self.array, 2)[0][:, 1]
        self.pitch = float(f"{np.median(distances):.4g}")


# By identity, since hashing the positions takes a millisecond. An entry keeps its own alive.
_recent: dict[int, _Measured] = {}


def _measured(positions: Positions) -> _Measured:
    if (found := _recent.get(id(positions))) is None:
        known = list(_recent.values())
        found = next((copy.copy(each) for each in known if each.positions == positions), None)
        found = found or _Measured(positions)
        found.positions = positions
        if len(known) >= _KEPT:
            _recent.clear()
        _recent[id(positions)] = found
    return found
