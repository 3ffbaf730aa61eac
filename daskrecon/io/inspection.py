"""What `info` reports about a file or a store."""

from typing import Any, NamedTuple

import numpy as np

from daskrecon.io import inputs
from daskrecon.io.location import Location
from daskrecon.io.opening import MissingAnglesError, inspect_scan
from daskrecon.io.options import ScanOptions
from daskrecon.io.result import KINDS, open_result
from daskrecon.io.stores import read_root
from daskrecon.scans.layers import computed

# Adding up more counts than this would keep the user waiting.
_LARGEST_SUMMED = 1 << 28


class Report(NamedTuple):
    facts: dict[str, Any]  # for people
    data: dict[str, Any]  # for programs


def holds_result(path: Any) -> bool:
    root = read_root(Location.of(path))
    return root is not None and root["kind"] in KINDS


def inspect_path(path: Any, options: dict[str, Any]) -> Report:
    root = read_root(Location.of(path))
    if root is None or root["kind"] == "scan":
        return _inspect_scan(path, ScanOptions(**options))
    facts = {
        "format": f"daskrecon {root['kind']}",
        "finished": "yes" if root.get("complete") else "no",
    }
    if root.get("complete") and root["kind"] in KINDS:
        facts |= open_result(path).describe()
    return Report(facts, root)


def _inspect_scan(path: Any, options: ScanOptions) -> Report:
    reading = inputs.read(path, options)
    data: dict[str, Any] = {"format": reading.format, "shape": list(reading.counts.shape)}
    try:
        scan, reading = inspect_scan(path, options)
    except MissingAnglesError as error:
        # A bare array can be looked at before its angles are known.
        facts = {"counts": " x ".join(map(str, data["shape"])), "missing": str(error)}
        return Report({"format": reading.format} | facts, data | {"missing": str(error)})
    facts = {"format": reading.format} | scan.describe()
    data |= {"shape": list(scan.counts.shape), "kind": scan.kind, "layers": list(scan.layers)}
    data |= {"geometry": scan.geometry.to_json(), "assumed": list(scan.notes)}
    if reading.window:
        facts["energy window"], data["window"] = (
            "{:g} to {:g} keV".format(*reading.window),
            reading.window,
        )
    if reading.missing:
        facts["missing"] = data["missing"] = reading.missing
    elif scan.counts.size <= _LARGEST_SUMMED:
        total = float(computed(scan.counts.sum(dtype=np.float64)))
        facts["total"] = (
            f"{total:,.2f}".removesuffix(".00")
            if np.isfinite(total)
            else "has NaN or infinite values"
        )
        data["total"] = total if np.isfinite(total) else None
    return Report(facts | ({"assumed": list(scan.notes)} if scan.notes else {}), data)
