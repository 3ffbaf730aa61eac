"""Picks the plan, the slab size and the projector from the problem and the workers."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from daskrecon.arrays import cut, round_up
from daskrecon.cluster.resources import IDLE_BYTES, USABLE, Resources
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.geometry.subpixels import finer
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.fourier import LANES_AT_ONCE
from daskrecon.operators.sparse import NARROW, WIDE
from daskrecon.operators.strips import StripBlocks
from daskrecon.plans.held_blocks import SPARE_BYTES, HeldBlocks, make_room
from daskrecon.plans.loading import with_neighbors
from daskrecon.plans.memory import MATRIX_SHARE, SLACK, Needs, VolumeNeeds, check_grid
from daskrecon.plans.options import Running
from daskrecon.plans.plan import Plan, Projector, Saving
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.base import Method
from daskrecon.solvers.problem import subset_views
from daskrecon.stores.caches import cache_limit
from daskrecon.stores.matrix_cache import CachedBlocks, disk_bytes
from daskrecon.text import as_size

# Sorting a matrix by columns takes this many times its size.
_COLUMNS = 6
# A task shorter than this spends too much of its time being scheduled.
_SHORTEST_TASK = {True: 0.05, False: 0.004}
# Seconds for a pixel, a view and a lane, forward and back; rough, and used only to size tasks.
_SECONDS = {True: 0.2e-9, False: 1.2e-9}
# Measured: a slab's time goes as this power of its slices, with a stored matrix and without.
_THINNING, _THINNING_UNSTORED = 0.45, 0.28
# What a core gains on the blockwise plan, of what it would by itself.
_SPLIT_EFFICIENCY = 0.8
# Thinner slabs are more work in all, so they must end within this share of the time.
_WORTH = 0.9
# A list that takes more bytes of a worker is streamed, so that memory does not grow with it.
_HELD_LIST = 1 << 27
_MEASURED_MATRIX = 1 << 26  # bytes
_UNHELD = "on the fly", "fourier"
# A longer stack of large slices streams through in overlapping slabs, the thickest of which are
# these.
_HELD_SLICES, _OVERLAPPING = 128, (112, 48, 16, 8)


class Shape(NamedTuple):
    """One way to cut a job into tasks; see `Plan`."""

    name: Literal["slabs", "blockwise"]
    slab: int
    blocks: int = 1
    batch: int = 1
    replicates: int = 0


def is_coupled(scan: Scan, method: Method) -> bool:
    couples = scan.geometry.couples_slices or method.couples_slices
    return scan.geometry.extent is not None or (scan.slices > 1 and couples)


def _matrix_on_disk(source: BlockSource) -> int:
    """Except for strips, the exact size takes building every block, which a plan should not."""
    is_quick = isinstance(source, StripBlocks) or source.nbytes < _MEASURED_MATRIX
    return disk_bytes(source) if is_quick else 2 * source.nbytes


class Planner:
    """`matrix` is one that the user gave, which unlike our own cannot be computed on the fly."""

    def __init__(
        self, scan: Scan, method: Method, matrix: BlockSource | None, resources: Resources
    ) -> None:
        check_grid(scan.geometry)
        scan = scan.with_geometry(finer(scan.geometry, method.fineness))
        self._scan, self._method, self._on = scan, method, resources
        scanner = scanner_of(scan.geometry)
        self._given, self._origin = matrix is not None, matrix or scanner.blocks()
        self._uses_matrix = scanner.uses_blocks("mu_map" in scan.layers) and not method.by_fourier
        self._reuses_matrix = self._uses_matrix and method.reuses_matrix
        self._needs = Needs.of(scan, method, self._uses_matrix)
        self._frames, self._coupled = len(scan.by_frame), is_coupled(scan, method)
        self._views = scan.geometry.sinogram_shape[0]
        self._subsets = method.subset_count(self._views)
        self._passes = (method.steps + 1) * self._subsets
        subsets = subset_views(self._views, self._subsets)
        self._halved = all(self._origin.opposites(views) is not None for views in subsets)
        self._volume = VolumeNeeds.of(scan, method) if scan.geometry.extent else None
        self._savings = list(Saving)[: 2 + bool(self._volume.sensitivities) if self._volume else 1]
        if self._volume and scan.lists and self._volume.sinograms > _HELD_LIST * resources.workers:
            del self._savings[0]
        self._usable = int(USABLE * resources.memory)

    def plan(self, options: Running, earlier: Any = None, *, watched: bool = False) -> Plan:
        """A job goes on with its `earlier` plan where it can, to end with the very same bits.

        If it is `watched`, all slabs go in step.
        """
        shapes = self._shapes(options)
        kept = earlier and Shape(earlier["name"], earlier["slab"], earlier["view_blocks"])
        if kept and options.plan in ("auto", kept.name) and options.slab in (None, kept.slab):
            shapes.insert(0, kept)
        if watched:
            shapes = [each._replace(name="blockwise") for each in shapes if not self._is_cut(each)]
            shapes.append(Shape("blockwise", self._scan.slices))
        return self._first_that_fits(shapes, options)

    def _is_cut(self, shape: Shape) -> bool:
        """Whether coupled slices are solved in slabs that overlap."""
        return self._coupled and shape.name == "slabs" and shape.slab < self._scan.slices

    def recipe(self, plan: Plan) -> Recipe:
        return Recipe(self._method, self.source(plan), self._coupled, plan.streams, plan.is_lean)

    def source(self, plan: Plan) -> BlockSource:
        if plan.projector in _UNHELD:
            return self._origin
        origin = self._origin if self._given else CachedBlocks(self._origin)
        return HeldBlocks(origin, self._held(plan))

    def room_for(self, plan: Plan) -> Callable[[], None]:
        """What frees a worker of earlier jobs' matrices, but for a few that are hardly felt."""
        unfelt = max(plan.peak_memory // 10, self._on.memory // 50)
        others = min(SPARE_BYTES, unfelt, max(0, self._usable - plan.peak_memory) // 2)
        key = None if plan.projector in _UNHELD else self._origin.key
        return functools.partial(make_room, key, self._held(plan), others)

    def _held(self, plan: Plan) -> int:
        spare = max(0, self._usable - plan.peak_memory)
        held = spare // 2 + (0 if plan.projector == "streamed" else self._origin.nbytes * 1.1)
        return int(min(held, MATRIX_SHARE * self._on.memory * 1.1))

    def plan_replicates(self, replicates: int, whole: bool, options: Running, earlier: Any) -> Plan:
        """If `whole`, each replicate needs all its slices together."""
        if options.plan == "blockwise":
            raise InputError(
                "replicates are independent and run on the slab plan; leave out --plan"
            )
        slices, shapes = self._scan.slices, []
        # The running sums in a store belong to its slabs, so those stay as they are.
        asked = earlier["slab"] if earlier else options.slab
        for lanes in self._thicknesses(replicates * slices):
            slab = slices if whole else min(slices, asked or max(1, lanes // replicates))
            is_alone = self._volume or (whole and slices > 1)
            batch = 1 if is_alone else max(1, min(replicates, lanes // slab))
            shapes.append(Shape("slabs", slab, 1, batch, replicates))
        if earlier and not earlier["batch"] < shapes[0].batch / 2:
            shapes.insert(0, Shape("slabs", earlier["slab"], 1, earlier["batch"], replicates))
        return self._first_that_fits(shapes, options)

    def _shapes(self, options: Running) -> list[Shape]:
        """Those worth trying, best first."""
        method, slices, plan = self._method, self._scan.slices, options.plan
        if plan == "blockwise" and not method.splits_views and method.independent_parts == 1:
            raise InputError(
                f"{method.name} updates one pixel at a time, so its projections cannot be split "
                "among tasks; use --plan slabs"
            )
        asked = min(options.slab or 0, slices)
        cuts = [] if plan == "blockwise" else self._cuts(asked)
        if cuts and (0 < asked < slices or (not method.steps and plan == "auto")):
            return cuts
        by_prior_alone = self._coupled and not self._scan.geometry.couples_slices
        if by_prior_alone and method.reach and plan == "auto":
            cuts = self._overlapping(asked)
            if slices > _HELD_SLICES and method.gains_from_thin_slabs and not asked:
                return cuts
        return [each for slab in self._slabs(asked, plan) for each in self._ways(slab, plan)] + cuts

    def _slabs(self, asked: int, plan: str) -> list[int]:
        """The thicknesses of slabs that do not overlap, best first."""
        method, slices, on = self._method, self._scan.slices, self._on
        splits = plan != "slabs" and method.splits_views
        if not self._coupled:
            return [asked] if asked else self._thicknesses(slices, splits=splits)
        if not splits or self._scan.geometry.couples_slices or method.needs_whole_volume:
            if 0 < asked < slices:
                warn(f"the slices are coupled, so all {slices} stay in one slab")
            return [slices]
        sizes = [slices, *(self._share(n * on.workers) for n in (1, 2, 4))]
        if method.gains_from_thin_slabs and plan == "auto":
            lanes = NARROW if self._uses_matrix else LANES_AT_ONCE
            sizes.insert(0, self._share(max(1, on.cores // self._frames), lanes))
        return [asked] if asked else sizes

    def _ways(self, slab: int, plan: str) -> list[Shape]:
        """Of running slabs of this thickness, best first."""
        method, slabs = self._method, math.ceil(self._scan.slices / slab)
        splits = plan != "slabs" and method.splits_views
        blocks = self._view_blocks(slab, slabs, plan == "blockwise") if splits else 1
        alone, in_step = Shape("slabs", slab), Shape("blockwise", slab, blocks)
        if plan == "blockwise" or (self._coupled and slabs > 1):
            return [in_step]
        if blocks > 1:
            return [alone, in_step] if self._frames >= self._on.cores else [in_step, alone]
        spreads = plan == "auto" and method.independent_parts > 1 and slabs < self._on.cores
        return [in_step if spreads else alone]

    def _cuts(self, asked: int) -> list[Shape]:
        """Slabs of a cone. FBP loses nothing by them, and other methods take them to fit."""
        if not self._scan.geometry.cuts_into_slabs or self._method.needs_whole_volume:
            return []
        shared = 1 if self._method.steps else math.ceil(self._on.cores / self._frames)
        counts = (shared << halvings for halvings in range(self._scan.slices.bit_length()))
        sizes = [asked] if asked else dict.fromkeys(map(self._share, counts))
        return [Shape("slabs", size) for size in sizes]

    def _overlapping(self, asked: int) -> list[Shape]:
        """Slabs of a stack that only the prior couples, of which no core should be left idle."""
        most = max(self._scan.slices * self._frames / self._on.cores, _OVERLAPPING[-2])
        sizes = [asked] if asked else [size for size in _OVERLAPPING if size <= most]
        return [Shape("slabs", size) for size in sizes if size < self._scan.slices]

    def _share(self, slabs: int, lanes: int = NARROW) -> int:
        """The slices in each of so many slabs, in whole vectors of `lanes`."""
        return min(self._scan.slices, round_up(math.ceil(self._scan.slices / slabs), lanes))

    def _thicknesses(self, lanes: int, *, splits: bool = False) -> list[int]:
        """The one that ends soonest, and then all thinner ones, in case that does not fit."""
        widest = LANES_AT_ONCE if self._method.by_fourier else self._method.widest_slab
        # Without a matrix, each slab works out every view's footprints for itself.
        if widest == WIDE and not self._uses_matrix and lanes >= 2 * WIDE * self._on.cores:
            widest *= 2
        sizes = [min(lanes, widest >> halvings) for halvings in range(widest.bit_length())]
        best = sizes[0]
        for size in sizes:
            long_enough = self._seconds(size) * self._passes > _SHORTEST_TASK[self._on.remote]
            sooner = self._span(size, lanes, splits) < _WORTH * self._span(best, lanes, splits)
            if sooner and (long_enough or size >= NARROW):
                best = size
        return sizes[sizes.index(best) :]

    def _span(self, slab: int, lanes: int, splits: bool) -> float:
        """The time of the whole job, in that of one wide slab."""
        slabs = math.ceil(lanes / slab) * self._frames
        blocks = self._view_blocks(slab, slabs, False) if splits else 1
        cost = slab / WIDE
        if slab < WIDE and not self._method.by_fourier:
            cost = cost**_THINNING if self._uses_matrix else max(cost, 0.25) ** _THINNING_UNSTORED
        return math.ceil(slabs / self._on.cores) * cost / max(1, _SPLIT_EFFICIENCY * blocks)

    def _seconds(self, slab: int) -> float:
        """Of a subset's projections."""
        lanes = self._scan.rows if self._volume else max(slab, NARROW if self._uses_matrix else 8)
        work = math.prod(self._scan.geometry.grid.shape) * (self._views // self._subsets) * lanes
        return work * _SECONDS[self._uses_matrix]

    def _view_blocks(self, slab: int, slabs: int, forced: bool) -> int:
        in_subset = self._views // self._subsets
        if self._method.by_fourier and not forced:  # each block would transform the whole image
            return 1
        worthwhile = int(self._seconds(slab) / _SHORTEST_TASK[self._on.remote])
        return max(1, min(self._on.cores // slabs, in_subset, in_subset if forced else worthwhile))

    def _sized(self, shape: Shape, saving: Saving) -> Plan:
        on, slices = self._on, self._scan.slices
        margin = self._method.reach * (self._is_cut(shape) and not self._volume)
        slabs, solved = math.ceil(slices / shape.slab), min(slices, shape.slab + 2 * margin)
        if self._volume:
            arrays = self._volume_bytes(shape, saving) * self._at_once(shape, self._frames * slabs)
        else:
            arrays = self._stack_bytes(shape, slabs, solved)
        projector, matrix = self._projector(shape.blocks, arrays)
        columns = 0 if self._method.splits_views else _COLUMNS * self._origin.nbytes
        peak = IDLE_BYTES + int(SLACK * (arrays + columns + matrix))
        saved = min(slabs, on.cores) * solved if shape.name == "slabs" else slices
        costs = self._tasks(shape, slabs) + slabs, peak, self._disk_bytes(saved, projector)
        return Plan(*shape[:4], projector, *costs, slices, on, saving, margin)

    def _tasks(self, shape: Shape, slabs: int) -> int:
        if shape.name == "slabs":
            return self._frames * slabs * (2 * math.ceil(shape.replicates / shape.batch) or 1)
        sums = math.ceil((shape.blocks - 1) / 3)
        return self._frames * self._passes * slabs * (shape.blocks + sums + 1)

    def _at_once(self, shape: Shape, tasks: int) -> int:
        """How many of a job's slab tasks a worker runs together."""
        is_alone = shape.name == "blockwise"
        return 1 if is_alone else min(self._on.threads, math.ceil(tasks / self._on.workers))

    def _stack_bytes(self, shape: Shape, slabs: int, solved: int) -> int:
        """On a worker, where rows are slices. A slab has `solved` slices, with its margins."""
        one, image = self._needs.of_slab(solved * shape.batch), shape.slab * self._needs.image
        if shape.name == "slabs":
            # The float64 copy of a batch's images, and the running sums.
            one += (2 * shape.batch + 16) * image if shape.replicates else 0
            return one * self._at_once(shape, self._tasks(shape, slabs))
        # Every slab's state stays in memory, and each block in flight adds an image.
        in_flight = min(shape.blocks, 4) + self._on.threads if shape.blocks > 1 else 0
        return one * math.ceil(slabs / self._on.workers) + in_flight * image

    def _projector(self, blocks: int, arrays: int) -> tuple[Projector, int]:
        """And the bytes of the matrix that a worker then holds, beside its `arrays`."""
        if not self._reuses_matrix:
            return "fourier" if self._method.by_fourier else "on the fly", 0
        on, parts = self._on, len(self._origin.partition.view_ranges)
        share = self._origin.nbytes // min(blocks, on.workers, parts)
        share //= 2 if self._halved and blocks == 1 and parts > 1 else 1
        if share <= min(MATRIX_SHARE * on.memory, (self._usable - IDLE_BYTES) / SLACK - arrays):
            return "stored", share
        return "streamed" if self._given else "on the fly", 0

    def _disk_bytes(self, saved: int, projector: Projector) -> int:
        """Of the result, the checkpoints of `saved` slices, and the cached matrix."""
        images = self._frames * self._scan.slices * len(self._method.image_names)
        disk = self._needs.image * (images + saved * self._needs.images / 2)
        if projector == "stored" and not self._given and self._origin.nbytes < cache_limit():
            disk += _matrix_on_disk(self._origin)
        return int(disk)

    def _of_slab(self, slab: int) -> VolumeNeeds:
        """Those furthest from the orbit's plane have the most rows."""
        assert self._volume is not None
        scan, method = self._scan.summed(), self._method
        if slab >= scan.slices:
            return self._volume
        spans = cut(0, scan.slices, slab)
        ends = (with_neighbors(scan, span, method) for span in (*spans[:2], *spans[-2:]))
        shapes = {name: np.broadcast_to(0, values.shape) for name, values in scan.layers.items()}
        parts = (scan.holding(shapes).select(each.start, each.stop) for each in ends)
        return max(
            (VolumeNeeds.of(part, method) for part in parts), key=lambda n: n.images + n.sinograms
        )

    def _volume_bytes(self, shape: Shape, saving: Saving) -> int:
        """On the worker that has the solver's images, beside its own blocks of views."""
        on, needs, blocks = self._on, self._of_slab(shape.slab), shape.blocks
        sinograms = needs.sinograms * (saving < Saving.SINOGRAMS)
        images = needs.images + needs.sensitivities * (saving < Saving.SENSITIVITIES)
        if shape.replicates:
            at_once = self._at_once(shape, shape.replicates)
            return at_once * (images + 18 * needs.image + sinograms + needs.working)
        own = math.ceil(blocks / on.workers)
        arriving = min(blocks, 4) * needs.image if blocks > own else 0
        return images + sinograms * own // blocks + min(own, on.threads) * needs.working + arriving

    def _first_that_fits(self, shapes: list[Shape], options: Running) -> Plan:
        plans = [self._sized(shape, saving) for shape in shapes for saving in self._savings]
        for plan in plans:
            if plan.peak_memory <= self._usable:
                return plan
        least = min(plan.peak_memory for plan in plans)
        changes = [f"raise --memory-limit to {as_size(1.02 * least / USABLE)}"]
        if options.slab:
            changes.append("lower --slab")
        if self._volume and self._subsets > 1:
            changes.append("use fewer --subsets, each of which keeps images of its own")
        elif not self._volume and self._method.couples_slices and self._scan.slices > 1:
            changes.append("add workers, or pass --dimensions 2 so that slabs run one by one")
        if self._on.threads > 1:
            changes.append("use fewer threads a worker")
        raise InputError(
            f"this job needs at least {as_size(least)} on a worker, and only {USABLE:.0%} of the "
            f"limit of {as_size(self._on.memory)} can be used; {', or '.join(changes)}, or "
            f"reconstruct less at once with {'--slices or ' * (not self._volume)}--size"
        )


def spans_of(
    slices: int, slab: int, finished: set[int] | None = None, *, total: int = 0
) -> list[range]:
    """The slabs that are left, cut where they would have been cut at first.

    With frames, the slices are numbered on to their `total`.
    """
    spans: list[range] = []
    frames = cut(0, total or slices, slices)
    for whole in (each for frame in frames for each in cut(frame.start, frame.stop, slab)):
        for is_done, group in itertools.groupby(whole, (finished or set()).__contains__):
            if not is_done:
                members = list(group)
                spans.append(range(members[0], members[-1] + 1))
    return spans
