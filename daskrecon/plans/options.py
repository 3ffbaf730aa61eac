"""How a job runs, as opposed to what it computes."""

from typing import ClassVar, Literal

from daskrecon.cluster.options import Placement
from daskrecon.specs import Count, NonNegative


class Running(Placement):
    """The options that `reconstruct`, `replicate` and `plan` share; `reconstruct` explains them."""

    plan: Literal["auto", "slabs", "blockwise"] = "auto"
    slab: Count | None = None
    overwrite: bool = False
    check: bool = True
    progress: bool | None = None
    checkpoint_seconds: NonNegative = 60.0

    preload: ClassVar[tuple[str, ...]] = ("daskrecon.plans.slabs",)
