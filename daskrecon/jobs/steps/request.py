"""What the user asked of a job, checked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from daskrecon.checks import ring_artifacts
from daskrecon.checks.finding import Finding
from daskrecon.cluster.resources import Resources
from daskrecon.data.overlap import without_overlap
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.operators.blocks import BlockSource
from daskrecon.plans.options import Running
from daskrecon.plans.planner import Planner
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers import method_from_json, usual_method
from daskrecon.solvers.base import Method
from daskrecon.stores.results import Record


@dataclasses.dataclass(frozen=True)
class Request:
    scan: Scan
    method: Method
    matrix: BlockSource | None
    options: Running
    # The scan to hold against its counts, which a method may see in a simpler form; and whether
    # its geometry says where the lines lie, and not a matrix of the user's.
    described: Scan
    by_geometry: bool
    asked: Method  # before the geometry filled in its options

    @classmethod
    def of(
        cls,
        scan: Scan,
        method: Method | str | None,
        matrix: SystemMatrix | None,
        options: dict[str, Any],
    ) -> "Request":
        if not isinstance(scan, Scan):
            raise InputError(
                f"expected a Scan, but got {type(scan).__name__}; make one with "
                "Scan(counts, geometry) or open_scan(path)"
            )
        if isinstance(method, str):
            method = method_from_json({"name": method})
        method = usual_method(scan.kind) if method is None else method
        if not isinstance(method, Method):
            raise InputError(f"expected a method such as OSEM(), but got {method!r:.60}")
        asked = method.with_checked_code(scan.geometry, scan.slices)
        method = _suited(asked, scan, matrix is not None)
        described, scan = scan.summed(), scan.flattened()
        if not method.models_overlap:
            scan = without_overlap(scan)
        if matrix is not None and not isinstance(matrix, SystemMatrix):
            raise InputError(
                f"matrix should be a SystemMatrix, but is {type(matrix).__name__}; make one with "
                "system_matrix(geometry, weights=your_sparse_matrix)"
            )
        if matrix is not None and method.fineness > 1:
            raise InputError("a given matrix fixes the pixels; leave out matrix or subpixels")
        source = None if matrix is None else matrix.source_for(scan, method)
        by_geometry = matrix is None or not matrix.is_users
        return cls(scan, method, source, Running(**options), described, by_geometry, asked)

    def planner(self, on: Resources, method: Method | None = None) -> Planner:
        return Planner(self.scan, method or self.method, self.matrix, on)

    def unmet(self, findings: list[Finding] | None) -> list[Finding] | None:
        """Without those that the method deals with."""
        met = ring_artifacts.CAUSE if self.method.options.get("rings") else None
        return findings and [each for each in findings if each.cause != met]

    def varied(self, **changes: Any) -> Method:
        method, scan = self.asked.replace(**changes), self.scan
        if changes.keys() & {"prior", "dimensions", "subpixels"}:
            method = method.with_checked_code(scan.geometry, scan.slices)
        return _suited(method, scan, self.matrix is not None)

    def continuing(self, earlier: Method) -> Method:
        """The method that a store began with, and the functions that no store keeps."""
        prior = self.method.options.get("prior", "")
        return earlier if isinstance(prior, str) else earlier.replace(prior=prior)

    def record(self, kind: str, images: Sequence[str], **asked: Any) -> Record:
        scan = self.scan
        specification = {
            "method": self.asked.to_json(),
            "geometry": scan.geometry.to_json(),
            "facts": scan.facts.to_json(),
            "slices": scan.slices,
            "matrix": self.matrix and self.matrix.key,
        }
        if scan.is_joined and any(exposures := [scan.exposure(m) - 1 for m in scan.measurements]):
            specification["exposures"] = [float(f"{each + 1:.9g}") for each in exposures]
        notes = {"specification": specification | asked}
        return Record(
            kind, scan.geometry, scan.facts, scan.slices, self.method, tuple(images), notes
        )


def _suited(method: Method, scan: Scan, has_matrix: bool) -> Method:
    method.check(scan.geometry, scan.kind, scan.layers)
    if scan.lists:
        method.check_list()
    # Iterating on emission counts needs weights that are never negative.
    allowed = not has_matrix and not (scan.kind == "emission" and method.steps)
    return method.suited(scan.geometry, allowed and scanner_of(scan.geometry).has_fourier)


def noted(record: Record, **notes: Any) -> Record:
    return dataclasses.replace(record, notes=record.notes | notes)
