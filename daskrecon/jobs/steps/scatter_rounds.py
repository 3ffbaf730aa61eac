"""A scan's scatter: simulated from a coarse image, scaled to the tails, and so on in turn."""

import functools
import hashlib
from typing import Any

import numpy as np

from daskrecon.arrays import (
    Array,
    cut,
    plain,
    sinogram_from_lanes,
    sinogram_to_lanes,
    volume_from_lanes,
    volume_to_lanes,
)
from daskrecon.cluster.runner import Runner
from daskrecon.corrections.single_scatter import Body, Probes, ScatterField, ScatterLines
from daskrecon.corrections.tails import Scale, fit_scale, tails_of
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.jobs.steps.pooling import Pooled, coarsened, line_efficiency, pooled
from daskrecon.lazy.arrays import computed
from daskrecon.lazy.by_view import ByView, source_of
from daskrecon.lazy.regions import windowed
from daskrecon.models.emission import EmissionModel
from daskrecon.models.metadata import PetEnergyWindow
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.projector import CylinderOperator
from daskrecon.scanners.cylinder.scanner import CylinderScanner
from daskrecon.solvers.emission.em import OSEM
from daskrecon.solvers.loop import solved
from daskrecon.solvers.problem import LocalProblem, subset_views

# The tails fix the scale from the first round on, and a fourth changes the shape by under 1%.
_ROUNDS = 3
_POINTS_A_TASK = 128
# Multiple scatter and activity beyond the rings add up to about as much again.
_LIKELY = 0.4, 3.0
_SURE_ENOUGH = 0.2


def with_scatter(runner: Runner, scan: Scan, image: Array | None = None) -> Scan:
    """With an `image` on the scan's grid and in its units, once and unscaled."""
    measurements, notes = [], dict.fromkeys(scan.notes)
    for own, part in zip(scan.measurements, scan.parts(), strict=True):
        seen = own.placement.own_slices(image) if own.placement and image is not None else image
        values, note = _scatter(runner, part, seen)
        measurements.append(own.with_term("scatter", "background", values))
        notes |= {} if scan.facts.frames else {note: None}
    return scan.with_measurements(measurements, scatter=None).changed(notes=tuple(notes))


def _scatter(runner: Runner, scan: Scan, image: Array | None) -> tuple[Any, str]:
    """Of one measurement, and a note on it."""
    geometry, window = scan.geometry.pet_3d, scan.facts.scatter
    assert window is not None
    mu = computed(scan.layers["mu_map"]).clip(0) * geometry.grid.support
    mu = mu / geometry.attenuation_length
    mu = np.broadcast_to(mu, (scan.slices, *geometry.grid.shape))
    probes = Probes.of(geometry)
    simulate = functools.partial(_simulated, runner, probes, window, bool(geometry.time_bins))
    if image is not None:
        activity = np.broadcast_to(image * scan.gain(scan.measurements[0]), mu.shape)
        field, scales = simulate(Body(activity, mu, geometry.voxel_size)), np.ones(1)
        note = "scatter is simulated from the given image, and not scaled"
    else:
        data = pooled(runner, scan)
        coarse, scatter = data.geometry, np.zeros_like(data.counts)
        mu = coarsened(mu, geometry, coarse)
        attenuation_factors = runner.run("coarse-attenuation", _attenuation_factors, coarse, mu)
        for _ in range(_ROUNDS):
            activity = runner.run("coarse-image", _image, data, attenuation_factors, scatter)
            field = simulate(Body(activity, mu, coarse.voxel_size))
            scale, scatter = _scaled(data, attenuation_factors, field)
        _review(scale)
        scales = scale.planes[:: geometry.ring_direction]
        share = scatter.sum() / max(1, (data.counts - data.background).sum())
        note = f"scatter is {share:.0%} of the net counts; the tails scale it by {scale.whole:.2f}"
    return Scatter(geometry, field, scales, scan.layers.get("efficiency")).lazy(), note


def _simulated(
    runner: Runner, probes: Probes, window: PetEnergyWindow, timed: bool, body: Body
) -> ScatterField:
    if not len(points := body.points(probes.radius)):
        raise InputError(
            f"scatter needs a body in the attenuation map, but it reaches {10 * body.mu.max():.2g} "
            "per cm at most; correct --mu-map or --mu-units"
        )
    shared = runner.share("body", body)
    calls = (
        (shared, points[run.start : run.stop], window, timed)
        for run in cut(0, len(points), _POINTS_A_TASK)
    )
    parts = runner.map("simulate-scatter", probes.simulate, calls)
    return probes.field_of(functools.reduce(np.add, parts))


def _attenuation_factors(geometry: DetectorCylinder, mu: Array) -> Array:
    scanner, views = CylinderScanner(geometry), np.arange(geometry.sinogram_shape[0])
    lanes = volume_to_lanes(mu * geometry.attenuation_length)
    return sinogram_from_lanes(scanner.attenuation_factors(scanner.blocks(), views, lanes))


def _image(data: Pooled, attenuation_factors: Array, scatter: Array) -> Array:
    sinograms = data.counts, data.background + scatter, data.efficiency * attenuation_factors
    counts, background, efficiency = map(sinogram_to_lanes, sinograms)
    model = EmissionModel(CylinderOperator(data.geometry), counts, background, efficiency)
    method = OSEM(likelihood=False)
    views = subset_views(len(counts), method.subset_count(len(counts)))
    subsets = [[model.restrict(each)] for each in views]
    problem = LocalProblem(data.geometry, subsets, {}, coupled=True)
    return volume_from_lanes(solved(problem, method.solver(problem), method.steps)["image"])


def _scaled(data: Pooled, attenuation_factors: Array, field: ScatterField) -> tuple[Scale, Array]:
    lines, planes = ScatterLines(field, data.geometry), data.geometry.row_table.plane
    simulated = data.efficiency * np.stack([lines.view(at) for at in range(len(data.counts))])
    tails = tails_of(attenuation_factors)
    sums = (
        np.bincount(planes, (each * tails).sum(axis=(0, 2), dtype=float))
        for each in (data.counts, data.background, simulated)
    )
    scale = fit_scale(*sums)
    return scale, simulated * plain(scale.planes[planes, None])


def _review(scale: Scale) -> None:
    if scale.error > _SURE_ENOUGH:
        warn(
            "too few counts lie beside the body to scale the scatter by, so it is mostly as "
            "simulated, without multiple scatter or activity beyond the rings"
        )
    elif not _LIKELY[0] < scale.whole < _LIKELY[1]:
        warn(
            f"the counts beside the body are {scale.whole:.2g} times the simulated scatter; see "
            "whether the map lies right and has the whole body, the randoms are in the "
            "background, the scatter is not already, and --energy-window is right"
        )


class Scatter(ByView):
    """`scales` are those of even steps along the image's slices, within the rings."""

    def __init__(
        self, geometry: DetectorCylinder, field: ScatterField, scales: Array, efficiency: Any
    ) -> None:
        self._geometry, self._field, self._scales = geometry, field, scales
        self._efficiency = None if efficiency is None else windowed(efficiency)
        self.shape = (*geometry.line_shape, *geometry.sinogram_shape[2:])
        own = "pairs" if efficiency is None else (source := source_of(efficiency)) and source.digest
        content = hashlib.sha256(
            b"".join(each.tobytes() for each in (field.rates, field.times, scales))
        )
        self.digest = f"{own}{content.hexdigest()}" if own else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lines"}

    @functools.cached_property
    def _lines(self) -> ScatterLines:
        return ScatterLines(self._field, self._geometry)

    def view(self, index: int) -> Array:
        whole = self._whole_lines(index)
        return (
            whole[..., None] * self._lines.time_shares(index) if self._geometry.time_bins else whole
        )

    def at(self, index: int, places: list[Array]) -> Array:
        row, bin, time = places
        whole = self._whole_lines(index)[row, bin]
        return (
            whole * self._lines.time_shares(index)[bin, time] if self._geometry.time_bins else whole
        )

    def _whole_lines(self, index: int) -> Array:
        geometry, count = self._geometry, len(self._scales)
        step = (2 * geometry.ring_depths[-1] + geometry.ring_spacing) / (count + 1)
        scales = np.interp(
            self._lines.middles, (np.arange(count) - (count - 1) / 2) * step, self._scales
        )
        efficiency = line_efficiency(geometry, self._efficiency, index, index)
        return self._lines.view(index) * efficiency * plain(scales[:, None])
