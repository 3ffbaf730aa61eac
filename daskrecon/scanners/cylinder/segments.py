"""Which pairs of rings each row of a 3-D sinogram adds up."""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrecon.arrays import Array

# The least and the greatest ring difference of each.
Segments: TypeAlias = tuple[tuple[int, int], ...]
GE_SPAN = 2


def segments_of_span(span: int, greatest: int) -> Segments:
    """From the most negative to the most positive. GE's has -1 to 1 in the middle, then pairs."""
    middle = min(span // 2, greatest)
    rising = [(low, min(low + span - 1, greatest)) for low in range(middle + 1, greatest + 1, span)]
    return (*((-high, -low) for low, high in reversed(rising)), (-middle, middle), *rising)


class Rows(NamedTuple):
    """The arrays are shared: do not write to them."""

    segment: Array  # (row,) its index
    plane: Array  # (row,) the sum of its two ring numbers
    of_pair: Array  # (ring, ring) the row, or -1

    @property
    def sizes(self) -> list[int]:
        """The rows in each segment."""
        return list(np.bincount(self.segment).tolist())


@functools.lru_cache(maxsize=8)
def rows_of(rings: int, segments: Segments) -> Rows:
    first, second = np.indices((rings, rings))
    owners = np.full(2 * rings, -1)  # by ring difference, with the negative ones at the end
    for index, (low, high) in enumerate(segments):
        owners[np.arange(low, high + 1)] = index
    owner, of_pair = owners[second - first], np.full((rings, rings), -1)
    keys = (owner * 2 * rings + first + second)[owner >= 0]
    rows, of_pair[owner >= 0] = np.unique(keys, return_inverse=True)
    segment, plane = np.divmod(rows, 2 * rings)
    return Rows(segment, plane, of_pair)


def as_span(segments: Segments) -> dict[str, Any]:
    """A geometry's fields for these segments: a span, if they are one's."""
    greatest, middle = segments[-1][1], segments[len(segments) // 2]
    for span in middle[1] - middle[0] + 1, GE_SPAN:
        if greatest >= 0 < span < 4 * greatest + 2 and segments == segments_of_span(span, greatest):
            return {"span": span, "max_ring_difference": greatest}
    return {"segments": segments}
