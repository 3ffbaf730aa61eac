"""The fields of a converging geometry, from those that a file has for a parallel one."""

from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.options import ReadOptions
from daskrecon.opening.inputs import is_bare_name


def with_focus(fields: dict[str, Any], reading: Reading, options: ReadOptions) -> dict[str, Any]:
    fields, name = dict(fields), fields["name"]
    is_parallel = "source_distance" not in reading.geometry and is_bare_name(options.geometry)
    if name != "fan":
        fields.setdefault("rows", reading.counts.shape[1] if reading.counts.ndim > 2 else 1)
        if is_parallel and options.slice_size is None:
            fields["row_size"] = fields.pop("slice_size", None)
    if is_parallel and fields.get("modality") == "spect":
        del fields["modality"]
    radius = fields.pop("radius", None)
    if radius is not None and options.detector_distance is None:
        # A file's radius runs to the collimator's face, where a pinhole lies.
        is_to_hole = name == "pinhole" and (
            options.radius is not None or "detector_distance" not in fields
        )
        distances = np.ravel(radius) + is_to_hole * fields.get("source_distance", 0)
        if options.radius is not None or "detector_distance" not in fields:
            fields["detector_distance"] = float(distances.mean())
        fields["radius"] = (
            distances if np.ptp(distances) or distances[0] != fields["detector_distance"] else None
        )
    for needed in "bin_size", "source_distance", "detector_distance":
        if fields.get(needed) is None:
            raise InputError(f"a {name} geometry needs --{needed.replace('_', '-')}, in mm")
    return fields
