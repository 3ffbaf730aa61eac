"""A scan's likelihood as functions of NumPy arrays, for methods of the user's own."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from daskrecon.arrays import (
    Array,
    aligned_zeros,
    cut,
    plain,
    sinogram_from_lanes,
    volume_from_lanes,
)
from daskrecon.cluster.site import own_threads
from daskrecon.cluster.threads import ThreadRunner
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.geometry.subpixels import finer
from daskrecon.jobs.steps.input_survey import survey
from daskrecon.jobs.steps.request import Request
from daskrecon.jobs.steps.scatter_rounds import with_scatter
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.kernels.lanes import masked_from_lanes, masked_to_lanes
from daskrecon.lazy.arrays import as_array, computed
from daskrecon.models.base import Gradient, Model
from daskrecon.models.emission import EmissionModel
from daskrecon.plans.blockwise_problem import view_blocks
from daskrecon.plans.loading import given_images, is_given, load_lanes, slab_of
from daskrecon.plans.planner import spans_of
from daskrecon.solvers.base import Method
from daskrecon.solvers.emission.em import OSEM
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty, inside_of
from daskrecon.solvers.problem import LocalProblem, add, subset_views
from daskrecon.solvers.transmission.ossps import OSSPS


class Objective:
    """The log likelihood of a scan with all its corrections, on this process's threads.

    An image is an array of `shape`, or that flattened, and a gradient comes back alike. Values
    leave out the constant log y!, and for a list of events the background's total.

    Parameters
    ----------
    scan : Scan
        Emission or transmission, of any geometry. With frames, an image has a first axis for
        them, and the value is their sum.
    method : SVRG, OSSPS or PSCA, optional
        Take its prior off too, and use its pixels and projector; a result's `method` has all its
        options filled in. This is then what that method maximizes.
    subsets : int
        Of interleaved views. Each function takes the number of one, and their values add up to
        the whole: each has an equal share of the prior.
    matrix : SystemMatrix, optional
        As for `reconstruct`.

    Attributes
    ----------
    shape : tuple
    support : ndarray of bool
        The voxels that count. The others are taken as zero, and have no gradient.
    subsets : int
    """

    shape: tuple[int, ...]
    support: Array
    subsets: int

    def __init__(
        self,
        scan: Scan,
        method: Method | None = None,
        *,
        subsets: int = 1,
        matrix: SystemMatrix | None = None,
    ) -> None:
        request = _checked(scan, method, matrix)
        scan, penalized = request.scan, request.method
        alike = {"subsets": subsets, "subpixels": penalized.fineness, "dimensions": 2}
        stand_in: Method = OSSPS(**alike, fourier=penalized.by_fourier)
        if scan.kind == "emission" and penalized.fineness == 1:
            stand_in = OSEM(subsets=subsets)
        planner = request.planner(on := own_threads(), stand_in)
        plan, runner = planner.plan(request.options), ThreadRunner(on.threads)
        try:
            survey(runner, scan, plan.slab)
            scan = with_scatter(runner, scan) if scan.facts.scatter else scan
        finally:
            runner.stop()
        scan = scan.flattened()
        self._scan, self.subsets, self._threads = scan, subsets, on.threads
        self._frames, slab = len(scan.by_frame), scan.slices if scan.geometry.extent else plan.slab
        self._spans = spans_of(scan.slices, slab, total=self._frames * scan.slices)
        self._blocks = view_blocks(scan.geometry.sinogram_shape[0], subsets, plan.view_blocks)
        recipe, self._sensitivities = planner.recipe(plan), dict[int | None, list[Array]]()
        parts = (
            slab_of(runner, scan, *each) for each in itertools.product(self._spans, self._blocks)
        )
        self._models = self._map(lambda part: recipe.subsets(part, load_lanes(part)), parts)
        fine = finer(scan.geometry, penalized.fineness)
        given = [*filter(is_given, scan.layers)]
        images = given_images(load_lanes(scan, given), penalized.fineness)
        whole = LocalProblem(fine, [], images, coupled=penalized.couples_slices and scan.slices > 1)
        self._penalty = (
            Penalty(whole, penalized) if isinstance(penalized, PenalizedMethod) and method else None
        )
        inside = volume_from_lanes(inside_of(fine.grid, images["lanes"], images.get("support"))) > 0
        self._inside = np.tile(inside.reshape(len(inside), -1).astype(np.uint8), (self._frames, 1))
        self.support = inside[0] if scan.facts.flat else inside
        if scan.facts.frames:
            self.support = np.stack([self.support] * self._frames)
        self.shape = self.support.shape

    def views(self, subset: int | None = None) -> Array:
        """The indices of a subset's views."""
        every = subset_views(self._scan.geometry.sinogram_shape[0], self.subsets)
        return np.sort(np.concatenate([every[at] for at in self._chosen(subset)]))

    def mean(self, image: Any, subset: int | None = None) -> Array:
        """The expected counts of those views, with the axes of the scan's `counts`."""
        if self._scan.lists:
            raise InputError("a list has only the bins with counts; histogram it with Scan.save")
        slabs, views = self._slabs(image), self.views(subset)
        shape = self._frames, len(views), self._scan.rows, *self._scan.geometry.sinogram_shape[1:]
        means = np.empty(shape, np.float32)

        def fill(at: int) -> None:
            slab = at // len(self._blocks)
            frame, start = divmod(self._spans[slab].start, self._scan.slices)
            stop = None if self._scan.geometry.extent else start + len(self._spans[slab])
            for model in self._models_of(at, subset):
                found = sinogram_from_lanes(model.mean(slabs[slab]))
                means[frame, np.searchsorted(views, model.operator.views), start:stop] = found

        self._map(fill, range(len(self._models)))
        means = means[:, :, 0] if self._scan.facts.flat else means
        return means if self._scan.facts.frames else means[0]

    def value(self, image: Any, subset: int | None = None) -> float:
        slabs = self._slabs(image)
        return self._value(self._sums(Model.log_likelihood, subset, slabs), slabs, subset)

    def gradient(self, image: Any, subset: int | None = None) -> Array:
        return self.value_and_gradient(image, subset)[1]

    def value_and_gradient(self, image: Any, subset: int | None = None) -> tuple[float, Array]:
        """For the price of the gradient alone."""
        slabs = self._slabs(image)
        parts = self._sums(_without_sensitivity, subset, slabs)
        prior = self._of_prior(Penalty.gradient, subset, slabs)
        value = self._value([part.likelihood for part in parts], slabs, subset)
        return value, self._like(image, [part.slope for part in parts], prior, self._seen(subset))

    def hessian_times(self, image: Any, direction: Any, subset: int | None = None) -> Array:
        """The derivative of `gradient` along `direction`; near a maximum it points against it."""
        slabs, ways = self._slabs(image), self._slabs(direction, signed=True)
        parts = self._sums(lambda model, *args: model.hessian_times(*args), subset, slabs, ways)
        prior = self._of_prior(Penalty.hessian_times, subset, slabs, ways)
        return self._like(direction, [-part for part in parts], prior)

    def sensitivity(self, subset: int | None = None) -> Array:
        """Of emission: each voxel's expected counts in those views for a value of one."""
        if self._scan.kind != "emission":
            raise InputError("a sensitivity is for emission, and this is a transmission scan")
        spans = zip(self._seen(subset), self._spans, strict=True)
        parts = [np.broadcast_to(seen, (*self.shape[-2:], len(span))) for seen, span in spans]
        return self._like(self.support, parts, None)

    def _value(self, parts: list[Array], slabs: list[Array], subset: int | None) -> float:
        value = sum(float(part.sum()) for part in parts)
        for slab, seen in zip(slabs, self._seen(subset), strict=True) if self._scan.lists else ():
            value -= float((slab * seen).sum(dtype=np.float64))
        cost = self._of_prior(Penalty.cost, subset, slabs)
        return value if cost is None else value - float(cost.sum())

    def _of_prior(
        self, term: Callable[..., Array], subset: int | None, *images: list[Array]
    ) -> Array | None:
        if self._penalty is None:
            return None
        frames = cut(0, len(self._spans), len(self._spans) // self._frames)
        terms = [
            term(self._penalty, *(_joined(each[at.start : at.stop]) for each in images))
            for at in frames
        ]
        return len(self._chosen(subset)) / self.subsets * _joined(terms)

    def _seen(self, subset: int | None) -> list[Array]:
        if self._scan.kind == "emission" and subset not in self._sensitivities:
            self._sensitivities[subset] = self._sums(lambda model: model.sensitivity(), subset)
        return self._sensitivities.get(subset, [])

    def _chosen(self, subset: int | None) -> range:
        if subset is None:
            return range(self.subsets)
        if not isinstance(subset, int | np.integer) or not 0 <= subset < self.subsets:
            raise InputError(f"subset should be one of 0:{self.subsets}, but is {subset!r:.40}")
        return range(subset, subset + 1)

    def _models_of(self, part: int, subset: int | None) -> Iterable[Model]:
        return itertools.chain.from_iterable(self._models[part][at] for at in self._chosen(subset))

    def _sums(
        self, function: Callable[..., Any], subset: int | None, *images: list[Array]
    ) -> list[Any]:
        """Over the views, for each slab."""
        blocks = len(self._blocks)

        def of_part(at: int) -> Any:
            own = [slabs[at // blocks] for slabs in images]
            return functools.reduce(add, (function(m, *own) for m in self._models_of(at, subset)))

        parts = self._map(of_part, range(len(self._models)))
        return [add(*parts[at : at + blocks]) for at in range(0, len(parts), blocks)]

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if len(items := list(items)) == 1:
            return [function(items[0])]
        return list(_pool(self._threads, os.getpid()).map(function, items))

    def _slabs(self, image: Any, *, signed: bool = False) -> list[Array]:
        values = computed(as_array(image, "the image"))
        if values.shape not in (self.shape, (math.prod(self.shape),)):
            raise InputError(f"the image should be {self.shape} or flat, but is {values.shape}")
        volume = np.require(values, _precision(values), ["C", "W", "A"]).reshape(self._inside.shape)

        def of_span(span: range) -> Array:
            own, lanes = slice(span.start, span.stop), aligned_zeros((*self.shape[-2:], len(span)))
            least, total = masked_to_lanes(volume[own], self._inside[own], lanes)
            if not math.isfinite(total):
                raise InputError("the image should be finite, but has NaN or infinite values")
            if least < 0 and self._scan.kind == "emission" and not signed:
                raise InputError(
                    f"an emission image should not be negative, but reaches {least:g}; clip it, "
                    "or give the optimizer bounds"
                )
            return lanes

        return self._map(of_span, self._spans)

    def _like(
        self, given: Any, slabs: list[Array], prior: Array | None, seen: Sequence[Array] = ()
    ) -> Array:
        """The slabs, less the prior's term and the sensitivity, in the form of the `given`
        image."""
        volume: Array = np.empty(self._inside.shape, _precision(given))

        def fill(at: int) -> None:
            own = slice(self._spans[at].start, self._spans[at].stop)
            lanes = slabs[at] if prior is None else slabs[at] - prior[..., own]
            less = seen[at] if seen else np.zeros((*self.shape[-2:], 1), np.float32)
            masked_from_lanes(plain(lanes), plain(less), self._inside[own], volume[own])

        self._map(fill, range(len(slabs)))
        return volume.reshape(np.shape(given))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process lacks its parent's threads."""
    return ThreadPoolExecutor(threads, "daskrecon-objective")


def _precision(values: Any) -> type:
    return np.float64 if np.asarray(values).dtype == np.float64 else np.float32


def _joined(slabs: list[Array]) -> Array:
    return slabs[0] if len(slabs) == 1 else np.concatenate(slabs, axis=-1)


def _without_sensitivity(model: Model, image: Array) -> Gradient:
    if isinstance(model, EmissionModel):
        return Gradient(*model.back_ratio(image)[:2])
    return model.gradient(image)


def _checked(scan: Scan, method: Method | None, matrix: SystemMatrix | None) -> Request:
    if isinstance(scan, Scan) and scan.kind == "line-integrals":
        raise InputError("line integrals are no Poisson counts; use system_matrix for those")
    request = Request.of(scan, method, matrix, {})
    chosen = request.method
    if chosen.options.get("rings"):
        raise InputError(
            "an objective has no gains; pass method.replace(rings=None), and a blank times the "
            "result's `gains`"
        )
    if chosen.sieve_fwhm or chosen.kernel_options:
        raise InputError("an objective is a function of the voxels, and not of a sieve or a kernel")
    if method is not None and (not chosen.maximizes or chosen.needs_tuning):
        raise InputError(
            "the method should be SVRG, OSSPS or PSCA with its beta and delta, as a result's "
            f"`method` has them; but is {chosen!r:.200}"
        )
    return request
