"""A batch of replicates, which fills the lanes of one run of the solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.cluster.heartbeats import Heartbeat
from daskrecon.data.measurement import Measurement
from daskrecon.data.scan import Scan
from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.lazy.arrays import computed, part_of
from daskrecon.lazy.regions import windowed
from daskrecon.models.layers import LAYERS
from daskrecon.models.noise import poisson_part
from daskrecon.operators.gaussian import blur_across_slices, taps_of_fwhm
from daskrecon.plans.checkpoints import TaskCheckpoints, packed, unpacked
from daskrecon.plans.loading import held_layers, load_lanes
from daskrecon.plans.recipe import Recipe
from daskrecon.plans.replicates.moments import Moments
from daskrecon.solvers.base import Method
from daskrecon.solvers.loop import Run, final_images, iterate

# In a checkpoint: the moments of the variants that come before the one that it is of.
_EARLIER = "earlier.mean", "earlier.squares", "earlier.roi_sums"

Part = tuple[Array, Array, Array]


def _follows(method: Method, before: Method, iteration: int) -> bool:
    """A sweep of rising iterations, or of the post-filter, goes on from the run before."""
    free = {"iterations", "post_filter", "axial_filter"}
    is_alike = method.model_dump(exclude=free) == before.model_dump(exclude=free)
    goes_on = iteration <= method.steps and (method.extends or method.steps == before.steps)
    return is_alike and goes_on


def _stacked(parts: list[Part]) -> list[Array]:
    return [np.stack(each) for each in zip(*parts, strict=True)]


@dataclass(frozen=True)
class _DrawnViews:
    """A replicate's counts, drawn as its views are read."""

    means: Any
    seed: int
    replicate: int
    first: int  # the number of its first view's stream

    def __len__(self) -> int:
        return len(self.means)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.means.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, where: tuple[slice]) -> Array:
        views = range(len(self.means))[where[0]]
        means = np.maximum(plain(computed(part_of(self.means, 0, views))), 0)
        return np.stack(
            [
                poisson_part(mean, self.seed, self.replicate, self.first + view)
                for view, mean in zip(views, means, strict=True)
            ]
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[(slice(None),)]


@dataclass(frozen=True)
class Batches:
    """`recipes` has one for each value of a sweep."""

    recipes: Sequence[Recipe]
    seed: int
    heartbeat: Heartbeat
    has_frames: bool

    def run(self, slab: Scan, replicates: range, checkpoints: TaskCheckpoints | None) -> Moments:
        self.heartbeat.check()
        # Each frame has streams of its own.
        first = LARGEST_AXIS * slab.measurements[0].unknown * self.has_frames
        if slab.geometry.extent:
            (replicate,) = replicates
            drawn = (self._drawn(each, replicate, first) for each in slab.measurements)
            slab = slab.changed(measurements=tuple(drawn))
            layers = load_lanes(slab, [name for name in held_layers(slab) if name != "truth"])
        else:
            layers = self._noisy(slab, replicates, first)
        masks = layers.pop("rois", np.zeros((*slab.geometry.grid.shape, 0, slab.slices)))
        # Checkpoints are numbered through all the variants.
        stride = 1 + max(recipe.method.steps for recipe in self.recipes)
        parts, run, before = *self._resumed(checkpoints, stride), None
        for recipe in self.recipes[len(parts) :]:
            method = recipe.method
            if before is None or run is None or not _follows(method, before, run.iteration):
                problem = recipe.problem(slab, layers, self.heartbeat.check)
                solver = method.solver(problem)
                run = run if run and before is None else Run(solver.start())
            for _ in iterate(problem, solver, run, method.steps):
                if checkpoints and checkpoints.is_due():
                    earlier = dict(zip(_EARLIER, _stacked(parts), strict=False))
                    checkpoints.save(len(parts) * stride + run.iteration, packed(run) | earlier)
            image = final_images(problem, solver, method, run.state)["image"]
            parts.append(_moments_of(slab, method, image, masks[..., : slab.slices]))
            before = method
        return Moments(*_stacked(parts))

    def _drawn(self, own: Measurement, replicate: int, first: int) -> Measurement:
        first += own.views.start
        counts: Any = _DrawnViews(own.counts, self.seed, replicate, first)
        if events := own.events:
            draw = self.seed, replicate, *[first] * bool(first)
            counts = windowed(replace(events, draw=draw).lazy())
        return own.replace(arrays={**own.arrays, "counts": counts})

    def _resumed(
        self, checkpoints: TaskCheckpoints | None, stride: int
    ) -> tuple[list[Part], Run | None]:
        if not checkpoints or not (saved := checkpoints.resume()):
            return [], None
        number, arrays = saved
        parts = list(zip(*(arrays.pop(name, ()) for name in _EARLIER), strict=True))
        return parts, unpacked(arrays, number % stride)

    def _noisy(self, slab: Scan, replicates: range, first: int) -> dict[str, Array]:
        """Lane `replicate * slices + slice`."""
        clean = load_lanes(slab, [name for name in slab.layers if name != "truth"])
        means, slices = clean.pop("counts"), clean.pop("lanes")[0]
        layers = {
            name: values
            if name == "rois" or (LAYERS[name].space == "sinogram" and values.shape[-1] == 1)
            else np.tile(values, len(replicates))
            for name, values in clean.items()
        }
        keys = [(int(index), replicate) for replicate in replicates for index in slices]
        draws = [
            poisson_part(means[..., index - slices[0]], self.seed, replicate, first + index)
            for index, replicate in keys
        ]
        counts = np.ascontiguousarray(np.moveaxis(np.array(draws), 0, -1))
        return layers | {"counts": counts, "lanes": np.array(keys).T}


def _moments_of(slab: Scan, method: Method, lanes: Array, masks: Array) -> Part:
    taps = taps_of_fwhm(method.axial_fwhm, slab.geometry.voxel_size[0])
    if len(taps) > 1 and slab.slices > 1:
        lanes = blur_across_slices(lanes, taps)
    images = lanes.reshape(*slab.geometry.grid.shape, -1, slab.slices).astype(np.float64)
    mean = images.mean(axis=2)
    sums = np.tensordot(images, masks, axes=([0, 1, 3], [0, 1, 3]))
    images -= mean[:, :, None]
    return np.moveaxis(mean, -1, 0), np.einsum("yxrs,yxrs->syx", images, images), sums
