"""Replicates as tasks: a batch of them fills the lanes, and batches run in rounds."""

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array, cut
from daskrecon.jobs.assemble import Recipe, load_lanes
from daskrecon.jobs.moments import Ledger, Moments, Summary, merge
from daskrecon.jobs.pulse import Pulse
from daskrecon.jobs.runner import Handle, Runner
from daskrecon.operators.gaussian import blur_across_slices, taps_of_fwhm
from daskrecon.scans.layers import LAYERS
from daskrecon.scans.scan import Scan
from daskrecon.simulate.noise import poisson_slice
from daskrecon.solvers.loop import Run, final_images, iterate

# A round ends with a checkpoint. It grows until it takes this long, or might hold this much.
_ROUND_SECONDS, _ROUND_BYTES_A_CORE, _MOST_A_CORE = 10.0, 16 << 20, 64


@dataclass(frozen=True)
class Batches:
    """`recipes` has one for each value of a sweep."""

    recipes: Sequence[Recipe]
    seed: int
    pulse: Pulse

    def run(self, slab: Scan, replicates: range) -> Moments:
        self.pulse.check()
        layers = self._noisy(slab, replicates)
        shape = *slab.geometry.grid.shape, len(replicates), slab.slices
        masks = layers.pop("rois", np.zeros((*shape[:2], 0, slab.slices)))[..., : slab.slices]
        parts = []
        for lanes in self._images(slab, layers):
            images = lanes.reshape(shape).astype(np.float64)
            mean = images.mean(axis=2)
            sums = np.tensordot(images, masks, axes=([0, 1, 3], [0, 1, 3]))
            images -= mean[:, :, None]
            squares = np.einsum("yxrs,yxrs->syx", images, images)
            parts.append((np.moveaxis(mean, -1, 0), squares, sums))
        self.pulse.advance(len(replicates) * slab.slices, last=True)
        return Moments(*map(np.stack, zip(*parts, strict=True)))

    def _noisy(self, slab: Scan, replicates: range) -> dict[str, Array]:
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
            poisson_slice(means[..., index - slices[0]], self.seed, replicate, index)
            for index, replicate in keys
        ]
        counts = np.ascontiguousarray(np.moveaxis(np.array(draws), 0, -1))
        return layers | {"counts": counts, "lanes": np.array(keys).T}

    def _images(self, slab: Scan, layers: dict[str, Array]) -> Iterator[Array]:
        earlier = None
        for recipe in self.recipes:
            method = recipe.method
            # A sweep of rising iterations, or of the post-filter, goes on from the run before.
            path = method.model_dump(exclude={"iterations", "post_filter", "axial_filter"})
            path["iterations"] = None if method.extends else method.steps
            if earlier is None or earlier[0] != path or earlier[-1].iteration > method.steps:
                problem = recipe.problem(slab, layers, self.pulse.check)
                solver = method.solver(problem)
                earlier = path, problem, solver, Run(solver.start())
            _, problem, solver, run = earlier
            for _ in iterate(problem, solver, run, method.steps):
                pass
            image = final_images(problem, solver, method, run.state)["image"]
            taps = taps_of_fwhm(method.axial_fwhm, slab.geometry.voxel_size[0])
            yield blur_across_slices(image, taps) if len(taps) > 1 and slab.slices > 1 else image


class Rounds:
    """Merges batches in the order of their replicates, so that rounds leave no trace in the sums.

    Each round starts from saved moments, which keeps memory and the scheduler's graph flat.
    """

    def __init__(self, runner: Runner, batches: Batches, ledger: Ledger, cores: int) -> None:
        self._runner, self._ledger, self._cores = runner, ledger, cores
        self._pulse, self._name = batches.pulse, f"{batches.recipes[0].method.name}-replicates"
        self._batches = runner.share("method", batches)
        self._kept: dict[range, Moments | None] = {}
        self._summaries: dict[range, Summary] = {}

    def run(self, slabs: Mapping[range, Handle], total: int, batch: int) -> list[Summary]:
        runner, ledger = self._runner, self._ledger
        counts = [0] * len(slabs)
        if ledger.store:
            counts = runner.fetch(
                [runner.call("check-result", ledger.count, span) for span in slabs]
            )
        self._pulse.advance(sum(len(span) * n for span, n in zip(slabs, counts, strict=True)))
        # A slab that needs no more replicates still needs its summary: an empty batch stands in.
        queue = (
            (span, replicates)
            for span, count in zip(slabs, counts, strict=True)
            for replicates in cut(count, total, batch) or [range(total, total)]
        )
        batch_bytes = 16 * np.prod(ledger.record.shape) // len(slabs)
        most = int(np.clip(_ROUND_BYTES_A_CORE // batch_bytes, 1, _MOST_A_CORE))
        size = min(4, most)
        while work := list(itertools.islice(queue, size * self._cores)):
            started = time.monotonic()
            self._round(slabs, work, total)
            pace = _ROUND_SECONDS / max(time.monotonic() - started, 1e-3)
            size = int(np.clip(size * pace, min(2, most), most))
        return [self._summaries[span] for span in slabs]

    def _round(
        self, slabs: Mapping[range, Handle], work: list[tuple[range, range]], total: int
    ) -> None:
        runner, ledger = self._runner, self._ledger
        sums: dict[range, Handle | None] = {}
        for at, (span, replicates) in enumerate(work):
            if span not in sums:
                sums[span] = self._earlier(span, replicates.start)
            if replicates:
                part = runner.call(
                    self._name, Batches.run, self._batches, slabs[span], replicates, place=at
                )
                sums[span] = runner.call("merge-replicates", merge, sums[span], part)
                del part  # a handle would keep its value in memory
        ended = [span for span, replicates in work if replicates.stop == total]
        saved = [span for span in sums if ledger.store or span not in ended]
        tasks = [runner.call("save-sums", ledger.save, span, sums[span]) for span in saved]
        tasks += [
            runner.call("summarize", ledger.summarize, span, slabs[span], sums[span])
            for span in ended
        ]
        sums.clear()
        values = runner.fetch(tasks)
        self._kept = dict(zip(saved, values, strict=False))
        self._summaries |= dict(zip(ended, values[len(saved) :], strict=True))

    def _earlier(self, span: range, count: int) -> Handle | None:
        if count == 0:
            return None
        if self._ledger.store:
            return self._runner.call("load-sums", self._ledger.restore, span, count)
        return self._runner.share("sums", self._kept[span])
