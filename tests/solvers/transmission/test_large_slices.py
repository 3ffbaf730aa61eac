"""OS-SPS with a filter, with the bins' gains, and on a stack that streams."""

import h5py
import numpy as np
import pytest
import scipy.optimize

import daskrecon as dr
from daskrecon.lazy.regions import LazySource
from daskrecon.solvers.transmission import filtered
from daskrecon.stores import regrouping
from tests.operators.test_fourier import LARGE, apart

SMALL = dr.ParallelBeam(angles=np.arange(0, 180, 2), bins=64, bin_size=6.5)
FILTERED = dr.OSSPS(precondition=True, subpixels=1)


def made(geometry=SMALL, slices=2, blank=1e4, **more):
    return dr.simulate_scan("transmission", geometry, slices=slices, blank=blank, **more)


def optimum(scan, beta):
    """Of one slice under the quadratic prior on four neighbors, in float64."""
    matrix = dr.system_matrix(scan.geometry).to_csr().astype(float) * scan.geometry.bin_size / 10
    counts, inside = scan.counts.ravel().astype(float), scan.geometry.grid.support

    def cost(values):
        image, means = values.reshape(inside.shape), 1e4 * np.exp(-(matrix @ values))
        slope, total = (matrix.T @ (counts - means)).reshape(inside.shape), 0
        for own, there, bonded in (image, slope, inside), (image.T, slope.T, inside.T):
            gaps = np.diff(own) * (bonded[:, 1:] & bonded[:, :-1])
            there[:, 1:] += beta * gaps
            there[:, :-1] -= beta * gaps
            total += beta * (gaps**2).sum() / 2
        return total + (means - counts - counts * np.log(means / counts)).sum(), slope.ravel()

    bounds = scipy.optimize.Bounds(0, inside.ravel() * 9.0)
    start, options = scan.truth.ravel() * inside.ravel(), {"ftol": 1e-12}
    return scipy.optimize.minimize(cost, start, jac=True, bounds=bounds, options=options).x.reshape(
        inside.shape
    )


@pytest.mark.parametrize("beta", [300, 3e4])
def test_the_filter_reaches_the_optimum_in_fewer_iterations(beta):
    scan = made(slices=1)
    method = FILTERED.replace(prior="quadratic", diagonals=False, beta=beta)
    result, wanted = dr.reconstruct(scan, method), optimum(scan, beta)
    assert apart(result.image[0], wanted) < 0.02
    count = len(result.history["change"])
    plain = method.replace(precondition=False, subsets=1, iterations=count, tolerance=0)
    assert apart(dr.reconstruct(scan, plain).image[0], wanted) > apart(result.image[0], wanted)
    assert (
        apart(dr.reconstruct(scan, method.replace(iterations=300, tolerance=0)).image[0], wanted)
        < 1e-3
    )


@pytest.mark.parametrize(
    ("scan", "options"),
    [
        ({"blank": 50}, {}),
        ({}, {"prior": "relative-difference"}),
        ({}, {"prior": "geman-mcclure"}),
        ({"geometry": SMALL.replace(angles=np.arange(0, 180, 12))}, {}),
        ({"geometry": SMALL.replace(angles=np.arange(60))}, {}),
        ({}, {"fourier": True}),
    ],
)
def test_it_stops_within_two_percent(scan, options):
    scan = made(**scan)
    result = dr.reconstruct(scan, FILTERED.replace(iterations=400, **options), check=False)
    longer = result.method.replace(iterations=900, tolerance=0)
    assert apart(result.image, dr.reconstruct(scan, longer, check=False).image) < 0.02


def test_a_filter_that_is_far_too_bold_loses_its_trust(monkeypatch):
    scan, method = made(), FILTERED.replace(iterations=150, tolerance=0)
    wanted, right = dr.reconstruct(scan, method).image, filtered._filter
    monkeypatch.setattr(filtered, "_filter", lambda *args: 8 * right(*args))
    assert apart(dr.reconstruct(scan, method).image, wanted) < 0.01
    judged = filtered._judged
    monkeypatch.setattr(filtered, "_judged", lambda *args: judged(*args)._replace(trust=args[1]))
    assert apart(dr.reconstruct(scan, method).image, wanted) > 0.1


@pytest.mark.parametrize("rings", [None, True])
def test_the_plans_agree(rings, client, tmp_path):
    scan = made(slices=6)
    method = FILTERED.replace(iterations=8, tolerance=0, fourier=True, rings=rings)
    whole = dr.reconstruct(scan, method, plan="slabs")
    split = dr.reconstruct(
        scan, method, slab=4, client=client, out=tmp_path / "a.zarr", checkpoint_seconds=0
    )
    assert apart(split.image, whole.image) < 1e-4
    np.testing.assert_allclose(split.history["objective"], whole.history["objective"], rtol=1e-6)
    if rings:
        np.testing.assert_allclose(
            dr.open_result(tmp_path / "a.zarr").gains, whole.gains, rtol=1e-4
        )


def test_the_default_on_large_slices_is_as_accurate_as_with_the_matrix():
    scan = made(LARGE, slices=1)
    fast = dr.reconstruct(scan)
    slow = dr.reconstruct(scan, fast.method.replace(fourier=False, subsets=16))
    assert (fast.method.fourier, fast.method.precondition) == (True, True)
    assert apart(fast.image, scan.truth) < 1.05 * apart(slow.image, scan.truth)
    assert fast.image.sum() == pytest.approx(scan.truth.sum(), rel=0.003)


def test_small_scans_and_short_runs_keep_their_subsets():
    assert dr.reconstruct(made(), dr.OSSPS(beta=900)).method.precondition is None
    scan = made(LARGE.replace(bins=256), slices=1)
    assert dr.reconstruct(scan, dr.OSSPS(iterations=1, tolerance=0)).method.precondition is None
    assert dr.reconstruct(scan).method.precondition


FAN = dr.FanBeam(
    angles=np.arange(0, 360, 3), bins=128, bin_size=4, source_distance=2e3, detector_distance=300
)


@pytest.mark.parametrize(
    ("geometry", "precondition"),
    [(SMALL.replace(bins=128, bin_size=3.25), None), (LARGE, None), (FAN, True)],
)
def test_stripes_are_noticed_and_their_gains_found(geometry, precondition):
    clean, random = made(geometry, slices=1, blank=3e4, noise=False), np.random.default_rng(0)
    gains = np.ones((1, geometry.bins))
    gains[:, 7::9] = random.choice([0.92, 0.96, 1.04, 1.08], gains[:, 7::9].shape)
    counts = random.poisson(clean.counts)
    good, bad = (dr.Scan(np.rint(counts * each), geometry, blank=3e4) for each in (1, gains))
    method = dr.OSSPS(precondition=precondition, subpixels=1)
    with pytest.warns(dr.DataWarning, match="pass --rings"):
        ringed = dr.reconstruct(bad, method)
    mended, best = dr.reconstruct(bad, method.replace(rings=True)), dr.reconstruct(good, method)
    assert (ringed.gains, mended.findings) == (None, ())
    assert apart(mended.image, best.image) < 0.7 * apart(ringed.image, best.image)
    assert np.corrcoef(mended.gains[0], gains[0])[0, 1] > 0.85


@pytest.mark.parametrize("center", [63.5, 60.3])
def test_tubes_about_the_axis_are_not_taken_for_stripes(center):
    walls = [
        dr.Ellipsoid(radii=(r, r, 1e4), mu=0.3 * (-1) ** at)
        for at, r in enumerate([150, 146, 110, 107, 70, 64])
    ]
    geometry = SMALL.replace(bins=128, bin_size=3.25, center=center)
    assert not dr.check(
        dr.simulate_scan(dr.Phantom(ellipsoids=walls), geometry, slices=1, blank=1e6)
    )


def test_rings_need_one_beam():
    with pytest.raises(dr.InputError, match="leave out --rings"):
        dr.reconstruct(dr.simulate_scan("thorax"), dr.OSSPS(rings=True))


def test_a_long_stack_streams_in_slabs_that_overlap(tmp_path, monkeypatch):
    geometry = dr.ParallelBeam(angles=np.arange(0, 180, 6), bins=24, bin_size=18, slice_size=18)
    counts = np.tile(made(geometry, slices=20).counts, (1, 25, 1))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", data=counts, chunks=(1, 500, 24), compression="gzip")
    scan = dr.open_scan(tmp_path / "a.h5", geometry=geometry, blank=1e4, axes="view,slice,bin")
    frames, read = [], LazySource.__getitem__

    def counted(source, where):
        found = read(source, where)
        frames.extend(found if "a.h5" in repr(source) else ())
        return found

    monkeypatch.setattr(LazySource, "__getitem__", counted)
    monkeypatch.setattr(regrouping, "_HELD", 1000)
    method = FILTERED.replace(iterations=60, tolerance=0)
    streamed = dr.reconstruct(scan, method, out=tmp_path / "a.zarr", check=False)
    assert len(frames) == 30
    whole = dr.reconstruct(
        dr.Scan(counts, geometry, blank=1e4), streamed.method, plan="slabs", check=False
    )
    assert np.abs(streamed.image - whole.image).max() < 0.005 * whole.image.max()
    monkeypatch.setattr(dr.OSSPS, "reach", 1)
    seamed = dr.reconstruct(dr.Scan(counts, geometry, blank=1e4), streamed.method, check=False)
    assert np.abs(seamed.image - whole.image).max() > 0.005 * whole.image.max()


@pytest.mark.parametrize("bins", [128, 512])
def test_the_memory_of_a_default_job_does_not_grow_with_the_slices(bins):
    def peak(slices):
        counts = np.broadcast_to(np.float32(1), (120, slices, bins))
        scan = dr.Scan(counts, LARGE.replace(bins=bins), blank=2)
        return dr.plan(scan, workers=2, memory_limit="600MB" if bins == 128 else "4GB").peak_memory

    assert peak(5000) == peak(2000)


@pytest.mark.parametrize("gain", [0, 0.1, 1.5])
def test_one_defective_pixel_is_found_and_harms_no_others(gain):
    scan = dr.simulate_scan("transmission", size=96, views=90, slices=3, blank=1e4)
    counts = scan.counts.copy()
    counts[:, 1, 60] = np.rint(gain * counts[:, 1, 60])
    faulty, method = dr.Scan(counts, scan.geometry, blank=1e4), dr.OSSPS(rings=True, subpixels=1)
    assert [each.message[:7] for each in dr.check(faulty)] == ["bin 60:"]
    found, clean = (dr.reconstruct(each, method) for each in (faulty, scan))
    assert found.gains[1, 60] == pytest.approx(gain, abs=0.03)
    assert np.linalg.norm(found.image - clean.image) < 0.02 * np.linalg.norm(clean.image)


@pytest.mark.parametrize("precondition", [False, True])
def test_a_stiff_prior_does_not_stop_it_early(precondition):
    scan = dr.simulate_scan("transmission", size=48, views=48, slices=1, blank=30)
    method = dr.OSSPS(delta=1e-3, beta=5e4, precondition=precondition, iterations=600)
    found, best = (
        dr.reconstruct(scan, each).image
        for each in (method, method.replace(iterations=1500, tolerance=0))
    )
    assert np.linalg.norm(found - best) < 0.02 * np.linalg.norm(best)
