"""Views, columns, rows and detectors that are dark where their neighbors are not."""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.sample import Sample

Outcome = tuple[list[Finding], Sample]

# Squared standard scores. Where nothing is counted, it is the number of photons that are missing.
_CERTAIN = 30
# Attenuation cannot dim a view to this share of both of its neighbors.
_EMPTY = 0.15
# Nor can a turning object keep a column below this share of its neighbors, or they below it.
_DEAD, _HOT = 0.35, 0.2
_WIDEST_DEAD = 6  # bins
# A column is judged only if the object passes over it in this share of the views.
_LEAST_VIEWS = 0.25
# Towards the end of a round body, each row or column has less than this share of the one within.
_FLAT = 0.85
# The change in a transmission scan's exposure, as a logarithm, that drift does not make in a view.
_EXPOSURE_STEP = 0.12


def runs_of(marked: Array) -> list[range]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def empty_views(sample: Sample) -> Outcome:
    """Also leaves out the views that the user has given no efficiency."""
    sample = sample.with_views(np.flatnonzero(sample.sinogram.exposure.any(axis=1)))
    totals, findings = sample.sinogram.summed(1), []
    if len(sample.views) < 3:
        return [], sample
    seen = divide(totals.counts, totals.exposure)
    series = [(seen, divide(seen, totals.exposure), "next to no counts")]
    if sample.kind != "emission":
        cells = sample.sinogram
        shadows = cells.values.sum(axis=1), cells.variance.sum(axis=1), "no shadow of the object"
        series = [shadows, *series[: sample.kind == "transmission"]]
    gone = np.zeros(len(seen), bool)
    for levels, variances, lack in series:
        if (dark := _dark_runs(levels, variances * sample.gain) & ~gone).any():
            gone |= dark
            message = (
                f"{named('view', sample.views[dark])}: {lack}, under {_EMPTY:.0%} of the views "
                "on either side; leave that out with an --efficiency that is zero there"
            )
            findings.append(Finding("view", message))
    return findings, sample.with_views(np.flatnonzero(~gone)) if gone.any() else sample


def _dark_runs(levels: Array, variances: Array) -> Array:
    dark, usual = np.zeros(len(levels), bool), np.quantile(levels, 0.75)
    low = levels < _EMPTY * usual
    if low.all() or usual <= 0:
        return dark
    spread = variances[~low].mean() / levels[~low].mean()
    for run in runs_of(low):
        sides = [at for at in (run.start - 1, run.stop) if 0 <= at < len(levels)]
        expected, found = min(levels[sides].min(), levels.mean()), levels[run].mean()
        if found < _EMPTY * expected and (expected - found) * len(run) > _CERTAIN * spread:
            dark[run] = True
    return dark


def exposure_steps(sample: Sample) -> Outcome:
    """In a transmission scan, a change of the beam or of the head moves all bins at once."""
    cells = sample.sinogram
    if sample.kind != "transmission" or len(sample.views) < 3:
        return [], sample
    changes = np.diff(cells.filled(), axis=0)
    low, steps, high = np.quantile(changes, [0.25, 0.5, 0.75], axis=1)
    sudden = (np.abs(steps) > _EXPOSURE_STEP + 2 * (high - low)) & (sample.bins >= 16)
    if not sudden.any():
        return [], sample
    levels = np.concatenate([[0], np.cumsum(steps * sudden)])
    levels -= levels[np.argmin(np.abs(levels - np.quantile(levels, 0.45)))]
    off, factors = np.abs(levels) > _EXPOSURE_STEP / 2, np.exp(-levels).astype(np.float32)
    message = (
        f"{named('view', sample.views[off])}: {np.median(factors[off]):.0%} of the other views' "
        "counts in all bins alike, as when the beam or the exposure changes; pass --efficiency "
        "with that factor for those views"
    )
    return [Finding("head", message)], sample.with_gains(factors)


class _Noise(NamedTuple):
    """A value's variance is `photon` times the value, plus `floor`."""

    photon: float
    floor: float


def odd_columns(sample: Sample) -> Outcome:
    """In all views, or in those of one of two or three heads."""
    cells, views = sample.sinogram, len(sample.views)
    seen = divide(cells.counts, cells.exposure)
    level = sample.gain * float(np.median(divide(np.float32(1), cells.exposure.max(axis=1))))
    noise = _Noise(0, level) if sample.kind == "line-integrals" else _Noise(level, 0)
    heads = [np.arange(views)]
    heads += [part for count in (2, 3) for part in np.array_split(heads[0], count) if len(part) > 7]
    found = {name: np.zeros(seen.shape, bool) for name in ("dead", "hot")}
    for width in range(1, min(_WIDEST_DEAD, sample.bins - 2) + 1):
        for name, marks in _odd_runs(seen, cells.exposure > 0, width, heads, noise, sample.axis):
            found[name] |= marks
    findings = []
    for name, marks in found.items():
        if marks.any():
            marked = marks.any(axis=1)
            where = "every view" if marked.all() else named("view", sample.views[marked])
            share = f"under {_DEAD:.0%} of" if name == "dead" else f"over {1 / _HOT:g} times"
            message = (
                f"{named(f'{name} column', np.flatnonzero(marks.any(axis=0)))}: {share} the "
                f"counts of the bins on either side, in {where}; leave that out with an "
                "--efficiency that is zero there"
            )
            findings.append(Finding("column", message))
    return findings, sample.without_bins(found["dead"] | found["hot"]) if findings else sample


def _odd_runs(
    seen: Array, live: Array, width: int, heads: list[Array], noise: _Noise, axis: float
) -> list[tuple[str, Array]]:
    places = seen.shape[1] - width - 1
    shifted = [seen[:, at : at + places] for at in range(width + 2)]
    usable = np.logical_and.reduce([live[:, at : at + places] for at in range(width + 2)])
    sides, inner = (shifted[0], shifted[-1]), shifted[1:-1]
    pairs = [("dead", np.minimum(*sides), np.maximum.reduce(inner), _DEAD)]
    if width == 1:
        pairs.append(("hot", inner[0], np.maximum(*sides), _HOT))
    # A wire on the axis does stay in its column.
    on_axis = np.abs(np.arange(places) + (width + 1) / 2 - axis) <= width / 2 + 1
    found = []
    for name, more, less, share in pairs:
        more, less = more * usable, less * usable
        for head in heads:
            part = slice(head[0], head[-1] + 1)
            high, low = more[part].sum(axis=0), less[part].sum(axis=0)
            variance = noise.photon * (high + np.abs(low)) + noise.floor * 2 * len(head)
            odd = (low < share * high) & (np.maximum(high - low, 0) ** 2 > _CERTAIN * variance)
            odd &= ~on_axis | ((low == 0) & (name == "dead"))
            for at in np.flatnonzero(odd).tolist():
                lit = more[part, at] > 0.2 * high[at] / len(head)
                if lit.mean() >= (_LEAST_VIEWS if name == "dead" else 0.9):
                    marks = np.zeros(seen.shape, bool)
                    marks[part, at + 1 : at + 1 + width] = True
                    found.append((name, marks))
    return found


def _cut_off(totals: Array, photon: float) -> int:
    """How many values at the start are empty, if the next ones begin at once at their full level.

    The first of those may be partly on the detector, and then counts as empty.
    """
    first = int(np.argmax(totals > 0))
    if first == 0 or first + 4 > len(totals):
        return 0
    edge, next_one, inner, innermost = totals[first : first + 4]
    margin = 2 * np.sqrt(photon * max(inner, 0))
    flat = next_one > _FLAT * inner + margin and next_one > _FLAT**2 * innermost + margin
    if not flat or _FLAT * max(edge, next_one) > innermost + margin or next_one < _CERTAIN * photon:
        return 0
    return first + int(edge < _FLAT * next_one)


def on_the_face(sample: Sample) -> Sample:
    """A camera's matrix is often wider than its face."""
    totals = sample.sinogram.summed(0)
    measured = totals.exposure > 0
    start, stop = int(measured.argmax()), sample.bins - int(measured[::-1].argmax())
    if sample.kind == "emission":
        start = max(start, _cut_off(totals.counts, sample.gain))
        stop = min(stop, sample.bins - _cut_off(totals.counts[::-1], sample.gain))
    return sample.replace(span=range(start, stop)) if stop - start > 1 else sample


def blank_rows(sample: Sample) -> Outcome:
    totals = sample.profiles.summed((0, 2))
    if sample.kind == "line-integrals" or not totals.counts.any():
        return [], sample
    measured = totals.exposure > 0
    seen = divide(totals.counts, totals.exposure)
    photon = sample.gain / float(totals.exposure.max())
    blank = np.zeros(len(seen), bool)
    for run in runs_of((totals.counts <= 0) & measured):
        # Each side is read from within the run outwards, as far as the rows are adjacent.
        sides = []
        for edge, step in (run.stop - 1, 1), (run.start, -1):
            rows = np.abs(sample.rows[edge::step] - sample.rows[edge])
            if len(beyond := seen[edge::step][rows == np.arange(len(rows))]) > 1:
                sides.append((edge, step, _cut_off(beyond, photon)))
        if sides and all(empty for _, _, empty in sides):
            blank[run] = True
            for edge, step, empty in sides:
                blank[edge + step * (empty - 1)] = True
    if not blank.any():
        return [], sample
    message = (
        f"{named('blank row', sample.rows[blank])}: no counts in any view, right beside rows that "
        "have their full share, as beyond a camera's face; blur or smoothing across slices takes "
        "that for an empty part of the object, so "
    )
    kept = runs_of(~blank)
    if len(kept) == 1 and (np.diff(sample.rows) == 1).all():
        message += f"pass --slices {sample.rows[kept[0].start]}:{sample.rows[kept[0].stop - 1] + 1}"
    else:
        message += "leave it out with --slices, or with an --efficiency that is zero there"
    profiles = sample.profiles.each(np.multiply, ~blank[:, None])
    return [Finding("rows", message)], sample.replace(profiles=profiles)


def dead_detectors(sample: Sample) -> Outcome:
    """Of a ring: the fans of neighboring detectors see nearly the same."""
    detectors, cells = sample.geometry.lor_detectors, sample.sinogram
    if detectors is None:
        return [], sample
    pairs = detectors[sample.views]
    counts, exposure = (
        np.bincount(pairs.ravel(), np.repeat(each.ravel(), 2))
        for each in (cells.counts, cells.exposure)
    )
    measured = np.flatnonzero(exposure > 0)
    seen = counts[measured] / exposure[measured]
    dead = measured[_dark_runs(seen, sample.gain * seen / exposure[measured])]
    if not len(dead):
        return [], sample
    message = (
        f"{named('dead detector', dead)}: under {_EMPTY:.0%} of the counts of those on either "
        "side; leave that out with an --efficiency that is zero for its pairs"
    )
    return [Finding("column", message)], sample
