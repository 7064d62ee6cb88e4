import copy
import itertools

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import errors
from gpmm_torch.weights import mixing_weights
from tests import reference, second_device
from tests.reference import assert_close, scaled

F64 = torch.float64
N, M = 23, 5


def even(count=N):
    return gt.Windows.sliding(0.7 * np.arange(count), M)


WINDOWS = {
    "even": even,
    "even count": lambda: even(N - 1),
    "descending": lambda: gt.Windows.sliding(-0.1 * np.arange(N), 4, spacing=0.37),
    "plain array": lambda: gt.Windows(0.1 * (np.arange(N)[:, None] + np.arange(M))),
    "gaps, unsorted": lambda: gt.Windows.sliding(0.3 * torch.randperm(2 * N)[:N].double(), M, 0.3),
    "duplicates": lambda: gt.Windows.sliding(np.repeat(np.arange(8.0), 2), 3),
    "uneven": lambda: gt.Windows.sliding(20 * torch.rand(N, dtype=F64), M, 0.4, "end"),
    "arbitrary": lambda: gt.Windows(20 * torch.rand(N, 1, dtype=F64) + torch.randn(N, M, dtype=F64)),
    "ragged": lambda: gt.Windows.ragged([i + 0.5 * np.arange(1 + i % 4) for i in range(N)]),
    "intervals": lambda: gt.Windows.intervals(np.arange(9.0), np.arange(9.0) + 1.5, 0.25),
    "plane": lambda: gt.Windows(4 * torch.rand(N, 1, 2, dtype=F64) + torch.rand(M, 2, dtype=F64), dims=2),
    "one observation": lambda: gt.Windows([[0.0, 0.5, 1.0]]),
    "one measurement": lambda: gt.Windows(np.arange(9.0)[:, None]),
}
KERNELS = {
    "rbf": lambda: scaled(gk.RBFKernel()),
    "matern12": lambda: scaled(gk.MaternKernel(0.5)),
    "matern32": lambda: scaled(gk.MaternKernel(1.5)),
    "matern52": lambda: scaled(gk.MaternKernel(2.5), 30.0),
    "sum": lambda: scaled(gk.RBFKernel(), 0.2) + scaled(gk.MaternKernel(1.5), 9.0),
    "wave": lambda: (scaled(gk.MaternKernel(0.5)) * gk.CosineKernel()).double(),
    "periodic": lambda: scaled(gk.PeriodicKernel()) * scaled(gk.RQKernel()),
    "piecewise": lambda: scaled(gk.PiecewisePolynomialKernel(), 3.0) + gk.ConstantKernel().double(),
    "neural": lambda: scaled(gt.NeuralNetworkKernel()),
    "linear": lambda: scaled(gk.RBFKernel()) + gk.LinearKernel().double(),
}


def randomised(model):
    with torch.no_grad():
        for parameter in model.weights.parameters():
            parameter.normal_()
    return model


def assert_follows_the_equations(model, device="cpu", x=None):
    """Likelihood, its gradients, and the posterior, against tests.reference."""
    points, weights, y = model.windows.points, mixing_weights(model.weights), model.y
    x = torch.linspace(-1, 9, 7, dtype=F64)[:, None].expand(-1, model.windows.dims) if x is None else x
    covariance = reference.observation_covariance(
        model.kernel, points, weights, model.noise_model(), model.measurement_noise
    )
    expected = reference.log_likelihood(covariance, y)
    cotangent = torch.rand_like(expected) + 0.5
    gradients = torch.autograd.grad(expected, list(model.parameters()), cotangent)
    mean, joint = reference.posterior(model.kernel, points, weights, covariance, y, x)

    moved = copy.deepcopy(model).to(device)
    value = moved.log_marginal_likelihood()
    assert_close(value, expected)
    found = torch.autograd.grad(value, list(moved.parameters()), cotangent.to(device))
    assert_close(*(torch.cat([g.cpu().flatten() for g in each]) for each in (found, gradients)))
    prediction = moved.predict(x)
    assert prediction.mean.device == torch.device(device)
    assert_close(prediction.mean, mean)
    assert_close(prediction.variance, joint.diagonal(dim1=-2, dim2=-1).expand_as(mean))
    assert_close(prediction.covariance(), joint.expand(*mean.shape, -1))


@pytest.mark.parametrize(
    ("windows", "kernel"),
    [
        *itertools.product(WINDOWS, ["matern32", "neural"]),
        *itertools.product(["even", "uneven", "arbitrary"], sorted(KERNELS.keys() - {"matern32", "neural"})),
    ],
)
def test_the_model_follows_the_papers_equations(windows, kernel, device):
    windows = WINDOWS[windows]()
    weights = "free" if windows.measure is None else None
    model = gt.GPMM(windows, torch.randn(len(windows)), KERNELS[kernel](), weights, measurement_noise="learn")
    assert_follows_the_equations(randomised(model), device)


@pytest.mark.parametrize("windows", ["even", "uneven", "arbitrary", "plane"])
def test_weights_and_noise_may_differ_between_observations(windows, device):
    weights, noise = torch.randn(N, M, dtype=F64), 0.1 + torch.rand(N, dtype=F64)
    model = gt.GPMM(
        WINDOWS[windows](), torch.randn(N), KERNELS["rbf"](), torch.nn.Parameter(weights), noise, 0.2
    )
    assert_follows_the_equations(model, device)


def test_each_axis_may_have_its_own_lengthscale(device):
    kernel = scaled(gk.MaternKernel(1.5, ard_num_dims=2), [0.5, 2.0]) + scaled(
        gk.RBFKernel(ard_num_dims=2), [3, 1]
    )
    assert_follows_the_equations(randomised(gt.GPMM(WINDOWS["plane"](), torch.randn(N), kernel)), device)


@pytest.mark.parametrize("windows", ["even", "uneven", "arbitrary"])
@pytest.mark.parametrize("base", [gk.RBFKernel, gk.RQKernel, gt.NeuralNetworkKernel])
@pytest.mark.parametrize(("signals", "kernels"), [((3,), (3,)), ((2, 3), (2, 1)), ((3,), ()), ((), (2,))])
def test_batches_broadcast(windows, base, signals, kernels):
    kernel = scaled(base(batch_shape=torch.Size(kernels)), 1 + torch.rand(*kernels, 1, 1))
    model = gt.GPMM(WINDOWS[windows](), torch.randn(*signals, N), kernel, gt.SoftmaxWeights(M), noise=0.1)
    assert_follows_the_equations(randomised(model))


def test_each_signal_may_have_its_own_windows(device):
    windows = gt.Windows.sliding(10 * torch.rand(3, N, dtype=F64), M, 0.3)
    assert_follows_the_equations(randomised(gt.GPMM(windows, torch.randn(3, N))), device)


@pytest.mark.parametrize("kernel", ["rbf", "matern52", "neural"])
@pytest.mark.parametrize("shared_offsets", [True, False])
def test_many_tiles_give_the_same_as_one(shared_offsets, kernel, device):
    offsets = torch.randn(1 if shared_offsets else 130, 7, dtype=F64)
    windows = 60 * torch.rand(130, 1, dtype=F64) + offsets
    model = gt.GPMM(windows, torch.randn(130), KERNELS[kernel](), solver="dense")
    assert_follows_the_equations(randomised(model), device, x=torch.linspace(0, 60, 400, dtype=F64)[:, None])


@pytest.mark.parametrize("windows", ["even", "arbitrary"])
def test_a_missing_observation_is_as_if_dropped(windows, device):
    windows, y, x = WINDOWS[windows](), torch.randn(2, N, dtype=F64), np.linspace(0, 15, 9)
    y[0, [0, 5, 6]] = torch.nan
    parts = {
        "kernel": KERNELS["rbf"](),
        "weights": "mean",
        "noise": 0.1,
        "mean": gpytorch.means.LinearMean(1),
    }
    dropped = gt.GPMM(windows[~y[0].isnan()], y[0][~y[0].isnan()], **copy.deepcopy(parts))
    masked = gt.GPMM(windows, y, **parts).to(device)
    assert_close(masked.log_marginal_likelihood()[0], dropped.log_marginal_likelihood())
    assert_close(masked.predict(x).mean[0], dropped.predict(x).mean)
    assert_close(masked.predict(x).variance[0], dropped.predict(x).variance)
    masked.log_marginal_likelihood().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in masked.parameters())


def test_the_mean_function_is_seen_through_the_weights():
    windows, y, weights = even(), torch.randn(N, dtype=F64), torch.rand(M, dtype=F64)
    line = gpytorch.means.LinearMean(1).double()
    model = gt.GPMM(windows, y + line(windows.points) @ weights, KERNELS["rbf"](), weights, 0.1, mean=line)
    centred = gt.GPMM(windows, y, KERNELS["rbf"](), weights, 0.1)
    x = torch.linspace(0, 30, 5, dtype=F64)
    assert_close(model.log_marginal_likelihood(), centred.log_marginal_likelihood())
    assert_close(model.predict(x).mean, centred.predict(x).mean + line(x[:, None]))


def test_measurements_that_differ_by_rounding_share_their_noise():
    def likelihood(second):
        locations = [[0.3, 1.0], [second, 2.0]]
        return gt.GPMM(locations, [3.0, -3.0], weights="sum", measurement_noise=2.0).log_marginal_likelihood()

    assert_close(likelihood(0.1 * 3), likelihood(0.3))
    assert (likelihood(0.3 + 1e-7) - likelihood(0.3)).abs() > 0.01


def test_gradients_reach_locations_observations_and_query_points():
    def outputs(locations, y, x):
        model = gt.GPMM(locations, y, KERNELS["matern52"](), "mean", 0.1)
        prediction = model.predict(x)
        return model.log_marginal_likelihood(), prediction.mean, prediction.variance

    inputs = (even(4).locations, torch.randn(4, dtype=F64), torch.rand(3, dtype=F64))
    assert torch.autograd.gradcheck(outputs, [value.requires_grad_() for value in inputs])


def test_priors_count_once_for_each_parameter():
    prior = gpytorch.priors.GammaPrior(2.0, 3.0)
    own, shared = (
        gk.RBFKernel(lengthscale_prior=prior, batch_shape=torch.Size([2])),
        gk.RBFKernel(lengthscale_prior=prior),
    )
    model = gt.GPMM(even(), torch.randn(2, N), own + shared)
    expected = prior.log_prob(own.lengthscale).flatten() + prior.log_prob(shared.lengthscale).sum() / 2
    assert_close(model.log_prior(), expected)


@pytest.mark.parametrize("windows", ["even", "uneven", "arbitrary"])
def test_float32_keeps_unix_timestamps(windows, device):
    locations = (8 * WINDOWS[windows]().locations).round()
    y, x, kernel = torch.randn(N), torch.arange(0.0, 100, 7, dtype=F64), scaled(gk.MaternKernel(1.5), 9.0)
    exact = gt.GPMM(locations, y, copy.deepcopy(kernel))
    single = gt.GPMM(locations + 1.7e9, y, kernel).to(device, torch.float32)
    prediction = single.predict(x + 1.7e9)
    assert prediction.mean.dtype == torch.float32
    assert_close(single.log_marginal_likelihood(), exact.log_marginal_likelihood(), 1e-4)
    assert_close(prediction.mean, exact.predict(x).mean, 1e-4)


@pytest.mark.parametrize("windows", ["even", "gaps, unsorted", "uneven", "arbitrary", "ragged"])
def test_a_training_step_reads_nothing_back(windows):
    model = gt.GPMM(WINDOWS[windows](), torch.randn(N), measurement_noise="learn").to(second_device.DEVICE)
    model.log_marginal_likelihood()  # structure is detected once
    second_device.syncs.clear()
    model.log_marginal_likelihood().backward()
    assert second_device.syncs == []


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_jitter_is_relative_and_reported(scale):
    kernel = scaled(gk.RBFKernel(), 5.0)
    kernel.register_constraint("raw_outputscale", gpytorch.constraints.Positive(torch.exp, torch.log))
    kernel.outputscale = torch.tensor(scale**2, dtype=F64)
    x = np.arange(40.0)
    windows = gt.Windows.sliding(x, 3)
    model = gt.GPMM(windows, scale * (windows.locations / 5).sin().mean(-1), kernel, "mean", noise=0.0)
    with pytest.warns(errors.JitterWarning):
        assert model.log_marginal_likelihood().isfinite()
    with pytest.warns(errors.JitterWarning):
        posterior = model.posterior()
    assert 0 < posterior.jitter < 1e-10
    assert_close(posterior(x).mean, scale * np.sin(x / 5), 1e-4)


def test_a_covariance_that_cannot_be_factorised_is_an_error():
    model = gt.GPMM(WINDOWS["uneven"](), torch.randn(N), weights=np.zeros(M), noise=0.0)
    with pytest.raises(errors.NumericalError, match="zero weights"):
        model.log_marginal_likelihood()
    model.evaluate().value.backward()  # a batch must survive one failed signal


def test_learnt_noise_can_be_set():
    model = gt.GPMM(even(), 1e6 * torch.randn(2, N))
    model.noise = [3e9, 4e9]
    assert_close(model.noise, [3e9, 4e9], 1e-7)


def test_a_problem_too_large_for_memory_is_refused():
    count = 400_000
    model = gt.GPMM(gt.Windows.sliding(np.arange(count), 3), np.ones(count), gk.LinearKernel())
    with pytest.raises(errors.TooLargeError, match="400,000 observations"):
        model.log_marginal_likelihood()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": np.ones(N - 1)}, errors.ShapeError, "NaN rather than removing"),
        ({"y": np.ones((N, 2))}, errors.ShapeError, "transpose"),
        ({"y": np.full(N, np.inf)}, errors.InputError, "infinite"),
        ({"y": np.full(N, np.nan)}, errors.InputError, "no observations"),
        ({"y": ["a"] * N}, errors.InputError, "real numbers"),
        ({"noise": -1.0}, errors.InputError, "negative"),
        ({"noise": np.ones(3)}, errors.ShapeError, "one for each"),
        ({"noise": "fit"}, errors.InputError, "'learn'"),
        ({"measurement_noise": -0.1}, errors.InputError, "negative"),
        ({"weights": np.ones(M + 1)}, errors.ShapeError, "M=5"),
        ({"weights": gt.SoftmaxWeights(M + 1)}, errors.ShapeError, "M=5"),
        ({"weights": np.full(M, np.nan)}, errors.InputError, "finite"),
        ({"weights": "flat"}, errors.InputError, "'mean'"),
        ({"kernel": "rbf"}, errors.InputError, "recover"),
        ({"kernel": gk.RBFKernel(ard_num_dims=2)}, errors.ShapeError, "lengthscales"),
        ({"y": np.ones((2, N)), "weights": gt.SoftmaxWeights(M, (3,))}, errors.ShapeError, "batch"),
        ({"solver": "fast"}, errors.SolverError, "'dense'"),
    ],
)
def test_bad_input_names_its_cause(change, error, message):
    with pytest.raises(error, match=message):
        gt.GPMM(**({"windows": even(), "y": np.ones(N)} | change))


def test_a_long_evenly_spaced_window_follows_the_equations(device):
    windows = gt.Windows.sliding(np.arange(6.0), 70, spacing=0.1)
    assert_follows_the_equations(
        randomised(gt.GPMM(windows, torch.randn(6), KERNELS["sum"](), "free")), device
    )


def test_tiles_drop_no_gradient_to_locations_or_to_a_tensor_that_a_kernel_merely_holds():
    class Stretched(gk.RBFKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1 * self.stretch, x2 * self.stretch, **options)

    locations = (30 * torch.rand(70, 1, dtype=F64) + torch.randn(70, 7, dtype=F64)).requires_grad_()
    y, stretched = torch.randn(70, dtype=F64), Stretched().double()
    stretched.stretch = torch.tensor(0.7, dtype=F64, requires_grad=True)
    for kernel, inputs in ((KERNELS["rbf"](), [locations]), (stretched, [locations, stretched.stretch])):
        value = gt.GPMM(locations, y, kernel, "sum", 0.5, solver="dense").log_marginal_likelihood()
        expected = reference.log_likelihood(
            reference.observation_covariance(kernel, locations[..., None], 1.0, 0.5), y
        )
        for found, wanted in zip(*(torch.autograd.grad(v, inputs) for v in (value, expected)), strict=True):
            assert_close(found, wanted)
