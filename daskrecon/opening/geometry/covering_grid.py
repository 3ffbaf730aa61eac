"""A default grid that holds all that an offset detector has scanned."""

import math
from typing import Any

from daskrecon.checks.truncation import Shadows, beyond_grid
from daskrecon.checks.turns import is_whole_turn
from daskrecon.corrections.placement import as_placed
from daskrecon.data.measurement import Measured, placed_in
from daskrecon.data.sampling import sampled_parts, take_sample
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.options import ReadOptions
from daskrecon.models.layers import IMAGES, LAYERS


def with_covering_grid(
    scan: Scan, fields: dict[str, Any], reading: Reading, options: ReadOptions
) -> Scan:
    """In a full turn, a detector beside the axis scans a field that is wider than itself.

    The grid grows only if the object reaches beyond it, so that a result that fits stays as it is.
    `fields` are the keywords that `scan` was made with.
    """
    geometry = scan.geometry.rotation
    is_chosen = options.geometry is not None
    if not geometry or scan.geometry.name != "parallel" or geometry.size or is_chosen:
        return scan
    farthest = max(geometry.axis_bin, geometry.bins - 1 - geometry.axis_bin) + 0.5
    images = [name for name in scan.layers if name in IMAGES]
    # A bare array was made for the grid as it is.
    fixed = not all(as_placed(fields.get(name)) for name in images)
    if farthest < geometry.bins / 2 + 1 or not is_whole_turn(geometry.angles) or fixed:
        return scan
    try:
        sample = take_sample(sampled_parts(scan.summed()))
    except InputError:
        return scan
    if not sample.frames.counts.any() or beyond_grid(Shadows(sample)) is None:
        return scan
    size = [math.ceil(2 * farthest * geometry.sampling / step) for step in geometry.grid.spacing]
    reading.assumed.append(
        f"the axis is off the middle and the object is wide, so the grid has {size[1]} pixels "
        "across, to cover all that was scanned; --size overrides it"
    )
    wider = geometry.replace(size=size)
    measured = Measured(
        placed_in(wider, scan.measurements), scan.clock, scan.facts.flat, scan.facts.frames
    )
    kept = {name: value for name, value in fields.items() if name in IMAGES or name not in LAYERS}
    return Scan(measured, wider, **kept).changed(provenance=scan.provenance)
