"""Whole commands as a user runs them, from start to exit, with the kernels already compiled."""

import subprocess
import sys
import tempfile

from timing import Row, race, report, show

COMMANDS = {
    "--help": "--help",
    "info": "info plain.zarr",
    "reconstruct: OSEM 4 x 8 on 64 x 128², to zarr": "reconstruct plain.zarr -o a.zarr",
    "the same to .nii.gz, with a preview": "reconstruct plain.zarr -o a.nii.gz --preview a.png",
    "reconstruct with attenuation and blur": "reconstruct spect.zarr -o b.zarr",
}


def rows():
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


if __name__ == "__main__":
    report(rows())
