"""PyTorch's ways to differentiate and to copy the projector, against its dense matrix."""

import copy
import gc
import io

import numpy as np
import pytest

import daskrecon as dr

torch = pytest.importorskip("torch")

BEAM = dr.ParallelBeam(angles=[0, 50, 100], bins=4, bin_size=4)


@pytest.fixture
def project():
    return dr.system_matrix(BEAM).as_torch()


@pytest.fixture
def dense():
    return torch.tensor(dr.system_matrix(BEAM).to_csr().toarray(), dtype=torch.float64)


@pytest.fixture
def image():
    return torch.tensor(np.random.default_rng(0).random((4, 4)), requires_grad=True)


def jacobian(**options):
    return lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True, **options)


def by_linearizing(function, at):
    linear = torch.func.linearize(function, at.detach())[1]
    units = torch.eye(at.numel(), dtype=at.dtype).reshape(-1, *at.shape)
    return torch.stack([linear(unit) for unit in units], -1)


@pytest.mark.parametrize(
    "derive",
    [
        lambda f, x: torch.func.jacfwd(f)(x),
        lambda f, x: torch.func.jacrev(f)(x),
        jacobian(),
        jacobian(strategy="forward-mode"),
        pytest.param(by_linearizing, marks=pytest.mark.slow),
    ],
)
def test_each_jacobian_is_the_matrix(project, dense, image, derive):
    assert torch.allclose(derive(project, image).reshape(12, 16), dense, atol=1e-6)
    sinogram = project(image).detach()
    assert torch.allclose(derive(project.back, sinogram).reshape(16, 12), dense.T, atol=1e-6)


@pytest.mark.parametrize(
    "derive",
    [
        lambda f, x: torch.func.hessian(f)(x),
        lambda f, x: torch.autograd.functional.hessian(f, x, vectorize=True),
        # A batched gradient must keep its own graph.
        lambda f, x: jacobian()(lambda y: jacobian(create_graph=True)(f, y), x),
    ],
)
def test_each_hessian_is_the_formulas(project, dense, image, derive):
    found = derive(lambda x: project(x).pow(3).sum() / 6, image).reshape(16, 16)
    assert torch.allclose(found, dense.T @ torch.diag(dense @ image.ravel()) @ dense, atol=1e-5)


def test_gradcheck_passes_in_every_mode(project, image):
    assert torch.autograd.gradcheck(
        lambda x: project.back(project(x).sin()),
        image,
        check_forward_ad=True,
        check_batched_grad=True,
        check_batched_forward_grad=True,
    )


def test_a_graph_outlives_its_projector(dense, image):
    total = dr.system_matrix(BEAM).as_torch()(image).sum()
    gc.collect()
    total.backward()
    assert torch.allclose(image.grad.ravel(), dense.sum(0), atol=1e-6)


@pytest.mark.parametrize("kind", ["attenuated", "own weights"])
def test_a_module_with_a_projector_is_saved_and_copied(project, image, kind):
    module, file = torch.nn.Identity(), io.BytesIO()
    if kind == "attenuated":
        module.project = dr.system_matrix(BEAM).as_torch(mu_map=np.full((4, 4), 0.3))
    else:
        weights = 2 * dr.system_matrix(BEAM).to_csr()
        module.project = dr.system_matrix(BEAM, weights=weights).as_torch()
    wanted = module.project(image)
    assert not torch.allclose(wanted, project(image), rtol=0.05)
    torch.save(module, file)
    twin = copy.deepcopy(module)
    del module
    for each in twin, torch.load(io.BytesIO(file.getvalue()), weights_only=False):
        assert torch.equal(each.project(image), wanted)
