"""The files of the walk-throughs: `python -m tests.manual.samples spect|pet|x-ray FOLDER`."""

import json
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from daskrecon.phantoms import anatomy
from tests.files import writers as w
from tests.scanners import photons

WATER = 0.154  # per cm, at 140 keV


def _noisy(means, rng):
    """Nearly Poisson. Unlike that, one draw a bin: rounding on another processor changes no
    others."""
    normal = rng.normal(size=np.shape(means))
    return np.rint(
        means + np.sqrt(means) * normal + (normal**2 - 1) / 6 * np.minimum(means, 1)
    ).clip(0)


def _save_nifti(values, affine, path):
    """`affine` is to LPS, and NIfTI's to RAS."""
    nibabel.save(nibabel.Nifti1Image(values, np.diag([-1, -1, 1, 1]) @ affine), path)


def _balls(geometry, slices, *balls):
    """Labels from 1 on, for each (center, radius)."""
    shapes = (dr.Ellipsoid(center=at, radii=(r, r, r), activity=1) for at, r in balls)
    inside = (dr.Phantom(ellipsoids=[each]).volume(geometry, slices) > 0.5 for each in shapes)
    return sum(label * mask for label, mask in enumerate(inside, 1)).astype(np.uint8)


def spect(folder):
    """A chest of 20 kBq/mL, seen by a camera of 90 counts a second for each MBq, in 20 s a view."""
    rows, bins, size, rng = 56, 80, 4.8, np.random.default_rng(0)
    camera = dr.ParallelBeam(angles=np.arange(96) * 3.75, bins=bins, bin_size=size)
    camera = camera.replace(radius=200, psf=(1.5, 0.016))
    chest = anatomy.torso(WATER)
    scan = dr.simulate_scan(chest, camera, slices=rows, attenuation=True, noise=False)
    in_voxels = 0.02 * 90 * 20 * (size / 10) ** 3 * chest.volume(camera, rows)
    direct = scan.counts * in_voxels.sum() / scan.truth.sum()
    scatter = 0.35 * gaussian_filter(direct, (0, 6, 6), mode="nearest")
    # Across the three windows, the spectrum of scatter is a straight line.
    counts = _noisy([scatter * 1.6 * 6 / 28, direct + scatter, scatter * 0.4 * 4 / 28], rng)
    made = w.nm(starts=(180,), windows=w.THREE_WINDOWS)
    window, view = np.indices(counts.shape[:2]).reshape(2, -1) + 1
    made.update(
        w.item(
            Rows=rows,
            Columns=bins,
            NumberOfFrames=len(view),
            PixelSpacing=[size, size],
            PixelData=counts.astype("<u2").tobytes(),
            EnergyWindowVector=window.tolist(),
            AngularViewVector=view.tolist(),
            DetectorVector=[1] * len(view),
            RotationVector=[1] * len(view),
        )
    )
    made.RotationInformationSequence[0].update(
        w.item(AngularStep=3.75, NumberOfFramesInRotation=96)
    )
    place = {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
    place |= {"ImagePositionPatient": [round(-size * (bins - 1) / 2, 3), 0, 0]}
    made.DetectorInformationSequence[0].update(w.item(RadialPosition=[200] * 96, **place))
    w.save(made, folder / "spect.dcm")

    fine = camera.replace(size=192, pixel_size=2, slice_size=3.2)
    relative = chest.volume(fine, 84, "mu", 1)[::-1] / WATER - 1
    # Bone stands out twice as much from water in a CT as it does at 140 keV.
    numbers = np.rint(1000 * relative * np.where(relative > 0, 2, 1))
    w.ct_series(folder / "ct", numbers, (-191, -191, -264.8), (3.2, 2, 2))
    organs = ((-58, -4, 78), 28), ((80, 20, 85), 28), ((42, 56, 0), 12)
    _save_nifti(_balls(camera, rows, *organs), scan.affine, folder / "organs.nii.gz")


def pet(folder):
    """Ten seconds of water with 2 kBq/mL, two rods of four times that and a cold one."""
    fields = {"detectors": 192, "rings": 12, "radius": 200, "ring_spacing": 8, "bins": 92}
    fields |= {"time_bins": 9, "time_bin_size": 40, "along_fwhm": 60, "size": 64, "pixel_size": 3.5}
    scanner, rng = dr.DetectorCylinder(**fields), np.random.default_rng(0)
    (folder / "scanner.json").write_text(json.dumps({"name": "cylinder"} | fields))
    crystals, steepest, trues = rng.uniform(0.7, 1, 192 * 12), 0.35, []
    rods = ((85, (0, 0)), 1), ((22, (40, 10)), 3), ((9, (-15, 50)), 3)
    for second in range(10):
        places = np.concatenate(
            [
                photons.in_rod(round(2 * share * steepest * np.pi * r**2 * 96), r, 96, at, rng)
                for (r, at), share in rods
            ]
        )
        places = places[np.hypot(places[:, 0] + 35, places[:, 1] + 30) > 20]
        options = {"water": 85, "scatters": True, "steepest": steepest, "seed": second}
        found = photons.coincidences(scanner, places, **options)[0]
        is_seen = (
            rng.random(len(found["tof"])) < crystals[found["first"]] * crystals[found["second"]]
        )
        trues.append(photons.picked(found, is_seen))
    trues = {name: np.concatenate([each[name] for each in trues]) for name in trues[0]}
    count = len(trues["tof"]) // 2
    first, second = rng.choice(len(crystals), (2, 2 * count), p=crystals / crystals.sum())
    randoms = {"first": first, "second": second, "time": rng.uniform(0, 10, 2 * count)}
    randoms["tof"] = rng.uniform(-180, 180, 2 * count) / photons.MM_PER_PS
    events = {name: np.concatenate([trues[name], randoms[name]]) for name in trues}
    events["delayed"] = np.arange(len(events["tof"])) >= len(trues["tof"]) + count
    np.savez(folder / "events.npz", **photons.picked(events, np.argsort(events["time"])))
    np.save(folder / "norm.npy", 1 / photons.pair_efficiency(scanner, crystals)[0].astype("f4"))
    slices = np.ones((23, 1, 1), np.float32)
    np.save(folder / "mu.npy", 10 * photons.MU * photons.disc(scanner, 85) * slices)
    discs = (15, (40, 10)), (25, (15, -48)), (13, (-35, -30))
    labels = sum(k * (photons.disc(scanner, *each) > 0.5) for k, each in enumerate(discs, 1))
    np.save(
        folder / "rods.npy", (labels * (abs(np.arange(23) - 11) < 8)[:, None, None]).astype("u1")
    )


def plug(rng):
    """Of 0.5 per cm, with pores and dense grains."""
    shapes = [dr.Ellipsoid(radii=(8.5, 8.5, 1e3), mu=0.5)]
    for at in range(1, 60):
        place = 0.95 * np.sqrt(at + 1) * np.exp(2.4j * at)
        radii, mu = rng.uniform(0.15, 0.7, 3), rng.choice([-0.5, -0.5, 0.6])
        center = place.real, place.imag, rng.uniform(-0.2, 0.2)
        shapes.append(dr.Ellipsoid(center=center, radii=radii, mu=mu, angle=rng.uniform(0, 180)))
    return dr.Phantom(ellipsoids=shapes)


def x_ray(folder):
    """The axis is off the middle, and some gains have drifted since the flats."""
    rng, angles = np.random.default_rng(0), np.arange(360) / 2
    beam = dr.ParallelBeam(angles=angles, bins=400, bin_size=0.05, center=206.3)
    options = {"slices": 16, "blank": 1, "noise": False}
    passed = dr.simulate_scan(plug(rng), beam, **options).counts
    flat = 8000 * rng.uniform(0.9, 1.1, (16, 400))
    drift = 1 + rng.normal(0, 0.015, 400) * (rng.random(400) < 0.1)
    frames = {
        "data": flat * drift * passed,
        "data_white": [flat] * 40,
        "data_dark": [0 * flat] * 10,
    }
    with h5py.File(folder / "plug.h5", "w") as file:
        file["exchange/theta"] = angles
        for name, means in frames.items():
            file[f"exchange/{name}"] = (_noisy(means, rng) + 100).astype(np.uint16)


SAMPLES = {"spect": spect, "pet": pet, "x-ray": x_ray}

if __name__ == "__main__":
    (target := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    SAMPLES[sys.argv[1]](target)
