"""What programs may rely on. Lines are added to interface.txt, and never changed or removed.

`python -m tests.test_interface` prints the interface as it now is.
"""

import functools
import inspect
from collections.abc import Sequence
from pathlib import Path

import typer

import daskrecon as dr
from daskrecon.analysis.intensity import Intensity
from daskrecon.cli import app
from daskrecon.jobs.estimate_beta import BetaEstimate
from daskrecon.opening.options import ScanOptions
from daskrecon.plans.options import Running
from daskrecon.simulate.scans import Simulation
from daskrecon.specs import Spec

OPTIONS = {"open_scan": ScanOptions, "reconstruct": Running, "simulate_scan": Simulation}
OPTIONS |= {"estimate_intensity": Intensity, "check": ScanOptions}
OF_GEOMETRIES = "grid", "sinogram_shape", "voxel_size"
OF_CYLINDERS = "preset", "detector_pairs", "ring_pairs", "pair_counts", "crystal_positions"


def parameters(name, function):
    yield f"{name}()"
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {at}" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f"={each.default!r}"
        if each.name != "self" and each.kind != each.VAR_KEYWORD:
            yield f"{name}({each.name}{default}){place}"


def fields(name, spec):
    for field, info in spec.model_fields.items():
        if field not in ("part", "fingerprint"):  # jobs fill these in
            yield f"{name}({field}{'' if info.is_required() else f'={info.default!r}'})"


def members(name, kind):
    if issubclass(kind, Spec):
        yield from fields(name, kind)
        public = {"replace", "from_collimator", *OF_GEOMETRIES} & set(dir(kind))
        public |= set(OF_CYLINDERS) if kind is dr.DetectorCylinder else set()
    else:
        public = {each for each in dir(kind) if each[0] != "_"}
        public -= {"count", "index"} if issubclass(kind, Sequence) else set()
        public |= {each for each in getattr(kind, "__annotations__", ()) if each[0] != "_"}
    for each in sorted(public):
        member = getattr(kind, each, None)
        if (inspect.getdoc(member) or "").startswith("Internal"):
            continue
        if callable(member) and not isinstance(member, functools.cached_property):
            yield from parameters(f"{name}.{each}", member)
        else:
            yield f"{name}.{each}"


def interface():
    for name in sorted(dr.__all__):
        value = getattr(dr, name)
        if not inspect.isclass(value):
            yield from parameters(name, value)
        elif issubclass(value, Exception):
            yield f"{name} is a {value.__base__.__name__}"
        else:
            yield from parameters(name, value) if value in (dr.Scan, dr.Objective) else ()
            yield from members(name, value)
        if name in OPTIONS:
            yield from fields(name, OPTIONS[name])
    scan = dr.Scan([[0, 0]], dr.ParallelBeam(angles=[0], bins=2))
    for name, value, attributes in (
        ("Scan", scan, ["geometry", "notes"]),
        ("SystemMatrix", dr.system_matrix(scan.geometry), ["geometry"]),
        ("grid", scan.geometry.grid, ["shape", "spacing", "x", "y", "support"]),
        ("estimate_beta", BetaEstimate, ["beta", "path", "betas", "expected"]),
    ):
        yield from (f"{name}.{each}" for each in attributes if hasattr(value, each))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"daskrecon {name}"
        for each in command.params:
            yield from (f"daskrecon {name} {flag}" for flag in each.opts + each.secondary_opts)


def test_the_interface_is_the_pinned_one():
    pinned, found = (
        set(Path(__file__).with_name("interface.txt").read_text().splitlines()),
        set(interface()),
    )
    assert pinned - found == set(), "programs rely on these"
    assert found - pinned == set(), "pin these, if they are to be kept for good"


if __name__ == "__main__":
    print(*interface(), sep="\n")
