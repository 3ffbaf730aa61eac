"""Whole commands as a user runs them, from start to exit, with the kernels already compiled."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import Row, race, report, show

COMMANDS = {
    "--help": "--help",
    "info": "info plain.zarr",
    "reconstruct: OSEM 4 x 8 on 64 x 128², to zarr": "reconstruct plain.zarr -o a.zarr",
    "the same to .nii.gz, with a preview": "reconstruct plain.zarr -o a.nii.gz --preview a.png",
    "reconstruct with attenuation and blur": "reconstruct spect.zarr -o b.zarr",
}


def rows():
    compileall.compile_dir(Path(__file__).parents[1] / "daskrecon", quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as folder:

        def run(words):
            words += " --overwrite" * words.startswith("reconstruct")
            command = [sys.executable, "-m", "daskrecon", *words.split()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        run("simulate torso -o plain.zarr")
        run("simulate spect -o spect.zarr")
        times = race({name: lambda words=words: run(words) for name, words in COMMANDS.items()}, 2)
        for name, took in times.items():
            yield Row(name, show(took), "", float("nan"))
        if scans := os.environ.get("DASKRECON_SCANS"):
            shutil.copytree(Path(scans, "spect-simset"), folder, dirs_exist_ok=True)
            numpy = [sys.executable, "-c", "import numpy"]
            for words, most in ("info input.hs", 6), ("reconstruct input.hs -o c.zarr", 16):
                both = {
                    "ours": lambda w=words: run(w),
                    "numpy": lambda: subprocess.run(numpy, check=True),
                }
                took = race(both, 7)
                label = f"{words.split()[0]} of spect-simset, beside importing NumPy"
                yield Row(
                    label,
                    *map(show, took.values()),
                    took["ours"] / took["numpy"],
                    most,
                    at_most=True,
                )


if __name__ == "__main__":
    report(rows())
