import pytest
import torch
from gpytorch.kernels import MaternKernel

from gpmm_torch.kernels.materns import materns
from gpmm_torch.kernels.terms import Term
from tests.reference import assert_close
from tests.solvers.test_second_derivatives import assert_second_derivatives

F64 = torch.float64
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
DISTANCE = torch.tensor([0, 0.01, 0.7, 3, 40, 1e5], dtype=F64)


def terms_of(shapes, device="cpu"):
    """Their variances and lengthscales have batch shapes that differ."""
    sizes = zip(shapes, [(), (3, 1), (2,)], [(2, 1), (1,), (3, 1, 1)], strict=False)
    return [
        Term(shape, *((0.5 + torch.rand(size, dtype=F64)).to(device).requires_grad_() for size in both))
        for shape, *both in sizes
    ]


def numbers_of(terms):
    return [number for term in terms for number in (term.variance, term.lengthscale)]


def by_gpytorch(term):
    kernel = MaternKernel(SMOOTHNESS[term.shape]).double()
    kernel.lengthscale = torch.ones((), dtype=F64)
    scaled = (DISTANCE / term.lengthscale.cpu()).reshape(-1, 1)
    values = kernel(scaled, torch.zeros_like(scaled), diag=True)
    return term.variance.cpu().unsqueeze(-1) * values.view(*term.lengthscale.shape[:-1], -1)


@pytest.mark.parametrize("shapes", [["matern52"], ["matern32", "matern32"], list(SMOOTHNESS)], ids=" ".join)
def test_the_sum_and_its_gradient_are_those_of_gpytorchs_kernels(shapes, device):
    terms = terms_of(shapes, device)
    found, expected = materns(terms, DISTANCE.to(device)).cpu(), sum(map(by_gpytorch, terms))
    assert_close(found, expected)
    grad = torch.randn_like(expected)
    for pair in zip(
        *(torch.autograd.grad(v, numbers_of(terms), grad) for v in (found, expected)), strict=True
    ):
        assert_close(*pair)


def test_second_derivatives_are_right():
    terms = terms_of(list(SMOOTHNESS))
    assert_second_derivatives(lambda: materns(terms, DISTANCE).square().sum(), numbers_of(terms))
