"""Interfile SPECT projections, with several heads and energy windows, and SIMIND's dialect."""

import dataclasses
import math
import re

import numpy as np

from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.interfile.data import open_data, read_scale
from daskrecon.files.interfile.frames import read_gates
from daskrecon.files.interfile.header import Header
from daskrecon.files.interfile.orbit import ORBIT_FILE, ByHead, check_axis, read_angles, read_radii
from daskrecon.files.interfile.position import read_position
from daskrecon.files.interfile.study import LEVELS, NUCLIDES, read_step, read_window
from daskrecon.files.limits import MOST_PARTS
from daskrecon.files.options import ReadOptions
from daskrecon.lazy.dask_array import da


def read_spect(header: Header, options: ReadOptions) -> Reading:
    reading, writer = Reading("Interfile SPECT"), _writer(header)
    # A header that was converted for STIR keeps these comments, but not SIMIND's sense of angle.
    if writer == "SIMIND" or "simind" in header.says("originating system"):
        header.adopt_comments(*NUCLIDES, "center of rotation", "X_offset")
    if writer == "SIMIND":
        header.adopt_comments(*LEVELS, "radius", ORBIT_FILE)
        reading.assumed.append("SIMIND's values are rates; scale them to counts if noise matters")
    _check_frames(header, is_described=bool(options.given("geometry", "pinholes")))
    windows = header.whole("number of energy windows", default=1, most=MOST_PARTS)
    gates = read_gates(header, reading)
    heads, views = _heads_and_views(header, windows, gates, reading)
    frame = header.whole("matrix size [2]"), header.whole("matrix size [1]")
    one_window = windows == 1 and bool(read_window(header, 0, 1)[0])
    data = open_data(
        header, (windows * gates * heads * views, *frame), reading, one_window=one_window
    )
    shape, scale = (gates * heads * views, *frame), read_scale(header)
    scale = scale._replace(slope=np.float32(scale.slope))
    for index in range(windows):
        offset = data.offset + index * math.prod(shape) * data.dtype.itemsize
        part = dataclasses.replace(data, shape=shape, offset=offset)
        counts = da.empty(shape, dtype=data.dtype, chunks=-1) if reading.missing else part.lazy()
        stack = _gates(header, scale.apply(counts), gates) if gates > 1 else [scale.apply(counts)]
        reading.windows.append(EnergyWindow.of_frames(stack, *read_window(header, index, windows)))
    by_head = ByHead(header, heads, windows)
    bin_size, slice_size = read_step(header, 1), read_step(header, 2)
    reading.geometry = {
        "angles": read_angles(by_head, views, writer, reading),
        "bin_size": bin_size,
        "slice_size": slice_size,
        "radius": read_radii(by_head, views, writer == "SIMIND", reading),
    }
    check_axis(header, frame[1], reading)
    _name_unused(header, reading)
    return reading


def _gates(header: Header, counts: "da.Array", gates: int) -> "list[da.Array]":
    if header.choice("gated SPECT nesting outer level", ("gated", "SPECT")) == "SPECT":
        return [counts[at::gates] for at in range(gates)]
    views = len(counts) // gates
    return [counts[at * views : (at + 1) * views] for at in range(gates)]


def _writer(header: Header) -> str:
    """Whose sense the start angle has."""
    program = header.all("program author", "program version")
    names = " ".join(program + header.all("originating system")).lower()
    if program and ("simind" in names or "ljungberg" in names):
        return "SIMIND"
    if "medcon" in " ".join(header.all("conversion program", "program author")).lower():
        return "the standard"
    marked = "gategeometry" in (*header.values, *header.comments)
    if marked or "gatesimulation" in header.says("data description"):
        return "GATE"
    return "the standard" if header.path.suffix.lower() == ".h33" else "STIR"


def _heads_and_views(header: Header, windows: int, gates: int, reading: Reading) -> tuple[int, int]:
    heads = header.whole("number of detector heads", default=1, most=MOST_PARTS)
    views = header.whole("number of projections")
    total = header.whole("total number of images", default=0, least=0)
    each = header.whole("number of images/energy window", default=total // windows, least=0)
    if gates > 1 and each % gates == total % gates == 0:
        total, each = total // gates, each // gates
    if heads > 1 and each == views and total in (0, views * windows):
        apart = len(set(header.numbers_in("start angle"))) > 1
        reading.doubt_values(
            f"{heads} heads of {views} projections are declared, but {views} images in all; they "
            "are read as one head's",
            "angles" if apart else None,
        )
        return 1, views
    if each not in (0, views, heads * views) or total not in (0, windows * heads * views):
        reading.doubt_values(
            f"{windows} windows, {heads} heads and {views} projections do not make the "
            f"{total or each} images that are declared; the data file's size bears out the former"
        )
    return heads, views


def _check_frames(header: Header, *, is_described: bool) -> None:
    labels = [header.text(f"matrix axis label [{axis}]") or "" for axis in (1, 2)]
    if labels[0].lower().startswith("axial") or labels[1].lower().startswith(("bin", "tangential")):
        raise header.error(
            f"the bins should be axis [1] and the rows [2], but the labels are {labels!s:.80}; "
            "export the frames that way round"
        )
    for name in header.says("collimator", "collimator type"):
        if re.search("pinhole|fanbeam|^fan|^cone|verging", name) and not is_described:
            raise header.error(
                f"the collimator should have parallel holes, but is {name:.40}; pass --geometry "
                "with its distances, or STIR's --pinholes"
            )


def _name_unused(header: Header, reading: Reading) -> None:
    if unusual := str(read_position(header, reading)):
        reading.conflict(
            f"the patient is {unusual}, and the angles and rows are taken to be relative to "
            "them; check left and right"
        )
    if zooms := set(header.numbers_in("camera zoom factor")) - {0, 1}:
        reading.conflict(
            f"the 'camera zoom factor' of {max(zooms):g} is taken to be in the pixels' size "
            "already; if it is not, pass --bin-size and --slice-size"
        )
    if len(header.says(key := "time per projection (sec)")) > 1:
        times = set(header.numbers_in(key)) - {0}
        if len(times) > 1:
            reading.conflict(
                f"'{key}' runs from {min(times):g} to {max(times):g}, but all views are taken to "
                "be equally long; give each its share with --efficiency"
            )
