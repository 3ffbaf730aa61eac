"""Whether a scan's description fits its counts."""

from collections.abc import Sequence
from typing import Any, overload

from daskrecon.checks.finding import Finding, described
from daskrecon.data.sampling import Examined, sampled_parts
from daskrecon.data.scan import Scan
from daskrecon.display import Described
from daskrecon.errors import InputError
from daskrecon.jobs.simulate_scatter import simulate_scatter
from daskrecon.jobs.steps.checking import examined
from daskrecon.opening.scan import open_scan


class Findings(Described, Sequence[Finding]):
    """What `check` found: a sequence of `Finding`, which is empty if the description fits."""

    def __init__(self, look: Examined) -> None:
        self._found, self._scan, self._scope = tuple(look.findings), look.shown, look.scope

    @overload
    def __getitem__(self, index: int) -> Finding: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Finding]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)

    def describe(self) -> dict[str, Any]:
        scan, scope = self._scan, {"looked at": self._scope}
        read = sum(part.slices for part in sampled_parts(scan))
        if read < scan.slices:
            scope["read"] = f"{read} of the {scan.slices} slices"
        return {"findings": described(self._found)} | scope

    def plot(self) -> Any:
        """A figure: the measured and the fitted sinogram, the residual, and the map's outline."""
        from daskrecon.jobs.check_figure import coarse_fit
        from daskrecon.plots.fit import plot_fit

        if self._scan.geometry.pet_3d:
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
    return Findings(examined((simulate_scatter(scan) if scan.facts.scatter else scan).summed()))
