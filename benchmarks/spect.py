"""OSEM on 128³ with 120 views beside PyTomography, each in a process of its own on all cores.

Both start from arrays in memory and end with an image. Imports and a small warm-up are not timed.
An iteration's time is what more of them add. Ours includes the likelihood, which PyTomography
lacks.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from memory import peak_memory

SUBSETS = 8
# Beyond the last slice, we take the body to go on and PyTomography takes it to end.
ENDS = 12
RADIUS, SIGMA0, SLOPE = 220.0, 1.5, 0.016


def ours(counts, mu, blur, iterations):
    from timing import camera

    import daskrecon as dr

    geometry = camera(counts.shape[2], len(counts))
    geometry = geometry.replace(radius=RADIUS, psf=(SIGMA0, SLOPE)) if blur else geometry
    method = dr.OSEM(iterations=iterations, subsets=SUBSETS)
    return dr.reconstruct(dr.Scan(counts, geometry, mu_map=mu), method, progress=False).image


def theirs(counts, mu, blur, iterations):
    import torch
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

    views, slices, bins = counts.shape
    centimeters = 38.4 / bins
    # It has (x, y, slice) and (view, bin, slice), and lengths in cm.
    steps = [SPECTAttenuationTransform(torch.tensor(mu.transpose(2, 1, 0).copy()))]
    if blur:
        steps.append(SPECTPSFTransform(SPECTPSFMeta((SLOPE, SIGMA0 / 10))))
    angles = np.linspace(0, 360, views, endpoint=False)
    matrix = SPECTSystemMatrix(
        steps,
        [],
        SPECTObjectMeta([centimeters] * 3, (bins, bins, slices)),
        SPECTProjMeta((bins, slices), [centimeters] * 2, angles, np.full(views, RADIUS / 10)),
    )
    likelihood = PoissonLogLikelihood(matrix, torch.tensor(counts.transpose(0, 2, 1).copy()))
    return OSEM(likelihood)(n_iters=iterations, n_subsets=SUBSETS).numpy().transpose(2, 1, 0)


def child(name, folder, blur):
    import time

    run = {"ours": ours, "theirs": theirs}[name]
    counts, mu = (np.load(Path(folder, f"{each}.npy")) for each in ("counts", "mu"))
    run(counts[::5, 48:80, ::4].copy(), mu[48:80, ::4, ::4].copy(), blur, 1)
    times, (more, rounds) = {}, (4, 4) if name == "ours" else (1, 1)
    for iterations in [1 + more, 1] * rounds:
        started = time.perf_counter()
        image = run(counts, mu, blur, iterations)
        times.setdefault(iterations, []).append(time.perf_counter() - started)
    np.save(Path(folder, f"{name}.npy"), image)
    print(json.dumps([(min(times[1 + more]) - min(times[1])) / more, peak_memory()]))


def measure(blur, target):
    from scipy.ndimage import gaussian_filter
    from timing import Row, camera, show

    import daskrecon as dr

    geometry = camera(128, 120)
    geometry = geometry.replace(radius=RADIUS, psf=(SIGMA0, SLOPE)) if blur else geometry
    scan = dr.simulate_scan("spect", geometry, slices=128)
    found, images = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "counts.npy"), scan.counts)
        np.save(Path(folder, "mu.npy"), scan.mu_map)
        for name in "ours", "theirs":
            command = [sys.executable, __file__, name, folder, str(int(blur))]
            printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
            found[name] = json.loads(printed.splitlines()[-1])
            images[name] = gaussian_filter(np.load(Path(folder, f"{name}.npy")), 1)[ENDS:-ENDS]
    (our_time, our_memory), (their_time, their_memory) = found.values()
    what = "attenuation and blur" if blur else "attenuation"
    label = f"An iteration of OSEM with {what}, beside PyTomography"
    yield Row(label, show(our_time), show(their_time), their_time / our_time, target)
    sizes = f"{our_memory / 1e6:.0f} MB", f"{their_memory / 1e6:.0f} MB"
    yield Row("its peak memory", *sizes, our_memory / their_memory, 1, at_most=True)
    gap = np.linalg.norm(images["ours"] - images["theirs"]) / np.linalg.norm(images["theirs"])
    yield Row("RMS difference of the images, smoothed by σ = 1 voxel", "", "", gap)


def rows():
    yield from measure(blur=False, target=100)
    yield from measure(blur=True, target=150)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        child(sys.argv[1], sys.argv[2], bool(int(sys.argv[3])))
    else:
        from timing import report

        report(rows())
