"""A scan for each finding. `python -m tests.manual.faults` draws them for the manual."""

import functools
import warnings

import numpy as np
from matplotlib.figure import Figure

import daskrecon as dr
from tests.manual.walking import PICTURES

CAMERA = dr.ParallelBeam(angles=np.arange(96) * 3.75, bins=80, bin_size=4.8)
CYLINDER = dr.DetectorCylinder(
    detectors=160, rings=12, radius=260, ring_spacing=14, bins=72, span=3
)
TIMED = CYLINDER.replace(time_bins=9, time_bin_size=50, along_fwhm=70)


@functools.cache
def right(geometry=CAMERA, preset="torso", **options):
    options |= {"slices": 24} if geometry == CAMERA else {}
    return dr.simulate_scan(preset, geometry, counts=2e7, **options)


def _described(**changes):
    return dr.Scan(right().counts, CAMERA.replace(**changes)), right()


def _scaled(where, factor):
    counts = np.array(right().counts)
    counts[where] *= factor
    return dr.Scan(np.rint(counts), CAMERA), right()


def _motion():
    later = np.roll(right().truth, 3, axis=2)
    moved = np.random.default_rng(0).poisson(dr.system_matrix(CAMERA).forward(later))
    return dr.Scan(np.concatenate([right().counts[:60], moved[60:]]), CAMERA), right()


def _rings():
    scan, rng = right(preset="transmission", blank=1e5), np.random.default_rng(0)
    gains = 1 + rng.normal(0, 0.06, 80) * (rng.random(80) < 0.2)
    return dr.Scan(scan.counts * gains, CAMERA, blank=1e5), scan


def _map():
    scan = right(attenuation=True)
    return dr.Scan(scan.counts, CAMERA, mu_map=np.roll(scan.mu_map, 7, axis=1)), scan


def _kind():
    scan = right(preset="transmission", blank=1e5)
    return dr.Scan(scan.counts, CAMERA, kind="emission"), scan


def _segments():
    scan, table = right(CYLINDER), CYLINDER.row_table
    return dr.Scan(scan.counts[:, np.lexsort((table.plane, -table.segment))], CYLINDER), scan


def _beds():
    counts = right().counts
    first = dr.Scan(counts[:, :15], CAMERA, origin=(0, 0, 0))
    later = (dr.Scan(counts[:, 9:] * each, CAMERA, origin=(0, 0, -43.2)) for each in (0.6, 1))
    return [dr.open_scan([first, each]) for each in later]


# Each gives the scan with that fault, and the one without.
FAULTS = {
    "axis": lambda: _described(center=42.5),
    "angles": lambda: _described(angles=np.arange(96) * 1.875),
    "order": lambda: (dr.Scan(right().counts[sorted(range(96), key=str)], CAMERA), right()),
    "motion": _motion,
    "view": lambda: _scaled(np.s_[20:24], 0),
    "head": lambda: _scaled(np.s_[48:], 0.6),
    "column": lambda: _scaled(np.s_[..., 30], 0),
    "rings": _rings,
    "rows": lambda: _scaled(np.s_[:, :4], 0),
    "detector": lambda: (dr.Scan(right().counts[..., 14:-14], CAMERA.replace(bins=52)), right()),
    "grid": lambda: _described(size=52),
    "map": _map,
    "kind": _kind,
    "segments": _segments,
    "time": lambda: (dr.Scan(right(TIMED).counts[..., ::-1], TIMED), right(TIMED)),
    "pairs": lambda: (
        dr.Scan(right(CYLINDER).counts, CYLINDER, efficiency=0.65),
        right(CYLINDER),
    ),
    "beds": _beds,
}
_FROM_THE_FRONT = "rows", "segments", "pairs", "beds"


def draw(cause):
    wrong, mended = FAULTS[cause]()
    images = [dr.reconstruct(each, check=False, progress=False).image for each in (wrong, mended)]
    counts = np.asarray(wrong.counts)
    counts = counts.sum(axis=3) if counts.ndim == 4 else counts
    if cause in _FROM_THE_FRONT:
        cuts = [counts[0], *(each[:, round(0.4 * each.shape[1])] for each in images)]
        titles = "one view", "image, from the front"
    else:
        cuts = [counts[:, counts.shape[1] // 2], *(each[len(each) // 2] for each in images)]
        titles = "sinogram", "image"
    figure = Figure((6.6, 2.35), layout="constrained")
    panels = zip(figure.subplots(1, 3), cuts, [*titles, "without the fault"], strict=True)
    for axes, cut, title in panels:
        top = np.quantile(cut if cut is cuts[0] or cause == "kind" else cuts[2], 0.995)
        axes.imshow(cut, cmap="gray", vmin=0, vmax=top, aspect="auto")
        axes.set_title(title, fontsize=10)
        axes.set(xticks=[], yticks=[], box_aspect=1)
    figure.savefig(PICTURES / f"finding-{cause}.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.DataWarning)
    for name in FAULTS:
        draw(name)
