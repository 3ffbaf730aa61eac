"""The check as a step of a job: on a worker, beside the first look at the input."""

from collections.abc import Sequence
from typing import Any

from daskrecon.checks.finding import Finding
from daskrecon.cluster.runner import Piece, Runner
from daskrecon.data.sampling import checked_form, findings_of, sampled_parts, sampled_spans
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.jobs.steps.crystals_check import crystal_findings
from daskrecon.jobs.steps.cylinder_check import cylinder_findings, direct_planes
from daskrecon.jobs.steps.joint_check import joint_findings
from daskrecon.plans.loading import slab_of
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.joint.geometry import JointGeometry
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.stores.results import Record


def check_piece(runner: Runner, scan: Scan, by_geometry: bool) -> Piece:
    if isinstance(scan.geometry, PairGeometry | JointGeometry):
        whole = slab_of(runner, scan, range(scan.slices))
        return Piece("check-description", findings_unless_damaged, (by_geometry, whole))
    scan = checked_form(scan)
    parts = [slab_of(runner, scan, span) for span in sampled_spans(scan)]
    return Piece("check-description", findings_unless_damaged, (by_geometry, *parts))


def findings_unless_damaged(by_geometry: bool, *parts: Scan) -> list[Finding]:
    try:
        return (
            findings_of(parts, by_geometry=by_geometry)
            if parts[0].geometry.extent is None
            else findings_in(parts[0])
        )
    except InputError:
        # The survey meets the same damage, and knows where it first occurs.
        return []


def findings_in(scan: Scan) -> list[Finding]:
    """Of a whole scan of any geometry, in this process."""
    if isinstance(scan.geometry, JointGeometry):
        return joint_findings(scan, findings_in)
    if isinstance(scan.geometry, DetectorCylinder):
        return cylinder_findings(scan, direct_planes(scan))
    if isinstance(scan.geometry, PairGeometry):
        return crystal_findings(scan)
    return findings_of(sampled_parts(checked_form(scan)))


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
