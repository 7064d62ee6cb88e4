import copy
import io

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from scipy import optimize

import gpmm_torch as gt
from gpmm_torch import errors
from tests import reference, second_device
from tests.reference import assert_close, scaled

F64 = torch.float64
N, WEIGHTS = 40, np.array([0.25, 0.5, 0.25])
both_optimizers = pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])


def observations(seed=0, weights=WEIGHTS, count=N, noise=0.1):
    generator, x = np.random.default_rng(seed), np.arange(count + len(weights) - 1)
    truth = np.linalg.cholesky(
        np.exp(-((x[:, None] - x) ** 2) / 12) + 1e-9 * np.eye(len(x))
    ) @ generator.normal(size=len(x))
    return np.correlate(truth, weights, "valid") + noise * generator.normal(size=count)


def make_model(y=None, unit=1.0, weights=WEIGHTS, **options):
    y = observations() if y is None else y
    return gt.GPMM(gt.Windows.sliding(unit * np.arange(y.shape[-1]), 3), y, weights=weights, **options)


class Bowl(torch.nn.Module):
    """A loss for each signal with its minimum at `target`, and none beyond `cliff`."""

    def __init__(self, target, cliff=np.inf):
        super().__init__()
        self.target, self.cliff = torch.tensor(target, dtype=F64), torch.tensor(cliff)
        self.batch_shape = self.target.shape
        self.x = torch.nn.Parameter(torch.zeros_like(self.target))

    def evaluate(self):
        value = -100 * (self.x - self.target).square() + 0 * (self.cliff - self.x).sqrt().clamp_max(1)
        return value, torch.zeros_like(value)

    def log_prior(self):
        return 0.0


@pytest.fixture(scope="module")
def optimum():
    """The least loss, and its lengthscale, from scipy on the dense equations."""
    x, y = np.arange(N + 2), observations()
    mixing = sum(weight * np.eye(N, N + 2, k) for k, weight in enumerate(WEIGHTS))

    def loss(logs):
        lengthscale, variance, noise = np.exp(logs)
        latent = variance * np.exp(-(((x[:, None] - x) / lengthscale) ** 2) / 2)
        covariance = mixing @ latent @ mixing.T + noise * np.eye(N)
        return -float(reference.log_likelihood(torch.tensor(covariance), torch.tensor(y)))

    result = optimize.minimize(loss, [1, 0, -4], method="Nelder-Mead")
    return result.fun, np.exp(result.x[0])


@both_optimizers
@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (3600, 1e6), (1e-4, 1e-6)])
def test_defaults_reach_the_optimum_in_any_units(optimizer, unit, scale, optimum):
    model = make_model(scale * observations(), unit)
    report = gt.fit(model, optimizer=optimizer)
    assert report.converged
    assert report.steps < 300
    assert report.loss - N * np.log(scale) == pytest.approx(optimum[0], abs=0.01)
    assert model.kernel.base_kernel.lengthscale.item() == pytest.approx(unit * optimum[1], rel=0.02)


@both_optimizers
def test_a_poor_start_that_was_set_by_hand_is_left_behind(optimizer, optimum):
    model = make_model(1e3 * observations(), kernel=scaled(gk.RBFKernel(), 1.0, 1.0))
    first = -model.log_marginal_likelihood()
    report = gt.fit(model, optimizer=optimizer)
    assert_close(report.losses[0], first)
    assert report.loss - N * np.log(1e3) == pytest.approx(optimum[0], abs=0.01)


def test_a_constant_mean_finds_a_level_far_from_zero():
    near, far = (
        make_model(y, mean=gpytorch.means.ConstantMean()) for y in (observations(), observations() + 1e7)
    )
    assert_close(gt.fit(far).loss, gt.fit(near).loss, 1e-3)
    assert far.mean.constant.item() - 1e7 == pytest.approx(near.mean.constant.item(), abs=0.05)


@both_optimizers
def test_each_signal_of_a_batch_is_fitted_as_if_alone(optimizer):
    y = np.stack([observations(0), 1e4 * observations(1), observations(2, noise=0.5)])
    together = gt.fit(make_model(y), optimizer=optimizer)
    assert together.losses.shape[1:] == together.converged.shape == (3,)
    for index, row in enumerate(y):
        alone = gt.fit(make_model(row), optimizer=optimizer)
        assert_close(together.losses[: alone.steps, index], alone.losses, 1e-5)


@pytest.mark.parametrize("shared", [(), (2, 1), (3,)])
def test_signals_that_share_a_parameter_reach_their_joint_optimum(shared):
    y = np.stack([observations(seed) for seed in range(6)]).reshape(2, 3, N)
    model = make_model(y, kernel=gk.ScaleKernel(gk.RBFKernel(batch_shape=torch.Size(shared))))
    report = gt.fit(model, optimizer="lbfgs", tolerance=1e-7)
    value = model.log_marginal_likelihood()
    assert_close(report.loss, -value)
    assert max(g.abs().max() for g in torch.autograd.grad(value.sum(), list(model.parameters()))) < 0.01


def test_free_weights_leave_the_symmetric_saddle():
    truth = np.array([0.1, 0.3, 0.6])
    y = np.correlate(np.random.default_rng(0).normal(size=302), truth, "valid")
    kernel = scaled(gk.RBFKernel(), 0.1)
    kernel.base_kernel.requires_grad_(False)
    model = make_model(y, weights="free", kernel=kernel, noise=1e-4)
    gt.fit(model, optimizer="lbfgs")
    assert model.weights().detach() == pytest.approx(truth, abs=0.08)
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(0.1)


def test_priors_are_part_of_the_loss():
    model = make_model(
        kernel=gk.ScaleKernel(gk.RBFKernel(lengthscale_prior=gpytorch.priors.NormalPrior(1.5, 0.01)))
    )
    report = gt.fit(model, optimizer="lbfgs")
    assert model.kernel.base_kernel.lengthscale.item() == pytest.approx(1.5, abs=0.01)
    assert_close(report.loss, -model.log_marginal_likelihood() - model.log_prior())


def test_leaving_the_range_of_a_prior_names_the_remedy(monkeypatch):
    # torch's default, which any earlier torch.compile turns off for the whole process.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    model = make_model(kernel=gk.RBFKernel(lengthscale_prior=gpytorch.priors.UniformPrior(0.1, 1.0)))
    with pytest.raises(errors.InputError, match="constraint"):
        gt.fit(model)
    assert model.log_prior().isfinite()


def test_a_linear_mean_finds_each_signals_trend():
    y = np.stack([observations() + 50 * np.arange(N), 1e3 * (observations(1) - np.arange(N))])
    model = make_model(y, mean=gpytorch.means.LinearMean(1, batch_shape=torch.Size([2])))
    assert gt.fit(model, optimizer="lbfgs").converged.all()
    assert model.mean.weights.flatten().tolist() == pytest.approx([50, -1e3], rel=0.05)


def test_a_long_signal_is_not_tried_at_lengthscales_too_costly_to_solve():
    model, tried = make_model(np.random.default_rng(0).normal(size=5000)), []

    def watch(step, loss):
        tried.append(model.kernel.base_kernel.lengthscale.item())
        return step == 4

    gt.fit(model, callback=watch)
    assert max(tried) < 10


@pytest.mark.parametrize("steps", [1, 5, 25])
def test_steps_is_a_cap_and_the_best_parameters_are_kept(steps):
    model = make_model(np.stack([observations(0), observations(1)]))
    with pytest.warns(errors.ConvergenceWarning, match="2 of 2 signals"):
        report = gt.fit(model, steps, learning_rate=3.0)
    assert report.steps == steps
    assert_close(-model.log_marginal_likelihood(), report.losses.amin(0))


@both_optimizers
def test_a_failed_step_is_rolled_back_and_spares_the_other_signals(optimizer):
    model = Bowl([0.5, 0.5], [0.55, np.inf])
    with pytest.warns(errors.ConvergenceWarning, match="rolled back"):
        report = gt.fit(model, optimizer=optimizer, learning_rate=1.0)
    assert report.failures.tolist() == report.losses.isnan().sum(0).tolist()
    assert report.failures[0] > 0 == report.failures[1]
    assert report.converged.all()
    assert "rolled back" in repr(report)
    assert_close(model.x, [0.5, 0.5], 0.02)


def test_a_signal_with_no_finite_loss_is_reported_and_left_as_it_was():
    model = Bowl([1.0, 1.0], [-1, np.inf])
    with pytest.warns(errors.ConvergenceWarning, match=r"index \[0\]"):
        report = gt.fit(model)
    assert report.converged.tolist() == [False, True]
    assert_close(model.x, [0, 1], 0.01)
    with pytest.raises(errors.NumericalError, match="starting parameters"):
        gt.fit(make_model(weights=np.zeros(3), noise=0.0))


def test_an_interrupt_leaves_the_best_parameters():
    model, seen = make_model(), []

    def interrupt(step, loss):
        seen.append(loss)
        if step > 5 and loss > min(seen):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gt.fit(model, callback=interrupt)
    assert_close(-model.log_marginal_likelihood(), min(seen))


@pytest.mark.filterwarnings("error")
def test_a_callback_sees_the_model_at_each_step_and_can_stop_the_fit():
    model = make_model()

    def check(step, loss):
        assert_close(loss, -model.log_marginal_likelihood())
        return step == 7

    assert gt.fit(model, callback=check).steps == 8


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    gt.fit(Bowl(1.0))
    assert ("Fitting" in stream.getvalue()) == terminal


def test_jitter_is_reported():
    with pytest.warns(errors.JitterWarning):
        report = gt.fit(
            make_model(np.sin(np.arange(N) / 9), noise=0.0), 30, "lbfgs", callback=lambda s, _: s == 29
        )
    assert report.jitter > 0


@pytest.mark.parametrize("y", [np.full(N, 3.0), np.zeros(N), np.sin(np.arange(N) / 3), np.array([2.0])])
def test_degenerate_observations_are_reproduced(y):
    x = np.arange(len(y))
    model = gt.GPMM(gt.Windows.sliding(x, 1), y)
    with torch.no_grad():
        gt.fit(model, optimizer="lbfgs", warn=False)
    assert model.predict(x).mean.detach() == pytest.approx(y, abs=1e-3 if len(y) > 1 else 0.2)


def test_a_model_with_nothing_to_learn_is_only_evaluated():
    model = make_model().requires_grad_(False)
    assert_close(gt.fit(model).losses, -model.log_marginal_likelihood()[None])


@both_optimizers
def test_float32_reaches_the_same_optimum_on_unix_timestamps(optimizer, optimum):
    model = gt.GPMM(
        gt.Windows.sliding(1.7e9 + np.arange(N), 3), observations(), None, WEIGHTS, dtype=torch.float32
    )
    assert gt.fit(model, optimizer=optimizer).loss == pytest.approx(optimum[0], abs=0.02)


@both_optimizers
def test_training_is_the_same_on_every_device(optimizer, device):
    model = make_model(weights="free", mean=gpytorch.means.ConstantMean())
    moved = copy.deepcopy(model).to(device)
    expected, found = (gt.fit(each, 18, optimizer, warn=False) for each in (model, moved))
    assert_close(found.losses, expected.losses, 1e-6)
    assert moved.noise.device.type == device.type


@both_optimizers
def test_only_every_tenth_step_reads_anything_back(optimizer):
    model, reads = make_model(weights="symmetric").to(second_device.DEVICE), []
    gt.fit(model, 22, optimizer, callback=lambda *_: reads.append(len(second_device.syncs)), warn=False)
    assert np.diff(reads).tolist() == [step % 10 == 0 for step in range(1, 22)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "sgd"}, "'lbfgs'"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 1e3}, "whole number"),
        ({"learning_rate": 0}, "positive"),
        ({"tolerance": np.nan}, "positive"),
        ({"model": gk.RBFKernel()}, "GPMM"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(errors.InputError, match=message):
        gt.fit(**({"model": Bowl(1.0)} | options))
