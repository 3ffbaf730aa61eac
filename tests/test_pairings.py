"""Every scanner with every method, prior and plan: it works, or is refused with its reason."""

import functools
import itertools

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.arrays import sinogram_from_lanes, volume_to_lanes
from daskrecon.models.priors import FAMILIES
from daskrecon.scanners import GEOMETRIES
from daskrecon.scanners.crystals.scanner import CrystalScanner
from daskrecon.solvers import METHODS
from tests.twins import assert_close, rms, small_scan

pytestmark = pytest.mark.filterwarnings("ignore:.*(chains|not mixed)")

EMISSION = "camera", "attenuated", "blurred", "axially blurred", "pet", "ring", "flight", "own"
EMISSION += (
    "cylinder",
    "timed cylinder",
    "crystals",
    "beds",
    "fan",
    "attenuated fan",
    "cone",
    "pinhole",
)
TRANSMISSION = "beam", "line sources", "own transmission", "fan transmission", "cone transmission"
SCANNERS = (*EMISSION, *TRANSMISSION, "line integrals")
PENALIZED = {"iterations": 6, "tolerance": 0}
OPTIONS = {
    "fbp": {"filter": "hann"},
    "mlem": {"iterations": 8},
    "osem": {"iterations": 2, "subsets": 4},
    "cgls": {"iterations": 16},
    "svrg": PENALIZED,
    "ossps": PENALIZED,
    "psca": PENALIZED | {"iterations": 20},
    "map": {"iterations": 6, "tolerance": 0},
    "mmse": {"iterations": 4, "burn_in": 4},
}


def converging(name):
    fields = {
        "angles": np.arange(31) * 360 / 31,
        "bins": 20,
        "bin_size": 30,
        "size": 16,
        "pixel_size": 24,
    }
    fields |= {"source_distance": 900, "detector_distance": 300}
    if "fan" in name:
        geometry, options = dr.FanBeam(**fields), {"slices": 2}
    else:
        fields |= {"source_distance": 600, "detector_distance": 1000} if name == "pinhole" else {}
        geometry, options = GEOMETRIES[name.split()[0]](rows=5, slices=4, **fields), {}
    if "transmission" in name:
        return dr.simulate_scan("transmission", geometry, counts=1e6, **options)
    scan = dr.simulate_scan(
        "torso", geometry, counts=1e5, attenuation="attenuated" in name, **options
    )
    if name != "pinhole":
        return scan
    # The torso is longer than the grid.
    return dr.Scan(dr.system_matrix(geometry).forward(scan.truth), geometry, truth=scan.truth)


@functools.cache
def scanner(name):
    """A scan with a truth, and the matrix to go with it."""
    if name.endswith("cylinder"):
        rings = {"rings": 4, "ring_spacing": 30, "span": 3, "size": 16, "pixel_size": 24}
        timing = {"time_bins": 7, "time_bin_size": 60, "along_fwhm": 90} if "timed" in name else {}
        cylinder = dr.DetectorCylinder(detectors=64, radius=300, bins=28, **rings | timing)
        return dr.simulate_scan("torso", cylinder, counts=1e5), None
    if name == "crystals":
        ring = scanner("cylinder")[0]
        grid = {"size": 16, "pixel_size": 24, "slices": 7, "slice_size": 15}
        table = dr.CrystalTable(positions=ring.geometry.crystal_positions(), **grid)
        made = CrystalScanner(table)
        means = made.emission(made.blocks(), None)[0].forward(volume_to_lanes(ring.truth))
        means *= made.efficiency(np.arange(len(means)), None)
        return dr.Scan(sinogram_from_lanes(means), table, truth=ring.truth), None
    if name == "beds":
        one = scanner("camera")[0]
        lower = dr.open_scan(one, origin=(0, 0, -2 * one.geometry.voxel_size[0]))
        return dr.open_scan([one, lower]), None
    if name.split()[0] in ("fan", "cone", "pinhole") or name == "attenuated fan":
        return converging(name), None
    presets = {"ring": "head", "flight": "time-of-flight", "line sources": "thorax"}
    presets |= dict.fromkeys(["beam", "own transmission", "line integrals"], "transmission")
    presets |= dict.fromkeys(["blurred", "axially blurred"], "spect")
    size = 32 if name == "line sources" else 16
    # With an odd number in a full turn, no view repeats another.
    views, counts = (16, 1e6) if name in presets else (31, 1e5)
    scan = small_scan(2, size, views, presets.get(name, "torso"), counts=counts)
    if name in ("attenuated", "pet"):
        geometry = scan.geometry.replace(modality="pet" if name == "pet" else "spect")
        scan = dr.simulate_scan("torso", geometry, slices=2, attenuation=True, counts=counts)
    if name == "blurred":
        scan = dr.open_scan(scan, axial_blur=False)
    if name == "line integrals":
        integrals = np.log(scan.layer("blank") / scan.counts)
        scan = dr.Scan(integrals, scan.geometry, kind="line-integrals", truth=scan.truth)
    if not name.startswith("own"):
        return scan, None
    # For transmission, entries are lengths, and here in bins.
    per_bin = scan.geometry.bin_size / 10 if scan.kind == "transmission" else 1
    own = dr.CustomGeometry(views=views, bins=16, size=16, circle=True)
    matrix = dr.system_matrix(own, weights=dr.system_matrix(scan.geometry).to_csr())
    return dr.Scan(scan.counts, own, blank=scan.layer("blank"), truth=scan.truth * per_bin), matrix


def refusal(name, method, plan):
    """The words that must be in the reason, or None if the pairing has to work."""
    if method in ("psca", "ossps") and name not in TRANSMISSION:
        return "reconstructs transmission scans"
    if method not in ("psca", "ossps", "fbp", "cgls") and name not in EMISSION:
        return "reconstructs emission scans"
    if method == "fbp" and name in ("attenuated", "blurred", "axially blurred"):
        return "cannot model SPECT attenuation"
    if method == "fbp" and name.startswith("own"):
        return "a custom geometry has none"
    if name.endswith(("cylinder", "crystals")) and method in ("fbp", "map", "mmse"):
        return "oblique lines cross" if method == "fbp" else "sees several slices"
    if name == "beds" and method in ("fbp", "map", "mmse"):
        return "cannot weigh beds" if method == "fbp" else "sees several slices"
    if name.startswith(("cone", "pinhole")) and method in ("map", "mmse", "psca"):
        return "sees several slices"
    if method == "fbp" and name in ("pinhole", "attenuated fan"):
        return "fbp cannot"
    if name == "attenuated fan" and method in ("map", "mmse"):
        return "each pixel's own share"
    if method == "cgls" and name == "line sources":
        return "logarithm of overlapping beams is not linear"
    if method in ("map", "mmse") and name == "axially blurred":
        return "--no-axial-blur"
    if method in ("psca", "map", "mmse") and plan == "blockwise":
        return "one pixel at a time"
    return None


CASES = [
    (name, method, prior)
    for name, method in itertools.product(SCANNERS, METHODS)
    for prior in (FAMILIES if "prior" in METHODS[method].model_fields else [None])
]


def test_the_table_covers_every_geometry_and_method():
    assert {scanner(name)[0].geometry.name for name in SCANNERS} == set(GEOMETRIES)
    assert set(OPTIONS) == set(METHODS)


@pytest.mark.parametrize(("name", "method", "prior"), CASES)
def test_a_pairing_works_or_says_why_not(name, method, prior):
    (scan, matrix), images = scanner(name), []
    options = OPTIONS[method] | ({"prior": prior} if prior else {})
    if method in ("map", "mmse"):
        # Finding β needs a calibration curve for each prior, which has tests of its own.
        options |= {"beta": 0.2 / float(scan.truth.max()) ** 2, "delta": float(scan.truth.max())}
    for plan in "slabs", "blockwise":
        run = functools.partial(dr.reconstruct, scan, matrix=matrix, plan=plan)
        if reason := refusal(name, method, plan):
            with pytest.raises(dr.InputError, match=reason):
                run(METHODS[method](**options))
            continue
        images.append(run(METHODS[method](**options)).image)
        flat = (
            scan.geometry.grid.support
            * scan.truth.sum()
            / scan.slices
            / scan.geometry.grid.support.sum()
        )
        assert rms(images[-1], scan.truth) < 0.8 * rms(flat, scan.truth)
        assert images[-1].sum() == pytest.approx(scan.truth.sum(), rel=0.15)
        assert_close(images[-1], images[0], 2e-2 if method == "cgls" else 1e-5)
