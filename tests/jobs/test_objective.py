"""The objective and the torch projector, beside formulas and finite differences."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

import daskrecon as dr
from tests.jobs.test_lists import histogram, listed
from tests.operators.test_fourier import apart

BEAM = dr.ParallelBeam(angles=np.arange(0, 360, 15), bins=16, bin_size=24)
BLURRED = BEAM.replace(radius=250, psf=(6, 0.03))
RINGS = dr.DetectorCylinder(
    detectors=48, radius=300, rings=3, ring_spacing=20, bins=20, size=12, pixel_size=28
)
CONE = dr.ConeBeam(
    angles=np.arange(0, 360, 15),
    bins=16,
    bin_size=32,
    rows=4,
    source_distance=2e3,
    detector_distance=400,
)
SCANS = {
    "many slices": lambda: dr.simulate_scan("spect", BEAM, slices=70, background=0.2),
    "one sinogram": lambda: dr.Scan(
        np.random.default_rng(0).poisson(9, (24, 16)), BEAM, background=1
    ),
    "blur": lambda: dr.simulate_scan("spect", BLURRED, slices=4, background=0.2),
    "cylinder": lambda: dr.simulate_scan("spect", RINGS, background=0.2),
    "transmission": lambda: dr.simulate_scan("transmission", BEAM, slices=3, background=0.1),
    "sources": lambda: dr.simulate_scan("thorax", size=16),
    "cone": lambda: dr.simulate_scan("transmission", CONE),
}


def some_image(objective, scan, seed=0):
    level = (
        0.1 if scan.kind == "transmission" else scan.counts.sum() / objective.sensitivity().sum()
    )
    return (
        level * np.random.default_rng(seed).uniform(0.5, 1.5, objective.shape) * objective.support
    )


@pytest.mark.parametrize("name", SCANS)
def test_each_function_is_the_derivative_of_the_one_before(name):
    objective = dr.Objective(scan := SCANS[name](), subsets=3)
    image, way = some_image(objective, scan), 0.03 * some_image(objective, scan, 1)
    means = objective.mean(image).astype(float)
    wanted = (scipy.special.xlogy(scan.counts, means) - means)[means > 0].sum()  # unlit bins
    assert objective.value(image) == pytest.approx(wanted, rel=1e-6)
    (up, rising), (down, falling) = (
        objective.value_and_gradient(image + each) for each in (way, -way)
    )
    assert (objective.gradient(image) * way).sum() == pytest.approx(
        (up - down) / 2, rel=0.01, abs=1e-4 * np.abs(rising * way).sum() * 10
    )
    assert apart(objective.hessian_times(image, way), (rising - falling) / 2) < 0.01
    assert (
        apart(sum(objective.gradient(image, at) for at in range(3)), objective.gradient(image))
        < 1e-4
    )
    assert sum(objective.value(image, at) for at in range(3)) == pytest.approx(wanted, rel=1e-6)
    np.testing.assert_allclose(objective.mean(image, 1), means[1::3], rtol=1e-5)
    assert objective.gradient(image.ravel()).shape == (image.size,)


def test_the_mean_has_all_corrections():
    random = np.random.default_rng(0)
    efficiency, background, mu = (
        random.random((24, 2, 16)),
        random.random((24, 2, 16)),
        random.random((2, 16, 16)) / 9,
    )
    scan = dr.Scan(
        np.ones((24, 2, 16)), BEAM, efficiency=efficiency, background=background, mu_map=mu
    )
    image = random.random((2, 16, 16))
    wanted = efficiency * dr.system_matrix(BEAM).forward(image, mu_map=mu) + background
    np.testing.assert_allclose(dr.Objective(scan).mean(image), wanted, rtol=1e-5)


def test_a_list_has_the_objective_of_its_histogram():
    binned = histogram(scan := listed(background=None))
    ours, theirs = dr.Objective(scan, subsets=2), dr.Objective(binned, subsets=2)
    image = some_image(theirs, binned)
    assert ours.value(image, 1) == pytest.approx(theirs.value(image, 1), rel=1e-5)
    assert apart(ours.gradient(image), theirs.gradient(image)) < 1e-3
    assert apart(ours.hessian_times(image, image), theirs.hessian_times(image, image)) < 1e-3


@pytest.mark.parametrize(
    ("name", "method"), [("blur", dr.SVRG(subpixels=1)), ("transmission", dr.OSSPS(subpixels=1))]
)
def test_lbfgs_reaches_the_built_in_image(name, method):
    result = dr.reconstruct(scan := SCANS[name](), method, check=False)

    def solved(objective):
        start = np.full(objective.shape, result.image.mean(), float).ravel()
        found = scipy.optimize.minimize(
            lambda x: [-each for each in objective.value_and_gradient(x)],
            start,
            jac=True,
            bounds=scipy.optimize.Bounds(0),
            options={"ftol": 1e-13, "maxiter": 300},
        )
        return found.x.reshape(objective.shape) * objective.support

    assert apart(solved(dr.Objective(scan, result.method)), result.image) < 0.02
    assert apart(solved(dr.Objective(scan)), result.image) > 0.05


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda o, s: o.value(np.ones((16, 16, 4))), r"should be \(4, 16, 16\)"),
        (lambda o, s: o.value(-np.ones(o.shape)), "not be negative"),
        (lambda o, s: o.gradient(np.full(o.shape, np.nan)), "finite"),
        (lambda o, s: o.mean(np.ones(o.shape), 1), "one of 0:1"),
        (lambda o, s: dr.Objective(s, dr.SVRG()), "with its beta"),
        (lambda o, s: dr.Objective(s, dr.OSEM()), "should be SVRG"),
        (lambda o, s: dr.Objective(s, subsets=99), "99 subsets"),
        (lambda o, s: dr.Objective(dr.Scan(s.counts * np.nan, BEAM)), "finite"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(dr.InputError, match=words):
        call(dr.Objective(scan := SCANS["blur"]()), scan)


@pytest.mark.parametrize(
    ("geometry", "slices", "attenuated"),
    [(BEAM, 2, False), (BEAM, 2, True), (BLURRED, 3, True), (RINGS, 5, False), (CONE, 4, False)],
)
def test_torch_projects_batches_and_passes_gradcheck(geometry, slices, attenuated):
    torch = pytest.importorskip("torch")
    geometry = geometry.replace(size=5, pixel_size=30)
    geometry = (
        geometry
        if geometry is RINGS or "angles" not in dict(geometry)
        else geometry.replace(angles=geometry.angles[::6])
    )
    random, matrix = np.random.default_rng(0), dr.system_matrix(geometry)
    mu = random.random((slices, 5, 5)) / 5 if attenuated else None
    project, batch = matrix.as_torch(mu_map=mu), random.random((2, 3, slices, 5, 5))
    wanted = matrix.forward(batch[1, 2], mu_map=mu)
    for dtype in torch.float32, torch.float64:
        given = torch.tensor(batch, dtype=dtype, requires_grad=True)
        found = project(given)
        assert (found.dtype, found.shape) == (dtype, (2, 3, *wanted.shape))
        assert apart(found[1, 2].detach().numpy(), wanted) < 1e-5
        (found**2 / 2).sum().backward()
        assert apart(given.grad[1, 2].numpy(), matrix.back(wanted, mu_map=mu)) < 1e-5
    given = torch.tensor(batch[0, :2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: project.back(project(x)), given)
    assert torch.autograd.gradgradcheck(project, given, fast_mode=True)
    with pytest.raises(dr.InputError, match="should be"):
        project(given[..., :4])


def test_torch_is_not_imported_for_anything_else():
    code = "import sys; from daskrecon import *; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
