"""Beds, frames, corrections and methods together. `tests/test_truth.py` draws such studies."""

import functools

import nibabel
import numpy as np
import petsird
import pytest

import daskrecon as dr
from tests.files.lists import SCANNER, events, write_petsird
from tests.scanners.cylinders import cylinder
from tests.scanners.photons import MM_PER_PS, coincidences, disc, in_rod, pair_efficiency, picked
from tests.twins import assert_close, rms

SMALL = cylinder(detectors=48, bins=26, rings=4, ring_spacing=16, size=18)
WATER = 0.096 * disc(SMALL, 60)
BEAM = dr.ParallelBeam(angles=np.arange(0, 360, 15), bins=16, bin_size=8)
QUICK = dr.OSEM(iterations=3, subsets=4)


def image(scan, method=QUICK, **options):
    return np.asarray(dr.reconstruct(scan, method, check=False, **options).image)


@functools.cache
def rod(seed, count=600_000, scatters=False):
    """A long rod of water, of which the rings see the middle. Also gives its decays a mL."""
    decays = in_rod(count, 60, 64, seed=seed)
    found = coincidences(SMALL, decays, water=60, scatters=scatters, seed=seed + 50)[0]
    return found, count / (np.pi * 60**2 * 64 / 1000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:too few counts lie beside the body")
def test_beds_of_lists_take_a_normalization_and_simulated_scatter(tmp_path):
    efficiency, calibration = pair_efficiency(SMALL)
    paths = [tmp_path / f"{at}.npz" for at in (0, 1)]
    for at, path in enumerate(paths):
        np.savez(path, **rod(at, 1_500_000, True)[0])
    options = {"events": True, "geometry": SMALL, "bed_positions": [0, -32], "mu_map": WATER}
    options |= {"norm": 1 / efficiency, "calibration": calibration}
    scan, inside = dr.open_scan(paths, scatter="sss", **options), disc(SMALL, 40) == 1
    assert len(scan.lists) == 2
    found, raw = (
        image(each)[1:-1, inside].mean(axis=1) / rod(0, 1_500_000, True)[1]
        for each in (scan, dr.open_scan(paths, **options))
    )
    np.testing.assert_allclose(found, 1, atol=0.07)
    assert raw.mean() > 1.1
    done = dr.simulate_scatter(scan)
    done.save(tmp_path / "beds.zarr")
    for name in "scatter", "normalization":
        kept = dr.open_scan(tmp_path / "beds.zarr").correction(name).counts
        assert_close(kept, done.correction(name).counts)
    assert_close(image(dr.open_scan(tmp_path / "beds.zarr")), image(scan), 1e-4)


def tapered(shift, mu=0.0):
    """A cone of balls along the axis, as a bed that lies `shift` mm nearer the feet sees it."""
    return dr.Phantom(
        ellipsoids=[
            dr.Ellipsoid(center=(5, -4, 12 - shift), radii=(30, 26, 70), activity=1, mu=mu),
            dr.Ellipsoid(center=(-8, 6, 26 - shift), radii=(12, 12, 14), activity=3, mu=mu),
        ]
    )


TURN = {"angles": np.arange(0, 360, 12), "bins": 24, "size": 16, "pixel_size": 6, "slice_size": 6}
FOCUS = TURN | {"source_distance": 400, "detector_distance": 120, "bin_size": 6}
SCANNERS = {
    "fan": (dr.FanBeam(**FOCUS), "emission"),
    "cone": (dr.ConeBeam(**FOCUS, rows=12, row_size=6, slices=8), "emission"),
    "ring": (
        dr.DetectorRing(detectors=48, radius=90, size=16, pixel_size=6, slice_size=6),
        "emission",
    ),
    "tof": (
        dr.TimeOfFlight(**TURN, bin_size=5, time_bins=5, time_bin_size=30, along_fwhm=40),
        "emission",
    ),
    "x-ray": (dr.ParallelBeam(**TURN, bin_size=5), "transmission"),
}


@pytest.mark.parametrize("name", SCANNERS)
def test_beds_of_any_scanner_are_the_model_of_one_long_volume(name):
    geometry, kind = SCANNERS[name]
    mu, what = (0.15, "mu") if kind == "transmission" else (0, "activity")
    truth = tapered(12, mu).volume(
        geometry.replace(**({"slices": 12} if geometry.extent else {})), 12, what
    )
    truth = truth * geometry.grid.support
    beds = []
    for first in 0, 4:
        counts = dr.system_matrix(geometry).forward(truth[first : first + 8])
        blank = None
        if kind == "transmission":
            blank, counts = 1e5, 1e5 * np.exp(-counts * 36 / 5 / 10)
        beds.append(dr.Scan(counts, geometry, blank=blank, origin=(0, 0, -6.0 * first)))
    scan = dr.open_scan(beds[::-1])
    assert_close(dr.Objective(scan).mean(truth), scan.counts, 1e-4)
    method = (
        dr.OSEM(iterations=20)
        if kind == "emission"
        else dr.OSSPS(beta=0, iterations=60, tolerance=0)
    )
    found = np.asarray(dr.reconstruct(scan, method).image)
    assert rms(found[1:-1], truth[1:-1]) < 0.1 < rms(found[-2:0:-1], truth[1:-1]) / 2


def test_a_bed_that_is_a_list_joins_one_that_is_a_sinogram():
    one, other = (dr.open_scan(rod(at, 100_000)[0], events=True, geometry=SMALL) for at in (0, 1))
    dense = dr.Scan(np.asarray(other.counts), SMALL)
    lists = dr.open_scan([one, other], bed_positions=[0, -32])
    with pytest.warns(dr.DataWarning, match="not every bed says how long"):
        mixed = dr.open_scan([one, dense], bed_positions=[0, -32])
    assert_close(image(mixed), image(lists), 1e-3)
    assert_close(image(lists, plan="blockwise"), image(lists))
    study = dr.replicate(lists, QUICK, replicates=6, check=False)
    np.testing.assert_allclose(study.mean.sum((1, 2)), image(lists).sum((1, 2)), rtol=0.05)


@pytest.mark.parametrize("order", [1, -1])
def test_a_beds_own_calibration_counts(order):
    """Two cameras' worth of sensitivity, and no times to tell it by."""
    counts = dr.system_matrix(BEAM).forward(np.ones((6, 16, 16)) * BEAM.grid.support)
    beds = [
        dr.Scan(counts / calibration, BEAM, calibration=calibration, origin=(0, 0, z))
        for calibration, z in ((2, 0), (5, -32))
    ]
    found = image(dr.open_scan(beds[::order]))[:, 8, 8] * 0.512
    np.testing.assert_allclose(found, 1, rtol=0.01)


@pytest.mark.parametrize("changes", [{"mu_map": 0.9 * WATER}, {"calibration": 3}, {"norm": 2}])
def test_the_cached_sensitivity_follows_all_that_it_depends_on(changes):
    def of(**options):
        scan = dr.open_scan(rod(0, 100_000)[0], events=True, geometry=SMALL, **options)
        dense = dr.Scan(
            np.asarray(scan.counts),
            SMALL,
            efficiency=scan.layer("efficiency"),
            mu_map=scan.mu_map,
            calibration=options.get("calibration"),
        )
        assert_close(*(dr.Objective(each).sensitivity() for each in (scan, dense)))

    of(mu_map=WATER)
    of(**{"mu_map": WATER} | changes)


def breathing():
    """The body moves between two gates, and with it the map."""
    bodies = [
        dr.Phantom(
            ellipsoids=[dr.Ellipsoid(center=(x, 0, 0), radii=(36, 36, 1e4), activity=1, mu=0.15)]
        )
        for x in (-20, 20)
    ]
    maps, truth = (
        np.stack([each.volume(BEAM, 2, what) for each in bodies]) for what in ("mu", "activity")
    )
    counts = [
        dr.system_matrix(BEAM).forward(x, mu_map=mu) for mu, x in zip(maps, truth, strict=True)
    ]
    return np.stack(counts), maps, truth


@pytest.mark.parametrize("form", ["array", "nifti", "files", "store"])
def test_each_frame_may_have_a_map_of_its_own(tmp_path, form):
    counts, maps, truth = breathing()
    given, affine = maps, np.diag([-1, -1, 1, 1]) @ dr.Scan(counts, BEAM).affine
    if form == "nifti":
        nibabel.save(
            nibabel.Nifti1Image(np.moveaxis(maps, 0, -1), affine), given := tmp_path / "mu.nii"
        )
    elif form == "files":
        for at, each in enumerate(maps):
            np.save(tmp_path / f"{at}.npy", each)
        given = f"{tmp_path}/0.npy,{tmp_path}/1.npy"
    scan = dr.open_scan(counts, geometry=BEAM, mu_map=given, kind="emission")
    if form == "store":
        scan.save(tmp_path / "scan.zarr")
        scan = dr.open_scan(tmp_path / "scan.zarr")
    assert_close(scan.mu_map, maps)
    method = dr.OSEM(iterations=20)
    assert rms(image(scan, method), truth) < 0.05
    assert rms(image(dr.open_scan(scan, mu_map=maps[0]), method)[1], truth[1]) > 0.3
    with pytest.raises(dr.InputError, match="the scan's 2 frames, not 3"):
        dr.Scan(counts, BEAM, mu_map=maps[[0, 1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("basis", [{"sieve": 12}, {"kernel": 20}])
def test_svrg_reaches_the_maximum_that_em_does_with_a_sieve_or_a_kernel(basis):
    scan = dr.simulate_scan("torso", size=16, slices=2, counts=1e5, attenuation=False)
    basis = {name: fwhm * scan.geometry.sampling / 8 for name, fwhm in basis.items()}
    scan = dr.Scan(
        scan.counts, scan.geometry, background=1, anatomy=scan.truth if "kernel" in basis else None
    )
    objective = dr.Objective(scan)
    slow, quick, free = (
        image(scan, method)
        for method in (
            dr.MLEM(iterations=5000, **basis),
            dr.SVRG(beta=0, iterations=300, tolerance=0, **basis),
            dr.MLEM(iterations=1500),
        )
    )
    # EM is still climbing, and without the basis the likelihood is higher than either.
    assert objective.value(slow) <= objective.value(quick) < objective.value(free)
    assert rms(quick, slow) < 0.03 < rms(free, slow) / 3
    chosen = dr.reconstruct(scan, dr.SVRG(**basis), check=False).method
    assert chosen.beta > 0
    assert not chosen.needs_tuning


def framed(geometry=BEAM, slices=2):
    truth = np.ones((slices, *geometry.grid.shape)) * (
        disc(geometry, 40) + 0.2 * disc(geometry, 56)
    )
    counts = dr.system_matrix(geometry).forward(20 * truth)
    rois = {"middle": disc(geometry, 20) > 0.5}
    return dr.Scan(
        np.stack([counts, 4 * counts]),
        geometry,
        frame_durations=[10, 40],
        rois=rois,
        truth=20 * truth,
        background=0.1,
    )


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("geometry", [BEAM, SMALL], ids=["slices", "cylinder"])
def test_each_frame_is_replicated_with_noise_of_its_own(tmp_path, stored, geometry):
    scan = framed(geometry, geometry.extent.slices if geometry.extent else 2)
    options = {"check": False, "out": tmp_path / "a.zarr" if stored else None}
    count = 12 if geometry.extent else 100
    study = dr.replicate(scan, dr.MLEM(), replicates=count, sweep={"iterations": [2, 4]}, **options)
    study = dr.open_result(tmp_path / "a.zarr") if stored else study
    assert study.mean.shape == study.bias.shape == (2, 2, scan.slices, *geometry.grid.shape)
    assert rms(study.mean[1], image(scan, dr.MLEM(iterations=4))) < 0.02
    # Four times the counts halve the noise.
    assert study.std[1, 1].mean() / study.std[1, 0].mean() == pytest.approx(0.5, rel=0.1)
    values = study.roi_values["middle"]
    assert values.shape == (2, 2, count)
    assert abs(np.corrcoef(values[1])[0, 1]) < 3 / np.sqrt(count)
    first = dr.replicate(scan.frame(0), dr.MLEM(iterations=4), replicates=count, check=False)
    assert_close(study.std[1, 0], first.std, 1e-3)
    assert len(study.describe()["region middle"]) == 4


def test_a_study_of_frames_is_saved_drawn_and_measured(tmp_path):
    study = dr.replicate(framed(), dr.MLEM(iterations=2), replicates=8, check=False)
    for name in "a.nii", "a.zarr":
        study.save(tmp_path / name)
    assert sum(bool(panel.images) for panel in study.plot().axes) == 2
    assert nibabel.load(tmp_path / "a_std.nii").shape == (16, 16, 2, 2)
    rows = dr.measure_regions(tmp_path / "a.zarr", {"middle": disc(BEAM, 20) > 0.5})
    assert_close(
        np.array([row["std"] for row in rows]), study.roi_statistics["middle"]["std"], 1e-3
    )


def test_regions_of_unequal_frames_get_their_noise_from_the_scan():
    scan = dr.open_scan(framed(), half_life=1000)
    result, rois = dr.reconstruct(scan, QUICK, check=False), {"middle": disc(BEAM, 20) > 0.5}
    first, second = (row["std"] for row in dr.measure_regions(result, rois, scan=scan))
    assert second / first == pytest.approx(0.5, rel=0.3)


@pytest.mark.slow
def test_the_noise_of_each_frame_is_predicted():
    scan, method = framed(), dr.SVRG(prior="quadratic", beta=0.05)
    found = dr.predict_roi_std(scan, method, check=False)["middle"]
    drawn = dr.replicate(scan, method, replicates=100, check=False).roi_statistics["middle"]["std"]
    np.testing.assert_allclose(found, drawn, rtol=0.2)
    assert found[0] > 1.3 * found[1]  # a quarter of the counts, and so more smoothing


@pytest.mark.parametrize("is_list", [False, True])
def test_an_objective_of_frames_is_the_sum_of_each_ones(is_list):
    scan, method = framed(), dr.SVRG(prior="quadratic", beta=0.3)
    if is_list:
        scan = dr.open_scan(
            rod(0, 100_000)[0], events=True, geometry=SMALL, frame_durations=[3, 7], half_life=9
        )
    whole, parts = (
        dr.Objective(scan, method, subsets=2),
        [dr.Objective(scan.frame(at), method, subsets=2) for at in (0, 1)],
    )
    x = np.random.default_rng(0).uniform(1, 2, whole.shape)
    assert whole.shape == (2, *parts[0].shape)
    assert whole.value(x, 1) == pytest.approx(
        sum(p.value(each, 1) for p, each in zip(parts, x, strict=True)), rel=1e-6
    )
    for name in "gradient", *["mean"] * (not is_list):
        assert_close(
            getattr(whole, name)(x),
            np.stack([getattr(p, name)(each) for p, each in zip(parts, x, strict=True)]),
        )
    assert_close(whole.sensitivity(), np.stack([each.sensitivity() for each in parts]))


def test_petsirds_singles_follow_their_own_times(tmp_path):
    """Twice the singles are four times the randoms."""
    blocks = [
        petsird.TimeBlock.SinglesHistogramTimeBlock(
            petsird.SinglesHistogramTimeBlock(
                time_interval=petsird.TimeInterval(start=start, stop=start + 5000),
                singles_per_singles_unit_histogram=[[5 * 4 * rate]] * 48,
            )
        )
        for start, rate in ((0, 2000), (5000, 1000))
    ]
    path = write_petsird(
        tmp_path / "a.petsird",
        picked(events(), ~events()["delayed"]),
        blocks=blocks,
        singles_histogram_level=petsird.SinglesHistogramLevelType.MODULE,
        module_singles_unit_idx_lu_ts=[[*range(48)]],
    )
    scan = dr.open_scan(path, frame_durations=[4, 2, 4])
    window = 225 / MM_PER_PS * 1e-12
    found = [9 * float(scan.frame(at).correction("randoms").counts.max()) for at in range(3)]
    np.testing.assert_allclose(found, window * np.array([4 * 4e6, 4e6 + 1e6, 4 * 1e6]), rtol=0.01)


@pytest.mark.parametrize("window", [100, 225, 600])
@pytest.mark.parametrize("known", ["stated", "by their offsets", "by the prompts"])
def test_randoms_are_spread_over_the_coincidence_window(window, known):
    rng, count = np.random.default_rng(0), 60_000
    first = rng.integers(192, size=count)
    second = (first + 24 + rng.integers(-12, 13, count)) % 48 + 48 * rng.integers(4, size=count)
    delayed = np.arange(count) % 2 == 0
    tof = rng.uniform(-0.5, 0.5, count) * window / MM_PER_PS + 5e5 * delayed * (
        known == "by the prompts"
    )
    options = {"coincidence_window": window / MM_PER_PS / 1000} if known == "stated" else {}
    columns = {"first": first, "second": second, "tof": tof, "delayed": delayed}
    with pytest.warns(dr.DataWarning, match="in no bin") if window > 300 else np.errstate():
        scan = dr.open_scan(columns, events=True, geometry=SCANNER, **options)
    by_time = [
        np.asarray(each.counts).sum(axis=(0, 1, 2)) for each in (scan.correction("randoms"), scan)
    ]
    np.testing.assert_allclose(*by_time, atol=4 * np.sqrt(by_time[1].max()))


@pytest.mark.parametrize("option", ["norm", "efficiency"])
def test_attenuation_factors_beside_a_map_are_warned_of(option):
    scanner = SMALL.replace(span=3)
    uneven = np.random.default_rng(0).uniform(0.6, 1.4, scanner.line_shape) * scanner.pair_counts()
    uneven *= 1 + 0.3 * np.linspace(-1, 1, 26) ** 2
    passed = np.exp(
        -dr.system_matrix(scanner).forward(np.broadcast_to(WATER, (7, 18, 18)))
        / scanner.pair_counts()
        / 10
    )

    def opened(efficiency, **options):
        given = {option: 1 / efficiency if option == "norm" else efficiency}
        return dr.open_scan(np.ones(scanner.line_shape), geometry=scanner, **given, **options)

    opened(uneven, mu_map=WATER)
    opened(uneven * passed)
    with pytest.warns(dr.DataWarning, match="corrected twice"):
        opened(uneven * passed, mu_map=WATER)
