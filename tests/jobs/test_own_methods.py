"""A prior of the user's, callbacks, kept iterations and kernel EM."""

import traceback

import numpy as np
import pytest
from scipy import ndimage

import daskrecon as dr
from daskrecon.operators.kernel_em import Kernel, KernelOptions
from tests.jobs.test_lists import listed
from tests.jobs.test_objective import BEAM, BLURRED, RINGS
from tests.operators.test_fourier import apart

WIDER = BEAM.replace(bins=24, bin_size=16, circle=False, angles=np.arange(0, 360, 9))


def quadratic(weight=1.0, axes=(0, 1, 2), slip=1.0, hook=lambda volume: None):
    """Ours with no diagonals, on cubic voxels."""

    def gradient(volume):
        hook(volume)
        steps = (np.diff(np.diff(volume, axis=a), axis=a, prepend=0, append=0) for a in axes)
        return -weight * slip * sum(steps)

    def cost(volume):
        return weight * sum((np.diff(volume, axis=a) ** 2).sum() for a in axes) / 2

    return dr.CustomPrior(cost=cost, gradient=gradient, name="springs")


def made(kind="spect", geometry=WIDER, slices=4, **more):
    return dr.simulate_scan(kind, geometry, slices=slices, **more)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("spect", dr.SVRG()),
        ("spect", dr.SVRG(dimensions=2)),
        ("transmission", dr.OSSPS()),
        ("transmission", dr.OSSPS(precondition=True)),
    ],
)
def test_a_prior_in_numpy_gives_the_image_of_ours(kind, method, client):
    scan = made(kind)
    wanted = dr.reconstruct(scan, method.replace(prior="quadratic", diagonals=False, subpixels=1))
    own = method.replace(prior=quadratic(), beta=wanted.method.beta)
    assert apart(dr.reconstruct(scan, own).image, wanted.image) < 0.01
    assert apart(dr.reconstruct(scan, own.replace(prior=quadratic(9))).image, wanted.image) > 0.03
    short = own.replace(iterations=2, tolerance=0)
    for plan in "slabs", "blockwise":
        found = dr.reconstruct(scan, short, client=client, plan=plan)
        assert apart(found.image, dr.reconstruct(scan, short).image) < 1e-3


def test_replicates_of_a_prior_in_numpy_are_no_neighbors():
    scan, method = (
        made(slices=1, noise=False),
        dr.SVRG(beta=0.05, diagonals=False, iterations=4, tolerance=0),
    )
    study = dr.replicate(scan, method, replicates=6, sweep={"prior": ["quadratic", quadratic()]})
    assert apart(*study.std) < 0.01


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (quadratic(slip=-1), "derivative of its cost"),
        (quadratic(slip=1.02), "derivative of its cost"),
        (quadratic().replace(gradient=quadratic(axes=(1, 2)).gradient), "derivative of its cost"),
        (
            dr.CustomPrior(cost=lambda v: np.minimum(v, 5).sum(), gradient=np.ones_like),
            "derivative",
        ),
        (quadratic().replace(gradient=lambda v: v[0]), "volume's shape"),
        (quadratic().replace(cost=lambda v: v), "one number"),
        (quadratic().replace(cost=lambda v: np.nan), "NaN"),
    ],
)
def test_a_wrong_prior_is_noticed_before_anything_is_written(prior, words, tmp_path):
    with pytest.raises(dr.InputError, match=words):
        dr.reconstruct(made(), dr.SVRG(prior=prior), out=tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()


def test_sharp_corners_and_float32_pass_the_check():
    def corners(volume):
        return -np.diff(np.sign(np.diff(volume)), prepend=0, append=0)

    sharp = dr.CustomPrior(cost=lambda v: np.abs(np.diff(v)).sum(), gradient=corners)
    coarse = quadratic().replace(cost=lambda v: quadratic().cost(v.astype(np.float32)))
    assert sharp.checked((8, 64, 64)).fingerprint != coarse.checked((8, 64, 64)).fingerprint


def test_a_store_knows_whose_prior_it_was(tmp_path):
    scan, out, method = made(), tmp_path / "a.zarr", dr.SVRG(beta=0.01, iterations=2, tolerance=0)
    first = dr.reconstruct(scan, method.replace(prior=quadratic()), out=out)
    assert "prior=springs (the user's own" in dr.open_result(out).describe()["method"]
    again = dr.reconstruct(scan, method.replace(prior=quadratic()), out=out)
    np.testing.assert_array_equal(again.image, first.image)
    with pytest.raises(dr.InputError, match="another job"):
        dr.reconstruct(scan, method.replace(prior=quadratic(1.001)), out=out)
    with pytest.raises(dr.InputError, match="pass its functions again"):
        dr.reconstruct(scan, dr.open_result(out).method)
    with pytest.raises(dr.InputError, match="use SVRG or OSSPS"):
        dr.reconstruct(made("transmission"), dr.PSCA(prior=quadratic()))


@pytest.mark.parametrize("remote", [False, True])
def test_an_error_of_the_users_has_their_traceback_and_loses_no_work(tmp_path, client, remote):
    log = tmp_path / "calls"

    def counted(limit):
        def my_own_slip(volume):
            with log.open("a") as file:
                file.write(".")
            if log.stat().st_size > limit:
                raise KeyError("mine")

        log.write_text("")
        return dr.SVRG(prior=quadratic(hook=my_own_slip), beta=0.01, iterations=12, tolerance=0)

    scan, on = (
        made(),
        {"client": client if remote else None, "plan": "slabs", "checkpoint_seconds": 0},
    )
    wanted, calls = dr.reconstruct(scan, counted(1e9), **on), log.stat().st_size
    with pytest.raises(KeyError, match="mine") as caught:
        dr.reconstruct(scan, counted(0.8 * calls), out=tmp_path / "a.zarr", **on)
    assert "my_own_slip" in "".join(traceback.format_exception(caught.value))
    found = dr.reconstruct(scan, counted(0.5 * calls), out=tmp_path / "a.zarr", **on)
    np.testing.assert_array_equal(found.image, wanted.image)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("spect", dr.OSEM(sieve=30)),
        ("spect", dr.CGLS()),
        ("spect", dr.MAP(beta=1, subpixels=1)),
        ("transmission", dr.OSSPS(beta=900, subpixels=2, tolerance=0)),
        ("transmission", dr.PSCA(beta=900, tolerance=0)),
    ],
)
@pytest.mark.filterwarnings("ignore::daskrecon.errors.DataWarning")
def test_the_callback_and_the_kept_images_are_those_of_shorter_runs(kind, method, tmp_path):
    scan, seen, method = made(kind, slices=3), {}, method.replace(iterations=3)
    result = dr.reconstruct(scan, method.replace(keep=[2, 1]), callback=seen.__setitem__, slab=2)
    stored = dr.reconstruct(scan, method.replace(keep=[1, 2]), out=tmp_path / "a.zarr")
    assert (list(seen), list(result.kept)) == ([1, 2, 3], [1, 2])
    np.testing.assert_array_equal(seen[3], result.image)
    np.testing.assert_array_equal(seen[2], result.kept[2])
    assert apart(seen[1], seen[2]) > 1e-3
    if method.name != "map":
        shorter = dr.reconstruct(scan, method.replace(iterations=2)).image
        assert apart(dr.open_result(tmp_path / "a.zarr").kept[2], shorter) < 1e-4
        assert apart(stored.image, result.image) < 0.01


def test_a_callback_stops_the_run_and_the_store_says_so(tmp_path, client):
    scan, out = made(), tmp_path / "a.zarr"
    result = dr.reconstruct(
        scan, dr.MLEM(keep=[9]), callback=lambda n, _: n == 3, out=out, client=client
    )
    assert len(result.history["log_likelihood"]) == 3
    assert apart(result.image, dr.reconstruct(scan, dr.MLEM(iterations=3)).image) < 1e-5
    np.testing.assert_array_equal(result.kept[9], result.image)
    with pytest.raises(dr.InputError, match="early stop was 3"):
        dr.reconstruct(scan, dr.MLEM(keep=[9]), out=out)


def test_a_callback_that_fails_loses_no_iteration(tmp_path):
    scan, seen, options = made(), [], {"out": tmp_path / "a.zarr", "checkpoint_seconds": 0}
    with pytest.raises(ZeroDivisionError):
        dr.reconstruct(
            scan, dr.MLEM(iterations=5, keep=[1]), callback=lambda n, _: 1 / (n - 3), **options
        )
    found = dr.reconstruct(
        scan, dr.MLEM(iterations=5, keep=[1]), callback=lambda n, _: seen.append(n), **options
    )
    assert seen == [4, 5]
    assert apart(found.kept[1], dr.reconstruct(scan, dr.MLEM(iterations=1)).image) < 1e-5


def test_what_has_no_iterations_is_refused(run, tmp_path):
    made().save(path := tmp_path / "a.zarr")
    for method, options in (
        ("fbp", {"callback": print}),
        ("mmse", {"callback": print}),
        (dr.OSEM(keep=[5]), {}),
    ):
        with pytest.raises(dr.InputError, match="iteration"):
            dr.reconstruct(made("torso"), method, **options)
    assert run("reconstruct", path, "--keep", "1,3", "-o", tmp_path / "b.npy")[0] == 0
    assert len(list(tmp_path.glob("b*.npy"))) == 3


@pytest.mark.parametrize("across", [False, True])
def test_the_kernel_is_its_formula(across):
    geometry, random = (
        BEAM.replace(size=(6, 5), pixel_size=(20, 30), slice_size=25),
        np.random.default_rng(0),
    )
    anatomy, image = random.random((2, 6, 5, 3), np.float32)
    places = np.indices(anatomy.shape).reshape(3, -1).T * [20, 30, 25 if across else 1e6]
    squares = ((places[:, None] - places) ** 2).sum(-1) / (80 / 2.35482) ** 2
    inside = np.repeat(geometry.grid.support.ravel(), 3)
    weights = np.exp(-squares / 2 - np.subtract.outer(*[anatomy.ravel()] * 2) ** 2 / 2 / 0.3**2)
    weights *= (squares <= 4) * np.outer(inside, inside)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
    kernel = Kernel(geometry, KernelOptions(80, 0.3, across), anatomy)
    np.testing.assert_allclose(kernel.forward(image).ravel(), weights @ image.ravel(), atol=1e-5)
    np.testing.assert_allclose(kernel.adjoint(image).ravel(), image.ravel() @ weights, atol=1e-5)


def brain(size=64, slices=6):
    """Folded gray matter, white matter and ventricles; and a noisy MR image with other
    contrasts."""
    z, y, x = np.mgrid[:slices, -1 : 1 : size * 1j, -1 : 1 : size * 1j]
    radii, turn = np.hypot(x / 0.72, y / 0.88), np.arctan2(y, x)
    tissue = (radii < 1) * (1 + (radii < 0.72 + 0.14 * np.sin(11 * turn + z / 3)))
    tissue[np.hypot(np.abs(x) - 0.3, y) < 0.12] = 1
    tissue[np.hypot((np.abs(x) - 0.08) / 0.05, y / 0.3) < 1] = 3
    noise = np.random.default_rng(0).normal(0, 15, tissue.shape)
    return np.array([0, 4, 1, 0.1])[tissue], np.array([0, 500, 800, 200])[tissue] + noise


def test_kernel_em_beats_the_best_post_filter_on_a_brain():
    truth, anatomy = brain()
    geometry = dr.ParallelBeam(angles=np.arange(0, 180, 2.8), bins=64, bin_size=3, modality="pet")
    counts = np.random.default_rng(0).poisson(dr.system_matrix(geometry).forward(truth / 3))
    scan = dr.Scan(counts, geometry, anatomy=anatomy)
    plain = dr.reconstruct(scan, dr.OSEM(iterations=8, keep=range(1, 9))).kept.values()
    sigmas = [(s * z, s, s) for s in np.arange(0, 2, 0.2) for z in (0, 1)]
    best = min(apart(ndimage.gaussian_filter(3 * each, s), truth) for each in plain for s in sigmas)
    assert apart(3 * dr.reconstruct(scan, dr.OSEM(kernel=12)).image, truth) < 0.6 * best
    wrong = dr.Scan(counts, geometry, anatomy=anatomy.swapaxes(1, 2))
    assert apart(3 * dr.reconstruct(wrong, dr.OSEM(kernel=12)).image, truth) > best


@pytest.mark.parametrize("name", ["blur", "cylinder", "list", "flight", "ring"])
def test_kernel_em_works_around_any_emission_scanner(name, client):
    scan = {
        "blur": lambda: made(geometry=BLURRED),
        "cylinder": lambda: dr.simulate_scan("spect", RINGS),
        "list": lambda: listed(background=None),
        "flight": lambda: dr.simulate_scan("time-of-flight", size=16, views=8),
        "ring": lambda: dr.simulate_scan("head", size=16),
    }[name]()
    anatomy = np.random.default_rng(0).integers(2, size=(scan.slices, *scan.geometry.grid.shape))
    scan = scan.with_layers(anatomy=anatomy)
    method, quiet = dr.MLEM(iterations=4, kernel=3 * scan.geometry.voxel_size[1]), {"check": False}
    result, objective = dr.reconstruct(scan, method, **quiet), dr.Objective(scan)
    assert (np.diff(result.history["log_likelihood"]) > 0).all()
    assert objective.value(result.image) == pytest.approx(
        result.history["log_likelihood"][-1], rel=1e-5
    )
    split = dr.reconstruct(scan, method, plan="blockwise", client=client, **quiet)
    assert apart(split.image, result.image) < 1e-4
    assert dr.replicate(scan, method.replace(dimensions=2), replicates=2, **quiet).std.any()


@pytest.mark.parametrize(
    ("anatomy", "fwhm", "words"), [(None, 50, "--anatomy"), (1, 3, "in mm"), (0, 50, "flat")]
)
def test_a_kernel_that_can_do_nothing_is_refused(anatomy, fwhm, words):
    scan = made()
    scan = scan if anatomy is None else scan.with_layers(anatomy=scan.truth * anatomy)
    with pytest.raises(dr.InputError, match=words):
        dr.reconstruct(scan, dr.OSEM(kernel=fwhm))


def test_a_prior_that_hides_from_the_probe_is_refused():
    def gradient(volume):
        steps = np.pad(volume[..., 3:] - volume[..., :-3], [(0, 0), (0, 0), (3, 3)])
        return steps[..., :-3] - steps[..., 3:]

    far = dr.CustomPrior(
        cost=lambda v: ((v[..., 3:] - v[..., :-3]) ** 2).sum() / 2, gradient=gradient
    )
    scan, options = (
        dr.simulate_scan("torso", size=32, slices=1),
        {"beta": 0.01, "iterations": 2, "tolerance": 0},
    )
    with pytest.raises(dr.InputError, match="pass a function for it as curvature="):
        dr.reconstruct(scan, dr.SVRG(prior=far, **options))
    assert dr.reconstruct(
        scan, dr.SVRG(prior=far.replace(curvature=lambda v: 0 * v + 2), **options)
    ).image.any()


def test_torchs_functional_transforms():
    torch = pytest.importorskip("torch")
    project = dr.system_matrix(dr.ParallelBeam(angles=[0, 50, 100], bins=8)).as_torch()
    images = torch.rand(3, 8, 8, generator=torch.Generator().manual_seed(0))
    slopes = torch.func.vmap(torch.func.grad(lambda each: project(each).square().sum() / 2))(images)
    assert torch.allclose(slopes, project.back(project(images)), atol=1e-4)
