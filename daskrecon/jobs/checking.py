"""The check as a step of a job: on a worker, beside the first look at the input."""

from collections.abc import Sequence
from typing import Any

from daskrecon.checks.finding import Finding
from daskrecon.errors import InputError, warn
from daskrecon.io.result_store import Record
from daskrecon.jobs.assemble import share_slab
from daskrecon.jobs.job import Request
from daskrecon.jobs.runner import Handle, Runner
from daskrecon.scans.sampling import findings_of, sampled_spans
from daskrecon.scans.scan import Scan


def start_check(runner: Runner, request: Request) -> Handle | None:
    if not request.options.check:
        return None
    scan = request.described
    parts = [share_slab(runner, scan, span) for span in sampled_spans(scan)]
    return runner.call("check-description", findings_unless_damaged, request.by_geometry, *parts)


def findings_unless_damaged(by_geometry: bool, *parts: Scan) -> list[Finding]:
    try:
        return findings_of(parts, by_geometry=by_geometry)
    except InputError:
        # The survey meets the same damage, and knows where it first occurs.
        return []


def warn_of(findings: Sequence[Finding]) -> None:
    for finding in findings:
        warn(finding.message)


def finish_check(runner: Runner, started: Handle | None, earlier: Record | None) -> dict[str, Any]:
    """Warns, and gives the notes for the record. With no check, an earlier one's findings stay."""
    if started is None:
        return (
            {"findings": earlier.notes["findings"]}
            if earlier and "findings" in earlier.notes
            else {}
        )
    findings = runner.fetch([started])[0]
    warn_of(findings)
    return {"findings": [each._asdict() for each in findings]}
