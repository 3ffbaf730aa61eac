"""Every benchmark, as the tables of docs/benchmarks.md. Run it on an idle machine."""

import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from timing import report

MODULES = (
    "commands",
    "check",
    "projectors",
    "scaling",
    "large_cluster",
    "spect",
    "convergence",
    "accuracy",
    "pet",
    "cylinder",
    "lists",
    "clinics",
    "converging",
    "sampler",
    "transmission",
    "large_slices",
    "objective",
)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())


if __name__ == "__main__":
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "scipy", "dask"))
    print(f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}")
    for name in sys.argv[1:] or MODULES:
        print(f"\n## {name}\n")
        report(importlib.import_module(name).rows())
