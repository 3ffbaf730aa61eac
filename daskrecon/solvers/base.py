"""A method is a frozen specification; a solver is that method bound to a problem."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias

from pydantic import field_validator

from daskrecon.arrays import Array
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.models.metadata import Kind
from daskrecon.operators.composed import ImageMap
from daskrecon.operators.kernel_em import KernelOptions
from daskrecon.operators.sparse import WIDE
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.specs import Count, FromArray, NonNegative, Spec

State: TypeAlias = dict[str, Field]

# In the history of a volume these are the largest of any slice; all others are sums.
HISTORY_MAXIMA = ("change", "distance", "lost", "passes", "rhat", "autocorrelation")
# Up to this many bins, or pixels across, the strip matrix is about as fast as the Fourier
# projector.
_MOST_DIRECT = 256
KEPT = "iteration_"  # and its number: the name of an image
USUAL_METHODS: dict[Kind, str] = {
    "emission": "osem",
    "transmission": "ossps",
    "line-integrals": "fbp",
}


class Solver(ABC):
    """Steps are pure, so a state is a checkpoint. Constants are made again on resuming.

    If a state has "running", a flag for each lane, the loop ends once none is set. A lane that
    has stopped must no longer change, so that its result does not depend on its slab.
    """

    # The entries of the state that go into the history, whenever it has them.
    recorded: tuple[str, ...] = ()
    # Those that the result keeps from the last state alone.
    kept: tuple[str, ...] = ()
    # Whether its outputs are on the result's grid, even if it works on smaller pixels.
    bins_its_outputs = False

    @abstractmethod
    def start(self) -> State: ...

    def step(self, state: State, iteration: int) -> State:
        """One iteration, counted from zero."""
        return state

    def outputs(self, state: State) -> dict[str, Field]:
        """The images of the result."""
        return {"image": state["image"]}


class Footprint(NamedTuple):
    """How many arrays of each size a solver holds at its peak, beside the scan."""

    images: float
    sinograms: float = 1
    sensitivities: int = 0  # images that have one lane if all lanes share an operator


class Method(Spec):
    """The base of all methods.

    Parameters
    ----------
    post_filter : float
        The FWHM in mm of a Gaussian that smooths the result, in all three directions.
    axial_filter : float, optional
        Another FWHM across the slices; 0 smooths each slice on its own.
    keep : sequence of int, optional
        Iterations whose images the result has as `kept`, without those filters.
    """

    name: str
    post_filter: NonNegative = 0.0
    axial_filter: NonNegative | None = None
    keep: Annotated[tuple[Count, ...], FromArray] | None = None

    kinds: ClassVar[tuple[Kind, ...]] = ("emission",)
    uses: ClassVar[tuple[str, ...]] = ("start", "support")
    output_names: ClassVar[tuple[str, ...]] = ("image",)
    # Pixel-by-pixel methods need all views in one place.
    splits_views: ClassVar[bool] = True
    reuses_matrix: ClassVar[bool] = True
    # Whether its result is the maximum of a penalized likelihood.
    maximizes: ClassVar[bool] = False
    # Whether a longer run passes through the result of a shorter one.
    extends: ClassVar[bool] = True

    @field_validator("keep", mode="before")
    @classmethod
    def _from_text(cls, value: object) -> object:
        return value.split(",") if isinstance(value, str) else value

    @abstractmethod
    def solver(self, problem: Problem) -> Solver: ...

    @abstractmethod
    def footprint(self, subsets: int) -> Footprint: ...

    @property
    def steps(self) -> int:
        """The most iterations that it runs."""
        return int(self.options.get("iterations", 0))

    @property
    def options(self) -> dict[str, Any]:
        """By name, as a sweep asks for them."""
        return dict(self)

    def describe(self, views: int, swept: Collection[str] = ()) -> str:
        """Its name, and the options that are not the defaults or that shape the image most."""
        usual = {name: field.default for name, field in type(self).model_fields.items()}
        shown = {name: value for name, value in self if value != usual[name] or name == "prior"}
        if (subsets := self.subset_count(views)) > 1:
            shown = {"subsets": subsets} | shown
        listed = (
            f"{n}={f'{v:g}' if isinstance(v, float) else v}"
            for n, v in shown.items()
            if n not in swept
        )
        return f"{self.name} ({', '.join(listed)})".removesuffix(" ()")

    def suited(self, geometry: Geometry, has_fourier: bool) -> Self:
        """With those options filled in that the geometry decides."""
        if self.by_fourier and not has_fourier:
            warn(
                "the Fourier projector is for parallel beams with no matrix of your own, and for "
                "emission only in fbp, so it is not used; leave out --fourier"
            )
            return self.replace(fourier=False)
        grid = geometry.grid
        # Pixels wider than the bins would show their steps in the strips, and not in it.
        is_large = min(geometry.sinogram_shape[1], max(grid.shape)) > _MOST_DIRECT
        is_large &= max(grid.spacing) < 1.001 * geometry.sampling
        is_open = self.options.get("fourier", False) is None
        return self.replace(fourier=True) if is_open and is_large and has_fourier else self

    def with_checked_code(self, geometry: Geometry, slices: int) -> Self:
        """Try out any functions of the user's."""
        return self

    @property
    def image_names(self) -> tuple[str, ...]:
        return *self.output_names, *(f"{KEPT}{each}" for each in sorted(set(self.keep or ())))

    @property
    def has_iterates(self) -> bool:
        """Whether there is an image to show after each step."""
        return self.steps > 0

    @property
    def needs_whole_volume(self) -> bool:
        """Whether the slices that it couples cannot be cut into slabs, even with halos."""
        return False

    @property
    def kernel_options(self) -> KernelOptions | None:
        """Of the kernel that the image is built with from the anatomy, if it is."""
        return None

    def basis(self, geometry: Geometry, layers: Mapping[str, Array]) -> tuple[ImageMap, ...]:
        """Internal: the maps from its unknowns to the image, if those are not the voxels."""
        return ()

    @property
    def by_fourier(self) -> bool:
        return bool(self.options.get("fourier"))

    @property
    def gains_from_thin_slabs(self) -> bool:
        """Whether cores should share the slices, since little of its work splits by views."""
        return self.by_fourier

    @property
    def reach(self) -> int:
        """If slabs with this many more slices at each end may stand for a coupled volume."""
        return 0

    @property
    def sieve_fwhm(self) -> float | None:
        """Of the Gaussians that the image is built from, if it is."""
        return self.options.get("sieve")

    @property
    def models_overlap(self) -> bool:
        """False if it takes beams that overlap for parallel strips."""
        return bool(self.options.get("overlap", True))

    @property
    def couples_slices(self) -> bool:
        return False

    @property
    def widest_slab(self) -> int:
        """The most slices that gain from sharing a task."""
        return WIDE

    @property
    def independent_parts(self) -> int:
        """Into how many tasks `Problem.aside` can split the work on one slice."""
        return 1

    @property
    def fineness(self) -> int:
        """How many of the pixels that it solves for lie along the side of one of the result."""
        return 1

    def with_fineness(self, factor: int) -> Self:
        """Unchanged, unless it has left that to be chosen."""
        return self

    @property
    def axial_fwhm(self) -> float:
        return self.post_filter if self.axial_filter is None else self.axial_filter

    @property
    def needs_tuning(self) -> bool:
        """Whether some option is left to be chosen from the data."""
        return False

    def tuned(self, pilot: LocalProblem) -> Self:
        """The method with those options chosen, from a problem with one typical slice, or with
        all where rows are not slices."""
        return self

    def review(self, history: Mapping[str, Array]) -> None:
        """Warn if the history (iteration, slice) shows that the result is not to be trusted."""

    def usual_subsets(self, views: int) -> int:
        return 1

    def subset_count(self, views: int) -> int:
        asked: int | None = self.options.get("subsets")
        if asked is not None and asked > views:
            raise InputError(
                f"{asked} subsets need at least as many views, but the scan has {views}; pass "
                f"--subsets {views} or fewer"
            )
        return asked or max(1, min(self.usual_subsets(views), views))

    def check_list(self) -> None:
        """Refuse a list of events, unless the bins that have counts are all that it needs."""
        raise InputError(
            f"{self.name} needs every bin, and a list has only those with counts; use --method "
            "osem, mlem or svrg, or histogram it with `daskrecon convert`"
        )

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        """Refuse a scan that the method cannot reconstruct, and say why."""
        if kind not in self.kinds:
            raise InputError(
                f"{self.name} reconstructs {' and '.join(self.kinds)} scans, but this one holds "
                f"{kind} data; use --method {USUAL_METHODS[kind]}, or correct --kind"
            )
        if kind not in (possible := scanner_of(geometry).kinds) or (
            geometry.sources > 1 and kind != "transmission"
        ):
            held = " or ".join(possible) if geometry.sources == 1 else "transmission"
            raise InputError(
                f"this {geometry.name} geometry takes {held} scans, not {kind}; correct --kind"
            )
        if geometry.extent and not self.splits_views:
            raise InputError(
                f"{self.name} updates one pixel of one slice at a time, but each row of this "
                f"{geometry.name} scan sees several slices; use --method "
                + ("svrg" if kind == "emission" else "ossps")
            )
        if not self.splits_views and not scanner_of(geometry).has_columns("mu_map" in layers):
            raise InputError(
                f"{self.name} needs each pixel's own share of the bins, which a {geometry.name} "
                "scan with attenuation does not give; use --method svrg"
            )
        for name in {"start", "support"}.intersection(layers).difference(self.uses):
            raise InputError(f"{self.name} has no use for a {name} image; leave it out")
        if self.keep and (not self.has_iterates or max(self.keep) > self.steps):
            has = f"runs {self.steps}" if self.has_iterates else "has none with an image of its own"
            raise InputError(f"--keep asks for iteration {max(self.keep)}, but {self.name} {has}")
        self.subset_count(geometry.sinogram_shape[0])
        widest = max(self.post_filter, self.sieve_fwhm or 0)
        if widest > 2 * geometry.grid.reach or self.axial_fwhm > 1000 * geometry.voxel_size[0]:
            raise InputError(
                f"a Gaussian of FWHM {max(widest, self.axial_fwhm):g} is wider than the image; "
                f"give it in {'mm' if geometry.in_mm else 'bins'}"
            )
