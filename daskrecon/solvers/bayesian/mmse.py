"""The posterior mean and standard deviation, by stochastic relaxation."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field as Limits

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import warn
from daskrecon.geometry.subpixels import binned, spread
from daskrecon.kernels.solving.relaxation import CHAINS
from daskrecon.models.emission import EmissionModel
from daskrecon.solvers.balance import lost_share
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.bayesian.base import GibbsMethod, Posterior, first_image, posteriors
from daskrecon.solvers.bayesian.chains import Chains, Gibbs
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, Problem
from daskrecon.specs import Count

# Enough for a step to outlast its scheduling and the setting up of its chains.
SWEEPS_A_STEP = 10
# The customary limit of R-hat.
MIXED = 1.1
# Of the logarithm of the first images: R-hat tells nothing if the chains start together.
_SCATTER = 0.3


class MMSE(GibbsMethod):
    """The posterior mean, with `result.std` as its error map (Geman and McClure, equation 5.2).

    `summarize_posterior` gives credible intervals for the scan's `rois`, and the diagnostics. The
    method warns if over 1% of a slice's pixels have a split R-hat above 1.1.

    Parameters
    ----------
    iterations : int
        The sweeps of each chain that are kept, rounded up to a multiple of 20.
    burn_in : int
        The sweeps before those.
    chains : int
        A multiple of 8, since eight run as the lanes of one task. They start scattered about EM.
    beta, beta_estimator, maximum, levels, delta, seed
        See `GibbsMethod`.
    prior, gamma, diagonals, bowsher, subpixels
        See `PenalizedMethod`.
    """

    name: Literal["mmse"] = "mmse"
    iterations: Count = 300
    burn_in: Annotated[int, Limits(ge=0)] = 100
    chains: Annotated[int, Limits(ge=CHAINS, multiple_of=CHAINS)] = CHAINS
    # Smoothing the mean would leave it without its error map.
    post_filter: Annotated[float, Limits(ge=0, le=0)] = 0.0
    axial_filter: None = None

    output_names = ("image", "std")

    @property
    def half(self) -> int:
        """The steps in each half of a chain."""
        return math.ceil(self.iterations / 2 / SWEEPS_A_STEP)

    @property
    def kept_sweeps(self) -> int:
        return 2 * self.half * SWEEPS_A_STEP

    @property
    def steps(self) -> int:
        return math.ceil(self.burn_in / SWEEPS_A_STEP) + 2 * self.half

    @property
    def independent_parts(self) -> int:
        return self.chains // CHAINS

    @property
    def has_iterates(self) -> bool:
        return False

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=20 * self.chains, sinograms=CHAINS + 2)

    def review(self, history: Mapping[str, Array]) -> None:
        super().review(history)
        if unmixed := int(np.count_nonzero(history["rhat"][-1] > MIXED)):
            warn(
                f"the chains have not mixed in {unmixed} of {history['rhat'].shape[-1]} slices "
                f"(split R-hat reaches {history['rhat'].max():.2f}), so the mean and the error "
                "map are uncertain there; raise --iterations and --burn-in, or lower --beta"
            )


class _Solver(Solver):
    """Each group of eight chains has a state (y, x, chain, lane), and moments for each half.

    The moments are on the result's grid: a mean of smaller pixels varies less than they do.
    """

    bins_its_outputs = True

    def __init__(self, problem: Problem, method: MMSE) -> None:
        self.recorded = ("energy", "roi_sums", "rhat", "autocorrelation", "lost")
        self._problem, self._method, self._gibbs = problem, method, method.gibbs(problem.geometry)
        self._penalty, self._groups = Penalty(problem, method), range(method.independent_parts)
        coarse = functools.partial(binned, fine=problem.geometry.grid, factor=method.fineness)
        self._sampling = posteriors(problem, method, self._penalty), self._gibbs, coarse

    def start(self) -> State:
        problem = self._problem
        state: State = {}
        image, inside = first_image(problem), self._penalty.inside
        for group in self._groups:
            begun = problem.aside(group, _scatter, *self._sampling, image, inside, group)
            state |= {f"chains{group}": begun.chains, f"moments{group}": begun.moments}
        return state

    def step(self, state: State, iteration: int) -> State:
        problem, method = self._problem, self._method
        half = (iteration - method.steps) // method.half + 2
        new: State = {}
        traces = []
        for group in self._groups:
            own = state[f"chains{group}"], state[f"moments{group}"], problem.given("rois")
            moved = problem.aside(
                group, _sweep_chains, *self._sampling, *own, group, iteration, half
            )
            new |= {f"chains{group}": moved.chains, f"moments{group}": moved.moments}
            traces.append(problem.aside(group, _traces, moved.traces))
        joined = problem.each(_join, *traces)
        new["energy"] = joined.energies
        if half >= 0 and problem.given("rois") is not None:
            new["roi_sums"] = joined.roi_sums
        if iteration == method.steps - 1:
            moments = [new[f"moments{group}"] for group in self._groups]
            found = problem.each(_summarize, method.half * SWEEPS_A_STEP, *moments)
            new |= {"image": found.image, "std": found.std}
            new |= {"rhat": found.rhat, "autocorrelation": found.autocorrelation}
            new["lost"] = self._lost(problem.each(spread, new["image"], method.fineness))
        return new

    def _lost(self, mean: Field) -> Field:
        problem = self._problem
        correction = problem.over_all_views(EmissionModel.back_ratio, mean).correction
        sensitivity = problem.over_all_views(EmissionModel.sensitivity)
        return lost_share(problem, mean, correction, sensitivity)

    def outputs(self, state: State) -> State:
        return {name: state[name] for name in self._method.output_names}


class _Traces(NamedTuple):
    """Of one step."""

    energies: Array  # (chain, lane)
    roi_sums: Array  # (sweep, chain, region, lane)


class _Group(NamedTuple):
    """Of eight chains."""

    chains: Array
    moments: Array  # the sums and the sums of squares of each half
    traces: _Traces | None = None


def _scatter(
    posteriors: list[Posterior],
    gibbs: Gibbs,
    coarse: Callable[[Array], Array],
    image: Array,
    inside: Array,
    group: int,
) -> _Group:
    shape = (*image.shape[:2], CHAINS)
    noise = [
        np.random.default_rng([*each.key, group]).normal(0, _SCATTER, shape) for each in posteriors
    ]
    chains = gibbs.allowed((image * inside)[:, :, None] * np.exp(np.stack(noise, axis=-1)))
    return _Group(chains, np.zeros((2, 2, *coarse(image).shape[:2], *chains.shape[2:])))


def _sweep_chains(
    posteriors: list[Posterior],
    gibbs: Gibbs,
    coarse: Callable[[Array], Array],
    images: Array,
    moments: Array,
    rois: Array | None,
    group: int,
    step: int,
    half: int,
) -> _Group:
    images, moments = images.copy(), moments.copy()
    grid_shape = moments.shape[2:4]
    if rois is None:
        rois = np.zeros((*grid_shape, 0, len(posteriors)))
    else:
        rois = rois[:: len(rois) // grid_shape[0], :: len(rois) // grid_shape[0]]
    energies = np.empty((CHAINS, len(posteriors)))
    # The last row holds the regions' sizes, which add up over the slices as their sums do.
    sums = np.zeros((SWEEPS_A_STEP + 1, CHAINS, *rois.shape[2:]))
    sums[-1] = rois.sum(axis=(0, 1))
    for lane, (lattice, evidence, key) in enumerate(posteriors):
        chains = Chains(gibbs, lattice, evidence, images[..., lane], [*key, group])
        for sweep in range(SWEEPS_A_STEP):
            chains.sweep(step * SWEEPS_A_STEP + sweep)
            if half >= 0:
                image = coarse(chains.image).astype(np.float64)
                moments[half, 0, ..., lane] += image
                moments[half, 1, ..., lane] += image * image
                sums[sweep, ..., lane] = np.einsum("yxc,yxr->cr", image, rois[..., lane])
        images[..., lane], energies[:, lane] = chains.image, chains.energy()
    return _Group(images, moments, _Traces(energies, sums))


def _traces(traces: _Traces) -> _Traces:
    """A task of their own, so that they travel without the chains."""
    return traces


def _join(*traces: _Traces) -> _Traces:
    energies, sums = zip(*traces, strict=True)
    return _Traces(np.concatenate(energies), np.concatenate(sums, axis=1))


class _Summary(NamedTuple):
    image: Array
    std: Array
    rhat: Array  # for each lane, the split R-hat that 99% of the pixels are within
    autocorrelation: Array  # and the median number of sweeps that one independent sample is worth


def _summarize(length: int, *moments: Array) -> _Summary:
    means, squares = np.concatenate(np.concatenate(moments, axis=4), axis=3) / length
    within = np.maximum(squares - means**2, 0).mean(axis=2) * length / (length - 1)
    between = means.var(axis=2, ddof=1)
    variance = within * (length - 1) / length + between
    rhat, worth = np.ones((2, means.shape[-1]))
    for lane in range(len(rhat)):
        if (moves := variance[..., lane] > 1e-12 * means[..., lane].max() ** 2).any():
            spread = variance[moves, lane]
            rhat[lane] = np.quantile(
                np.sqrt(spread / np.maximum(within[moves, lane], 1e-4 * spread)), 0.99
            )
            worth[lane] = np.median(length * divide(between[moves, lane], spread))
    return _Summary(plain(means.mean(axis=2)), plain(np.sqrt(variance)), rhat, worth)
