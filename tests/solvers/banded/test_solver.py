import copy
import itertools
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from hypothesis import given
from hypothesis import strategies as st

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.kernels.latent import Latent
from gpmm_torch.kernels.modulated import ModulatedKernel
from gpmm_torch.kernels.profile import Profile
from gpmm_torch.solvers.banded import solver as banded_solver
from gpmm_torch.solvers.banded.cells import Cells
from gpmm_torch.solvers.banded.layout import Layout
from gpmm_torch.solvers.banded.plan import arrange
from gpmm_torch.solvers.base import System
from gpmm_torch.solvers.choose import SOLVERS
from tests import reference, second_device
from tests.reference import assert_close, problem_of, scaled
from tests.solvers.banded.cases import (
    F64,
    KERNELS,
    WINDOWS,
    M,
    N,
    X,
    assert_exact,
    banded,
    dense_covariance,
    gradient,
    matern,
    scattered,
)


@pytest.mark.parametrize(
    ("windows", "kernel"),
    [
        *itertools.product(WINDOWS, ["matern52", "rbf"]),
        *itertools.product(["even", "uneven"], sorted(KERNELS.keys() - {"matern52", "rbf"})),
        ("weeks", "sum"),
        ("arbitrary", "sum"),
    ],
)
def test_it_follows_the_papers_equations(windows, kernel):
    model = banded(windows, kernel)
    assert arrange(problem_of(model)[0]).plan.layout.cells > 1 or windows == "one observation"
    assert_exact(model)


@pytest.mark.parametrize(
    ("route", "kernel"), [("lattice", "sum"), ("sites", "band and tail"), ("pairs", "sum")]
)
def test_every_route_takes_weights_and_noise_that_differ_between_observations(
    route, kernel, force_route, device
):
    force_route(route)
    weights, noise = torch.nn.Parameter(torch.randn(N, M, dtype=F64)), 0.1 + torch.rand(N, dtype=F64)
    model = banded("gaps, unsorted", kernel, weights=weights, noise=noise, measurement_noise="learn")
    assert_exact(model, device)


@pytest.mark.parametrize("windows", ["even", "uneven", "arbitrary"])
def test_working_in_pieces_changes_nothing(windows, short_runs):
    assert_exact(banded(windows, "band and tail", torch.randn(2, N, dtype=F64), noise=0.1), x=X[:9])


@pytest.mark.parametrize(
    ("windows", "kernel"), [("even", "sum"), ("descending", "band and tail"), ("even", "rbf")]
)
def test_on_an_even_grid_runs_of_cells_share_one_factor(windows, kernel, device, monkeypatch):
    monkeypatch.setattr(banded_solver, "_WORTH_SHARING", 0.0)
    monkeypatch.setattr(Layout, "even", lambda count, q, _, even=Layout.even: even(count, q, 2))
    model = banded(
        windows,
        KERNELS[kernel]() + matern(0.5, 3.0, batch=(2, 1)),
        torch.randn(2, 3, N, dtype=F64),
        noise=0.1,
    )
    cells = Cells.of(problem_of(model)[0])
    assert banded_solver._repeats(cells.system, cells.plan, 9)[1] > 1
    expected = reference.log_likelihood(dense_covariance(model), model.y.requires_grad_())
    moved = copy.deepcopy(model).to(device)
    value = moved.log_marginal_likelihood()
    assert_close(value, expected)
    assert_close(*(gradient(v, [m.y, *m.parameters()]) for v, m in ((value, moved), (expected, model))))


def test_pieces_stay_on_the_device(short_runs, device):
    assert_exact(banded("uneven", "matern12"), device, x=X[:2])


@given(
    count=st.integers(1, 90),
    size=st.integers(1, 5),
    width=st.sampled_from([0.0, 1e-9, 0.5, 3.0, 40.0]),
    nu=st.sampled_from([0.5, 1.5, 2.5]),
    log_lengthscale=st.floats(-2, 4),
)
def test_any_count_overlap_and_lengthscale_is_exact(count, size, width, nu, log_lengthscale):
    torch.manual_seed(count)
    windows = gt.Windows(scattered(count, 1) + width * torch.rand(count, size, dtype=F64))
    model = banded(windows, matern(nu, 10**log_lengthscale), noise=0.01)
    assert_close(model.log_marginal_likelihood(), reference.log_likelihood(dense_covariance(model), model.y))


def test_a_long_response_is_exact():
    response = torch.nn.Parameter(torch.linspace(-3, 8, 200, dtype=F64).square().neg().softmax(0))
    windows = gt.Windows.sliding(np.arange(900), 200, align="end")
    model = banded(windows, "matern52", weights=response, noise=0.01 + torch.rand(900, dtype=F64))
    assert_matches_dense(model, 1e-9)


def assert_matches_dense(model, tolerance, x=X):
    results = []
    for model.solver in ("banded", "dense"):
        value, prediction = model.log_marginal_likelihood(), model.predict(x)
        results.append((value, gradient(value, model.parameters()), prediction.mean, prediction.variance))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, tolerance)


def simulated(model):
    """The model, with data that it could have produced."""
    with torch.no_grad():
        model.y.copy_(torch.linalg.cholesky(dense_covariance(model)) @ model.y)
    return model


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(("lengthscale", "noise"), [(2.0, 1e-7), (200.0, 1e-6), (1e6, 1e-5)])
def test_near_duplicates_with_tiny_noise_match_dense(nu, lengthscale, noise):
    # With less noise than this, the dense solver no longer has seven digits of its own.
    x = torch.arange(N // 2, dtype=F64).mul(2).repeat(2) + 1e-9 * torch.randn(N, dtype=F64)
    model = simulated(banded(gt.Windows.sliding(x, M, 1.0), matern(nu, lengthscale), noise=noise))
    assert_matches_dense(model, 1e-7)


@pytest.mark.parametrize("kernel", ["matern12", "matern32"])
def test_no_noise_needs_no_jitter_where_the_dense_solver_needs_none(kernel):
    fading = torch.tensor([1.0, 0.3, 0.02, 1e-4], dtype=F64)
    with warnings.catch_warnings(action="error"):
        assert_matches_dense(simulated(banded("even", kernel, weights=fading, noise=0.0)), 1e-9)


def test_a_tiny_variance_keeps_its_relative_accuracy():
    model, x = banded("uneven", matern(2.5, 100.0), noise=1e-7), torch.linspace(5, N - 5, 50)
    found = model.predict(x).variance
    model.solver = "dense"
    assert found.max() < 1e-6
    assert_close(found / model.predict(x).variance, torch.ones(50), 1e-6)


@pytest.mark.parametrize("base", [gk.RBFKernel, gk.MaternKernel])
def test_a_lengthscale_may_grow_a_hundredfold(base):
    model = banded("uneven", scaled(base()))
    for model.kernel.base_kernel.lengthscale in (0.3, 3.0, 30.0):
        model.solver = "banded"
        assert_matches_dense(model, 1e-9)


@pytest.mark.parametrize("windows", ["even", "uneven"])
@pytest.mark.parametrize(
    ("signals", "kernels"), [((3,), (3,)), ((2, 3), (2, 1)), ((2, 3), (3,)), ((3,), ()), ((), (2,))]
)
def test_batches_broadcast(windows, signals, kernels):
    rbf = scaled(gk.RBFKernel(batch_shape=torch.Size(kernels)), 0.2 + torch.rand(*kernels, 1, 1))
    assert_exact(banded(windows, rbf + matern(1.5, 20.0), torch.randn(*signals, N, dtype=F64), noise=0.1))


def test_each_signal_may_have_its_own_windows_weights_and_points(device):
    windows = gt.Windows.sliding(scattered(2, N), M, 0.7)
    model = banded(windows, "sum", torch.randn(3, 2, N, dtype=F64), torch.rand(3, 1, 1, M, dtype=F64))
    assert_exact(model, device, x=scattered(2, 30, 1))


def test_each_signal_may_have_its_own_lattice(force_route):
    force_route("lattice")
    anchors = torch.stack([torch.randperm(2 * N)[:N], torch.arange(N)]) / 2 + 9 * torch.rand(2, 1, dtype=F64)
    assert_exact(banded(gt.Windows.sliding(anchors, M, 0.5), "band and tail", torch.randn(2, N, dtype=F64)))


@pytest.mark.parametrize("windows", ["even", "arbitrary"])
def test_a_missing_observation_is_as_if_dropped(windows, device):
    windows, y = WINDOWS[windows](), torch.randn(2, N, dtype=F64)
    y[0, 40:100] = y[0, ::7] = torch.nan
    kept = ~y[0].isnan()
    mean, joint = reference.posterior(
        (dropped := banded(windows[kept], "sum", y[0, kept], "mean", noise=0.1)).kernel,
        dropped.windows.points,
        torch.full((1, M), 1 / M, dtype=F64),
        dense_covariance(dropped),
        dropped.y,
        X,
    )
    masked = banded(windows, "sum", y, "mean", noise=0.1).to(device)
    expected = reference.log_likelihood(dense_covariance(dropped), dropped.y)
    value = masked.log_marginal_likelihood()[0]
    assert_close(value, expected)
    assert_close(gradient(value, masked.parameters()), gradient(expected, dropped.parameters()))
    assert_close(masked.predict(X).mean[0], mean)
    assert_close(masked.predict(X).variance[0], joint.diagonal())


@pytest.mark.parametrize("kernel", ["matern12", "band and tail"])
def test_gradients_reach_locations_observations_and_query_points(kernel):
    # Windows touch and points sit on measurements: at the kink of a Matérn-1/2, both sides count equally.
    inputs = [WINDOWS["even"]().locations, torch.randn(N, dtype=F64), torch.arange(0.5, N, 1, dtype=F64)]
    locations, y, x = (value.requires_grad_() for value in inputs)
    results = []
    for solver in ("banded", "dense"):
        model = gt.GPMM(locations, y, KERNELS[kernel](), "mean", 0.1, solver=solver)
        prediction = model.predict(x)
        total = (
            model.log_marginal_likelihood() + prediction.mean.sin().sum() + prediction.variance.log().sum()
        )
        results.append(torch.autograd.grad(total, inputs))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected)


def test_locations_that_an_optimiser_moves_are_sorted_again():
    locations = WINDOWS["arbitrary"]().locations.requires_grad_()
    model = banded(gt.Windows(locations), "matern32")
    model.log_marginal_likelihood()
    locations.data.add_(30 * torch.randn(N, 1, dtype=F64))
    assert_close(model.log_marginal_likelihood(), reference.log_likelihood(dense_covariance(model), model.y))


@pytest.mark.parametrize("route", ["lattice", "sites", "pairs"])
@pytest.mark.parametrize("kernel", ["matern12", "sum", "rbf"])
def test_terms_that_vary_in_scale_and_pace_follow_the_equations(route, kernel, force_route, device):
    force_route(route)
    windows, knots = WINDOWS["gaps, unsorted"](), torch.linspace(5, 60, 12, dtype=F64)
    raw = torch.rand(2, 2, 12, dtype=F64, requires_grad=True)
    weights, noise, y = (torch.rand(shape, dtype=F64) for shape in ((1, M), (1,), (N,)))
    parts = KERNELS[kernel](), KERNELS["matern52"](), KERNELS["matern32"]()

    def profiles(place):
        values, at = raw.to(place), knots.to(place)
        return Profile(at, values[0] - 0.3), Profile(
            at, 5 * (0.3 + values[1]).cumsum(-1), 1 + values[1, :, :2]
        )

    scale, warp = profiles("cpu")
    x = torch.cat([windows.points.flatten(), X[:, 0]])
    gram = reference.gram(parts[0], *[warp(x).unsqueeze(-1)] * 2) + reference.gram(
        parts[1], *[x[:, None]] * 2
    )
    gram = scale(x).unsqueeze(-1) * gram * scale(x).unsqueeze(-2) + reference.gram(
        parts[2], *[x[:, None]] * 2
    )
    mixing = torch.block_diag(*[weights] * N, torch.eye(len(X), dtype=F64))
    joint = mixing @ gram @ mixing.mT
    covariance, cross = joint[:, :N, :N] + noise * torch.eye(N), joint[:, :N, N:]
    gain = torch.linalg.solve(covariance, cross)
    variance = joint[:, N:, N:].diagonal(0, -2, -1) - (gain * cross).sum(-2)
    expected = reference.log_likelihood(covariance, y.expand(2, N)), y @ gain, variance

    scale, warp = profiles(device)
    first, second, third = (copy.deepcopy(part).to(device) for part in parts)
    varying = ModulatedKernel(first, scale, warp) + ModulatedKernel(second, scale) + third
    system = System(windows.to(device), weights.to(device), Latent.of(varying, F64), noise.to(device))
    for solver in (SOLVERS["banded"], SOLVERS["dense"]):
        moments = (conditioned := solver.condition(system, y.to(device))).moments(X.to(device))
        assert_close(conditioned.means(X.to(device)), expected[1], 1e-8)
        for found, wanted in zip(
            (solver.log_likelihood(system, y.to(device)).value, *moments), expected, strict=True
        ):
            assert_close(found, wanted, 1e-8)
            assert_close(gradient(found, [raw]), gradient(wanted, [raw]), 1e-7)


@pytest.mark.parametrize(
    ("windows", "kernel"), [("even", "matern52"), ("arbitrary", "matern32"), ("even", "compact")]
)
def test_float32_keeps_unix_timestamps(windows, kernel, device):
    locations, x = ((8 * values).round() / 8 for values in (WINDOWS[windows]().locations, X))
    exact = banded(gt.Windows(locations), kernel, weights="mean", noise=1e-3)
    single = banded(gt.Windows(locations + 1.7e9), kernel, exact.y, "mean", noise=1e-3)
    single.to(device, torch.float32)
    value, prediction = single.log_marginal_likelihood(), single.predict(x + 1.7e9)
    assert value.dtype == prediction.mean.dtype == prediction.sample(2).dtype == torch.float32
    assert_close(value, exact.log_marginal_likelihood(), 1e-5)
    assert_close(prediction.mean, exact.predict(x).mean, 1e-5)
    assert gradient(value, single.parameters()).isfinite().all()


@pytest.mark.parametrize("windows", ["even", "gaps, unsorted", "uneven", "arbitrary", "weeks"])
def test_a_matern_step_and_prediction_read_nothing_back(windows):
    model = banded(windows, "matern32", measurement_noise="learn").to(second_device.DEVICE)
    posterior, x = model.posterior(), X.to(second_device.DEVICE)
    model.log_marginal_likelihood()  # structure is detected once
    second_device.syncs.clear()
    model.log_marginal_likelihood().backward()
    posterior.at(x)
    assert second_device.syncs == []


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize("base", [gk.RBFKernel, gk.MaternKernel])
def test_jitter_is_relative_and_reported(scale, base, device):
    kernel = scaled(base(), 2.0)
    kernel.register_constraint("raw_outputscale", gpytorch.constraints.Positive(torch.exp, torch.log))
    kernel.outputscale = torch.tensor(scale**2, dtype=F64)
    windows = gt.Windows(np.repeat(np.arange(0, N, 2), 2)[:, None] / 2)
    y = scale * (windows.locations[:, 0] / 5).sin()
    model = banded(windows, kernel, y, "mean", noise=0.0).to(device)
    value, jitter = model.evaluate()
    assert value.isfinite() and 0 < jitter < 1e-10
    with pytest.warns(errors.JitterWarning):
        assert_close(model.predict(windows.locations).mean, y, 1e-6)


@pytest.mark.parametrize("fault", ["lengthscale", "weights"])
@pytest.mark.parametrize("base", [gk.RBFKernel, gk.MaternKernel])
def test_one_failed_signal_leaves_the_others_alone(fault, base, device):
    kernel, weights = scaled(base(batch_shape=torch.Size([2])), 0.5), torch.rand(2, 1, M, dtype=F64)
    sound = banded("even", kernel, torch.randn(2, N, dtype=F64), weights, noise=0.0)
    broken = copy.deepcopy(sound).to(device)
    if fault == "lengthscale":
        broken.kernel.base_kernel.raw_lengthscale.data[0] = torch.nan
    else:
        broken.weights.values[0] = 0
    (value, jitter), expected = broken.evaluate(), sound.log_marginal_likelihood()
    assert value[0].isnan() and jitter[0].isnan()
    assert_close(value[1], expected[1])
    found, wanted = (
        gradient(v, [m.kernel.base_kernel.raw_lengthscale]) for v, m in ((value, broken), (expected, sound))
    )
    assert_close(found[1], wanted[1])


def test_fifty_thousand_observations_match_a_kalman_filter():
    count, lengthscale, variance, noise = 50_000, 700.0, 1.7, 0.05
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(0, count, count)), rng.normal(size=count).cumsum() / 50
    expected, mean, spread = 0.0, 0.0, variance
    for decay, value in zip(
        np.exp(-np.diff(x, prepend=x[0]) / lengthscale).tolist(), y.tolist(), strict=True
    ):
        mean, spread = decay * mean, variance + decay**2 * (spread - variance)
        total, miss = spread + noise, value - mean
        expected -= (miss**2 / total + np.log(2 * np.pi * total)) / 2
        mean, spread = mean + spread / total * miss, spread * noise / total
    model = gt.GPMM(x[:, None], y, matern(0.5, lengthscale, variance), "mean", torch.tensor(noise, dtype=F64))
    with torch.no_grad():
        last = model.predict(x[-1:])
        assert_close(model.log_marginal_likelihood(), torch.tensor(expected), 1e-10)
    assert_close(torch.cat([last.mean, last.variance]), np.array([mean, spread]))
