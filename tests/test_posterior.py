import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels as gk
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import gpmm_torch as gt
from gpmm_torch import devices, errors
from tests import reference
from tests.reference import assert_close, scaled

F64 = torch.float64
N, X = 20, np.linspace(-2, 22, 6)
WEIGHTS = torch.tensor([0.2, 0.5, 0.3], dtype=F64)


def make_model(base=gk.RBFKernel, batch=(), **options):
    options = {"weights": WEIGHTS, "noise": 0.1} | options
    return gt.GPMM(gt.Windows.sliding(np.arange(N), 3), torch.randn(*batch, N), scaled(base()), **options)


@pytest.mark.parametrize("base", [gk.RBFKernel, gk.RQKernel, gt.NeuralNetworkKernel])
def test_a_posterior_keeps_the_parameters_it_was_made_with(base):
    model = make_model(base, weights="free", noise="learn", mean=gpytorch.means.ConstantMean())
    posterior, before = model.posterior(), copy.deepcopy(model).predict(X)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.rand_like(parameter)
    assert_close(posterior(X).mean, before.mean)
    assert_close(posterior(X).covariance(), before.covariance())
    assert (model.predict(X).mean - before.mean).abs().max() > 0.01


def test_a_posterior_is_factorised_once(monkeypatch):
    posterior = make_model().posterior()
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    assert posterior(X).variance.shape == posterior(X + 1).mean.shape == (6,)


@pytest.mark.parametrize("base", [gk.RBFKernel, gt.NeuralNetworkKernel])
def test_a_posterior_follows_to(base, device):
    model = make_model(base, mean=gpytorch.means.LinearMean(1))
    expected, moved = model.predict(X), model.posterior().to(device, torch.float32)(X)
    assert (moved.mean.device.type, moved.variance.dtype) == (device.type, torch.float32)
    assert_close(moved.mean, expected.mean, 1e-4)
    assert_close(moved.variance, expected.variance, 1e-4)
    assert_close(model.predict(X).mean, expected.mean)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_predicts_the_same(duplicate):
    posterior = make_model(gk.RQKernel).posterior()
    assert_close(duplicate(posterior)(X).mean, posterior(X).mean)


def test_samples_have_the_posteriors_mean_and_covariance(device):
    prediction = make_model(batch=(2,)).to(device).predict(np.linspace(3, 5, 4))
    samples = prediction.sample(20_000, seed=0).detach().cpu()
    assert samples.shape == (20_000, 2, 4)
    assert (
        samples.mean(0) - prediction.mean.cpu()
    ).abs().max() < 4 * prediction.stddev.cpu().max() / 20_000**0.5
    assert_close(samples[:, 1].T.cov(), prediction.covariance()[1], 0.04)
    assert torch.corrcoef(samples[:, :, 0].T)[0, 1].abs() < 0.03


def test_a_seed_gives_the_same_samples_on_every_device(device):
    model = make_model()
    expected = model.predict(X).sample(3, seed=5)
    assert_close(copy.deepcopy(model).to(device).predict(X).sample(3, seed=5), expected)


def test_samples_agree_at_a_repeated_point():
    samples = make_model().predict([1.0, 1.0, 7.0]).sample(5)
    assert_close(samples[:, 0], samples[:, 1], 1e-5)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_intervals_are_the_normal_quantiles(level):
    with torch.no_grad():
        prediction = make_model().predict(X)
    expected = stats.norm.interval(level, prediction.mean, prediction.variance.sqrt())
    assert_close(torch.stack(prediction.interval(level)), np.stack(expected))


def test_the_band_holds_its_share_of_signals_drawn_from_the_prior():
    kernel, grid = scaled(gk.MaternKernel(1.5)), torch.arange(-1.0, N + 1, dtype=F64)
    with torch.no_grad():
        truth = torch.randn(2000, N + 2, dtype=F64) @ torch.linalg.cholesky(kernel(grid).to_dense()).T
        y = truth.unfold(-1, 3, 1) @ WEIGHTS + 0.1**0.5 * torch.randn(2000, N)
        band = gt.GPMM(gt.Windows.sliding(np.arange(N), 3), y, kernel, WEIGHTS, 0.1).predict(grid).interval()
    assert ((band.lower < truth) & (truth < band.upper)).double().mean() == pytest.approx(0.95, abs=0.006)


def test_a_new_observation_has_both_noises_and_shares_those_of_its_measurements(device):
    mean = gpytorch.means.ConstantMean()
    mean.constant = 2.0
    model, new = make_model(measurement_noise=0.3, mean=mean), gt.Windows.sliding([4.0, 4.5, 20.0], 3, 1.0)
    points = torch.cat([model.windows.points, new.points])
    joint = reference.observation_covariance(model.kernel, points, WEIGHTS, 0.1, 0.3)
    gain = torch.linalg.solve(joint[:N, :N], joint[:N, N:]).T
    expected, covariance = 2 + gain @ (model.y - 2), joint[N:, N:] - gain @ joint[:N, N:]
    prediction = copy.deepcopy(model).to(device).posterior().observe(new)
    assert_close(prediction.mean, expected)
    assert_close(prediction.variance, covariance.diagonal())
    assert_close(prediction.covariance(), covariance)
    assert_close(prediction.sample(20_000, seed=0).cpu().T.cov(), covariance, 0.04)


def test_new_windows_in_time_are_put_on_the_models_clock():
    days = pd.date_range("2024-01-01", periods=N)
    timed, counted = (gt.GPMM(gt.Windows.sliding(x, 3), np.sin(np.arange(N))) for x in (days, np.arange(N)))
    found = timed.posterior().observe(gt.Windows.intervals(days[5:7], days[9:11]))
    assert_close(found.mean, counted.posterior().observe(gt.Windows.intervals([5, 6], [9, 10])).mean)


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.elements = max(self.elements, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_many_points_are_predicted_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(devices, "_CHUNK_ELEMENTS", 10_000)
    posterior, x = make_model(solver="dense").posterior(), np.linspace(0, N, 20_000)
    with LargestTensor() as largest:
        prediction = posterior(x)
    assert largest.elements < len(x) * N / 10
    assert_close(prediction.variance[::997], posterior(x[::997]).variance)


@given(st.integers(0, 2**16), st.integers(2, 10))
def test_the_order_of_observations_is_immaterial_and_each_narrows_the_band(seed, count):
    generator = np.random.default_rng(seed)
    locations, y = generator.integers(0, 12, (count, 3)) / 2, generator.normal(size=count)

    def predict(rows):
        return gt.GPMM(locations[rows], y[rows], scaled(gk.MaternKernel(1.5)), WEIGHTS, 0.1, 0.05).predict(
            X / 4
        )

    everything = predict(np.arange(count))
    assert_close(predict(generator.permutation(count)).mean, everything.mean)
    assert (predict(np.arange(count - 1)).variance >= everything.variance - 1e-12).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda posterior: posterior([np.nan]), errors.InputError, "NaN"),
        (lambda posterior: posterior(np.ones((3, 4))), errors.ShapeError, "batch shape"),
        (lambda posterior: posterior(X).interval(95), errors.InputError, "0.95"),
        (lambda posterior: posterior(X).sample(0), errors.InputError, "at least 1"),
        (lambda posterior: posterior(np.arange(200_000)).covariance(), errors.TooLargeError, "fewer points"),
        (lambda posterior: posterior.observe(np.ones((2, 4))), errors.InputError, "weights="),
        (lambda posterior: posterior.observe(np.ones((2, 3)), noise=-1), errors.InputError, "negative"),
    ],
)
def test_bad_requests_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call(make_model(batch=(2,)).posterior())
