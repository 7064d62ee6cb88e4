import copy
import pickle
import sys

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import gpmm_torch as gt
from gpmm_torch.errors import InputError, ShapeError, SolverError
from gpmm_torch.solvers.choose import SOLVERS
from tests import reference
from tests.reference import assert_close, scaled

N, M = 8, 3
CENTRES = torch.arange(N, dtype=torch.float64)
LOCATIONS = CENTRES[:, None] + torch.tensor([-0.7, 0.0, 0.7], dtype=torch.float64)
AT = torch.tensor([0.2, 2.55, 6.1], dtype=torch.float64)
WEIGHTS = torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64)
ON_A_LINE = [name for name in SOLVERS if name != "separable"]
KERNELS = {"matern": lambda: scaled(MaternKernel(1.5)), "rbf": lambda: scaled(RBFKernel(), 0.6)}


def signals(count=2, dtype=torch.float64):
    return torch.randn(count, N, dtype=dtype)


def outputs(layer, y, **given):
    prediction = layer(y, **given)
    given.pop("at", None)
    likelihood = layer.log_marginal_likelihood(y, **given)
    return torch.cat([prediction.mean.flatten(), prediction.variance.flatten(), likelihood])


@torch.no_grad()
def equations(kernel, locations, weights, noise, y):
    points = locations.unsqueeze(-1)
    weights = weights.expand(N, M)
    covariance = reference.observation_covariance(kernel, points, weights, noise)
    mean, joint = reference.posterior(kernel, points, weights, covariance, y, AT[:, None])
    return mean, joint, reference.log_likelihood(covariance, y)


class Parent(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.before, self.after = nn.Linear(N, N), nn.Linear(len(AT), 1)
        self.layer = gt.RecoveryLayer(LOCATIONS, AT, **options)

    def forward(self, y):
        y = self.before(y)
        prediction = self.layer(y)
        return self.after(prediction.mean + prediction.stddev).square().mean() + self.layer.loss(y)


def gradients(module, y):
    module.zero_grad()
    module(y).backward()
    return torch.cat([p.grad.double().flatten() for p in module.parameters()])


@pytest.mark.parametrize("solver", ON_A_LINE)
def test_the_prediction_and_likelihood_follow_the_equations(solver, device):
    kernel, y = KERNELS["matern"](), signals()
    mean, joint, likelihood = equations(kernel, LOCATIONS, WEIGHTS, 0.1, y)
    layer = gt.RecoveryLayer(LOCATIONS, AT, kernel, WEIGHTS, 0.1, solver=solver).to(device)
    prediction = layer(y.to(device))
    assert prediction.mean.device == y.to(device).device
    assert_close(prediction.mean, mean)
    assert_close(prediction.variance, joint.diagonal().expand(2, -1))
    assert_close(prediction.covariance(), joint.expand(2, -1, -1))
    assert_close(layer.log_marginal_likelihood(y.to(device)), likelihood)
    assert_close(layer.loss(y.to(device)), -likelihood.sum() / (2 * N))


def test_a_gap_is_an_observation_left_out_and_gets_no_gradient():
    kernel, y = KERNELS["matern"](), signals()
    y[0, 3] = torch.nan
    kept = torch.arange(N) != 3
    whole, short = (gt.RecoveryLayer(x, AT, kernel, WEIGHTS, 0.1) for x in (LOCATIONS, LOCATIONS[kept]))
    assert_close(whole(y).mean[0], short(y[0, kept]).mean)
    assert_close(whole.loss(y[0]), short.loss(y[0, kept]))
    (gradient,) = torch.autograd.grad(outputs(whole, y.requires_grad_()).sum(), y)
    assert gradient[0, 3] == 0 and gradient.isfinite().all()


@pytest.mark.parametrize("solver", ["auto", *ON_A_LINE])
@pytest.mark.parametrize("kernel", KERNELS)
def test_gradients_reach_everything_given_at_call_time(solver, kernel):
    layer = gt.RecoveryLayer(LOCATIONS, kernel=KERNELS[kernel](), solver=solver)
    inputs = {"y": signals(), "at": AT, "weights": WEIGHTS, "noise": torch.tensor([0.1], dtype=torch.float64)}
    if solver != "toeplitz":
        inputs["windows"] = LOCATIONS
    assert torch.autograd.gradcheck(
        lambda *values: outputs(layer, **dict(zip(inputs, values, strict=True))),
        [value.clone().requires_grad_() for value in inputs.values()],
        fast_mode=True,
    )


@pytest.mark.parametrize("solver", ON_A_LINE)
def test_gradients_reach_every_parameter(solver):
    locations = LOCATIONS if solver == "toeplitz" else nn.Parameter(LOCATIONS.clone())
    mean = gpytorch.means.ConstantMean()
    layer = gt.RecoveryLayer(
        locations,
        nn.Parameter(AT.clone()),
        KERNELS["matern"](),
        "free",
        "learn",
        "learn",
        mean,
        solver=solver,
    )
    y, parameters = signals(), list(layer.parameters())
    assert len(parameters) == 7 + (solver != "toeplitz")
    assert torch.autograd.gradcheck(lambda *_: outputs(layer, y), parameters, fast_mode=True)
    assert all(g.abs().max() > 0 for g in torch.autograd.grad(outputs(layer, y).sum(), parameters))


def test_gradients_pass_through_the_separable_solver():
    def grid(steps):
        return torch.cartesian_prod(*[torch.tensor(steps, dtype=torch.float64)] * 2)

    windows = gt.Windows(grid([0, 1, 2, 3])[:, None] + grid([-0.5, 0.5]), dims=2)
    weights, y = torch.outer(WEIGHTS[:2], WEIGHTS[1:]).flatten(), torch.randn(2, 16, dtype=torch.float64)
    at, kernel = nn.Parameter(grid([0.3, 1.8])), KERNELS["rbf"]()
    layer, dense = (gt.RecoveryLayer(windows, at, kernel, weights, solver=s) for s in ("separable", "dense"))
    assert_close(outputs(layer, y), outputs(dense, y))
    inputs = [y.requires_grad_(), *layer.parameters()]
    assert torch.autograd.gradcheck(lambda *_: outputs(layer, y), inputs, fast_mode=True)
    # A change of one weight breaks their separability, so this gradient needs another route.
    automatic, weights = gt.RecoveryLayer(windows, at, kernel), weights.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda w: outputs(automatic, y, weights=w), [weights], fast_mode=True)


def test_the_anchors_of_sliding_windows_get_gradients():
    layer, y = gt.RecoveryLayer(LOCATIONS, AT, scaled(RQKernel())), signals()
    assert torch.autograd.gradcheck(
        lambda x: outputs(layer, y, windows=gt.Windows.sliding(x, M, 0.7)),
        [CENTRES.clone().requires_grad_()],
        fast_mode=True,
    )


def test_a_solver_that_would_drop_a_gradient_refuses():
    layer = gt.RecoveryLayer(LOCATIONS, AT, solver="toeplitz")
    with pytest.raises(SolverError):
        layer(signals(), windows=LOCATIONS.clone().requires_grad_())


def test_each_signal_may_bring_its_own_weights_noise_and_locations():
    kernel, y = KERNELS["matern"](), signals(3)
    weights, noise = torch.rand(3, 1, M).double(), 0.1 + torch.rand(3, N).double()
    locations = LOCATIONS + 0.2 * torch.rand(3, N, M).double()
    prediction = gt.RecoveryLayer(LOCATIONS, AT, kernel)(y, windows=locations, weights=weights, noise=noise)
    for i in range(3):
        assert_close(prediction.mean[i], equations(kernel, locations[i], weights[i], noise[i], y[i])[0])


def test_a_mean_is_taken_over_the_windows_of_the_call():
    first, second = gt.Windows.intervals([0, 4], [4, 8], 1), gt.Windows.intervals([0, 2, 7], [2, 7, 9], 1)
    y = torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
    assert_close(gt.RecoveryLayer(first, AT)(y, windows=second).mean, gt.RecoveryLayer(second, AT)(y).mean)


def test_the_loss_counts_priors():
    prior = gpytorch.priors.NormalPrior(3.0, 1.0)
    plain, informed = (scaled(RBFKernel(lengthscale_prior=p)) for p in (None, prior))
    y = signals()
    losses = [gt.RecoveryLayer(LOCATIONS, AT, kernel).loss(y) for kernel in (plain, informed)]
    assert_close(losses[1] - losses[0], (1.7**2 + np.log(2 * np.pi)) / 2 / y.numel(), 1e-6)


def test_training_finds_planted_weights():
    weights, windows = torch.tensor([0.35, 0.3, 0.35]).double(), gt.Windows.sliding(np.arange(30), 3)
    kernel = scaled(MaternKernel(0.5), 2.0, 1.0)
    covariance = reference.observation_covariance(kernel, windows.points, weights, 1e-3).detach()
    y = torch.randn(200, 30, dtype=torch.float64) @ torch.linalg.cholesky(covariance).mT
    layer = gt.RecoveryLayer(windows, kernel=kernel.requires_grad_(False), noise=1e-3)
    optimiser = torch.optim.Adam(layer.weights.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        layer.loss(y).backward()
        optimiser.step()
    assert (layer.weights() - weights).abs().max() < 0.01


def test_copies_and_states_carry_the_parameters_and_nothing_stale():
    def build():
        return gt.RecoveryLayer(nn.Parameter(LOCATIONS.clone()), nn.Parameter(AT.clone()))

    layer, fresh, y = build(), build(), signals()
    before = outputs(fresh, y)
    optimiser = torch.optim.SGD(layer.parameters(), 0.01)
    for _ in range(2):
        outputs(layer, y).sum().backward()
        optimiser.step()
    after = outputs(layer, y)
    assert (after - before).abs().max() > 0.01
    fresh.load_state_dict(layer.state_dict())
    clone = copy.deepcopy(layer)
    for other in (fresh, clone, pickle.loads(pickle.dumps(layer))):
        assert torch.equal(outputs(other, y), after)
    optimiser.step()
    assert torch.equal(outputs(clone, y), after)


def test_a_call_in_inference_mode_does_not_spoil_training():
    layer, y = gt.RecoveryLayer(LOCATIONS, AT), signals()
    with torch.inference_mode():
        outputs(layer, y)
    outputs(layer, y).sum().backward()


def test_results_have_the_precision_of_y_and_a_cast_keeps_large_locations():
    y = signals(dtype=torch.float32)
    expected = gt.RecoveryLayer(LOCATIONS, AT)(y).mean
    assert expected.dtype == torch.float32
    layer = gt.RecoveryLayer(LOCATIONS + 1.7e9, AT + 1.7e9).float()
    assert layer.noise.dtype == torch.float32
    assert_close(layer(y).mean, expected, 1e-4)


def test_a_half_precision_parent_leaves_the_layer_in_full_precision():
    parent = Parent().bfloat16()
    assert {p.dtype for p in parent.layer.parameters()} == {torch.float64}
    assert parent(signals(dtype=torch.bfloat16)).isfinite()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_autocast_does_not_reach_the_solve(dtype):
    layer, y = gt.RecoveryLayer(LOCATIONS, AT, dtype=dtype), signals(dtype=torch.bfloat16)
    with torch.autocast("cpu", torch.bfloat16):
        inside = outputs(layer, y), layer(y).covariance()
    assert torch.equal(inside[0], outputs(layer, y.float()))
    assert torch.equal(inside[1], layer(y.float()).covariance())


def test_a_compiled_parent_gives_the_same_gradients_as_the_parameters_change():
    parent, y = Parent(), signals(dtype=torch.float32)
    compiled = torch.compile(parent, backend="aot_eager")
    for _ in range(2):
        assert_close(gradients(compiled, y), gradients(parent, y), 1e-6)
        torch.optim.SGD(parent.parameters(), 0.1).step()


def test_a_float32_layer_keeps_its_digits_where_products_may_drop_them():
    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
                seen.add(args[0].dtype)
            return func(*args, **(kwargs or {}))

    layer, y, seen = gt.RecoveryLayer(LOCATIONS, AT, dtype=torch.float32), signals(dtype=torch.float32), set()
    expected = outputs(layer, y)
    torch.set_float32_matmul_precision("high")
    try:
        with Products():
            found = outputs(layer, y)
            found.sum().backward()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {torch.float64} and found.dtype == torch.float32
    assert_close(found, expected, 1e-5)


def replica_on(module, device):
    """As `torch.nn.parallel.replicate` makes one, which needs CUDA."""
    replica = module._replicate_for_data_parallel()
    for name, child in module._modules.items():
        replica._modules[name] = None if child is None else replica_on(child, device)
    for name, tensor in (module._parameters | module._buffers).items():
        moved = None if tensor is None else tensor.to(device).clone()
        (replica._buffers if name in module._buffers else replica.__dict__)[name] = moved
    return replica


@pytest.mark.parametrize("solver", ["dense", "banded"])
def test_a_data_parallel_replica_works_on_its_own_device(solver, device):
    prior = gpytorch.priors.NormalPrior(torch.tensor([3.0]), torch.tensor([1.0]))
    kernel = scaled(RBFKernel(lengthscale_prior=prior)) * scaled(RQKernel())
    parent, y = Parent(kernel=kernel, solver=solver), signals(dtype=torch.float32)
    expected = gradients(parent, y)
    found = torch.autograd.grad(replica_on(parent, device)(y.to(device)), list(parent.parameters()))
    assert_close(torch.cat([g.double().flatten() for g in found]), expected, 1e-5)


def test_the_number_of_lengthscales_is_checked():
    with pytest.raises(ShapeError, match="3 lengthscales"):
        gt.RecoveryLayer(LOCATIONS, kernel=RBFKernel(ard_num_dims=3))


def test_priors_that_were_registered_by_name_are_pickled():
    def parts():
        weights, kernel = gt.SymmetricSoftmaxWeights(M), RQKernel()
        weights.register_prior("logits_prior", gpytorch.priors.NormalPrior(1.0, 1.0), "logits")
        kernel.register_prior("alpha_prior", gpytorch.priors.NormalPrior(3.0, 1.0), "alpha")
        return kernel, weights

    def again(value):
        return pickle.loads(pickle.dumps(value))

    y = signals()
    model, layer = gt.GPMM(LOCATIONS, y, *parts()), gt.RecoveryLayer(LOCATIONS, AT, *parts())
    posterior, expected = gt.GPMM(LOCATIONS, y, *parts()).posterior(), (model.log_prior(), layer.loss(y))
    assert_close(again(model).log_prior(), expected[0])
    assert_close(again(layer).loss(y), expected[1])
    assert_close(again(posterior)(AT).mean, posterior(AT).mean)
    weights = again(parts()[1])
    weights.sample_from_prior("logits_prior")
    assert weights.logits.any()


def _train_distributed(rank, folder):
    store = torch.distributed.FileStore(str(folder / "store"), 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    parent, y = torch.load(folder / "start.pt", weights_only=False)
    parallel = nn.parallel.DistributedDataParallel(parent)
    for _ in range(2):
        gradients(parallel, y.chunk(2)[rank])
        torch.optim.SGD(parent.parameters(), 0.1).step()
    torch.save(parent.state_dict(), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_two_processes_train_as_one_would_on_both_halves(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    parent, y = Parent(), signals(4, torch.float32)
    torch.save((parent, y), tmp_path / "start.pt")
    torch.multiprocessing.spawn(_train_distributed, (tmp_path,), nprocs=2)
    for _ in range(2):
        gradients(parent, y)
        torch.optim.SGD(parent.parameters(), 0.1).step()
    for rank in range(2):
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), parent.state_dict(), rtol=0, atol=1e-5
        )


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"y": torch.zeros(2, N + 1)}, ShapeError, "9 observations"),
        ({"y": torch.full((N,), torch.inf)}, InputError, "infinite"),
        ({"weights": torch.ones(2, M)}, ShapeError, "weights"),
        ({"weights": torch.ones(5, 1, M)}, ShapeError, "batch shapes"),
        ({"noise": -1.0}, InputError, "negative"),
        ({"windows": torch.rand(N, M + 1)}, ShapeError, "weights"),
        ({"at": torch.tensor([torch.nan])}, InputError, "NaN"),
    ],
)
def test_bad_input_is_named(given, error, words):
    with pytest.raises(error, match=words):
        gt.RecoveryLayer(LOCATIONS, AT)(**{"y": signals()} | given)
