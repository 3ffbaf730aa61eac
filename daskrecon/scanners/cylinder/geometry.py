"""A PET scanner of several rings, whose bins are pairs of detectors in any two of them."""

import itertools
import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.geometry.base import Bins, Extent
from daskrecon.geometry.patient import IMAGE_AXES, PatientPosition, matrix_of, nearest_axes
from daskrecon.scanners.cylinder.presets import PRESETS
from daskrecon.scanners.cylinder.segments import GE_SPAN, Rows, Segments, rows_of, segments_of_span
from daskrecon.scanners.pairs.geometry import PairGeometry, Places
from daskrecon.specs import FromArray, Positive

# Its axes, by whether the patient lay feet first and whether prone.
_AXES = {(False, False): "LPI", (True, False): "RPS", (False, True): "RAI", (True, True): "LAS"}

Indices = Annotated[tuple[int, ...], BeforeValidator(lambda given: sorted({*np.ravel(given)}))]


class DetectorCylinder(PairGeometry):
    """Rings of detectors along the axis. Counts are (view, row, bin), or (view, row, bin, time).

    The numbering is STIR's. Detector k lies at (R sin ψ, -R cos ψ), with ψ = 360° k / N plus the
    view offset. View v and bin t, counted from ``bins // 2``, join the detectors
    ``v + floor(t / 2)`` and ``v - floor((t + 1) / 2) + N / 2``. The ring difference is the second
    one's ring less the first's. Rows run through the segments from the most negative, and time
    bins rise towards the first detector.

    A bin expects ``efficiency * line integral in mm + background``. Without an efficiency, that is
    its number of detector pairs. `preset` gives the scanners that are known by name.

    Parameters
    ----------
    detectors, rings : int
        In each ring and along the axis, virtual ones included.
    radius : float
        In mm, to the mean depth of interaction; with flat blocks, to their middles.
    ring_spacing : float
        In mm.
    bins : int
    span : int
        The ring differences that a segment adds up: an odd number, or 2 for GE's layout.
    max_ring_difference : int, optional
        By default that of the two end rings.
    segments : sequence of (least, greatest), optional
        The ring differences of each segment, rising, in place of those two.
    mashing : int
        The neighboring views that are added up.
    view_offset : float
        In degrees.
    arc_corrected : bool
        The bins have been resampled to equal steps of `bin_size` mm.
    interleaved : bool
        Odd bins lie half a view before even ones, as their detectors do. False puts both at the
        even angle, as STIR's projector does by default.
    virtual_detectors, virtual_rings : array_like
        The numbers of those that stand for gaps. A bin with no real pair is left out.
    flat_blocks : int, optional
        The ring is a polygon with so many sides, and detectors `crystal_pitch` mm apart on each.
    ring_positions : array_like, optional
        In mm, where they are uneven. `ring_spacing` is then that within a block.
    time_bins : int, optional
        With `time_bin_size`, and the error's `along_fwhm`, both in mm along the line; 1 ps is
        0.15 mm. What falls beyond the outermost bins is lost.
    psf_fwhm : float
        In mm: the resolution, modeled as a Gaussian blur of the activity in all three directions.
    feet_first, prone : bool
        How the patient lay. The image is turned to their axes, and the counts stay as they are.
    axes : str, optional
        In place of those two: where x, y and the rising ring numbers point in the patient, as three
        of Left, Right, Posterior, Anterior, Superior and Inferior. By default "LPI", or a file's.
    slices, slice_size, size, pixel_size, circle
        The grid, centered on the scanner. By default it has ``2 * rings - 1`` slices from the first
        ring to the last (with direct planes alone, one for each ring), and pixels as wide as the
        middle bin.
    """

    name: Literal["cylinder"] = "cylinder"
    detectors: Annotated[int, Field(ge=8, le=1 << 14, multiple_of=2)]
    rings: Annotated[int, Field(ge=1, le=1024)]
    radius: Positive
    ring_spacing: Positive
    bins: Bins
    span: Annotated[int, Field(ge=1)] = 1
    max_ring_difference: Annotated[int, Field(ge=0)] | None = None
    segments: Annotated[Segments, Field(min_length=1), FromArray] | None = None
    mashing: Annotated[int, Field(ge=1)] = 1
    view_offset: float = 0.0
    arc_corrected: bool = False
    bin_size: Positive | None = None
    interleaved: bool = True
    virtual_detectors: Indices = ()
    virtual_rings: Indices = ()
    flat_blocks: Annotated[int, Field(ge=4)] | None = None
    crystal_pitch: Positive | None = None
    ring_positions: Annotated[tuple[float, ...], FromArray] | None = None
    feet_first: bool = False
    prone: bool = False

    has_direct_planes: ClassVar[bool] = True

    @classmethod
    def preset(cls, scanner: str, **changes: Any) -> Self:
        """Siemens' "mmr" or "mct", or GE's four-ring "discovery-mi", in their usual sinograms."""
        if scanner not in PRESETS:
            raise InputError(f"the scanner should be one of {', '.join(PRESETS)}, not {scanner!r}")
        fields = PRESETS[scanner] | changes
        if fields.get("time_bins") is None:
            fields |= {"time_bin_size": None, "along_fwhm": None}
        return cls(**fields)

    @model_validator(mode="after")
    def _check_rings(self) -> Self:
        if self.axes and (self.feet_first or self.prone):
            raise ValueError("axes take the place of feet_first and prone; give one or the other")
        if self.span % 2 == 0 and self.span != GE_SPAN:
            raise ValueError(f"span should be odd, or 2 for GE's layout, but is {self.span}")
        if self.segments and (self.span > 1 or self.max_ring_difference is not None):
            raise ValueError("segments take the place of span and max_ring_difference; give one")
        ends = [end for low, high in self.ring_differences for end in (low, high + 1)]
        is_rising = ends == sorted(ends) and all(low <= high for low, high in self.ring_differences)
        if not is_rising or ends[0] <= -self.rings or ends[-1] > self.rings:
            raise ValueError(
                f"the ring differences should rise from segment to segment, within ±"
                f"{self.rings - 1} for {self.rings} rings, but are {self.ring_differences!s:.80}"
            )
        if self.ring_positions is not None:
            steps = [b - a for a, b in itertools.pairwise(self.ring_positions)]
            if len(steps) != self.rings - 1 or not all(
                self.ring_spacing / 2 < step < 100 * self.ring_spacing for step in steps
            ):
                raise ValueError(
                    f"ring_positions should be {self.rings} numbers in mm that rise by about "
                    f"{self.ring_spacing:g} or more, but are {self.ring_positions!s:.60}"
                )
        virtual = self.virtual_detectors, self.virtual_rings
        for indices, count in zip(virtual, (self.detectors, self.rings), strict=True):
            if indices and not (indices[0] >= 0 and indices[-1] < count > len(indices)):
                raise ValueError(f"virtual ones should be some of 0:{count}, not {indices!s:.60}")
        return self

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        if self.detectors % (2 * self.mashing):
            raise ValueError(
                f"mashing should divide the {self.detectors // 2} views, but is {self.mashing}"
            )
        if self.arc_corrected != (self.bin_size is not None):
            raise ValueError(
                "bin_size goes with arc-corrected bins, and only with them; the others follow "
                "from the radius and the detectors"
            )
        widest = 2 * self.radius / self.bin_size if self.bin_size else self.detectors - 1
        if self.bins > widest - self.arc_corrected:
            raise ValueError(
                f"{self.bins} bins reach beyond a ring of {self.detectors} detectors at a radius "
                f"of {self.radius:g} mm"
            )
        if (self.flat_blocks is None) != (self.crystal_pitch is None):
            raise ValueError("flat_blocks and crystal_pitch go together; give both")
        if self.flat_blocks and self.crystal_pitch:
            side = 2 * self.radius * math.tan(math.pi / self.flat_blocks)
            if self.detectors % self.flat_blocks or not (
                side / 2 < self.crystal_pitch * self.detectors / self.flat_blocks < 1.01 * side
            ):
                raise ValueError(
                    f"{self.detectors} detectors {self.crystal_pitch:g} mm apart do not fill "
                    f"{self.flat_blocks} equal sides of {side:.4g} mm"
                )
        return self

    @property
    def is_oriented(self) -> bool:
        return True

    @property
    def orientation(self) -> str:
        return self.axes or _AXES[self.feet_first, self.prone]

    @property
    def ring_direction(self) -> int:
        """Internal: 1 if the slices run as the rings do, else -1."""
        return int(self.to_image[2, 2])

    def position_or(self, stated: PatientPosition) -> PatientPosition:
        posture = "prone" if self.prone else stated.posture
        return PatientPosition(self.feet_first or stated.feet_first, posture)

    def turned(self, matrix: Array) -> Self:
        axes = nearest_axes(matrix)
        feet_first, prone = next((key for key in _AXES if _AXES[key] == axes), (False, False))
        return self.replace(
            feet_first=feet_first, prone=prone, axes=None if axes in _AXES.values() else axes
        )

    def unturned(self) -> Self:
        """Internal: with its image in its own axes."""
        return self.turned(matrix_of(IMAGE_AXES))

    @property
    def ring_differences(self) -> Segments:
        """The least and the greatest of each segment."""
        greatest = self.rings - 1 if self.max_ring_difference is None else self.max_ring_difference
        return self.segments or segments_of_span(self.span, min(greatest, self.rings))

    @property
    def row_table(self) -> Rows:
        """Internal."""
        return rows_of(self.rings, self.ring_differences)

    @property
    def ring_pairs(self) -> Array:
        """(ring of the first detector, ring of the second): their row, or -1 if they have none."""
        return self.row_table.of_pair.copy()

    @property
    def detector_pairs(self) -> Array:
        """(view, mashed view, bin, 2): the first and the second detector."""
        views = np.arange(self.detectors // 2).reshape(-1, self.mashing, 1)
        offsets = np.arange(self.bins) - self.bins // 2
        ends = views + offsets // 2, views - (offsets + 1) // 2 + self.detectors // 2
        return np.stack(ends, axis=-1) % self.detectors

    def pair_counts(self) -> Array:
        """(view, row, bin): the pairs of real detectors that each bin adds up."""
        across, along = self.real_pairs()
        return across[:, None] * along[:, None]

    def real_pairs(self) -> tuple[Array, Array]:
        """Internal: the factors (view, bin) and (row,) of `pair_counts`."""
        table, real = self.row_table, ~np.isin(np.arange(self.rings), self.virtual_rings)
        rows = table.of_pair[np.outer(real, real) & (table.of_pair >= 0)]
        across = self.counting_lines.sum(axis=1)
        return plain(across), plain(np.bincount(rows, minlength=len(table.plane)))

    @property
    def counting_lines(self) -> Array:
        """Internal: (view, mashed view, bin), where both detectors are real."""
        # Resampled bins are no longer those of certain detectors.
        virtual = () if self.arc_corrected else self.virtual_detectors
        is_real = ~np.isin(range(self.detectors), virtual)
        return np.asarray(is_real[self.detector_pairs].all(axis=-1))

    @property
    def ring_depths(self) -> Array:
        """Internal: each ring's place along the axis, in mm from the scanner's middle."""
        places = np.array(self.ring_positions or np.arange(self.rings) * self.ring_spacing)
        return places - (places[0] + places[-1]) / 2

    @property
    def extent(self) -> Extent:
        slices = self.slices or round(2 * self.ring_depths[-1] / self.voxel_size[0]) + 1
        return Extent(len(self.row_table.plane), slices)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        views = self.detectors // 2 // self.mashing
        return (views, self.bins, *filter(None, [self.time_bins]))

    @property
    def sampling(self) -> float:
        return self.bin_size or math.pi * self.radius / self.detectors

    @property
    def field_of_view(self) -> float:
        if self.bin_size:
            return self.bins * self.bin_size
        return 2 * self.radius * math.sin(math.pi * self.bins / 2 / self.detectors)

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        usual = self.ring_spacing / 2
        if self.ring_positions and self.rings > 1:
            usual = float(self.ring_depths[-1]) / (self.rings - 1)
        if self.ring_differences == ((0, 0),):  # no line lies between two rings
            usual *= 2
        return (self.slice_size or usual, *self.grid.spacing)

    def crystal_positions(self) -> Array:
        """Crystal ``ring * detectors + detector``, in the scanner's own axes."""
        across = self.detector_places() * np.exp(1j * np.radians(self.view_offset))
        places = np.stack(
            np.broadcast_arrays(across.real, across.imag, self.ring_depths[:, None]), -1
        )
        places[:, list(self.virtual_detectors)] = places[list(self.virtual_rings)] = np.nan
        return places.reshape(-1, 3)

    def detector_places(self) -> Array:
        """Internal: x + iy, before the view offset."""
        numbers = np.arange(self.detectors)
        within: Array = np.zeros(len(numbers))
        if self.flat_blocks:
            length = self.detectors // self.flat_blocks
            within = numbers % length - (length - 1) / 2
        middles = np.exp(2j * np.pi * (numbers - within) / self.detectors)
        return middles * (within * (self.crystal_pitch or 0) - 1j * self.radius)

    def locate(self, first: Array, second: Array) -> Places:
        ring, one = np.divmod(first, self.detectors)
        other_ring, other = np.divmod(second, self.detectors)
        half, of_pair = self.detectors // 2, self.row_table.of_pair
        offset = (one - other + half + half) % self.detectors - half
        view = (one - offset // 2) % self.detectors
        # Half a turn on, the same line has its ends exchanged.
        is_swapped = view >= half
        index = np.where(is_swapped, -offset, offset) + self.bins // 2
        row = np.where(is_swapped, of_pair[other_ring, ring], of_pair[ring, other_ring])
        is_held = (row >= 0) & (index >= 0) & (index < self.bins) & (one != other)
        return Places(view % half // self.mashing, row, index, is_swapped, is_held)

    def describe(self) -> dict[str, Any]:
        segments = self.ring_differences
        facts = super().describe() | {
            "rings": f"{self.rings} of {self.detectors} detectors, radius {self.radius:g} mm",
            "segments": f"{len(segments)}, with ring differences from {segments[0][0]} to "
            f"{segments[-1][1]}",
            "bins": f"{self.bins} of {self.sampling:.4g} mm"
            + ("" if self.arc_corrected else " in the middle, not arc-corrected"),
        }
        if self.virtual_detectors or self.virtual_rings:
            facts["gaps"] = (
                f"{len(self.virtual_detectors)} virtual detectors, {len(self.virtual_rings)} rings"
            )
        return facts | self.describe_blurs()
