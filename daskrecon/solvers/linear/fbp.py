"""Filtered back projection."""

from collections.abc import Collection
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field as Limits

from daskrecon.arrays import Array
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.models.base import Model
from daskrecon.models.metadata import Kind
from daskrecon.operators import ramp_filter
from daskrecon.operators.fourier import FourierOperator
from daskrecon.operators.ramp_filter import FilterName
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.base import Footprint, Method, Solver, State
from daskrecon.solvers.linear.gaps import live_views, missing_degrees, reweighted
from daskrecon.solvers.problem import Problem

_MOST_MISSING = 4  # degrees, which cost about 2%


class FBP(Method):
    """Filtered back projection, for half turns, full turns and uneven angles.

    The background is subtracted and the efficiency divided out first. The image has the same
    units as that of the iterative methods, and may be negative. Bins that are left out are
    interpolated, and views that are left out give their weight to the others.

    Parameters
    ----------
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann", "butterworth"}
        The window on the ramp.
    cutoff : float
        Where the window ends, as a fraction of the Nyquist frequency. The Butterworth window, of
        order 5, is at half power there.
    fourier : bool, optional
        Project by Fourier transforms, and not with the strip matrix. By default for parallel beams
        with more than 256 bins and pixels across, unless the pixels are wider than the bins.
    post_filter, axial_filter
        See `Method`.
    """

    name: Literal["fbp"] = "fbp"
    filter: FilterName = "ramp"
    cutoff: Annotated[float, Limits(gt=0, le=1)] = 1.0
    fourier: bool | None = None

    kinds: ClassVar[tuple[Kind, ...]] = ("emission", "transmission", "line-integrals")
    uses: ClassVar[tuple[str, ...]] = ()
    reuses_matrix: ClassVar[bool] = False

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=2, sinograms=3)

    def suited(self, geometry: Geometry, has_fourier: bool) -> Self:
        if geometry.rotation and (missing := missing_degrees(geometry.rotation)) > _MOST_MISSING:
            warn(
                f"fbp needs {missing:.0f}° more of angles than this scan has, so its values are "
                "too low and its shapes distorted; an iterative --method does better"
            )
        return super().suited(geometry, has_fourier)

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if reason := scanner_of(geometry).why_no_fbp("mu_map" in layers):
            raise InputError(reason)


def filtered_back(
    model: Model, window: FilterName, cutoff: float, live: Array | None = None
) -> Array:
    """With `live`, from `live_views`, the views that are left out give their weight to the rest."""
    operator, sinogram = model.operator, model.linear().corrected()
    if live is not None:
        assert operator.geometry.rotation
        sinogram = reweighted(sinogram, operator.geometry.rotation, operator.views, live)
    if isinstance(operator, FourierOperator):
        strips = operator.geometry, operator.views, sinogram, window, cutoff
        return ramp_filter.filtered_back(*strips, FourierOperator)
    return scanner_of(operator.geometry).filtered_back(operator.views, sinogram, window, cutoff)


class _Solver(Solver):
    def __init__(self, problem: Problem, method: FBP) -> None:
        self._problem, self._method = problem, method

    def start(self) -> State:
        problem, options = self._problem, (self._method.filter, self._method.cutoff)
        may_have_gaps = problem.geometry.rotation and len(problem.geometry.sinogram_shape) <= 2
        live = problem.over_all_views(live_views) if may_have_gaps else None
        return {"image": problem.over_all_views(filtered_back, *options, live)}
