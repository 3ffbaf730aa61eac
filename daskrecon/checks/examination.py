"""All the checks, in an order in which none mistakes another's fault for its own."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks import detector, extent
from daskrecon.checks.explanations import Explainer
from daskrecon.checks.finding import Finding
from daskrecon.checks.kinds import other_kind
from daskrecon.checks.order import find_jumps, out_of_order
from daskrecon.checks.registration import outside_the_map
from daskrecon.checks.sample import Sample
from daskrecon.geometry.flight import TimeOfFlight
from daskrecon.geometry.parallel import ParallelBeam

# With fewer, the views say next to nothing about one another.
_LEAST_VIEWS, _LEAST_BINS = 12, 12
# Explanations stand if they leave less than this share of the jumps between views.
_JUMPS_LEFT = 0.3


def examine(
    sample: Sample, body: Array | None, origin: tuple[float, ...], *, by_geometry: bool = True
) -> list[Finding]:
    """`body` is the attenuation map's, at the sample's rows. Without `by_geometry`, a matrix of
    the user's says where the lines lie, and only the counts themselves are looked at."""
    if not sample.frames.counts.any():
        return []
    strips = by_geometry and isinstance(sample.geometry, ParallelBeam | TimeOfFlight)
    if strips and (kind := other_kind(sample)):
        return [kind]
    findings: list[Finding] = []
    looks = [detector.empty_views, detector.blank_rows, detector.dead_detectors]
    for look in looks + [detector.exposure_steps, detector.odd_columns] * strips:
        found, sample = look(sample)
        findings += found
    if not strips:
        return findings
    found, sample = _between_views(detector.on_the_face(sample))
    findings += found
    if {"angles", "order"} & {each.cause for each in found}:
        return findings
    shadows = extent.Shadows(sample)
    if body is not None and not any(each.cause == "motion" for each in found):
        findings += filter(None, [outside_the_map(shadows, body, origin)])
    cut_off = extent.beyond_grid(shadows), extent.beyond_detector(shadows)
    return findings + list(filter(None, cut_off))[-1:]


def _between_views(sample: Sample) -> tuple[list[Finding], Sample]:
    """The best explanation is applied, and the others then compete again for what is left."""
    if len(sample.views) < _LEAST_VIEWS or len(sample.span) < _LEAST_BINS:
        return [], sample
    jumps, findings, corrected = find_jumps(sample), [], sample
    causes = {"axis", "angles", "head", "motion"}
    explainer = Explainer(sample)
    while best := explainer.best(causes):
        findings.append(best.finding)
        causes -= {best.finding.cause, "angles"}
        explainer = Explainer(corrected := best.corrected())
    left = find_jumps(corrected) if findings and jumps.excess else jumps
    if left.excess > max(_JUMPS_LEFT * jumps.excess, 1):
        return [out_of_order(jumps)], sample
    if explainer.misfit() > 1:
        return [_unexplained(Explainer(sample).misfit(), findings)], sample
    return findings, corrected


def _unexplained(misfit: float, guesses: list[Finding]) -> Finding:
    partly = f". It may be in part that {guesses[0].message}" if guesses else ""
    return Finding(
        "angles",
        f"the views do not fit together at these angles: the misfit is {misfit:.2g} times the worst "
        "of a right scan, and no single fault explains it; see whether --angles and --axes are "
        f"right, the beams parallel, and the object still{partly}",
    )
