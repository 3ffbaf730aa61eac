"""The check as a step of a job: on a worker, beside the first look at the input."""

from collections.abc import Sequence
from typing import Any

from daskrecon.checks.examination import looked_for
from daskrecon.checks.finding import Finding
from daskrecon.cluster.runner import Piece, Runner
from daskrecon.data.sampling import (
    Examined,
    checked_form,
    findings_of,
    sampled_parts,
    sampled_spans,
)
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.jobs.steps.crystals_check import OF_CRYSTALS, crystal_findings
from daskrecon.jobs.steps.cylinder_check import LOOKED_FOR, cylinder_findings, direct_planes
from daskrecon.jobs.steps.multi_bed_check import multi_bed_findings
from daskrecon.plans.loading import slab_of
from daskrecon.stores.results import Record


def check_piece(runner: Runner, scan: Scan, by_geometry: bool) -> Piece:
    if scan.is_joined or scan.geometry.pet_3d:
        whole = slab_of(runner, scan, range(scan.slices))
        return Piece("check-description", findings_unless_damaged, (by_geometry, whole))
    scan = checked_form(scan)
    parts = [slab_of(runner, scan, span) for span in sampled_spans(scan)]
    return Piece("check-description", findings_unless_damaged, (by_geometry, *parts))


def findings_unless_damaged(by_geometry: bool, *parts: Scan) -> list[Finding]:
    try:
        if parts[0].geometry.extent is None:
            return findings_of(parts, by_geometry=by_geometry)
        return examined(parts[0]).findings
    except InputError:
        # The survey meets the same damage, and knows where it first occurs.
        return []


def examined(scan: Scan) -> Examined:
    """A whole scan of any geometry, in this process."""
    if scan.is_joined:
        return multi_bed_findings(scan, examined)
    if scan.geometry.pet_3d and not scan.geometry.pet_3d.has_direct_planes:
        return Examined(crystal_findings(scan), scan, OF_CRYSTALS)
    shown = direct_planes(scan) if scan.geometry.pet_3d else checked_form(scan)
    scope = looked_for(shown.geometry, "mu_map" in shown.layers)
    if scan.geometry.pet_3d:
        return Examined(cylinder_findings(scan, shown), shown, LOOKED_FOR + scope)
    return Examined(findings_of(sampled_parts(shown)), shown, scope)


def warn_of(findings: Sequence[Finding]) -> None:
    for finding in findings:
        warn(finding.message)


def notes_of(findings: Sequence[Finding] | None, earlier: Record | None) -> dict[str, Any]:
    """For the record. With no check, an earlier one's findings stay."""
    if findings is not None:
        return {"findings": [each._asdict() for each in findings]}
    return (
        {"findings": earlier.notes["findings"]} if earlier and "findings" in earlier.notes else {}
    )
