"""Whole commands on a gated scan and on a batch, with the kernels already compiled.

The shell loop runs on a tenth of the batch, and is scaled to all.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from timing import Row, in_folders, race, report, seconds, show

import daskrecon as dr

SCANS = 200


def _run(folder, *words):
    command = [sys.executable, "-m", "daskrecon", "reconstruct", *words, "--overwrite"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def gates(folder):
    scan = dr.simulate_scan("spect", size=64, views=64, slices=64, noise=False)
    counts = np.random.default_rng(0).poisson(scan.counts, (8, *scan.counts.shape))
    for name, values in ("one", counts[0]), ("eight", counts):
        dr.Scan(values, scan.geometry, mu_map=scan.mu_map).save(Path(folder, f"{name}.zarr"))
    took = race(
        {n: lambda n=n: _run(folder, f"{n}.zarr", "-o", "a.zarr") for n in ("eight", "one")}, 3
    )
    label = "eight gates of 64³ with attenuation and blur, beside one"
    yield Row(label, *map(show, took.values()), took["eight"] / took["one"], 2.5, True)


def batch(folder):
    names = [f"{at}.zarr" for at in range(SCANS)]
    for at, name in enumerate(names):
        dr.simulate_scan("torso", size=64, views=60, slices=16, seed=at).save(Path(folder, name))
    _run(folder, names[0], "-o", "a.nii")
    loop = 10 * seconds(lambda: [_run(folder, name, "-o", "a.nii") for name in names[::10]])
    took = seconds(lambda: _run(folder, *names, "-o", "{name}.nii"))
    yield Row(
        f"{SCANS} scans of 16 x 64², beside a shell loop",
        show(took),
        show(loop),
        took / loop,
        0.2,
        True,
    )


if __name__ == "__main__":
    report(in_folders(gates, batch))
