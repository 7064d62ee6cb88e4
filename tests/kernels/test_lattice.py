"""Terms with profiles, on sites that lie on a lattice, against the equations in dense float64."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.kernels import assembly
from gpmm_torch.kernels.exponential import exponential, fading_sums
from gpmm_torch.kernels.latent import Latent
from gpmm_torch.kernels.profile import Profile
from gpmm_torch.kernels.terms import Term
from gpmm_torch.solvers.base import System
from gpmm_torch.solvers.choose import SOLVERS
from tests import reference
from tests.reference import assert_close
from tests.solvers.banded.cases import gradient

F64 = torch.float64
WINDOWS = {
    "sliding": lambda: gt.Windows.sliding(0.5 * np.arange(140), 9),
    "gaps, unsorted": lambda: gt.Windows.sliding(0.5 * torch.randperm(300)[:70].double(), 2, 0.5),
    "intervals": lambda: gt.Windows.intervals(
        np.arange(0, 80, 4), np.arange(4, 84, 4) - np.arange(20) % 2, 1
    ),
    "two sensors": lambda: gt.Windows.ragged(
        [*np.arange(72.0).reshape(6, 12), *np.arange(55.0, 72)[:, None]]
    ),
    "no lattice": lambda: gt.Windows.ragged(
        np.sort(np.random.default_rng(0).uniform(0, 70, 70))[np.arange(68)[:, None] + np.arange(3)]
    ),
}
SHAPES = {
    "matern12": lambda r: (-r).exp(),
    "matern32": lambda r: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * (-(5**0.5) * r).exp(),
    "white": lambda r: (r <= 1).double(),
}


def terms_from(raw):
    """Every kind of term, several alike, from (2, 1, 30) positive numbers."""
    knots = torch.linspace(3, 66, 6, dtype=F64).to(raw.device)
    scale = Profile(knots, raw[..., :6])
    warp = Profile(knots, 12 * raw[..., 6:12].cumsum(-1), raw[..., 12:14])
    return (
        Term("matern52", raw[..., 14], 30 * raw[..., 15:16]),
        Term("matern12", raw[..., 16], 9 * raw[..., 17:18], raw[0, 0, 18]),
        Term("matern52", raw[0, 0, 19], 2 * raw[..., 20:21]),
        Term("matern12", raw[..., 21], 9 * raw[0, 0, 22:23], 2 * raw[..., 23]),
        Term("matern32", raw[..., 24], raw[..., 25:26], scale=scale),
        Term("white", raw[..., 26], raw.new_full((1,), 1e-9), scale=Profile(knots, raw[..., :6].flip(-1))),
        Term("matern12", raw[..., 27], 5 * raw[..., 28:29], scale=scale, warp=warp),
        Term("matern12", raw[..., 26], raw[..., 25:26], scale=scale, warp=replace(warp, knots=knots + 1)),
        Term("matern32", raw[..., 29], 3 * raw[..., 28:29], raw[..., 18], scale, warp),
    )


def gram(terms, x):
    total = 0
    for term in terms:
        place = x if term.warp is None else term.warp(x)
        lags = place.unsqueeze(-1) - place.unsqueeze(-2)
        values = term.variance[..., None, None] * SHAPES[term.shape](lags.abs() / term.lengthscale[..., None])
        if term.frequency is not None:
            values = values * (term.frequency[..., None, None] * lags).cos()
        size = torch.ones_like(x) if term.scale is None else term.scale(x)
        total = total + size.unsqueeze(-1) * values * size.unsqueeze(-2)
    return total


def problem(name, device, kept=range(9)):
    """A system, its inputs, and the dense K and W at its sites."""
    windows = WINDOWS[name]()
    raw = (0.5 + torch.rand(2, 1, 30, dtype=F64)).requires_grad_()
    weights = torch.rand(2, 1, len(windows), windows.size, dtype=F64, requires_grad=True)
    used = weights if windows.measure is None else weights * (windows.measure != 0)
    x, index = windows.locations.unique(return_inverse=True)
    mixing = (used.unsqueeze(-1) * (index.unsqueeze(-1) == torch.arange(len(x)))).sum(-2)
    here, there = ([terms[i] for i in kept] for terms in (terms_from(raw), terms_from(raw.to(device))))
    noise = torch.full((1,), 0.1, dtype=F64).to(device)
    system = System(windows.to(device), used.to(device), Latent().plus(*there), noise)
    return system, (raw, weights), gram(here, x), mixing


@pytest.mark.parametrize(
    ("windows", "route"),
    [
        ("sliding", "_by_nodes"),
        ("gaps, unsorted", "_by_nodes"),
        ("intervals", "_by_nodes"),
        ("no lattice", "_by_sites"),
    ],
)
def test_the_covariance_through_sites_is_the_plain_product(windows, route, device):
    system, inputs, prior, mixing = problem(windows, device)
    found, expected = getattr(assembly, route)(system.latent, system.mixture), mixing @ prior @ mixing.mT
    assert_close(found, expected)
    assert_close(gradient(found, inputs), gradient(expected, inputs))


@pytest.mark.parametrize("windows", ["sliding", "gaps, unsorted", "intervals", "two sensors"])
def test_the_covariance_by_entries_is_the_plain_product(windows, device):
    system, inputs, prior, mixing = problem(windows, device, kept=[0, 1, 2, 3, 4, 5, 7])
    found, expected = assembly._by_entries(system.latent, system.mixture), mixing @ prior @ mixing.mT
    assert_close(found, expected)
    assert_close(gradient(found, inputs), gradient(expected, inputs))


@pytest.mark.parametrize("solver", ["dense", "banded"])
@pytest.mark.parametrize("windows", WINDOWS)
def test_the_likelihood_and_the_means_at_the_sites_follow_the_equations(windows, solver):
    system, inputs, prior, mixing = problem(windows, "cpu")
    y = torch.randn(2, 1, len(system.windows), dtype=F64)
    covariance = mixing @ prior @ mixing.mT + 0.1 * torch.eye(y.shape[-1], dtype=F64)
    means = (prior @ mixing.mT @ torch.linalg.solve(covariance, y.unsqueeze(-1))).squeeze(-1)
    found = SOLVERS[solver].log_likelihood(system, y).value, SOLVERS[solver].condition(system, y).site_means()
    for value, expected in zip(found, (reference.log_likelihood(covariance, y), means), strict=True):
        assert_close(value, expected)
        assert_close(gradient(value, inputs), gradient(expected, inputs))


def test_the_means_at_the_sites_skip_what_is_missing(device):
    system = problem("intervals", device)[0]
    observed = (torch.arange(20) % 3 > 0).to(device)
    system = System(system.windows, system.weights[0, 0, :1], system.latent, system.noise, None, observed)
    conditioned = SOLVERS["dense"].condition(system, torch.randn(20, dtype=F64).to(device) * observed)
    assert_close(conditioned.site_means(), conditioned.means(system.windows.sites.points))


@pytest.mark.parametrize("few", [0, 512])
def test_fading_sums_and_their_gradients_are_those_of_the_matrix(few, device, monkeypatch):
    monkeypatch.setattr("gpmm_torch.kernels.exponential._FEW_PLACES", few)
    places = torch.tensor([[0.1], [300.0]], dtype=F64) * torch.rand(2, 40, dtype=F64).cumsum(-1)
    values = torch.randn(2, 40, dtype=F64) * (torch.arange(40) % 4 > 0)
    inputs = places.requires_grad_(), values.requires_grad_()
    ahead = places.unsqueeze(-2) - places.unsqueeze(-1)
    expected = ((-ahead.triu()).exp().triu() @ values.unsqueeze(-1))[..., 0]
    found, grad = fading_sums(places.to(device), values.to(device)).cpu(), torch.randn_like(values)
    assert_close(found, expected)
    for pair in zip(*(torch.autograd.grad(each, inputs, grad) for each in (found, expected)), strict=True):
        assert_close(*pair)


def test_the_exponential_covariance_has_second_derivatives():
    def covariance(steps, scale, numbers):
        return exponential(Latent((Term("matern12", numbers[0], numbers[1:]),)), steps.cumsum(-1), scale)

    inputs = [(0.1 + torch.rand(shape, dtype=F64)).requires_grad_() for shape in ((2, 4), (2, 4), (2,))]
    assert torch.autograd.gradcheck(covariance, inputs) and torch.autograd.gradgradcheck(covariance, inputs)
