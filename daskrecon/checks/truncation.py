"""Counts from where the description has no object: off the detector, the grid or the map's body."""

import math
from collections.abc import Callable

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.sample import Cells, Sample, even_starts, gaussian_shares, smoothing
from daskrecon.checks.turns import is_whole_turn

# Views are pooled over about this many degrees, in which an outline moves by a bin or two.
_DEGREES = 12.0
_MOST_BINS = 64
# Scatter may put this share of the counts about a bin into it, from within a tenth of the field.
_SCATTER_SHARE, _SCATTER_REACH = 0.4, 0.1
# Blur and rounding carry counts this share of the field beyond an outline.
_MARGIN = 0.02
_PHOTONS_A_CELL = 40
# Standard deviations that a cell must lie above scatter, to count as part of the object.
_ABOVE_NOISE = 3.0
# The share of all counts that must lie outside.
_LEAST_OUTSIDE = 0.002
# An edge of the detector sees the object if it has this share of a typical bin within it.
_CUT_OFF = 0.2
# A grid this much wider than the detector leaves room for what lies beyond.
_ROOM = 1.25


class Shadows:
    """The counts that only an object's own lines can hold, by pooled view, band and bin."""

    def __init__(self, sample: Sample) -> None:
        turn = np.unwrap(sample.angles, period=360)
        order = np.argsort(turn, kind="stable")
        sectors = ((turn[order] - turn[order[0]]) // _DEGREES).astype(int)
        if len(np.unique(sectors)) > 720 / _DEGREES:
            turn = np.mod(turn, 360)
            order = np.argsort(turn, kind="stable")
            sectors = (turn[order] // _DEGREES).astype(int)
        starts = np.flatnonzero(np.diff(sectors, prepend=-1))
        is_ordered = (np.diff(order) == 1).all()
        frames = sample.frames if is_ordered else sample.frames.each(np.take, order, 0)
        span = slice(sample.span.start, sample.span.stop)
        columns = even_starts(len(sample.span), _MOST_BINS)
        self.cells = frames.pooled(0, starts).each(lambda part: part[..., span]).pooled(2, columns)
        self.sample, step = sample, sample.geometry.sampling
        lasts = np.append(starts[1:], len(turn)) - 1
        self.angles = np.radians(turn[order][np.stack([starts, lasts])])
        # The edges of the pooled bins, from the axis.
        self.edges = (np.append(columns + span.start, span.stop) - 0.5 - sample.axis) * step
        self.margin = max(step, _MARGIN * len(sample.span) * step)

    def excess(self, cells: Cells) -> Array:
        """What lies above a flat background, scatter and noise, as shares of the object's whole."""
        values, bins = cells.filled(), cells.counts.shape[-1]
        noise = np.sqrt(self.sample.gain * cells.variance)
        if self.sample.kind != "transmission":
            values = values - max(float(values.mean(axis=(0, 1)).min()), 0)
        spread = smoothing(bins, _SCATTER_REACH * bins)
        scatter = np.maximum(values @ spread, 0)
        if len(values[0]) > 1:
            depths = self.sample.rows[self.sample.band_starts] * self.sample.geometry.voxel_size[0]
            reach = _SCATTER_REACH * (self.edges[-1] - self.edges[0])
            near = gaussian_shares(depths[:, None] - depths, reach)
            scatter = np.maximum(scatter, near @ scatter)
        share = _SCATTER_SHARE if self.sample.kind == "emission" else _SCATTER_SHARE / 2
        above = values - share * scatter
        # With few counts, a cell is judged together with those of the neighboring bands.
        photons = float(divide((values**2).sum(), (noise**2).sum()))
        around = smoothing(len(values[0]), max(0.1, _PHOTONS_A_CELL / max(photons, 1e-3) / 3.5)).T
        sure = around @ above > _ABOVE_NOISE * np.sqrt(around**2 @ noise**2)
        return divide(above * sure, max(values.sum(), 0))

    def outside(self, excess: Array) -> Callable[[Array, Array], Array]:
        """A function from the outlines' two ends (..., view, band) to the share beyond them."""
        running = np.pad(excess.cumsum(axis=-1), [(0, 0), (0, 0), (1, 0)])
        bins, width = excess.shape[-1], self.edges[1] - self.edges[0]
        lines = np.arange(running[..., 0].size).reshape(excess.shape[:2]) * (bins + 1)

        def before(ends: Array) -> Array:
            places = np.clip((ends - self.edges[0]) / width, 0, bins - 1e-3)
            whole = places.astype(int)
            low, high = (running.take(lines + whole + at) for at in (0, 1))
            return low + (high - low) * (places - whole)

        def share(low: Array, high: Array) -> Array:
            inside = np.maximum(before(high + self.margin) - before(low - self.margin), 0)
            return np.asarray(running[..., -1].sum() - inside.sum(axis=(-2, -1)))

        return share


def beyond_detector(shadows: Shadows) -> Finding | None:
    sample, geometry = shadows.sample, shadows.sample.geometry
    cells = shadows.cells.pooled(1, np.zeros(1, int))
    values, noise = cells.filled()[:, 0], np.sqrt(sample.gain * cells.variance[:, 0])
    near, far = sorted(np.abs(shadows.edges[[0, -1]]))
    sides = [(values, noise), (values[:, ::-1], noise[:, ::-1])]
    if is_whole_turn(sample.angles) and far > 1.1 * near:
        # The opposite view sees what the near edge cuts off.
        sides, near = [sides[int(abs(shadows.edges[-1]) == far)]], far
    inward, typical = max(2, values.shape[1] // 8), float(np.quantile(values.mean(axis=0), 0.75))
    off_face = np.flatnonzero(sample.sinogram.exposure.any(axis=0))
    off_face = off_face[(off_face < sample.span.start) | (off_face >= sample.span.stop)]
    roomy = geometry.grid.reach >= _ROOM * far
    if typical <= 0 or values.shape[1] < 20 or (roomy and not len(off_face)):
        return None
    # A flat background is no object: it neither rises inwards, nor changes with the angle.
    ends, highest = values[:, [0, -1]], (values + 1.5 * _ABOVE_NOISE * noise)[:, [0, -1]]
    floor = max(min(float(ends.mean(axis=0).min()), float(highest.min())), 0)
    levels, outer = [], max(1, inward // 4)
    for side, spread in sides:
        edge, rise = side[:, 0], side[:, inward] - side[:, 0]
        # Near its end, the square of a round body's chord falls in a straight line.
        border = np.sqrt(np.maximum(edge**2 - 0.6 * np.maximum(side[:, 1] ** 2 - edge**2, 0), 0))
        sure = np.minimum(edge, border) - _ABOVE_NOISE * 1.5 * spread[:, 0]
        first_rise = np.quantile(side[:, outer] - side[:, 0], 0.5) * inward / outer
        error = spread[:, 0].mean() / math.sqrt(len(edge) / 2)
        steady = min(rise.mean(), first_rise) < 0.04 * edge.mean() + 4 * error
        level = sure - (floor if sample.kind == "emission" and steady else 0)
        # A tail of scatter fades outwards, and ever more slowly.
        tail = side[:, 2 * inward] - side[:, inward] > 1.3 * np.maximum(rise, 0)
        levels.append(np.where(tail & (edge < 2.5 * _CUT_OFF * typical), 0, level) / typical)
    cut = np.max(levels, axis=0) > _CUT_OFF
    if cut.sum() < min(2, len(cut)):
        return None
    size = math.ceil(2 * 1.4 * far / min(geometry.grid.spacing))
    blank = ", or the blank is too high" * (sample.kind == "transmission" and bool(cut.all()))
    advice = [f"--size {size}"] * (not roomy)
    if len(off_face):
        advice.append(f"an --efficiency that is zero off the face, in {named('bin', off_face)}")
    return Finding(
        "detector",
        f"the object reaches beyond the detector in {cut.mean():.0%} of the directions{blank}: the "
        f"outermost bin has up to {ends.max() / typical:.0%} of a typical one's "
        f"value; expect a bright rim, which an iterative method on a wider grid lessens: pass "
        f"{' and '.join(advice)}",
    )


def beyond_grid(shadows: Shadows) -> Finding | None:
    grid = shadows.sample.geometry.grid
    (height, width), angles = grid.half_sides, shadows.angles
    across, down = np.abs(width * np.cos(angles)), np.abs(height * np.sin(angles))
    reach = (np.hypot(across, down) if grid.circle else across + down).max(axis=0)[:, None]
    if reach.min() + shadows.margin >= np.abs(shadows.edges).max():
        return None
    excess = shadows.excess(shadows.cells.pooled(1, np.zeros(1, int)))
    share = float(shadows.outside(excess)(-reach, reach))
    if share < _LEAST_OUTSIDE:
        return None
    seen = np.flatnonzero(excess.sum(axis=(0, 1)))
    wanted = np.abs(shadows.edges[[seen[0], seen[-1] + 1]]).max() + shadows.margin
    unit = "mm" if shadows.sample.geometry.in_mm else "bins"
    return Finding(
        "grid",
        f"the object reaches {wanted - shadows.margin:.3g} {unit} from the axis, beyond the grid, "
        f"which ends at {reach.min():.3g}; what lies outside is drawn into the image, so pass "
        f"--size {math.ceil(2 * wanted / min(grid.spacing))}",
    )
