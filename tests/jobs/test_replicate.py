import numpy as np
import pytest

import daskrecon as dr
from daskrecon.plans.replicates import batches
from tests.twins import assert_close, small_scan

SCAN = small_scan(3, noise=False, background=0.1)
ROIS = {"hot": SCAN.truth > 3, "everywhere": np.ones((24, 24))}


def _one_by_one(scan, method, count, seed):
    images = []
    for replicate in range(count):
        draws = [
            np.random.default_rng([seed, replicate, at]).poisson(scan.counts[:, at])
            for at in range(3)
        ]
        noisy = dr.Scan(np.stack(draws, 1), scan.geometry, background=scan.layers["background"])
        images.append(dr.reconstruct(noisy, method).image)
    return np.array(images, float)


@pytest.mark.parametrize(
    "method",
    [
        dr.FBP(),
        dr.OSEM(),
        dr.OSEM(post_filter=25),
        dr.SVRG(beta=0.3, delta=0.1, iterations=3, tolerance=0),
    ],
    ids=["fbp", "osem", "filtered", "3-d prior"],
)
def test_a_study_equals_its_replicates_one_by_one(method):
    images = _one_by_one(SCAN, method, 7, seed=5)
    study = dr.replicate(SCAN, method, replicates=7, seed=5, rois=ROIS)
    assert_close(study.mean, images.mean(axis=0))
    assert_close(study.std, images.std(axis=0, ddof=1))
    assert_close(study.bias, images.mean(axis=0) - SCAN.truth)
    assert_close(study.rmse, np.sqrt(((images - SCAN.truth) ** 2).mean(axis=0)))
    assert_close(study.roi_values["hot"], images[:, ROIS["hot"]].mean(axis=1))
    assert_close(study.roi_values["everywhere"], images.mean(axis=(1, 2, 3)))


def test_the_deviation_of_fbp_and_its_standard_errors_match_theory():
    scan = dr.Scan(SCAN.counts[:, 1], SCAN.geometry)
    units = np.eye(18 * 24).reshape(-1, 18, 24).swapaxes(0, 1)
    response = (
        dr.reconstruct(dr.Scan(units, SCAN.geometry), dr.FBP(), check=False)
        .image[:, 10:13, 10:13]
        .mean(axis=(1, 2))
    )
    mask = np.zeros((24, 24))
    mask[10:13, 10:13] = 1
    found = dr.replicate(scan, dr.FBP(), replicates=2000, rois=mask).roi_statistics["1"]
    std = np.sqrt(response**2 @ scan.counts.ravel())
    assert abs(found["mean"] - response @ scan.counts.ravel()) < 4 * found["mean_error"]
    assert abs(found["std"] - std) < 4 * found["std_error"]
    assert found["std_error"] == pytest.approx(std / np.sqrt(4000), rel=0.15)


@pytest.mark.parametrize(
    "sweep", [{"iterations": [1, 4, 2]}, {"subsets": [2, 6]}, {"post_filter": [0, 30]}]
)
def test_a_sweep_equals_separate_studies(tmp_path, sweep):
    study = dr.replicate(SCAN, replicates=5, sweep=sweep, rois=ROIS, out=tmp_path / "study.zarr")
    ((name, values),) = study.sweep.items()
    for index, value in enumerate(values):
        alone = dr.replicate(SCAN, dr.OSEM(**{name: value}), replicates=5, rois=ROIS)
        assert_close(study.std[index], alone.std)
        assert_close(study.roi_values["hot"][index], alone.roi_values["hot"])


def test_slabs_and_a_cluster_do_not_move_a_study(client, tmp_path):
    expected = dr.replicate(SCAN, replicates=150, rois=ROIS)
    for options in (
        {"slab": 2},
        {"client": client},
        {"client": client, "out": tmp_path / "study.zarr"},
    ):
        study = dr.replicate(SCAN, replicates=150, rois=ROIS, **options)
        assert_close(study.std, expected.std)
        assert_close(study.roi_values["hot"], expected.roi_values["hot"])


def test_a_study_is_extended_without_repeating_itself(tmp_path, monkeypatch):
    out, drawn, run = tmp_path / "study.zarr", [], batches.Batches.run
    expected = dr.replicate(SCAN, replicates=50, rois=ROIS)
    dr.replicate(SCAN, replicates=20, rois=ROIS, out=out)
    monkeypatch.setattr(batches.Batches, "run", lambda *args: drawn.extend(args[2]) or run(*args))
    study = dr.replicate(SCAN, replicates=50, rois=ROIS, out=out)
    assert (set(drawn), study.replicates) == (set(range(20, 50)), 50)
    assert_close(study.rmse, expected.rmse)
    assert_close(study.roi_values["hot"], expected.roi_values["hot"])
    for options, message in (
        ({"replicates": 30}, "not shrink"),
        ({"replicates": 60, "seed": 1}, "seed was 0"),
    ):
        with pytest.raises(dr.InputError, match=message):
            dr.replicate(SCAN, rois=ROIS, out=out, **options)


def test_an_interrupted_study_goes_on_to_the_same_bits(tmp_path, monkeypatch):
    out, drawn, run = tmp_path / "study.zarr", [], batches.Batches.run
    expected = dr.replicate(SCAN, replicates=300)

    def failing(self, slab, replicates, checkpoints):
        if slab.facts.first_slice == 2 and 290 in replicates:
            raise RuntimeError("power cut")
        return run(self, slab, replicates, checkpoints)

    monkeypatch.setattr(batches.Batches, "run", failing)
    with pytest.raises(RuntimeError, match="power cut"):
        dr.replicate(SCAN, replicates=300, out=out)
    with pytest.raises(dr.InputError, match="unfinished"):
        dr.open_result(out)
    monkeypatch.setattr(batches.Batches, "run", lambda *args: drawn.extend(args[2]) or run(*args))
    np.testing.assert_array_equal(dr.replicate(SCAN, replicates=300, out=out).std, expected.std)
    assert len(drawn) < 900


@pytest.mark.parametrize(
    "method", [dr.OSEM(post_filter=30), dr.SVRG(beta=1, delta=0.1, tolerance=0, iterations=4)]
)
def test_nothing_ties_the_replicates_of_one_slice_together(method):
    """They share a task as slices would, but blur and priors must not reach across them."""
    geometry, mean = SCAN.geometry.replace(radius=200, psf=(9, 0.05)), SCAN.counts[:, 1]
    draws = [np.random.default_rng([0, replicate, 0]).poisson(mean) for replicate in range(4)]
    images = [dr.reconstruct(dr.Scan(counts, geometry), method).image for counts in draws]
    study = dr.replicate(dr.Scan(mean, geometry), method, replicates=4)
    assert_close(study.std, np.std(images, axis=0, ddof=1), 1e-4)


@pytest.mark.parametrize("sweep", [{"iterations": [4, 10]}, {"subsets": [1, 2, 3]}])
@pytest.mark.parametrize("limit", [3, 6, 9])
def test_a_batch_goes_on_from_its_checkpoint(tmp_path, steps, sweep, limit):
    scan, asked = SCAN.select(0, 1), {"replicates": 8, "sweep": sweep, "checkpoint_seconds": 0}
    expected = dr.replicate(scan, dr.OSEM(), **asked)
    needed, steps.limit = len(steps), len(steps) + limit
    with pytest.raises(RuntimeError, match="power cut"):
        dr.replicate(scan, dr.OSEM(), out=tmp_path / "study.zarr", **asked)
    steps.limit = None
    found = dr.replicate(scan, dr.OSEM(), out=tmp_path / "study.zarr", **asked)
    np.testing.assert_array_equal(found.std, expected.std)
    assert len(steps) == 2 * needed
