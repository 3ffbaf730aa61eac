"""`python -m tests.stores.make` writes the stores of the current format version, once."""

import json
from pathlib import Path

import numpy as np
import scipy.sparse

import daskrecon as dr
from daskrecon.stores.root import FORMAT_VERSION

CAMERA = {"angles": [30, 100, 170, 300], "bins": 5, "bin_size": 3, "slice_size": 4, "center": 2.25}
CAMERA |= {"size": (4, 5), "radius": [90, 91, 92, 93], "psf": (1.5, 0.02)}
COUNTS = (np.arange(40.0) % 7 + 1).reshape(4, 2, 5)
IMAGE = (np.arange(40.0) % 5 + 1).reshape(2, 4, 5)
FACTS = {"calibration": 500, "half_life": 6000, "duration": 600, "origin": (1, 2, 3)}
LAYERS = {"background": COUNTS / 10, "efficiency": COUNTS[0] / 7, "mu_map": IMAGE / 30}
LAYERS |= {"truth": IMAGE, "support": IMAGE > 0}
ROIS = {"left": IMAGE == 2, "right": IMAGE == 4}
WEIGHTS = (np.arange(20 * 20) % 11 == 3).reshape(20, 20) * np.arange(20.0)

CYLINDER = {"detectors": 8, "rings": 2, "radius": 30, "ring_spacing": 6, "bins": 5, "size": 3}
CYLINDER |= {"time_bins": 3, "time_bin_size": 20, "along_fwhm": 20}
LENGTHS = {"angles": CAMERA["angles"], "bins": 5, "bin_size": 3, "detector_distance": 50, "size": 3}


def newer_scans():
    """What version 2 brought: frames, and scanners whose rows are not slices."""
    camera, cylinder = dr.ParallelBeam(**CAMERA), dr.DetectorCylinder(**CYLINDER)
    beds = [dr.Scan(COUNTS, camera, origin=(0, 0, z)) for z in (0, -4)]
    cone = dr.ConeBeam(rows=2, source_distance=200, **LENGTHS)
    pinhole = dr.Pinhole(rows=2, source_distance=20, hole_diameter=1, **LENGTHS)
    return {
        "frames": dr.Scan(np.stack([COUNTS, 2 * COUNTS]), camera, frame_durations=[10, 20]),
        "beds": dr.open_scan(beds),
        "cylinder": dr.Scan(np.resize(COUNTS, (4, 4, 5, 3)), cylinder, background=0.5),
        "cone": dr.Scan(COUNTS, cone, blank=9),
        "pinhole": dr.Scan(COUNTS, pinhole),
        "fan": dr.Scan(COUNTS, dr.FanBeam(source_distance=200, **LENGTHS), blank=9),
    }


def corrected_scans():
    """What version 3 brought: corrections by name, and beds that have frames."""
    cylinder, steps = dr.DetectorCylinder(**CYLINDER), np.arange(400)
    events = {
        "first": steps % 16,
        "second": (steps + 3 + steps // 16 % 3) % 8 + steps // 64 % 2 * 8,
    }
    events |= {"tof": steps % 7 * 50.0 - 150}
    options = {"events": True, "geometry": cylinder, "frame_durations": [4, 6], "half_life": 30}
    options |= {"norm": 1 + np.resize(COUNTS, (4, 4, 5)) / 10, "coincidence_window": 1}
    beds = [
        dr.open_scan(events | {"time": start + steps / 40}, singles=singles, **options)
        for start, singles in ((0, np.full(16, 4e3)), (15, np.full(16, 3e3)))
    ]
    maps = np.resize(IMAGE, (2, 5, 3, 3)) / 30
    whole = dr.open_scan(beds, bed_positions=[0, -6], mu_map=maps, calibration=2)
    return {"list": beds[0], "whole-body": whole}


def corrected_numbers(scan):
    arrays = {name: scan.correction(name).counts for name in ("normalization", "randoms")}
    arrays["image"] = dr.reconstruct(scan, dr.MLEM(iterations=2), check=False).image
    return {name: np.asarray(each) for name, each in (arrays | {"times": scan.frame_times}).items()}


def newer_method(name):
    own = dr.CustomPrior(cost=lambda x: (x**2).sum() / 2, gradient=lambda x: x, name="small")
    short = {"iterations": 2, "tolerance": 0, "beta": 1}
    special = {"fan": dr.OSSPS(rings=True, **short), "cone": dr.OSSPS(prior=own, **short)}
    return special.get(name, dr.MLEM(iterations=2, keep=[1]))


def newer_numbers(found):
    arrays = {"image": found.image, "affine": found.affine, "times": found.frame_times}
    arrays |= {"gains": found.gains, "kept": found.kept.get(1)} | found.slice_history
    said = {"findings": [each.cause for each in found.findings], "units": found.units}
    return {name: np.asarray(values).tolist() for name, values in arrays.items()} | said


def numbers(found):
    """All that a result or a study holds."""
    if isinstance(found, dr.Result):
        return {"image": found.image, "std": found.std} | found.slice_history
    images = {name: getattr(found, name) for name in ("mean", "std", "bias", "rmse")}
    return images | found.roi_values


def make(folder):
    folder.mkdir()
    geometry = dr.ParallelBeam(**CAMERA)
    scan = dr.Scan(COUNTS, geometry, rois=ROIS, **LAYERS, **FACTS)
    scan.save(folder / "scan.zarr")
    sampler = dr.MMSE(beta=1, iterations=8, burn_in=0)
    made = {
        "result": dr.reconstruct(
            dr.open_scan(scan, axial_blur=False), sampler, out=folder / "result.zarr"
        ),
        "study": dr.replicate(
            scan, dr.MLEM(), replicates=4, sweep={"iterations": [1, 2]}, out=folder / "study.zarr"
        ),
    }
    dr.system_matrix(geometry.replace(psf=None), store=folder / "matrix.zarr")
    own = dr.CustomGeometry(views=4, bins=5, size=(4, 5))
    dr.system_matrix(own, weights=scipy.sparse.csr_array(WEIGHTS), store=folder / "own-matrix.zarr")
    held = {kind: {k: v.tolist() for k, v in numbers(each).items()} for kind, each in made.items()}
    for name, each in newer_scans().items():
        each.save(folder / f"{name}.zarr")
        result = dr.reconstruct(each, newer_method(name), out=folder / f"{name}-result.zarr")
        held[name] = newer_numbers(result)
    for name, each in corrected_scans().items():
        each.save(folder / f"{name}.zarr")
        held[name] = {k: v.tolist() for k, v in corrected_numbers(each).items()}
    dynamic = newer_scans()["frames"].with_layers(rois=ROIS, truth=IMAGE)
    study = dr.replicate(dynamic, dr.MLEM(), replicates=4, out=folder / "frames-study.zarr")
    held["frames-study"] = {k: v.tolist() for k, v in numbers(study).items()}
    (folder / "numbers.json").write_text(json.dumps(held) + "\n")


if __name__ == "__main__":
    make(Path(__file__).with_name(f"v{FORMAT_VERSION}"))
