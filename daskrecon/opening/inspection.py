"""What `info` reports about a file or a store."""

import math
from typing import Any, NamedTuple

import numpy as np

from daskrecon.corrections.placement import PlacedImage, extent
from daskrecon.files.base import NotAScanError
from daskrecon.lazy.arrays import computed
from daskrecon.opening import inputs
from daskrecon.opening.energy_windows import describe_window
from daskrecon.opening.geometry import MissingAnglesError
from daskrecon.opening.multi_bed import windows_of
from daskrecon.opening.options import ScanOptions
from daskrecon.opening.scan import make_scan, obstacle_to, open_scan
from daskrecon.stores.events import events_of
from daskrecon.stores.location import Location
from daskrecon.stores.root import read_root

# Adding up more counts than this would keep the user waiting.
_LARGEST_SUMMED = 1 << 28


class Report(NamedTuple):
    facts: dict[str, Any]  # for people
    data: dict[str, Any]  # for programs


def holds_result(path: Any) -> bool:
    if (root := read_root(Location.of(path))) is None:
        return False
    from daskrecon.data.stored import KINDS

    return root["kind"] in KINDS


def inspect_path(path: Any, options: dict[str, Any]) -> Report:
    root = read_root(Location.of(path))
    if root is None or root["kind"] == "scan":
        return _inspect_scan(path, ScanOptions(**options))
    from daskrecon.data.stored import KINDS, open_result

    facts = {"format": f"daskrecon {root['kind']}"}
    if not root.get("complete"):
        facts["finished"] = "no"
    elif root["kind"] in KINDS:
        facts |= open_result(path).describe()
    return Report(facts, root)


def _inspect_scan(path: Any, options: ScanOptions) -> Report:
    if len(windows_of(options)) > 1:
        scan = open_scan(path, **dict(options))
        return Report(
            scan.describe(), {"shape": list(scan.counts.shape), "geometry": scan.geometry.to_json()}
        )
    try:
        reading = inputs.read(path, options)
    except NotAScanError:
        return _inspect_image(inputs.read_image(path))
    facts: dict[str, Any] = {"format": reading.format}
    data = facts | {"shape": list(np.shape(reading.counts))}
    missing: str | None
    try:
        scan = make_scan(reading, options, doubt=False)
    except MissingAnglesError as error:
        # A bare array can be looked at before its angles are known.
        counts = reading.counts
        missing = obstacle_to(reading, options) or str(error)
        facts["counts"] = " x ".join(map(str, counts.shape))
    else:
        counts, missing = scan.counts, obstacle_to(reading, options)
        facts |= scan.changed(notes=()).describe()
        data |= {"shape": list(counts.shape), "kind": scan.kind, "layers": list(scan.layers)}
        data |= {"geometry": scan.geometry.to_json(), "origin": scan.facts.origin}
    if len(reading.windows) > 1 or (reading.window and reading.window.ranges):
        facts["energy windows"] = [
            f"{at}: {describe_window(each)}" + " (used)" * (each is reading.window)
            for at, each in enumerate(reading.windows, 1)
        ]
        data["windows"] = [
            {"name": each.name, "ranges": each.ranges, "used": each is reading.window}
            for each in reading.windows
        ]
    if events := events_of(counts):
        data["total"] = events.total()
        facts["total"] = f"{data['total']:,}"
    elif not reading.missing and counts.size <= _LARGEST_SUMMED:
        total = float(computed(counts.sum(dtype=np.float64)))
        finite = math.isfinite(total)
        facts["total"] = f"{total:,.2f}".removesuffix(".00") if finite else "not finite"
        data["total"] = total if finite else None
    lists = {"assumed": reading.assumed, "contradictions": [c.what for c in reading.conflicts]}
    last = {"missing": missing} if missing else {}
    return Report(facts | lists | last, data | lists | last)


def _inspect_image(image: PlacedImage) -> Report:
    values = np.asarray(image.values)
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)
    facts = {
        "format": "an image, and not a scan",
        "shape": " x ".join(map(str, values.shape)),
        "voxels": " x ".join(f"{size:g}" for size in sizes) + " mm",
        "covers": "not stated" if image.floating else f"{extent(image.affine, values.shape)} (LPS)",
        "values": f"{values.min():g} to {values.max():g}" + " HU" * (image.units == "hu"),
    }
    return Report(
        facts, {"format": "image", "shape": values.shape, "affine": image.affine.tolist()}
    )
