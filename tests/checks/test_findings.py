"""Each finding's size is right, and the flag that it names mends the scan."""

import re

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.corrections.placement import LPS_RAS, REVERSED
from tests.checks.trials import Trial, moved
from tests.manual.samples import plug

CAMERA = Trial.draw(3, (2e6, 2e6), 360, "spect", bins=64, rows=8, mapped=False)
HALF_TURN = Trial.draw(4, (2e6, 2e6), 180, "spect", bins=64, rows=8, mapped=False)
X_RAY = Trial.draw(5, (1e6, 1e6), 180, "x-ray", bins=64, rows=2)


def only(scan, cause, **options):
    (finding,) = dr.check(scan, **options)
    assert finding.cause == cause, finding
    return finding.message


def advised(message, flag):
    return re.findall(rf"--{flag} (-?\d[\d.:,-]*\d|\d)", message)[-1]


@pytest.mark.parametrize("trial", [CAMERA, HALF_TURN, X_RAY], ids=["full", "half", "x-ray"])
@pytest.mark.parametrize("center", [34.0, 27.3])
def test_the_axis(trial, center):
    scan = trial.scan(trial.means(center=center))
    message = only(scan, "axis")
    assert "than at 31.5; pass --center auto" in message
    assert float(advised(message, "center")) == pytest.approx(center, abs=0.3)
    mended = dr.open_scan(scan, center="auto")
    assert mended.geometry.center == pytest.approx(center, abs=0.6)
    assert not dr.check(mended)


def test_two_bins_show_on_a_detector_of_a_thousand():
    trial = Trial.draw(6, (1e9, 1e9), 180, "x-ray", bins=1000, rows=1, angles=np.arange(600) * 0.3)
    scan = trial.scan(trial.means(center=501.5))
    assert float(advised(only(scan, "axis"), "center")) == pytest.approx(501.5, abs=0.3)
    assert not dr.check(scan, center=501.5)


@pytest.mark.parametrize(("trial", "stated"), [(CAMERA, 180), (HALF_TURN, 360), (X_RAY, 90)])
def test_the_span_of_the_angles(trial, stated):
    steps = np.arange(len(trial.angles)) / len(trial.angles) * np.sign(np.diff(trial.angles)[0])
    scan = trial.scan(angles=trial.angles[0] + stated * steps)
    mended = dr.open_scan(scan, angles=advised(only(scan, "angles"), "angles"))
    np.testing.assert_allclose(mended.geometry.angles, trial.angles, atol=0.01)


def test_a_span_that_no_usual_fault_explains_is_said_to_be_so():
    means = X_RAY.means(angles=np.linspace(0, 250, len(X_RAY.angles)))
    scan = X_RAY.scan(means, angles=np.linspace(0, 360, len(X_RAY.angles), endpoint=False))
    assert [each.cause for each in dr.check(scan)] in (["angles"], ["order"])


def test_radians_are_found_far_from_zero_also_of_a_round_object():
    counts = np.tile(100 * np.exp(-((np.arange(32) - 15.5) ** 2) / 30), (36, 1))
    degrees = 16740 + np.arange(36) * 5.0
    assert "as radians they would span 175°" in only(counts, "angles", angles=np.radians(degrees))
    assert not dr.check(counts, angles=degrees)


def test_views_in_any_order_pass_with_their_own_angles():
    order = np.random.default_rng(0).permutation(len(CAMERA.angles))
    shuffled = CAMERA.means()[order]
    only(CAMERA.scan(shuffled), "order")
    assert not dr.check(CAMERA.scan(shuffled, angles=CAMERA.angles[order]))


@pytest.mark.parametrize(("shift", "way"), [((12, -16, 0), "across"), ((0, 0, 20), "along")])
def test_a_movement(shift, way):
    trial = Trial.draw(8, (2e7, 2e7), 360, "spect", bins=64, rows=24, angles=np.arange(60) * 6.0)
    late = np.arange(60)[:, None, None] >= 40
    scan = trial.scan(np.where(late, trial.means(moved(trial.phantom, shift)), trial.means()))
    size = re.search(rf"by (\d+) mm {way} the axis, between views 40 to 59", only(scan, "motion"))
    assert int(size[1]) == pytest.approx(20, rel=0.25)


@pytest.mark.parametrize(
    ("trial", "where", "factor", "cause", "words"),
    [
        (CAMERA, np.s_[7], 0, "view", "view 7:"),
        (X_RAY, np.s_[20:23], 0, "view", "views 20 to 22:"),
        (CAMERA, np.s_[len(CAMERA.angles) // 2 :], 0, "view", f"to {len(CAMERA.angles) - 1}:"),
        (CAMERA, np.s_[:24], 0.7, "head", "views 0 to 23:"),
        (X_RAY, np.s_[30:], 0.7, "head", "70%"),
        (CAMERA, np.s_[..., 27], 0, "column", "dead column 27:"),
        (CAMERA, np.s_[..., 36:39], 0.1, "column", "dead columns 36 to 38:"),
        (CAMERA, np.s_[: len(CAMERA.angles) // 2, :, 27], 0, "column", "in views 0 to"),
        (CAMERA, np.s_[..., 37], 10, "column", "hot column 37:"),
        (X_RAY, np.s_[..., 3], 0, "column", "dead column 3:"),
    ],
)
def test_a_fault_of_the_detector_is_mended_by_an_efficiency(trial, where, factor, cause, words):
    efficiency = np.ones((len(trial.angles), 1, trial.bins))
    efficiency[where] = factor
    scan = trial.scan(trial.means() * efficiency)
    assert words in only(scan, cause)
    assert not dr.check(scan, efficiency=efficiency * (factor in (0.7, 1) or efficiency == 1))


def test_a_weak_heads_factor():
    efficiency = np.where(np.arange(len(CAMERA.angles)) < 24, 0.6, 1)[:, None, None]
    message = only(CAMERA.scan(CAMERA.means() * efficiency), "head")
    assert float(advised(message, "efficiency with")) == pytest.approx(0.6, abs=0.04)


def test_blank_rows_and_a_cameras_face():
    counts = np.pad(np.repeat(CAMERA.means()[:, 4:5], 10, axis=1), [(0, 0), (2, 4), (0, 0)])
    scan = CAMERA.scan(counts)
    assert advised(only(scan, "rows"), "slices") == "2:12"
    assert not dr.check(scan, slices="2:12")
    # Rows keep the file's numbers in a selection.
    assert "blank rows 12 to 15" in only(scan, "rows", slices="4:16")
    wide = CAMERA.replace(phantom=moved(CAMERA.phantom, 0, 1.8), scatter=0)
    face = np.abs(np.arange(64) - 31.5) < 20
    cut = wide.scan(wide.means() * face)
    assert "zero off the face, in bins 0 to 11 and 52 to 63" in only(cut, "detector")
    assert not dr.check(cut, efficiency=np.broadcast_to(face * 1.0, cut.counts.shape))


def test_a_grid_that_is_too_small():
    scan = CAMERA.scan(size=24)
    size = advised(only(scan, "grid"), "size")
    assert not dr.check(scan, size=size)
    inside = CAMERA.phantom.volume(CAMERA.geometry(size=int(size)), 8).sum()
    assert inside == pytest.approx(CAMERA.phantom.volume(CAMERA.geometry(), 8).sum(), rel=1e-3)


def placed_map(trial, shift):
    """The true map in a frame that is moved by `shift`, as a CT would be."""
    affine = trial.scan().affine.copy()
    affine[:3, 3] += shift
    return nibabel.Nifti1Image(trial.mu_map().T, LPS_RAS @ affine @ REVERSED)


@pytest.mark.parametrize("shift", [(0, -150, 0), (20, 18, 0), (-126, -126, 0)])
def test_the_origin_that_a_displaced_map_calls_for(shift):
    counts, options = (
        CAMERA.scan().counts,
        {"geometry": CAMERA.geometry(), "axes": "view,slice,bin"},
    )
    options["mu_map"] = placed_map(CAMERA, shift)
    message = only(counts, "map", **options)
    if "--origin" in message and "no move" not in message:
        origin = [float(each) for each in advised(message, "origin").split(",")]
        np.testing.assert_allclose(origin, shift, atol=7)
        assert not dr.check(counts, origin=origin, **options)
    else:
        # So far off that the grid holds too little of the map to tell where it belongs.
        assert np.hypot(*shift[:2]) > 100
    assert not dr.check(counts, origin=shift, **options)


def test_a_mirrored_and_an_empty_map():
    scan, mu_map = CAMERA.scan(), CAMERA.mu_map()
    assert "mirrored left to right" in only(scan, "map", mu_map=mu_map[..., ::-1])
    assert "100.0% of the counts" in only(scan, "map", mu_map=0 * mu_map)
    assert not dr.check(scan, mu_map=mu_map)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_no_finding_depends_on_the_scale(scale):
    counts, blank = X_RAY.scan().counts * scale, X_RAY.scan().layer("blank") * scale
    geometry, wrong = X_RAY.geometry(), X_RAY.geometry(center=34)
    assert not dr.check(dr.Scan(counts, geometry, blank=blank))
    only(dr.Scan(counts, wrong, blank=blank), "axis")
    assert "--kind transmission" in only(dr.Scan(counts, geometry), "kind")
    assert "2 times the blank" in only(dr.Scan(counts, geometry, blank=blank / 2), "kind")
    emitted = CAMERA.scan().counts * scale
    assert not dr.check(dr.Scan(emitted, CAMERA.geometry()))
    only(dr.Scan(emitted, CAMERA.geometry(center=29.5)), "axis")


def test_line_integrals_with_a_blank():
    integrals = -np.log(X_RAY.means())
    assert "--kind line-integrals" in only(dr.Scan(integrals, X_RAY.geometry(), blank=1), "kind")
    assert not dr.check(dr.Scan(integrals, X_RAY.geometry(), kind="line-integrals"))


@pytest.mark.parametrize("background", [0.3, 3])
def test_a_background_is_no_fault_whether_it_is_stated_or_not(background):
    level = background * CAMERA.means().mean()
    scan = CAMERA.scan(CAMERA.means() + level, size=52)
    stated = level * scan.counts.sum() / (CAMERA.means() + level).sum()
    assert not dr.check(scan)
    assert not dr.check(scan, background=stated)


def test_an_offset_detector_in_a_full_turn_is_no_fault():
    trial = X_RAY.replace(angles=np.arange(90) * 4.0, phantom=moved(X_RAY.phantom, 0, 2.6))
    scan = trial.scan(trial.means(center=8.0), center=8.0)
    only(scan, "grid")
    covered = dr.open_scan(scan)
    assert (covered.geometry.grid.shape, list(dr.check(covered))) == ((111, 111), [])
    truth = trial.phantom.volume(covered.geometry, 2, "mu") / 1.5
    image = dr.reconstruct(covered, "fbp").image
    assert image[truth > 0].mean() == pytest.approx(truth[truth > 0].mean(), rel=0.05)
    # An object that the usual grid holds keeps that grid.
    small = X_RAY.replace(angles=trial.angles)
    assert dr.open_scan(small.scan(small.means(center=28.0), center=28.0)).geometry.size is None


def test_other_scanners():
    ring = dr.simulate_scan("head", size=64)
    lost = (ring.geometry.pairs == 9).any(axis=-1)
    assert not dr.check(ring)
    assert "dead detector 9:" in only(dr.Scan(ring.counts * ~lost, ring.geometry), "column")
    timed = dr.simulate_scan("time-of-flight", size=48)
    assert not dr.check(timed)
    only(timed, "axis", center=26)
    assert "alone" in dr.check(dr.simulate_scan("thorax", size=32)).describe()["looked at"]


@settings(max_examples=60)
@given(st.data())
def test_no_input_breaks_it(data):
    views, rows, bins = (
        data.draw(st.sampled_from(each))
        for each in ([1, 2, 3, 12, 13, 150], [1, 2, 7], [2, 3, 12, 17, 131])
    )
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    shape, level = (views, rows, bins), data.draw(st.sampled_from([0, 0.002, 1, 1e6]))
    counts = data.draw(
        st.sampled_from(
            [rng.poisson(level, shape), np.full(shape, level), rng.normal(0, level, shape)]
        )
    )
    turns = np.arange(views) * 360 / views, np.arange(views) * 111.25, np.arange(views) % 2 * 90
    geometry = dr.ParallelBeam(
        angles=data.draw(st.sampled_from(turns)),
        bins=bins,
        center=data.draw(st.sampled_from([None, 0, bins - 1, bins / 3])),
        size=data.draw(st.sampled_from([None, 1, 5])),
    )
    choices = {
        "efficiency": rng.random((views, 1, bins)) < data.draw(st.sampled_from([0, 0.1, 0.9])),
        "background": 2.0,
    }
    kinds = {}, {"mu_map": 0.01 * (rng.random(geometry.grid.shape) < 0.5)}, {"blank": 5.0}
    layers = {name: each for name, each in choices.items() if data.draw(st.booleans())}
    layers |= data.draw(st.sampled_from([*kinds, {"kind": "line-integrals"}]))
    found = dr.check(dr.Scan(counts, geometry, **layers))
    assert not any(re.search(r"\b(nan|inf)\b", each.message) for each in found)


@pytest.mark.parametrize("name", ["spect", "torso"])
@pytest.mark.parametrize("center", [21, 26, 27.5])
def test_a_wrong_axis_of_an_object_that_fills_the_field_is_not_taken_for_angles(name, center):
    scan = dr.simulate_scan(name, size=48, views=48, slices=8)
    found = advised(only(scan, "axis", center=center), "center")
    assert float(found) == pytest.approx(23.5, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_grains_that_pass_one_another_are_no_movement_along_the_axis(seed):
    beam = dr.ParallelBeam(angles=np.arange(360) / 2, bins=400, bin_size=0.05)
    counts = dr.simulate_scan(plug(np.random.default_rng(seed)), beam, slices=16, blank=8000).counts
    assert not dr.check(dr.Scan(counts[:, :14], beam, blank=8000))
    shifted = np.concatenate([counts[:200, :14], counts[200:, 2:]])
    assert "along the axis" in only(dr.Scan(shifted, beam, blank=8000), "motion")
