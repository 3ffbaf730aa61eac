"""What all scanners have in common."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import Field

from daskrecon.arrays import Array
from daskrecon.geometry.grid import Grid
from daskrecon.specs import FromOneOrTwo, Positive, Spec

if TYPE_CHECKING:
    from daskrecon.geometry.rotating import Rotating

LARGEST_AXIS = 1 << 20
Length = Annotated[int, Field(ge=1, le=LARGEST_AXIS)]
Bins = Annotated[int, Field(ge=2, le=LARGEST_AXIS)]
Side = Annotated[int, Field(ge=1, le=1 << 15)]


class Beam(NamedTuple):
    """The bins that one source lights, and their rows within each view of the matrix."""

    source: int
    bins: range
    rows: range


class Extent(NamedTuple):
    """Along the axis, of a scanner whose rows are not the slices of its image."""

    rows: int
    slices: int


class Geometry(Spec):
    """A scanner and the grid that its images lie on."""

    name: str
    size: Annotated[tuple[Side, Side], FromOneOrTwo] | None = None
    pixel_size: Annotated[tuple[Positive, Positive], FromOneOrTwo] | None = None
    slice_size: Positive | None = None
    circle: bool = True

    emission_units: ClassVar[str] = "counts per view"
    # False if an emission voxel holds a concentration, whose value does not follow its size.
    voxels_hold_totals: ClassVar[bool] = True

    @property
    @abstractmethod
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, bins) of one row, and a last axis where the scanner has one."""

    @property
    @abstractmethod
    def sampling(self) -> float:
        """The spacing of the bins, which pixels and slices default to."""

    @property
    def in_mm(self) -> bool:
        """False where no physical size is known, and lengths count bins."""
        return True

    @property
    def is_pet(self) -> bool:
        """Whether emission is seen as in PET, so that attenuation acts along the whole line."""
        return True

    @property
    def rotation(self) -> "Rotating | None":
        """Internal: itself, if it has view angles and an axis of rotation."""
        return None

    @property
    def is_parallel(self) -> bool:
        """Internal: whether a view's lines are parallel strips: `ParallelBeam`, `TimeOfFlight`."""
        return False

    @property
    def fan_width(self) -> float:
        """Internal: the degrees between a view's outermost lines, where they meet in a focus."""
        return 0.0

    @property
    def lor_detectors(self) -> Array | None:
        """Internal, of a single PET ring: (view, bin, 2), the ends of each line of response."""
        return None

    @property
    def source_profile(self) -> Array | None:
        """Internal, of transmission sources that it describes: (bin, source), their blanks."""
        return None

    @property
    def has_blurred_strips(self) -> bool:
        """Internal: whether it `is_parallel`, with a collimator's PSF or time of flight's error."""
        return False

    @property
    def axial_blur_variance(self) -> float:
        """Internal: in mm², of a parallel-hole collimator's PSF along the axis, at the axis."""
        return 0.0

    def axial_blur_reach(self, radius_of_grid: float) -> float:
        """Internal: how far in mm a parallel-hole collimator's PSF reaches along the axis."""
        return 0.0

    @property
    def pet_3d(self) -> Any:
        """Internal: itself if its bins are pairs of crystals in 3-D, as a list's are; or None."""
        return None

    @property
    def sources(self) -> int:
        return 1

    @property
    def beams(self) -> tuple[Beam, ...]:
        bins = self.sinogram_shape[1]
        rows = (range(source * bins, (source + 1) * bins) for source in range(self.sources))
        return tuple(Beam(source, range(bins), each) for source, each in enumerate(rows))

    @property
    def extent(self) -> Extent | None:
        """None where row k sees slice k, so that the counts say how many slices there are."""
        return None

    @property
    def couples_slices(self) -> bool:
        """Whether a slice adds counts to other rows than its own."""
        return self.extent is not None

    @property
    def cuts_into_slabs(self) -> bool:
        """Whether, although rows are not slices, some slices are seen by some rows alone."""
        return False

    def slab(self, start: int, stop: int) -> tuple[Self, range]:
        """Internal, if it `cuts_into_slabs`: the geometry of those slices, and the rows it has."""
        raise NotImplementedError

    def neighbors(self, start: int, stop: int) -> range:
        """Internal: those slices, and all that share a row with them."""
        return range(start, stop)

    def uncoupled(self) -> Self:
        """The scanner for lanes that are not adjacent slices, such as the replicates of one."""
        return self

    @property
    def grid(self) -> Grid:
        spacing = self.pixel_size or (self.sampling, self.sampling)
        # Without a size, the grid covers the detector whatever its pixels.
        covering = [max(1, round(self.field_of_view / step)) for step in spacing]
        return Grid(self.size or (covering[0], covering[1]), spacing, self.circle)

    @property
    def field_of_view(self) -> float:
        return self.sinogram_shape[1] * self.sampling

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        """(slice, y, x)."""
        return (self.slice_size or self.sampling, *self.grid.spacing)

    @property
    def attenuation_length(self) -> float:
        """The length that attenuation is per: a centimeter, or a bin."""
        return 10.0 if self.in_mm else 1.0

    def describe(self) -> dict[str, Any]:
        """Short labeled facts for people to read."""
        unit = "mm" if self.in_mm else "bins"
        pixel = " x ".join(f"{step:g}" for step in self.grid.spacing)
        grid = f"{self.grid.shape[0]} x {self.grid.shape[1]} pixels of {pixel} {unit}"
        slices = {"slice size": f"{self.voxel_size[0]:g} mm"} if self.in_mm else {}
        return {"scanner": self.name, "grid": grid} | slices


FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
