"""The sweep against the equations, written out densely."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.kernels.latent import Latent
from gpmm_torch.kernels.modulated import ModulatedKernel
from gpmm_torch.kernels.profile import Profile
from gpmm_torch.kernels.terms import Term
from gpmm_torch.links import Link
from gpmm_torch.observations import Rows
from gpmm_torch.process import Process
from gpmm_torch.solvers.choose import SOLVERS, SWEEP, choose_solver
from gpmm_torch.solvers.sweep import layout
from gpmm_torch.transfers import sent
from tests import reference, second_device
from tests.reference import assert_close, problem_of
from tests.solvers.banded.cases import (
    F64,
    WINDOWS,
    M,
    N,
    X,
    assert_exact,
    banded,
    dense_covariance,
    gradient,
    matern,
)
from tests.solvers.test_second_derivatives import assert_second_derivatives, everything


@pytest.fixture
def swept(monkeypatch):
    """Asking for the banded solver gives the sweep, which must answer for points itself."""
    monkeypatch.setitem(SOLVERS, "banded", SWEEP)
    monkeypatch.setattr(SWEEP, "otherwise", lambda system: SOLVERS["dense"])
    monkeypatch.setattr("gpmm_torch.solvers.choose.Split.of", lambda windows: None)
    monkeypatch.setattr("gpmm_torch.solvers.sweep.conditioned.SweepConditioned._is_slow", lambda *a: False)
    monkeypatch.setattr(layout, "_WIDTHS", (32,))


def varying():
    """A warped Matérn-1/2, as jumps are, a warped smooth term and a scaled one."""
    knots = torch.linspace(-3, N + 3, 40, dtype=F64)
    scale = Profile(knots, torch.randn(40, dtype=F64) / 2, logarithmic=True)
    warp = Profile(knots, (8 * torch.rand(40, dtype=F64)).cumsum(0), torch.ones(2, dtype=F64))
    other = replace(warp, values=2 * warp.values)
    parts = (0.5, 20.0, scale, warp), (1.5, 9.0, None, other), (2.5, 3.0, scale, None)
    terms = [ModulatedKernel(matern(nu, length), *profiles) for nu, length, *profiles in parts]
    return sum(terms, matern(1.5, 50.0))


@pytest.mark.parametrize("windows", WINDOWS)
def test_it_follows_the_papers_equations(windows, swept):
    model = banded(windows, "sum" if windows in ("even", "weeks") else "matern52")
    assert len(layout.Layout.of(problem_of(model)[0]).fronts) > 1 or windows == "one observation"
    assert_exact(model)


def test_a_window_may_span_many_cells(swept):
    assert_exact(banded(gt.Windows.sliding(np.arange(12), 70), "matern32", noise=0.01))


def test_terms_weights_and_noise_may_vary_along_the_signal(swept, device):
    weights, noise = torch.nn.Parameter(torch.randn(N, M, dtype=F64)), 0.1 + torch.rand(N, dtype=F64)
    model = banded("gaps, unsorted", varying(), weights=weights, noise=noise, measurement_noise="learn")
    assert_exact(model, device)


def test_signals_may_share_a_factor_or_have_their_own(swept, monkeypatch):
    monkeypatch.setattr("gpmm_torch.devices._CHUNK_ELEMENTS", 5000)  # so that the points come in pieces
    kernel = matern(1.5, [[[2.0]], [[30.0]]], [1.0, 3.0], (2,))
    assert_exact(banded("even", kernel, torch.randn(3, 2, N, dtype=F64)))


def test_gradients_reach_the_profiles_and_y(swept):
    kernel = varying()
    leaves = [kernel.kernels[1].scale.values.requires_grad_(), kernel.kernels[1].warp.values.requires_grad_()]
    model = banded("even", kernel)
    system, y = problem_of(model)[0], model.y.clone().requires_grad_()
    values = SWEEP.log_likelihood(system, y).value, reference.log_likelihood(dense_covariance(model), y)
    for found, expected in zip(*(torch.autograd.grad(value, [*leaves, y]) for value in values), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("size", [M, 70])
def test_under_a_link_the_density_and_its_gradients_follow_the_equations(size, swept, device):
    """The link's slope goes into the cells' prior, and the longer window blurs by transforms."""
    windows, taps = gt.Windows.sliding(np.arange(90), size), torch.rand(1, size, dtype=F64)
    y, observed = torch.randn(2, 90, dtype=F64), torch.rand(2, 90) > 0.2
    around, numbers = torch.randn(2, 89 + size, dtype=F64), 1 + torch.rand(4, dtype=F64)
    leaves = around.requires_grad_(), numbers.requires_grad_()
    noises = torch.tensor([0.1], dtype=F64), torch.tensor(0.05, dtype=F64)

    def parts(device):
        variance, length, knee, level = numbers.to(device)
        link = Link.through(level[None], knee[None], 0 * level[None])
        return Latent((Term("matern32", variance, 5 * length[None]),)), level[None], link, around.to(device)

    process, rows = (
        Process(*parts(device)),
        sent(Rows(windows, y * observed, observed, taps, *noises), device),
    )
    found = SWEEP.log_likelihood(*process.system(rows)).value.cpu()
    latent, level, link, _ = parts("cpu")
    x, slope = windows.sites.points, link.slope(around)
    blur = torch.zeros(90, len(x), dtype=F64).scatter(1, windows.sites.index, taps.expand(90, -1))
    mean = (around.exp() + slope * (level - link.inverse(around))) @ blur.T
    inner = latent.pairs(x, x) + noises[1] * torch.eye(len(x), dtype=F64)
    covariance = (blur * slope[:, None]) @ inner @ (blur * slope[:, None]).mT + noises[0] * torch.eye(90)
    expected = torch.stack(
        [
            reference.log_likelihood(k[seen][:, seen], r[seen])
            for k, r, seen in zip(covariance, y - mean, observed, strict=True)
        ]
    )
    assert_close(found, expected)
    for pair in zip(*(torch.autograd.grad(each.sum(), leaves) for each in (found, expected)), strict=True):
        assert_close(*pair, 1e-7)


@pytest.mark.parametrize("measurement_noise", [0.0, 0.3])
def test_with_missing_observations_it_answers_as_the_dense_solver_does(measurement_noise, swept, device):
    y = torch.randn(2, N, dtype=F64).masked_fill(torch.rand(2, N) < 0.3, torch.nan)
    model = banded("descending", "sum", y, measurement_noise=measurement_noise).to(device)
    system, residual = problem_of(model)
    at_sites = replace(system.mixture.at(system.windows.sites.points, F64), weights=system.weights[..., :1])

    def answers(solver):
        found = solver.condition(system, residual)
        yield from (solver.log_likelihood(system, residual).value, found.solve(residual.unsqueeze(-1)))
        yield from (
            found.inverse_diagonal(),
            found.site_means(),
            found.given(2 * residual).means(X.to(device)),
        )
        yield from (*found.mixture_moments(at_sites, True), *found.mixture_moments(system.mixture[3:9]))

    for found, expected in zip(answers(SWEEP), answers(SOLVERS["dense"]), strict=True):
        assert_close(found, expected)


def test_second_derivatives_are_right(swept):
    windows = gt.Windows.sliding(np.arange(71), 3)
    layer = gt.RecoveryLayer(
        windows, [3.3, 40.1], matern(2.5, 4.0) + matern(0.5, 9.0), "free", solver="banded"
    )
    y = torch.randn(2, 71, dtype=F64, requires_grad=True)
    assert_second_derivatives(lambda: everything(layer, y), [y, *layer.parameters()])


def test_only_a_singular_signal_gets_jitter_and_a_broken_one_fails_alone(swept, device):
    kernel, windows = matern(2.5, 30.0, [1.0] * 3, (3,)), WINDOWS["duplicates"]()
    system = problem_of(banded(windows, kernel, torch.zeros(3, N), "mean").to(device))[0]
    noise = torch.tensor([[0.1], [0.0], [torch.nan]], dtype=F64).to(device)
    system, y = replace(system, noise=noise), (system.windows.anchors[:, 0] / 30).sin()
    value, jitter = SWEEP.log_likelihood(system, y)
    assert value.isnan().tolist() == [False, False, True]
    assert jitter[0] == 0 and 0 < jitter[1] < 1e-10
    assert_close(value[0], SOLVERS["dense"].log_likelihood(system, y).value[0])


def test_a_step_reads_nothing_back_and_adds_in_a_fixed_order(swept):
    model = banded("even", varying()).to(second_device.DEVICE)
    model.log_marginal_likelihood()
    system, y = problem_of(model)
    second_device.syncs.clear(), second_device.unordered.clear()
    SWEEP.log_likelihood(system, y).value.backward()
    assert second_device.syncs == second_device.unordered == []


def test_it_is_chosen_for_long_windows_that_leave_no_toeplitz_matrix():
    windows, noise = gt.Windows.sliding(np.arange(1024), 140), 0.1 + torch.rand(1024, dtype=F64)
    assert choose_solver(problem_of(banded(windows, "matern32", noise=noise))[0]) is SWEEP
    assert choose_solver(problem_of(banded(windows, "rbf", noise=noise))[0]) is not SWEEP


def test_rounding_does_not_grow_along_a_smooth_signal_with_next_to_no_noise(swept):
    windows, y = gt.Windows.sliding(np.arange(400), 12), (torch.arange(400, dtype=F64) / 40).sin()
    model = banded(windows, matern(2.5, 100.0), y, "mean", noise=1e-10)
    system, residual = problem_of(model)
    values = (solver.log_likelihood(system, residual).value for solver in (SWEEP, SOLVERS["dense"]))
    assert_close(*(gradient(value, model.kernel.parameters()) for value in values), 1e-4)


@pytest.mark.parametrize("noise", [0.1, 1e-9])
@torch.no_grad()
def test_variances_keep_their_digits_in_roots_that_do_not_grow_with_the_signal(noise, swept, device):
    windows, x = gt.Windows.sliding(np.arange(500), 12), torch.linspace(-20, 530, 211, dtype=F64)[:, None]
    model = banded(windows, matern(2.5, 20.0) + matern(1.5, 3.0, 0.0), None, "mean", noise=noise).to(device)
    found, expected = (solver.condition(*problem_of(model)) for solver in (SWEEP, SOLVERS["dense"]))
    ratio = found.moments(x.to(device)).variance / expected.moments(x.to(device)).variance
    assert (ratio - 1).abs().max() < 1e-13 / noise * 100
    assert max(root.shape[1] for root in found._roots) < 80


def test_variances_have_a_gradient_though_the_first_were_asked_without_one(swept):
    model = banded("even", "matern32")
    found, expected = (solver.condition(*problem_of(model)) for solver in (SWEEP, SOLVERS["dense"]))
    with torch.inference_mode():
        found.moments(X)
    totals = (each.moments(X).variance.sum() for each in (found, expected))
    assert_close(*(gradient(total, model.kernel.parameters()) for total in totals))
