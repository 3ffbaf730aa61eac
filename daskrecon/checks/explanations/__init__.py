"""Other descriptions of a scan, which compete by how much better the counts fit them."""

from collections.abc import Collection

from daskrecon.checks.explanations.angles import other_angles
from daskrecon.checks.explanations.axis import other_axis
from daskrecon.checks.explanations.coarse import Coarse, Explanation
from daskrecon.checks.explanations.gain import weak_views
from daskrecon.checks.explanations.motion import movements

_MAKERS = {"axis": other_axis, "head": weak_views, "motion": movements}
CAUSES = frozenset({"angles", *_MAKERS})


def best_explanation(coarse: Coarse, causes: Collection[str]) -> Explanation | None:
    """Of those with one of these causes that the counts bear out."""
    found = [each for cause, make in _MAKERS.items() if cause in causes for each in make(coarse)]
    best = max(found, key=lambda each: each.drop, default=None)
    return ("angles" in causes and other_angles(coarse, best)) or best
