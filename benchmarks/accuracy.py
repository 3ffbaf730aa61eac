"""How far the defaults are from the truth: at few and many counts, and in small regions."""

import sys
import warnings
from pathlib import Path

import numpy as np
from timing import Row, camera, report

import daskrecon as dr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.solvers.objects import OBJECTS, best_fbp, error, scanned

LEVELS = 1e4, 1e5, 1e6, 1e7
PRIORS = "huber", "log-cosh", "quadratic", "relative-difference", "geman-mcclure"
NOTHING = float("nan")
EMISSION = dr.FBP(), dr.OSEM(), dr.MLEM(), dr.SVRG(), dr.MAP(), dr.MMSE()


def percents(values):
    return ", ".join(f"{100 * value:.1f}" for value in values)


def column(x, y, radius, activity):
    return dr.Ellipsoid(center=(x, y, 0), radii=(radius, radius, 1e6), activity=activity)


def beside_fbp(kind, methods, *size):
    """The RMS error in percent at each of `LEVELS`, beside FBP with its best window and cutoff."""
    for name in OBJECTS:
        scans = [scanned(name, kind, level, *size) for level in LEVELS]
        fbp = np.array([best_fbp(*each) for each in scans])
        for method in methods:
            ours = np.array([error(*each, method) for each in scans])
            label = f"{name} of {size[0]}², {method.name} {getattr(method, 'prior', '')}"
            yield Row(label, percents(ours), percents(fbp), (ours / fbp).max(), 1, True)


def errors():
    yield from beside_fbp("transmission", [*(dr.OSSPS(prior=p) for p in PRIORS), dr.PSCA()], 48)
    yield from beside_fbp("emission", [*(dr.SVRG(prior=p) for p in PRIORS), dr.OSEM()], 48)


def gibbs_errors():
    yield from beside_fbp("emission", [dr.MAP(), dr.MMSE()], 48)


def large_errors():
    yield from beside_fbp("transmission", [dr.OSSPS()], 256, 256)


def few_counts():
    """The activity that is found within a disc, in percent, with a background of 30%."""
    disc, totals = dr.Phantom(ellipsoids=[column(0, 0, 100, 1)]), (10, 50, 100, 300)
    scans = [
        dr.simulate_scan(disc, camera(48, 60), slices=64, counts=n, background=0.3) for n in totals
    ]
    for method in EMISSION:
        images = [dr.reconstruct(scan, method, check=False).image for scan in scans]
        kept = [i[s.truth > 0].sum() / s.truth.sum() for i, s in zip(images, scans, strict=True)]
        yield Row(f"{method.name} at {totals} counts", percents(kept), "", NOTHING)


def spheres():
    """The mean in spheres of 4:1, over the truth's there: 6 mm voxels, 1e5 counts in a slice."""
    sizes, places = (12, 18, 30), [(-60, 0, 0), (30, 50, 0), (30, -50, 0)]
    balls = [
        dr.Ellipsoid(center=place, radii=(size / 2,) * 3, activity=3)
        for size, place in zip(sizes, places, strict=True)
    ]
    phantom, geometry = dr.Phantom(ellipsoids=[column(0, 0, 130, 1), *balls]), camera(64, 64)
    masks = [dr.Phantom(ellipsoids=[ball]).volume(geometry, 7) > 1.5 for ball in balls]
    scans = [dr.simulate_scan(phantom, geometry, slices=7, counts=1e5, seed=n) for n in range(4)]
    for method in EMISSION:
        image = np.mean([dr.reconstruct(scan, method).image for scan in scans], axis=0)
        found = [image[mask].mean() / scans[0].truth[mask].mean() for mask in masks]
        yield Row(f"{method.name} in spheres of {sizes} mm", percents(found), "", NOTHING)


def coverage(draws=40):
    """How often the 90% interval of default `mmse` holds a region's true mean, at 1e5 counts."""
    spots = {"cold": (-60, 0, 30, -1), "small": (40, 50, 8, 3), "large": (40, -50, 30, 3)}
    phantom = dr.Phantom(ellipsoids=[column(0, 0, 130, 1), *(column(*s) for s in spots.values())])
    geometry, held = camera(48, 48), []
    x, y = geometry.grid.x, geometry.grid.y[:, None]
    spots |= {"background": (-20, 80, 25, 0)}
    rois = {name: np.hypot(x - a, y - b) < 0.8 * r for name, (a, b, r, _) in spots.items()}
    method = dr.MMSE()
    for seed in range(draws):
        scan = dr.open_scan(dr.simulate_scan(phantom, geometry, counts=1e5, seed=seed), rois=rois)
        method = (result := dr.reconstruct(scan, method)).method
        found = dr.summarize_posterior(result)["regions"]
        held.append(
            [found[n]["low"] <= scan.truth[m].mean() <= found[n]["high"] for n, m in rois.items()]
        )
    for name, share in zip(rois, np.mean(held, axis=0), strict=True):
        yield Row(
            f"90% intervals of a {name} region, in {draws} scans", f"{share:.0%}", "", NOTHING
        )


PARTS = {
    part.__name__: part
    for part in (errors, gibbs_errors, large_errors, few_counts, spheres, coverage)
}


def rows(names=PARTS):
    with warnings.catch_warnings(action="ignore", category=dr.DataWarning):
        for name in names:
            yield from PARTS[name]()


if __name__ == "__main__":
    report(rows(sys.argv[1:] or PARTS))
