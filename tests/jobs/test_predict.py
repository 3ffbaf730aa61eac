"""A prediction is within 15% of Monte Carlo, or says that it may not be."""

import warnings

import numpy as np
import pytest

import daskrecon as dr
from tests.twins import turn

CAMERA = dr.ParallelBeam(angles=turn(48), bins=32, bin_size=12)
PHANTOM = dr.Phantom(
    ellipsoids=[
        dr.Ellipsoid(center=(x, 0, 0), radii=(wide, high, 1e6), activity=activity, mu=mu)
        for x, wide, high, activity, mu in [
            (0, 150, 110, 1, 0.15),
            (70, 22, 22, 3, 0.08),
            (-70, 30, 30, -1, -0.12),
        ]
    ]
)
ROIS = {
    name: np.hypot(CAMERA.grid.x - x, CAMERA.grid.y[:, None] - y) < radius
    for name, x, y, radius in [("cold", -70, 0, 22), ("hot", 70, 0, 15), ("flat", 0, 50, 25)]
}


def clean(counts, **options):
    scan = dr.simulate_scan(PHANTOM, CAMERA, counts=counts, noise=False, **options)
    return dr.open_scan(scan, rois=ROIS)


@pytest.mark.parametrize(
    ("counts", "method", "doubted", "cause"),
    [
        (1e6, dr.SVRG(prior="quadratic", beta=0.002), {"cold"}, "the region is cold"),
        (1e4, dr.SVRG(prior="huber"), {"cold", "hot", "flat"}, "how the huber prior acts"),
        (1e7, dr.SVRG(subpixels=2), set(), ""),
    ],
)
@pytest.mark.slow
def test_it_is_right_or_says_why_not(counts, method, doubted, cause):
    scan = clean(counts)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        predicted = dr.predict_roi_std(scan, method)
    said = " ".join(str(each.message) for each in said)
    actual = dr.replicate(scan, method, replicates=256, seed=1).roi_statistics
    wrong = {name for name in ROIS if abs(predicted[name] / actual[name]["std"] - 1) > 0.15}
    assert wrong <= {name for name in ROIS if f"region {name}:" in said} == doubted
    assert wrong or method.prior != "huber"
    assert cause in said
    assert min(predicted.values()) > 0


@pytest.mark.slow
def test_coupled_slices_are_tried_together():
    scan = clean(1e6, slices=3)
    rois = {"middle": ROIS["flat"] * np.reshape([0, 1, 0], (3, 1, 1))}
    method = dr.SVRG(prior="quadratic", subpixels=1)
    actual = dr.replicate(scan, method, replicates=100, seed=1, rois=rois).roi_statistics
    predicted = dr.predict_roi_std(scan, method, rois=rois)["middle"]
    assert predicted == pytest.approx(actual["middle"]["std"], rel=0.15)


def test_a_sweep_gives_the_deviation_against_the_resolution(run, tmp_path):
    truth, method = clean(1e6).truth, dr.SVRG(prior="quadratic")
    means = dr.system_matrix(CAMERA).forward(truth)
    scan = dr.Scan(means, CAMERA, truth=truth, rois={"flat": ROIS["flat"]})
    curve = dr.predict_roi_std(scan, method, sweep={"beta": [0.01, 0.1]})
    for at, beta in enumerate(curve.sweep["beta"]):
        alone = method.replace(beta=beta)
        assert curve.std["flat"][at] == dr.predict_roi_std(scan, alone)["flat"]
        image = dr.reconstruct(scan, alone).image
        measured = dr.measure_resolution(image, scan.truth, CAMERA)
        assert curve.resolution[at] == pytest.approx(measured, rel=0.02)
    assert np.diff(curve.resolution) > 0 > np.diff(curve.std["flat"])
    scan.save(tmp_path / "scan.zarr")
    command = (
        "predict",
        tmp_path / "scan.zarr",
        "--prior",
        "quadratic",
        "--preview",
        tmp_path / "a.png",
    )
    assert run(*command)[0] == 2
    status, printed, _ = run(*command, "--sweep", "beta=0.01,0.1")
    assert (status, f"{curve.std['flat'][1]:.4g}" in printed) == (0, True)
    assert (tmp_path / "a.png").exists()
    with pytest.raises(dr.InputError, match="no post-filter"):
        dr.predict_roi_std(scan, method, sweep={"post_filter": [0, 10]})
