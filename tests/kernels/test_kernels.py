import math

import gpytorch
import numpy as np
import pytest
import torch
from scipy import integrate, special

from torchshp import GPModel, kernels
from torchshp.kernels import families, products
from torchshp.kernels.warps import MonotoneWarp


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.2, 2.5, 3.5, 40.0])
def test_matern_is_the_product_of_bessel_forms(nu, uniform):
    kernel, x, z = kernels.SeparableKernel(kernels.Matern(nu), ard_num_dims=2).double(), uniform(5, 2), uniform(4, 2)
    kernel.lengthscale = lengthscale = torch.tensor([0.3, 0.8], dtype=torch.float64)
    s = (math.sqrt(2 * nu) * (x[:, None] - z).abs() / lengthscale).numpy()
    expected = (2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)).prod(-1)
    np.testing.assert_allclose(kernel(x, z).to_dense().detach(), expected, rtol=1e-10)
    np.testing.assert_allclose(kernel(x[:4], z, diag=True).detach(), expected.diagonal(), rtol=1e-10)


def test_gaussian_is_gpytorchs_rbf(uniform):
    ours, theirs, x = kernels.SeparableKernel("gaussian").double(), gpytorch.kernels.RBFKernel().double(), uniform(6, 3)
    ours.lengthscale = theirs.lengthscale = torch.tensor(0.4, dtype=torch.float64)
    torch.testing.assert_close(ours(x).to_dense(), theirs(x).to_dense())


def test_the_radial_matern_is_gpytorchs(uniform):
    ours, theirs = kernels.SeparableKernel("radial_matern52").double(), gpytorch.kernels.MaternKernel(2.5).double()
    ours.lengthscale = theirs.lengthscale = torch.tensor(0.4, dtype=torch.float64)
    x = uniform(6, 3)
    torch.testing.assert_close(ours(x).to_dense(), theirs(x).to_dense())
    with pytest.raises(ValueError, match="Leave out `additive`"):
        GPModel(x, x.sum(-1), kernel="radial_matern52", additive=True)


CLOSED = [name for name, family in families.NAMED.items() if family.has_closed_form]


@pytest.mark.parametrize(
    ("name", "additive"), [(name, False) for name in CLOSED] + [(name, True) for name in CLOSED if "radial" not in name]
)
@pytest.mark.parametrize("n", [2, 7, 8])
def test_closed_forms_agree_with_autograd(name, additive, n, uniform):
    family, features, cotangent = families.NAMED[name], (3 * uniform(2, 3, n)).requires_grad_(), uniform(2, n, n)
    share = uniform(2, 3, 1).requires_grad_() if additive else None
    inputs = [features, share] if additive else [features]
    fast, plain = products.gram(family, features, share), products.plain(family, features, features, share)
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(*(torch.autograd.grad(route, inputs, cotangent) for route in (fast, plain)))
    with torch.no_grad():
        torch.testing.assert_close(products.cross(family, features, features[..., :4], share), plain[..., :4])


def test_the_warp_integrates_its_slope():
    warp, a, b = MonotoneWarp(1, torch.Size()), 0.7, -0.5
    x = torch.tensor([[0.0], [0.3], [1.0]], dtype=torch.float64)
    warped = warp.evaluate({"raw_slope": torch.tensor([[a], [b]], dtype=torch.float64)}, x)

    def slope(u):
        return math.exp(a * (2 * u - 1) + b * (3 * (2 * u - 1) ** 2 - 1) / 2)

    np.testing.assert_allclose(warped[:, 0], [0.5 + integrate.quad(slope, 0.5, end)[0] for end in x[:, 0]], atol=1e-7)


def test_the_unconditional_kernel_is_the_mean_of_the_conditional_one(uniform):
    x, tau = uniform(4, 1), 0.8
    base, latent = gpytorch.kernels.MaternKernel().double(), gpytorch.kernels.RBFKernel().double()
    normal = torch.randn(200_000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    with torch.no_grad():
        alpha = normal @ torch.linalg.cholesky(latent(x).to_dense()).mT
        conditional = kernels.VolatilityKernel(base, lambda _: tau * alpha / 2).forward(x, x)
        expected = kernels.UnconditionalKernel(base, latent, tau)(x).to_dense() * math.exp(tau**2 / 2)
    torch.testing.assert_close(conditional.mean(0), expected, rtol=0.01, atol=0)
