"""Other descriptions of a scan, which compete by how much better the counts fit them."""

from collections.abc import Collection

from daskrecon.checks.explanations.angles import other_angles
from daskrecon.checks.explanations.axis import other_axis
from daskrecon.checks.explanations.coarse import Coarse, Explanation
from daskrecon.checks.explanations.gain import weak_views
from daskrecon.checks.explanations.motion import movements
from daskrecon.checks.turns import is_whole_turn

_MAKERS = {"axis": other_axis, "head": weak_views, "motion": movements}
CAUSES = frozenset({"angles", *_MAKERS})
# Of the worst misfit that a right scan has.
_FITS_WELL = 0.5


def best_explanation(coarse: Coarse, causes: Collection[str]) -> Explanation | None:
    """Of those with one of these causes that the counts bear out."""
    found = [each for cause, make in _MAKERS.items() if cause in causes for each in make(coarse)]
    best = max(found, key=lambda each: each.drop, default=None)
    angles = other_angles(coarse, best) if "angles" in causes else None
    # About a wrong axis a wide object is cut off on one side, which other angles may fit too. Only
    # in a whole turn is the axis sure enough to prevail.
    is_doubtful = angles and coarse.stated.cut_off and is_whole_turn(coarse.sample.angles)
    if is_doubtful and best and best.finding.cause == "axis":
        moved = Coarse(best.corrected())
        if moved.badness() < _FITS_WELL and not other_angles(moved, None):
            return best
    return angles or best
