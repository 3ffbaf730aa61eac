"""Which of a stack's planes are neighboring slices, where some slices may be left out."""

import numpy as np

from daskrecon.arrays import Array

ROUNDING = 0.11  # mm: positions with one decimal put this much into a gap
_THICKEST_SLICE = 10.0 + ROUNDING  # mm
# So many equal gaps in a row are a section with thicker slices, and no omissions.
_SECTION = 3


def planes_of(depths: Array, tolerance: float) -> tuple[Array, Array]:
    """The distinct planes in order, and the one that each depth is in."""
    order, numbers = np.argsort(depths), np.empty(len(depths), int)
    numbers[order] = np.cumsum(np.diff(depths[order], prepend=depths.min()) > tolerance)
    return np.bincount(numbers, depths) / np.bincount(numbers), numbers


def _sections(gaps: Array) -> Array:
    """A number for each run of gaps that are equal but for rounding."""
    slack = np.minimum(ROUNDING + 0.02 * gaps, gaps / 4)
    return np.cumsum(np.abs(np.diff(gaps, prepend=gaps[:1])) > slack)


def skips_slices(gaps: Array, spacing: Array | float) -> Array:
    """Whether a gap is several steps of this spacing. Beyond three, rounding hides a misfit."""
    steps = gaps / spacing
    return (steps > 3) | ((steps > 1.5) & (np.abs(steps - np.rint(steps)) < 0.2))


def neighbors(gaps: Array, possible: Array | bool = True) -> Array:
    """Whether each gap is that from one slice to the next, judged by the gaps around it."""
    if not len(gaps):
        return np.zeros(0, bool)
    sections = _sections(gaps)
    lengths, is_thin = np.bincount(sections)[sections], gaps <= _THICKEST_SLICE
    # At an end of the stack, a section may go on unseen.
    is_cut = np.isin(sections, sections[[0, -1]]) & (lengths > 1) & is_thin
    found = possible & ((lengths >= _SECTION) | is_cut)
    # A wide spacing is believed only if there is no thin one, beside which it would be a gap.
    found &= is_thin | ~(possible & is_thin).any()
    for at in sorted(np.flatnonzero(possible & is_thin & ~found), key=gaps.__getitem__):
        around = [*gaps[:at][found[:at]][-1:], *gaps[at:][found[at:]][:1]]
        found[at] = not around or not skips_slices(gaps[at], max(around))
    return found


def reaches(planes: Array, adjacent: Array, stated: Array | float = np.nan) -> Array:
    """(plane, below and above): halfway to a neighbor, and else half of the nearest spacing that
    is known, or of the `stated` one."""
    gaps, spacing = np.diff(planes), np.broadcast_to(stated, planes.shape)
    if adjacent.any():
        sections = _sections(known := gaps[adjacent])
        unrounded = np.bincount(sections, known) / np.bincount(sections)
        middles = (planes[1:] - gaps / 2)[adjacent]
        nearest = np.searchsorted((middles[1:] + middles[:-1]) / 2, planes)
        spacing = unrounded[sections[nearest]]
    room, joins = np.pad(gaps, 1, constant_values=np.inf), np.pad(adjacent, 1)
    sides = (
        np.where(joins[side], room[side], np.minimum(room[side], spacing))
        for side in (slice(-1), slice(1, None))
    )
    return np.column_stack([*sides]) / 2
