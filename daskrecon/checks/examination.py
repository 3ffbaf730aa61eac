"""All the checks, in an order in which none mistakes another's fault for its own."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks import detector, truncation
from daskrecon.checks.conjugates import twin_findings
from daskrecon.checks.explanations import CAUSES, best_explanation
from daskrecon.checks.explanations.coarse import Coarse
from daskrecon.checks.finding import Finding
from daskrecon.checks.kinds import other_kind
from daskrecon.checks.order import find_jumps, out_of_order
from daskrecon.checks.registration import body_of, outside_the_map
from daskrecon.checks.ring_artifacts import stripes
from daskrecon.checks.sample import Sample
from daskrecon.checks.turns import too_narrow
from daskrecon.geometry.base import Geometry
from daskrecon.scanners.converging.geometry import Converging

# With fewer, the views say next to nothing about one another.
_LEAST_VIEWS, _LEAST_BINS = 16, 20
# Explanations stand if they leave less than this share of the jumps between views.
_JUMPS_LEFT = 0.3


def looked_for(geometry: Geometry, mapped: bool) -> str:
    if geometry.fan_width:
        return (
            "the kind of counts and the detector; the axis and the sense of turning, if some lines "
            "are measured twice; and the grid"
        )
    if not geometry.is_parallel:
        detectors = ", dead detectors" * (geometry.lor_detectors is not None)
        return f"empty views{detectors} and blank rows alone, for a {geometry.name} scanner"
    if geometry.sinogram_shape[0] < _LEAST_VIEWS or geometry.sinogram_shape[1] < _LEAST_BINS:
        between = "(too few views or bins for the axis, the angles and movement)"
    else:
        between = "the axis, the angles, movement,"
    last = "and the map" if mapped else "(no map, so a mirrored scan would not show)"
    return f"the kind of counts, the detector, {between} the grid {last}"


def examine(
    sample: Sample, mu_map: Array | None, origin: tuple[float, ...], *, by_geometry: bool = True
) -> list[Finding]:
    """`mu_map` is at the sample's rows. Without `by_geometry`, a matrix of
    the user's says where the lines lie, and only the counts themselves are looked at."""
    if not sample.frames.counts.any():
        return []
    if by_geometry and isinstance(sample.geometry, Converging):
        return _examine_converging(sample, sample.geometry)
    strips = by_geometry and sample.geometry.is_parallel
    if strips and (first := other_kind(sample) or too_narrow(sample.angles)):
        return [first]
    findings: list[Finding] = []
    looks = [detector.empty_views, detector.blank_rows, detector.dead_detectors]
    for look in looks + [detector.exposure_steps, detector.odd_columns] * strips:
        found, sample = look(sample)
        findings += found
    if not strips:
        return findings
    rings = stripes(sample)  # the least of the faults, so it is told last
    found, sample = _between_views(detector.on_the_face(sample))
    findings += found
    if {"angles", "order"} & {each.cause for each in found}:
        return findings + rings
    shadows = truncation.Shadows(sample)
    if mu_map is not None and not any(each.cause == "motion" for each in found):
        findings += filter(None, [outside_the_map(shadows, body_of(mu_map), origin)])
    cut_off = truncation.beyond_grid(shadows), truncation.beyond_detector(shadows)
    return findings + list(filter(None, cut_off))[-1:] + rings


def _examine_converging(sample: Sample, geometry: Converging) -> list[Finding]:
    is_pinhole = geometry.source_distance < geometry.detector_distance
    if not is_pinhole and (first := other_kind(sample) or too_narrow(sample.angles)):
        return [first]
    findings: list[Finding] = []
    # A pinhole's picture ends where its cone does, and its views' totals vary widely.
    for look in [detector.empty_views] + [detector.blank_rows, detector.odd_columns] * (
        not is_pinhole
    ):
        found, sample = look(sample)
        findings += found
    if _can_compare(sample) and has_twins(geometry):
        findings += twin_findings(sample, geometry)
    if not findings and not is_pinhole:
        shadows = truncation.Shadows(sample)
        findings += filter(
            None, [truncation.beyond_detector(shadows) or truncation.beyond_grid(shadows)]
        )
    return findings + stripes(sample)


def has_twins(geometry: Converging) -> bool:
    return not np.ptp(geometry.distances) and bool(dict(geometry).get("has_twins", True))


def better_axis(sample: Sample) -> float:
    """The sample's own, unless the counts are sure of another."""
    if not sample.frames.counts.any():
        return sample.axis
    for look in detector.empty_views, detector.odd_columns:
        sample = look(sample)[1]
    sample = detector.on_the_face(sample)
    best = _can_compare(sample) and best_explanation(Coarse(sample), {"axis"})
    return best.corrected().axis if best else sample.axis


def _can_compare(sample: Sample) -> bool:
    return len(sample.views) >= _LEAST_VIEWS and len(sample.span) >= _LEAST_BINS


def _between_views(sample: Sample) -> tuple[list[Finding], Sample]:
    """The best explanation is applied, and the others then compete again for what is left."""
    if not _can_compare(sample):
        return [], sample
    jumps, findings, corrected = find_jumps(sample), [], sample
    causes, coarse = CAUSES, (stated := Coarse(sample))
    while best := best_explanation(coarse, causes):
        findings.append(best.finding)
        causes -= {best.finding.cause, "angles"}
        coarse = Coarse(corrected := best.corrected())
    left = find_jumps(corrected) if findings and jumps.excess else jumps
    if left.excess > max(_JUMPS_LEFT * jumps.excess, 1):
        return [out_of_order(jumps)], sample
    if min(coarse.badness(), stated.badness()) > 1:
        return [_unexplained(stated.badness(), findings)], sample
    return findings, corrected


def _unexplained(misfit: float, guesses: list[Finding]) -> Finding:
    partly = f". It may be in part that {guesses[0].message}" if guesses else ""
    return Finding(
        "angles",
        f"the views do not fit together at these angles: the misfit is {misfit:.2g} times the "
        "worst of a right scan, and no single fault explains it; see whether --angles and --axes "
        f"are right, the beams parallel, and the object still{partly}",
    )
