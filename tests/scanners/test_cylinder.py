"""The cylinder's projector, beside a twin, formulas, and STIR."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from daskrecon.kernels.pet.cylinder import LANES
from daskrecon.scanners.cylinder.layout import layout_of
from tests.scanners.cylinders import FLAT, TIMING, UNEVEN, cylinder, lopsided, marched
from tests.twins import assert_close, rms

PRESET = dr.DetectorCylinder.preset
KINDS = {
    "span 1": {},
    "span 3": {"span": 3},
    "span 5, cut short": {"span": 5, "max_ring_difference": 4},
    "GE": {"span": 2},
    "positive segments alone": {"segments": [(2, 4), (5, 7)]},
    "negative segments alone": {"segments": [(-7, -5), (-4, -2)]},
    "mashed and turned": {"span": 3, "mashing": 2, "view_offset": -5},
    "mashed by three": {"mashing": 3},
    "arc-corrected": {"arc_corrected": True, "bin_size": 3.5, "bins": 45},
    "gaps": {"span": 3, "virtual_detectors": range(0, 96, 8), "virtual_rings": [3]},
    "flat and uneven": {"span": 2} | FLAT | UNEVEN,
    "time of flight": {"span": 3} | TIMING,
    "an even number of time bins": TIMING | {"time_bins": 8, "span": 2},
    "feet first": {"span": 3, "feet_first": True} | TIMING,
    "prone": {"prone": True},
    "thin slices": {"span": 3, "slice_size": 3},
    "oblong pixels": {"size": (38, 44), "pixel_size": (4, 3.4)},
}


def test_the_presets_have_their_published_sinograms():
    mmr = PRESET("mmr")
    assert mmr.row_table.sizes == [27, 49, 71, 93, 115, 127, 115, 93, 71, 49, 27]
    assert (*mmr.sinogram_shape, *mmr.extent) == (252, 344, 837, 127)
    assert PRESET("mmr", span=1).extent.rows == 4084
    assert (mmr.real_pairs()[0] == 0).mean() == pytest.approx(1 - (8 / 9) ** 2, abs=0.002)
    assert set(mmr.real_pairs()[1][837 // 2 - 20 : 837 // 2 + 20]) == {5, 6}
    assert (*PRESET("mct").sinogram_shape, *PRESET("mct").extent) == (168, 400, 13, 621, 109)
    ge = PRESET("discovery-mi")
    assert (*ge.sinogram_shape, *ge.extent) == (272, 415, 29, 1261, 71)
    assert PRESET("mct", time_bins=None) == PRESET("mct").without_time()


@pytest.mark.parametrize("timing", [{}, TIMING])
def test_lines_are_those_of_a_plain_march(timing):
    geometry, rng = cylinder(view_offset=7, **timing), np.random.default_rng(0)
    volume = gaussian_filter(lopsided().volume(geometry, 15), 1.0) * geometry.grid.support
    found = dr.system_matrix(geometry).forward(volume)
    lines = [(rng.integers(48), rng.integers(8, 36), rng.integers(8, size=2)) for _ in range(150)]
    ours = np.array([found[view, geometry.ring_pairs[*rings], at] for view, at, rings in lines])
    assert_close(ours, np.array([marched(geometry, volume, *line) for line in lines]), 0.02)
    swapped = np.array([marched(geometry, volume, view, at, r[::-1]) for view, at, r in lines])
    assert np.abs(ours - swapped).max() > 0.1 * ours.max()


@pytest.mark.parametrize("kind", KINDS)
def test_points_by_formula_come_back_within_a_tenth_of_a_voxel(kind):
    geometry, places = cylinder(**KINDS[kind]), [(41, -17, 6.5), (-23, 38, -7), (-9, -30, 1)]
    balls = [dr.Ellipsoid(center=place, radii=(7, 7, 7), activity=1) for place in places]
    scan = dr.simulate_scan(dr.Phantom(ellipsoids=balls), geometry, noise=False)

    def worst(scan):
        image = dr.reconstruct(scan, dr.OSEM(subsets=4, iterations=6), check=False).image
        points = np.indices(image.shape).T - (np.array(image.shape) - 1) / 2
        misses = []
        for place in places:
            offsets = points - np.array(place[::-1]) / geometry.voxel_size
            near = image.T * (np.linalg.norm(offsets * geometry.voxel_size, axis=-1) < 19)
            misses.append(np.tensordot(near, offsets, 3) / near.sum())
        return np.abs(misses).max(), image.sum() / scan.truth.sum() if scan.truth is not None else 0

    miss, total = worst(scan)
    assert miss < 0.1
    assert total == pytest.approx(1, abs=0.1)
    turned = geometry.replace(view_offset=geometry.view_offset + 180 / 96)
    assert worst(dr.Scan(scan.counts, turned))[0] > 0.2


@given(st.data())
def test_no_line_leaves_its_arrays(data):
    rings, pick = data.draw(st.integers(1, 70)), lambda *ways: data.draw(st.sampled_from(ways))
    steps = np.random.default_rng(rings).choice([4, 4, 4, 9.3], rings)
    geometry = dr.DetectorCylinder(
        detectors=16,
        rings=rings,
        radius=pick(15, 60, 400),
        ring_spacing=4,
        bins=pick(2, 7, 15),
        span=pick(1, 2, 3, 21),
        view_offset=pick(0, 45, 11.25, 1e-7),
        size=pick(1, 9, (3, 40), 70),
        pixel_size=pick(0.7, 4, (30, 2)),
        circle=pick(True, False),
        slices=pick(None, 1, 4),
        ring_positions=pick(None, np.cumsum(steps)),
        **pick({}, TIMING),
    )
    lines, bundles, taps, _ = layout_of(geometry)
    by_x, start, stop, across, slope, place, pace, _ = lines[lines[..., 1] < lines[..., 2]].T
    height, width = geometry.grid.shape
    assert ((start >= 1) & (stop <= np.where(by_x, width, height) + 1)).all()
    for step in start, stop - 1:
        pixel = across + step * slope
        assert ((pixel >= 0) & (pixel < np.where(by_x, height, width) + 1)).all()
        assert (np.abs(place + step * pace) < 0.5 + 1e-9).all()
    middles, rises = bundles.depths.T
    lanes = -(-bundles.rows[:, 2] // LANES) * LANES
    assert (middles - np.abs(rises) / 2 > 1).all()
    assert (
        (middles + np.abs(rises) / 2) / 2 + lanes + 1 <= bundles.half + 2 * bundles.margin
    ).all()
    assert taps.places.max(initial=0) < 2 * bundles.half
    matrix, rng = dr.system_matrix(geometry), np.random.default_rng(0)
    volume = rng.random((geometry.extent.slices, height, width))
    counts = matrix.forward(volume)
    other = rng.random(counts.shape)
    assert np.vdot(counts, other) == pytest.approx(np.vdot(volume, matrix.back(other)), rel=1e-5)


def test_time_bins_add_up_to_the_whole_line():
    geometry = cylinder(span=3, **TIMING | {"time_bins": 15})
    # Smooth, since the two add up different numbers of steps before they interpolate along z.
    volume = gaussian_filter(lopsided().volume(geometry, 15), 1.0)
    whole = dr.system_matrix(geometry.without_time()).forward(volume)
    assert rms(dr.system_matrix(geometry).forward(volume).sum(axis=-1), whole) < 0.005
    assert rms(dr.system_matrix(geometry.replace(time_bins=3)).forward(volume).sum(-1), whole) > 0.1


@pytest.mark.parametrize("kind", ["span 1", "gaps", "flat and uneven", "time of flight"])
def test_a_water_cylinder_comes_out_in_bq_per_ml(kind):
    """By the definition of the calibration, with attenuation from a CT."""
    geometry = cylinder(**KINDS[kind])
    water = dr.Ellipsoid(center=(5, 0, 0), radii=(55, 55, 1e5), activity=1, mu=0.096)
    unit = dr.simulate_scan(dr.Phantom(ellipsoids=[water]), geometry, attenuation=True, noise=False)
    counts = unit.counts / unit.truth.max() * 5000 / 40
    ct = 1000 * (unit.mu_map / 0.096 - 1)
    scan = dr.Scan(counts, geometry, mu_map=ct, mu_units="hu", energy=511, calibration=40)
    result = dr.reconstruct(scan, dr.OSEM(iterations=6))
    assert result.units == "Bq/mL"
    np.testing.assert_allclose(result.image[2:-2, 12:26, 13:27].mean(axis=(1, 2)), 5000, rtol=0.02)
    unmapped = dr.reconstruct(dr.Scan(counts, geometry, calibration=40), check=False)
    assert unmapped.image[7, 12:26, 13:27].mean() < 2500


def test_gaps_are_left_out_whatever_the_efficiency():
    geometry = cylinder(**KINDS["gaps"] | {"span": 1})
    counts = dr.simulate_scan(lopsided(), geometry, noise=False).counts
    given = dr.reconstruct(dr.Scan(counts, geometry, efficiency=1)).image
    assert_close(given, dr.reconstruct(dr.Scan(counts, geometry)).image)
    unknown = geometry.replace(virtual_detectors=(), virtual_rings=())
    assert dr.reconstruct(dr.Scan(counts, unknown), check=False).image.sum() < 0.7 * given.sum()


def test_the_resolution_model_is_a_gaussian_that_osem_undoes():
    sharp = cylinder(span=3)
    blurring, volume = sharp.replace(psf_fwhm=9), lopsided().volume(sharp, 15)
    sigmas = 9 / 2.3548 / np.array(sharp.voxel_size)
    blurred = dr.system_matrix(sharp).forward(gaussian_filter(volume, sigmas))
    assert rms(dr.system_matrix(blurring).forward(volume), blurred) < 0.003
    scan, method = dr.simulate_scan(lopsided(), blurring, noise=False), dr.OSEM(iterations=10)
    hot = scan.truth > 0.6 * scan.truth.max()
    modeled, plain = (
        dr.reconstruct(dr.open_scan(scan, psf_fwhm=fwhm), method).image[hot].sum()
        for fwhm in (9, 0)
    )
    assert plain < 0.85 * scan.truth[hot].sum() < modeled


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"span": 4}, "span should be odd"),
        ({"max_ring_difference": 8}, "within ±7"),
        ({"segments": [(0, 2), (2, 3)]}, "should rise"),
        ({"segments": [(0, 0)], "span": 3}, "give one"),
        ({"mashing": 5}, "divide the 48 views"),
        ({"bins": 96}, "reach beyond"),
        ({"bin_size": 4}, "goes with arc-corrected"),
        ({"virtual_rings": [8]}, "some of 0:8"),
        ({"ring_positions": np.arange(8) * 0.8}, "8 numbers in mm"),
        (FLAT | {"crystal_pitch": 0.75}, "do not fill"),
        ({"time_bins": 5}, "needs time_bins, time_bin_size"),
        (TIMING | {"along_fwhm": 0.3}, "in mm"),
    ],
)
def test_a_cylinder_that_cannot_be_is_refused(changes, message):
    with pytest.raises(dr.InputError, match=message):
        cylinder(**changes)


# What an independent projector reaches there, and the same with a wrong sign.
@pytest.mark.parametrize(
    ("name", "limit"), [("span1", 0.04), ("span3", 0.024), ("tof_span3_mash2", 0.04)]
)
def test_projections_agree_with_stirs(scans, name, limit):
    folder = scans / "pet3d-phantom"
    scan = dr.open_scan(folder / f"{name}.hs", fully_3d=True, size=81, pixel_size=3)
    phantom, matrix = np.load(folder / "phantom.npz"), dr.system_matrix(scan.geometry)
    theirs = 3 * scan.counts.compute()
    assert rms(matrix.forward(phantom["activity"]), theirs) < limit
    mirrored = scan.geometry.row_table
    reversed_sign = np.lexsort((mirrored.plane, -mirrored.segment))
    assert rms(matrix.forward(phantom["activity"])[:, reversed_sign], theirs) > 0.09
    factors = dr.open_scan(folder / f"{name}_af.hs", fully_3d=True).counts.compute()
    whole = dr.system_matrix(scan.geometry.without_time())
    assert rms(whole.forward(phantom["mu"]) / 10, -np.log(factors)) < limit


def test_true_detector_pairs_agree_with_stirs(scans):
    folder = scans / "pet3d-phantom"
    theirs, activity = np.load(folder / "span1_true_detectors.npz"), np.load(folder / "phantom.npz")
    geometry = dr.open_scan(folder / "span1.hs", fully_3d=True, size=81, pixel_size=3).geometry
    true, even = (
        rms(
            dr.system_matrix(each).forward(activity["activity"])[theirs["views"]],
            3 * theirs["non_tof"].swapaxes(0, 1),
        )
        for each in (geometry, geometry.replace(interleaved=False))
    )
    assert true < min(0.04, even)


def test_osem_agrees_with_stirs(scans, tmp_path, run):
    folder = scans / "pet3d-phantom"
    theirs = np.load(folder / "osem_3x8.npz")["image"] / 3
    flags = "--efficiency", folder / "span3_af.hs", "--background", 1, "--iterations", 3
    flags += "--size", 81, "--pixel-size", 3, "-o", tmp_path / "out.zarr", "--overwrite"

    def apart(*more):
        status, _, errors = run("reconstruct", folder / "span3_counts.hs", *flags, *more)
        assert status == 0
        ours = dr.open_result(tmp_path / "out.zarr").image
        smooth = (gaussian_filter(each / each.sum(), 1) for each in (ours, theirs))
        return rms(*smooth), ours.sum() / theirs.sum(), errors

    distance, total, errors = apart("--fully-3d")
    assert distance < 0.03
    assert total == pytest.approx(1, abs=0.01)
    assert "warning" not in errors
    distance, _, errors = apart()
    assert distance > 0.05
    assert "--fully-3d keeps them" in errors
