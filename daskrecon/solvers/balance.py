"""Whether an emission image has the activity that its counts ask for. A prior need not keep it."""

from collections.abc import Mapping

import numpy as np

from daskrecon.arrays import Array, divide, lane_sums, plain
from daskrecon.errors import warn
from daskrecon.kernels.lanes import lane_dots
from daskrecon.solvers.problem import Field, Problem

# Beyond this share, a total is no longer worth quoting.
_MOST_LOST = 0.2


def lost_share(problem: Problem, image: Field, correction: Field, sensitivity: Field) -> Field:
    """What one step of EM would put back, as a share of its total; negative if it would take away.

    `correction` is the back projection of the counts over the image's means.
    """
    return problem.each(_lost, problem.pool(problem.each(_totals, image, correction, sensitivity)))


def _totals(image: Array, correction: Array, sensitivity: Array) -> Array:
    return np.stack([lane_sums(image * sensitivity), lane_dots(plain(image), plain(correction))])


def _lost(totals: Array) -> Array:
    held, asked = totals
    return divide(asked - held, asked)


def review_balance(history: Mapping[str, Array], name: str) -> None:
    if "lost" not in history:
        return
    lost = float(np.median(history["lost"][-1]))
    if lost > _MOST_LOST:
        warn(
            f"the prior has taken {lost:.0%} of the activity, as it does with very few counts "
            "or a very high beta; for totals, use mlem or a lower --beta"
        )
    elif lost < -_MOST_LOST:
        warn(
            f"{name} has added {-lost:.0%} or more to the activity, since few counts cannot hold "
            "the pixels near zero; pass a tight --support, or use mlem for totals"
        )
