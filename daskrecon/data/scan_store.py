"""A scan's measurements as the arrays and attributes of a store, and back.

An array has the beds' views one after the other, and a first axis of frames unless they share it.
"""

from typing import Any

from daskrecon.data.frames import Stack
from daskrecon.data.measurement import ROLES, Measured, Measurement, Term
from daskrecon.data.merging import concatenated, stacked
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import Chunking, part_of
from daskrecon.models.clock import Clock, Interval
from daskrecon.models.layers import IMAGES
from daskrecon.models.provenance import Provenance
from daskrecon.stores.location import Location
from daskrecon.stores.scans import ScanContent, read_content


def content_of(scan: Scan, chunks: Chunking | None = None) -> ScanContent:
    by_views = chunks == "views" if chunks else scan.geometry.extent is not None
    roles = {name: term.role for each in scan.measurements for name, term in each.terms.items()}
    layers, framed = dict[str, Any](), list[str]()
    for name in *dict.fromkeys(name for each in scan.measurements for name in each.arrays), *roles:
        parts = [[_array(each, name) for each in beds] for beds in scan.by_frame]
        role = roles.get(name, name)
        is_shared = role in ("efficiency", *IMAGES) and all(
            one is other for each in parts for one, other in zip(each, parts[0], strict=True)
        )
        frames = [
            own[0] if name in IMAGES else concatenated(beds, own, role == "efficiency")
            for beds, own in zip(scan.by_frame, parts[:1] if is_shared else parts, strict=False)
        ]
        is_framed = scan.facts.frames and not is_shared
        layers[name], framed = (
            stacked(frames) if is_framed else frames[0],
            framed + [name] * bool(is_framed),
        )
    about = {
        "roles": roles,
        "clock": scan.clock.undated().to_json(),
        "provenance": scan.provenance.to_json(),
        "measurements": [
            {
                "interval": each.interval.to_json(),
                "sensitivity": each.sensitivity,
                "terms": {name: term.holds for name, term in each.terms.items()},
            }
            for each in scan.measurements
        ],
    }
    images = {name: values for name, values in scan.images.items() if name not in layers}
    return ScanContent(scan.geometry, scan.facts, layers | images, by_views, (*framed,), about)


def _array(measurement: Measurement, name: str) -> Any:
    return term.values if (term := measurement.terms.get(name)) else measurement.arrays.get(name)


def read_scan(location: Location) -> Scan:
    content = read_content(location)
    geometry, facts, layers = content[:3]
    layers = {
        name: Stack(each) if name in content.framed else each for name, each in layers.items()
    }
    try:
        counts = layers.pop("counts")
        plain = Measured.of(
            counts if facts.frames else [counts], geometry, facts.frames, Interval(), Clock()
        )
        about = content.about if "clock" in content.about else _of_version_2(content, plain)
        measurements = []
        for bare, own in zip(plain.measurements, about["measurements"], strict=True):
            terms = {
                name: Term(about["roles"][name], _part(layers[name], bare), tuple(holds))
                for name, holds in own["terms"].items()
            }
            timing = {"interval": Interval(**own["interval"]), "sensitivity": own["sensitivity"]}
            measurements.append(bare.replace(terms=terms, **timing))
        clock, provenance = Clock(**about["clock"]), Provenance(**about["provenance"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} is damaged: its attributes lack {error}") from None
    scan = Scan(plain._replace(measurements=measurements), geometry)
    rois = {"rois": layers.pop("rois")} if "rois" in layers else {}
    scan = scan.with_layers(**{n: each for n, each in layers.items() if n not in about["roles"]})
    scan = scan.changed(facts=facts, provenance=provenance, images=scan.images | rois)
    return scan.with_measurements(scan.measurements, clock)


def _part(values: Any, measurement: Measurement) -> Any:
    values = values[measurement.unknown] if isinstance(values, Stack) else values
    is_cut = measurement.placement and len(values) > 1
    return part_of(values, 0, measurement.views) if is_cut else values


def _of_version_2(content: ScanContent, plain: Measured) -> dict[str, Any]:
    """And of version 1. They have an exposure among their facts, and their terms merged."""
    facts, said = content.facts, dict(content.about.get("acquisition", {}))
    zero, applied = said.pop("start", None), said.pop("applied", [])
    duration, seconds = said.pop("duration", None), said.pop("seconds", None)
    whole = Interval(start=zero and 0, duration=facts.duration or duration, seconds=seconds)
    timing, unit = facts.frames.timing(whole) if facts.frames else ([(whole, 1.0)], seconds)
    roles = {role: role for role in ROLES if role in content.layers}
    holds = {
        role: [
            name for name in applied if (name in ("randoms", "scatter")) == (role == "background")
        ]
        for role in roles
    }
    reference = facts.frames.reference if facts.frames else 0
    clock = {"zero": zero, "reference": reference, "seconds": unit, "half_life": facts.half_life}
    measurements = [
        {
            "interval": interval.to_json(),
            "sensitivity": share * (facts.exposure or 1),
            "terms": holds,
        }
        for interval, share in (timing[each.unknown] for each in plain.measurements)
    ]
    return {"roles": roles, "clock": clock, "provenance": said, "measurements": measurements}
