"""Siemens' uncompressed sinograms. Their headers name the scanner, and say little else of it."""

import dataclasses
from typing import Any

import numpy as np

from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.interfile.cylinder import describe_cylinder
from daskrecon.files.interfile.data import open_data, read_scale
from daskrecon.files.interfile.header import Header, normalized
from daskrecon.files.interfile.pet import is_arc_corrected, name_factors
from daskrecon.files.interfile.position import KNOWN
from daskrecon.files.interfile.segmented import Segmented
from daskrecon.files.limits import MOST_PARTS, MOST_PET_BINS
from daskrecon.files.options import ReadOptions
from daskrecon.scanners.cylinder.presets import PRESETS
from daskrecon.scanners.cylinder.segments import rows_of, segments_of_span

_DELAYED = {"randoms", "delayeds", "delayed"}


def read_siemens(header: Header, options: ReadOptions) -> Reading:
    _refuse_other_data(header)
    reading = Reading("Siemens sinogram")
    bins, views = (header.whole(f"matrix size [{axis}]", most=MOST_PET_BINS) for axis in (1, 2))
    times = header.whole("%number of TOF time bins", default=1, most=MOST_PARTS)
    rings, layout = read_layout(header)
    sizes = rows_of(rings, segments_of_span(*layout.values())).sizes
    before = np.argsort(rows_in_file(sizes))[np.cumsum([0, *sizes[:-1]])]
    _check_table(header, np.take(sizes, np.argsort(alternating(len(sizes), -1))).tolist(), times)
    parts = _count_parts(header, times, reading)
    data = open_data(header, (parts * sum(sizes), views, bins), reading)
    _check_offsets(header, data.offset, (data.end - data.offset) // parts, parts)
    firsts = alternating(times, 1)[:, None] * sum(sizes) + before
    counts = Segmented(
        data, tuple(sizes), tuple(map(tuple, firsts.tolist())), False, read_scale(header)
    )
    reading.windows = [EnergyWindow(counts.lazy())]
    if parts > times and not header.says("scan data type description") & {"nettrues"}:
        last = (tuple((times * sum(sizes) + before).tolist()),)
        reading.delayed = [dataclasses.replace(counts, firsts=last).lazy()]
        reading.are_delayed_optional = True
    fields = read_scanner(header, rings, views, times, options)
    describe_cylinder(header, fields and fields | layout | {"bins": bins}, tuple(sizes), reading)
    name_factors(header, reading)
    return reading


def read_layout(header: Header) -> tuple[int, dict[str, int]]:
    """The rings, and the geometry's fields for the segments."""
    rings = header.whole("number of rings", most=MOST_PARTS)
    return rings, {
        "span": header.whole("%axial compression"),
        "max_ring_difference": header.whole("%maximum ring difference", least=0, most=rings - 1),
    }


def rows_in_file(sizes: list[int]) -> Any:
    """Our row for each of its planes. Its segments run 0, -1, +1, and its time bins 0, +1, -1."""
    return np.argsort(np.repeat(alternating(len(sizes), -1), sizes), kind="stable")


def alternating(count: int, first_sign: int) -> Any:
    """The place in the file of each of an odd number of parts, from the most negative."""
    numbers = np.arange(count) - count // 2
    return 2 * np.abs(numbers) - (np.sign(numbers) == first_sign)


def _refuse_other_data(header: Header) -> None:
    if normalized(kind := header.text("data format") or "not stated") != "sinogram":
        raise header.error(
            f"'data format' should be sinogram or CoincidenceList, but is {kind:.40}; a "
            "normalization goes in --norm"
        )
    if not header.says("%compression") <= {"off"}:
        raise header.error("'%compression' should be off; unpack it with Siemens' intfcompr")
    if header.all("applied corrections") and is_arc_corrected(header):
        raise header.error("Siemens' arc-corrected sinograms are not read; export the raw one")


def _check_table(header: Header, sizes: list[int], times: int) -> None:
    table, planes = header.numbers("%segment table") or sizes, header.whole("matrix size [3]")
    if table != sizes or planes not in (sum(sizes), times * sum(sizes)):
        raise header.error(
            f"its rings, '%axial compression' and '%maximum ring difference' make {sum(sizes)} "
            f"planes in segments of {sizes!s:.60}, but 'matrix size [3]' is {planes} and "
            f"'%segment table' {[int(size) for size in table]!s:.60}"
        )
    if times % 2 == 0:
        raise header.error(f"'%number of TOF time bins' should be odd, but is {times}")


def _count_parts(header: Header, times: int, reading: Reading) -> int:
    """A sinogram for each time bin, and perhaps one of delayed events after them."""
    kinds = [normalized(kind) for kind in header.each("scan data type description") if kind]
    delayed = bool(kinds) and kinds[-1] in _DELAYED and len(kinds) > 1
    if len(counted := set(kinds[: len(kinds) - delayed])) > 1:
        raise header.error(f"expected prompts, and then delayed events, but found {kinds!s:.80}")
    if "nettrues" in counted:
        reading.doubt_values("delayed events have been subtracted, so the counts are not Poisson")
    return times + delayed


def _check_offsets(header: Header, first: int, size: int, parts: int) -> None:
    stated = header.numbers_in("data offset in bytes")
    if wrong := set(stated) - {first + at * size for at in range(parts)}:
        raise header.error(
            f"each 'data offset in bytes' should begin a sinogram of {size} bytes, but one is "
            f"{min(wrong):.0f}"
        )


def read_scanner(
    header: Header, rings: int, views: int, times: int, options: ReadOptions
) -> dict[str, Any]:
    system = header.text("originating system") or "not stated"
    if normalized(system) not in KNOWN:
        if options.geometry is not None:
            return {}
        raise header.error(
            f"'originating system' is {system:.40}, and only the mMR (2008) and the mCT (1104) are "
            "known; describe the scanner as a cylinder with --geometry"
        )
    name = KNOWN[normalized(system)]
    fields, mashing = dict(PRESETS[name]), header.whole("%TOF mashing factor", default=1, least=0)
    own = fields["rings"], fields["detectors"] // 2, fields.get("time_bins", 1)
    if rings != own[0] or own[1] % views or (times > 1 and times * mashing != own[2]):
        raise header.error(
            f"the {name} has {own[0]} rings, {own[1]} views and {own[2]} time bins, which do not "
            f"make the header's {rings}, {views} and {times}"
        )
    timing = {key: fields.pop(key, 0) for key in ("time_bins", "time_bin_size", "along_fwhm")}
    if times > 1:
        fields |= timing | {"time_bins": times, "time_bin_size": timing["time_bin_size"] * mashing}
    return fields | {"mashing": own[1] // views}
