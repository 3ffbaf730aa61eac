"""Every benchmark, as the tables of docs/benchmarks.md. Run it on an idle machine."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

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
    failed = []
    for name in sys.argv[1:] or MODULES:
        print(f"\n## {name}\n", flush=True)
        # A process for each, so that no peer's threads or imports disturb the next.
        if subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py")], check=False
        ).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
