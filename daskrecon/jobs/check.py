"""Whether a scan's description fits its counts."""

from collections.abc import Sequence
from typing import Any, overload

from daskrecon.checks.examination import looked_for
from daskrecon.checks.finding import Finding, described
from daskrecon.data.parts import parts_of
from daskrecon.data.sampling import checked_form, findings_of, sampled_parts
from daskrecon.data.scan import Scan
from daskrecon.display import Described
from daskrecon.errors import InputError
from daskrecon.jobs.simulate_scatter import simulate_scatter
from daskrecon.jobs.steps.checking import findings_in
from daskrecon.jobs.steps.crystals_check import OF_CRYSTALS, crystal_findings
from daskrecon.jobs.steps.cylinder_check import LOOKED_FOR, cylinder_findings, direct_planes
from daskrecon.opening.scan import open_scan
from daskrecon.scanners.crystals.geometry import CrystalTable
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.joint.geometry import JointGeometry


class Findings(Described, Sequence[Finding]):
    """What `check` found: a sequence of `Finding`, which is empty if the description fits."""

    def __init__(self, scan: Scan, found: Sequence[Finding], also: str = "") -> None:
        self._scan, self._found, self._also = scan, tuple(found), also

    @overload
    def __getitem__(self, index: int) -> Finding: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Finding]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)

    def describe(self) -> dict[str, Any]:
        scan = self._scan
        if isinstance(scan.geometry, CrystalTable):
            return {"findings": described(self._found), "looked at": OF_CRYSTALS}
        read = sum(part.slices for part in sampled_parts(scan))
        scope = {"looked at": self._also + looked_for(scan.geometry, "mu_map" in scan.layers)}
        if read < scan.slices:
            scope["read"] = f"{read} of the {scan.slices} slices"
        return {"findings": described(self._found)} | scope

    def plot(self) -> Any:
        """A figure: the measured and the fitted sinogram, the residual, and the map's outline."""
        from daskrecon.jobs.check_figure import coarse_fit
        from daskrecon.plots.fit import plot_fit

        if isinstance(self._scan.geometry, CrystalTable):
            raise InputError("a table of crystals has no views to fit; print the findings instead")
        return plot_fit(*coarse_fit(self._scan), [each.message for each in self._found])


def check(scan: Any, **options: Any) -> Findings:
    """Hold a scan's description against its counts: the axis, the angles, the map and more.

    Nothing is changed, and no warning is given for a finding. `reconstruct`, `replicate` and
    `submit` do the same unless told ``check=False``, and do warn of each.

    Parameters
    ----------
    scan : Scan, or whatever `open_scan` takes
    **options
        As for `open_scan`.
    """
    if options or not isinstance(scan, Scan):
        scan = open_scan(scan, **options)
    if scan.wants_scatter:
        scan = simulate_scatter(scan)
    scan = scan.summed()
    if isinstance(scan.geometry, JointGeometry):
        shown = parts_of(scan)[0]
        shown = direct_planes(shown) if shown.geometry.extent else shown
        return Findings(shown, findings_in(scan), "the beds' overlaps; in each part, ")
    if isinstance(scan.geometry, DetectorCylinder):
        direct = direct_planes(scan)
        return Findings(direct, cylinder_findings(scan, direct), LOOKED_FOR)
    if isinstance(scan.geometry, CrystalTable):
        return Findings(scan, crystal_findings(scan))
    scan = checked_form(scan)
    return Findings(scan, findings_of(sampled_parts(scan)))
