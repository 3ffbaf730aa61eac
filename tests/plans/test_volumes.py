"""Scans whose rows are not slices, by way of a user's matrix of the whole volume."""

from dataclasses import replace

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.lazy.regions import lazy_array
from daskrecon.plans import loading, memory
from daskrecon.plans.blockwise_problem import view_blocks
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.location import Location
from tests import twins
from tests.twins import assert_close, rms, small_scan

COUNTS, IMAGE = (13, 7, 9), (4, 5, 6)
GEOMETRY = dr.CustomGeometry(views=13, rows=7, bins=9, slices=4, size=(5, 6))
RNG = np.random.default_rng(0)
DENSE = RNG.random((np.prod(COUNTS), np.prod(IMAGE)))
DENSE *= RNG.random(DENSE.shape) < 0.06
TRUTH = RNG.uniform(5, 15, IMAGE)
MEANS = (DENSE @ TRUTH.ravel()).reshape(COUNTS)
EFFICIENCY = RNG.uniform(0.5, 1.5, COUNTS)
NOISY = RNG.poisson(EFFICIENCY * MEANS + 2).astype(np.float32)
SCAN = dr.Scan(NOISY, GEOMETRY, background=2, efficiency=EFFICIENCY)
PLANS = pytest.mark.parametrize("plan", ["slabs", "blockwise"])


@pytest.fixture(scope="module")
def matrix():
    return dr.system_matrix(GEOMETRY, weights=scipy.sparse.csr_array(DENSE))


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(loading, "LEAST_RUN_BYTES", 2 * 4 * 7 * 9)


def test_the_matrix_is_the_users(matrix):
    import dask.array as da

    assert_close(matrix.forward(TRUTH), MEANS)
    assert_close(matrix.back(NOISY), (NOISY.ravel() @ DENSE).reshape(IMAGE))
    assert_close(matrix.forward(da.from_array(TRUTH, 2)).compute(), MEANS)
    assert_close(matrix.back(da.from_array(NOISY, 3)).compute(), matrix.back(NOISY))
    assert_close(matrix.to_csr().toarray(), DENSE)
    assert_close(matrix.as_linear_operator() @ TRUTH.ravel(), MEANS.ravel())
    assert_close(matrix.as_linear_operator().T @ NOISY.ravel(), NOISY.ravel() @ DENSE)


@PLANS
@pytest.mark.parametrize("subsets", [1, 3])
def test_em_is_that_of_a_plain_loop(matrix, plan, subsets):
    result = dr.reconstruct(SCAN, dr.OSEM(subsets=subsets), matrix=matrix, plan=plan)
    image, history = twins.osem(DENSE, NOISY, 4, subsets, 2, EFFICIENCY)
    assert_close(result.image, image.reshape(IMAGE))
    assert_close(result.history["log_likelihood"], history)


def _roughness(image):
    """Half the squared differences of voxels that share a face, and their gradient."""
    cost, slope = 0.0, np.zeros(IMAGE)
    for axis in range(3):
        steps = np.diff(image.reshape(IMAGE), axis=axis)
        cost += (steps**2).sum() / 2
        slope -= np.diff(steps, axis=axis, prepend=0, append=0)
    return cost, slope.ravel()


def _least(data_term, beta, start):
    def objective(image):
        (value, slope), (cost, rough) = data_term(DENSE @ image), _roughness(image)
        return value + beta * cost, slope @ DENSE + beta * rough

    found = scipy.optimize.minimize(
        objective, start.ravel(), jac=True, bounds=[(0, None)] * start.size, tol=1e-14
    )
    return found.x.reshape(IMAGE)


@PLANS
def test_the_gradient_solvers_reach_scipys_optimum(matrix, plan):
    prior = {"prior": "quadratic", "diagonals": False, "tolerance": 1e-5}
    counts, gains = NOISY.ravel(), EFFICIENCY.ravel()

    def emission(sums):
        means = gains * sums + 2
        return (means - counts * np.log(means)).sum(), gains * (1 - counts / means)

    found = dr.reconstruct(SCAN, dr.SVRG(beta=0.1, **prior), matrix=matrix, plan=plan).image
    assert rms(found, _least(emission, 0.1, TRUTH)) < 1e-3 < rms(found, _least(emission, 0, TRUTH))

    passed = np.random.default_rng(1).poisson(500 * np.exp(-MEANS / 40))

    def transmission(sums):
        means = 500 * np.exp(-sums)
        return (means + passed.ravel() * sums).sum(), passed.ravel() - means

    scan, method = dr.Scan(passed, GEOMETRY, blank=500), dr.OSSPS(beta=50, **prior)
    found = dr.reconstruct(scan, method, matrix=matrix, plan=plan).image
    assert rms(found, _least(transmission, 50, TRUTH / 40)) < 1e-3

    scan = dr.Scan(NOISY, GEOMETRY, kind="line-integrals")
    result = dr.reconstruct(scan, dr.CGLS(iterations=60), matrix=matrix, plan=plan)
    image, error, *_ = np.linalg.lstsq(DENSE, counts)
    assert rms(result.image, image.reshape(IMAGE)) < 1e-3
    assert result.history["squared_error"][-1] == pytest.approx(error[0], rel=1e-3)


@pytest.mark.parametrize("kind", ["emission", "transmission"])
def test_the_default_beta_is_chosen_from_the_whole_volume(matrix, kind):
    smooth = np.broadcast_to(np.linspace(5, 15, 6), IMAGE) / (1 if kind == "emission" else 40)
    sums = (DENSE @ smooth.ravel()).reshape(COUNTS)
    counts = np.random.default_rng(2).poisson(sums if kind == "emission" else 100 * np.exp(-sums))
    scan = dr.Scan(counts, GEOMETRY, blank=None if kind == "emission" else 100)
    method = dr.SVRG if kind == "emission" else dr.OSSPS
    found, plain = (
        dr.reconstruct(scan, method(tolerance=0, iterations=60, beta=beta), matrix=matrix).image
        for beta in (None, 0)
    )
    assert rms(found, smooth) < 0.8 * rms(plain, smooth)


def test_replicates_and_the_prediction_agree_with_a_formula(matrix):
    scan, region = dr.Scan(MEANS, GEOMETRY, truth=TRUTH), {"some": TRUTH > 12}
    weights = region["some"].ravel() / region["some"].sum()
    fisher = DENSE.T @ (DENSE / np.maximum(MEANS.reshape(-1, 1), 1e-9))
    expected = np.sqrt(weights @ np.linalg.solve(fisher, weights))
    method = dr.SVRG(beta=1e-6, prior="quadratic", iterations=20, tolerance=0)
    predicted = dr.predict_roi_std(scan, method, rois=region, matrix=matrix)
    assert predicted["some"] == pytest.approx(expected, rel=0.01)
    study = dr.replicate(
        scan,
        dr.OSEM(iterations=8, likelihood=False, subsets=4),
        replicates=60,
        rois=region,
        matrix=matrix,
    )
    found = study.roi_statistics["some"]
    assert abs(found["std"] - expected) < 3 * found["std_error"]
    assert study.bias.shape == IMAGE


class Watched:
    def __init__(self, values):
        self.values, self.reads = values, []

    def __getitem__(self, where):
        self.reads.append(range(len(self.values))[where[0]])
        return self.values[where]

    def lazy(self):
        return lazy_array(self, self.values.shape, np.float32, self.values.shape)


def test_sinograms_that_do_not_fit_are_streamed_to_the_same_bits(matrix, monkeypatch):
    counts, method = Watched(NOISY), dr.OSEM(subsets=3)
    scan = dr.Scan(counts.lazy(), GEOMETRY, background=2, efficiency=EFFICIENCY)
    options = {"matrix": matrix, "plan": "blockwise", "check": False}
    held = dr.reconstruct(scan, method, **options).image
    assert sum(map(len, counts.reads)) == 2 * 13  # the first look, and the loading
    assert not dr.plan(scan, method, **options).streams
    of, large = memory.VolumeNeeds.of, {"sinograms": 1 << 50}
    monkeypatch.setattr(memory.VolumeNeeds, "of", lambda *args: replace(of(*args), **large))
    assert dr.plan(scan, method, **options).streams
    counts.reads.clear()
    np.testing.assert_array_equal(dr.reconstruct(scan, method, **options).image, held)
    assert max(map(len, counts.reads[1:])) == loading.run_length(GEOMETRY) == 3
    assert sum(map(len, counts.reads)) > 8 * 13
    assert "sensitivities" not in dr.plan(scan, method, **options).describe()
    large["sensitivities"] = 1 << 50
    assert "sensitivities" in dr.plan(scan, method, **options).describe()
    for plan in "blockwise", "slabs":
        lean = dr.reconstruct(scan, method, **options | {"plan": plan}).image
        assert_close(lean, held, 1e-5 * (plan == "slabs"))


def test_a_view_block_of_any_scan_loads_its_own_views_alone():
    scan = small_scan(4, preset="spect", views=16)
    counts, background = Watched(scan.counts), Watched(np.ones_like(scan.counts))
    lazy = dr.Scan(counts.lazy(), scan.geometry, background=background.lazy(), mu_map=scan.mu_map)
    options = {"method": dr.OSEM(subsets=4), "check": False}
    blocks = dr.plan(lazy, plan="blockwise", **options).view_blocks
    found = dr.reconstruct(lazy, plan="blockwise", **options).image
    for layer in counts, background:
        assert len(layer.reads) == 1 + blocks
        assert sorted(view for read in layer.reads[1:] for view in read) == list(range(16))
    assert_close(found, dr.reconstruct(lazy, plan="slabs", **options).image)


@given(st.integers(1, 60), st.data())
def test_every_block_has_views_of_every_subset(views, data):
    subsets = data.draw(st.integers(1, views))
    blocks = view_blocks(views, subsets, data.draw(st.integers(1, views // subsets)))
    assert [view for block in blocks for view in block] == list(range(views))
    assert all(block.start % subsets == 0 and len(block) >= subsets for block in blocks)


@given(st.lists(st.slices(7).filter(lambda part: (part.step or 1) > 0), min_size=2, max_size=2))
def test_strided_reads_of_a_store_are_numpys(tmp_path_factory, where):
    values, place = np.arange(49.0).reshape(7, 7), Location.of(tmp_path_factory.mktemp("a"))
    array = StoredArray.create(place, values.shape, (3, 2), "ab")
    array[...] = values
    np.testing.assert_array_equal(array[tuple(where)], values[tuple(where)])


def test_stores_are_chunked_by_views(tmp_path, matrix, client, run):
    import zarr

    wide = dr.CustomGeometry(views=5, rows=300, bins=256, slices=2, size=4)
    dr.Scan(np.ones((5, 300, 256)), wide).save(tmp_path / "wide.zarr")
    assert zarr.open(tmp_path / "wide.zarr/counts").chunks == (1, 300, 256)
    camera = small_scan(40, size=64, views=60)
    camera.save(tmp_path / "slices.zarr")
    run("convert", tmp_path / "slices.zarr", "-o", tmp_path / "views.zarr", "--chunks", "views")
    assert zarr.open(tmp_path / "slices.zarr/counts").chunks == (60, 16, 64)
    assert zarr.open(tmp_path / "views.zarr/counts").chunks == (25, 40, 64)
    again = dr.open_scan(tmp_path / "views.zarr")
    assert_close(dr.reconstruct(again, slab=8).image, dr.reconstruct(camera).image)
    SCAN.save(tmp_path / "scan.zarr")
    stored = dr.system_matrix(GEOMETRY, weights=matrix.to_csr(), store=tmp_path / "matrix.zarr")
    options = {"matrix": stored, "client": client, "plan": "blockwise", "out": tmp_path / "o.zarr"}
    dr.reconstruct(dr.open_scan(tmp_path / "scan.zarr"), **options)
    assert_close(dr.open_result(options["out"]).image, dr.reconstruct(SCAN, matrix=matrix).image)


def test_few_counts_merge_the_subsets_of_the_whole_volume(matrix):
    counts = np.random.default_rng(3).poisson(MEANS * 300 / MEANS.sum())
    scan, options = dr.Scan(counts, GEOMETRY), {"matrix": matrix, "check": False}
    merged = dr.reconstruct(scan, dr.OSEM(subsets=13, iterations=3), **options).image
    assert_close(merged, dr.reconstruct(scan, dr.MLEM(iterations=3), **options).image, 1e-4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m: dr.Scan(NOISY.swapaxes(1, 2), GEOMETRY), r"\(13, 7, 9\) for this custom"),
        (lambda m: dr.Scan(NOISY, GEOMETRY, support=np.ones((7, 5, 6))), r"shape \(4, 5, 6\)"),
        (lambda m: SCAN.select(1, 3), "all 4 are reconstructed together"),
        (lambda m: dr.reconstruct(SCAN, "mmse", matrix=m), "use --method svrg"),
        (lambda m: dr.reconstruct(SCAN, "fbp", matrix=m), "choose an iterative"),
        (lambda m: GEOMETRY.replace(slices=None), "both rows and slices"),
        (lambda m: m.forward(TRUTH[:2]), r"should be \(4, 5, 6\)"),
        (lambda m: dr.system_matrix(GEOMETRY, weights=m.to_csr().T), "flattened"),
        (
            lambda m: dr.reconstruct(
                dr.Scan(NOISY.reshape(13, 9, 7), GEOMETRY.replace(rows=9, bins=7)), matrix=m
            ),
            "another geometry",
        ),
        (
            lambda m: dr.reconstruct(
                dr.Scan(np.where(np.arange(13)[:, None, None] == 5, np.nan, NOISY), GEOMETRY),
                matrix=m,
            ),
            "view 5 has 63 NaN",
        ),
    ],
)
def test_what_does_not_fit_is_refused(matrix, attempt, message):
    with pytest.raises(dr.InputError, match=message):
        attempt(matrix)
