"""The short cuts of the search, against the equations written out densely."""

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.linearisation import next_heights
from gpmm_torch.recovery import information
from gpmm_torch.recovery.arguments import Settings
from gpmm_torch.recovery.features import with_features
from gpmm_torch.recovery.ingredients import Detail, Jumps, Main, Outliers, Positive
from gpmm_torch.recovery.objective import Cases, Objective
from gpmm_torch.recovery.propagation import cavities
from gpmm_torch.recovery.scaling import standardise
from gpmm_torch.recovery.sensors import sensors_for
from gpmm_torch.training.quasi_newton import minimise
from scripts.benchmarks.cases import draw
from tests.reference import assert_close

F64 = torch.float64


def problem(count, *parts, device="cpu"):
    """Two blind signals, one with a gap, and random scales."""
    generator = np.random.default_rng(0)
    latent = np.stack([np.exp(draw(count + 2, 4, seed, "matern32")) for seed in (0, 1)])
    y = (latent[:, 2:] + latent[:, 1:-1] + latent[:, :-2]) / 3 + 0.02 * generator.normal(size=(2, count))
    y[0, 5] = np.nan
    windows = gt.Windows.sliding(np.arange(count), 3).to(device)
    signals = with_features(standardise(windows, torch.tensor(y).unsqueeze(1).to(device), Settings())[0])
    objective = Objective((Main("matern32"), *parts), signals, sensors_for(windows, "symmetric"), "auto")
    cases = objective.with_first_state(Cases(torch.arange(2).to(device), torch.tensor([0, 2]).to(device)))
    for name in {"jumps", "outliers"} & cases.state.keys():
        cases.state[name] = torch.tensor(generator.uniform(1e-4, 1e-2, cases.state[name].shape)).to(device)
    return objective, cases, torch.tensor(generator.normal(0, 0.3, (2, objective.size))).to(device)


def dense(objective, cases, z):
    """K and r. The missing observation has a noise that leaves it no say."""
    prior, rows = objective.model(cases, z)
    system, residual = prior.process.system(rows)
    points, weights = system.windows.points.flatten(0, 1), system.weights.expand(2, 1, -1, -1)
    gram = system.latent.pairs(points, points).unflatten(-1, (-1, 3)).unflatten(-3, (-1, 3))
    mixed = (weights[..., None, None] * gram * weights[..., None, None, :, :]).sum((-3, -1))
    noise = torch.where(system.observed, system.noise, 1e15)
    return (mixed + torch.diag_embed(noise))[:, 0].cpu(), residual[:, 0, :, None].cpu()


def test_the_gradient_by_every_parameter_is_that_of_the_loss(device):
    objective, cases, z = problem(30, Detail("matern52"), Positive(), Outliers(), Jumps(), device=device)
    moves, rows = 1e-5 * torch.eye(objective.size, dtype=F64).to(device), torch.arange(2).to(device)
    changes = [objective.loss(cases, z + move) - objective.loss(cases, z - move) for move in moves]
    trial = objective.trial(cases, z)
    for loss, gradient in (objective.bound(cases)(rows, z), (trial.loss, trial.gradient)):
        assert_close(loss, objective.loss(cases, z))
        assert_close(gradient, torch.stack(changes, -1) / 2e-5, 1e-6)


def test_the_heights_that_come_with_the_slopes_are_those_of_a_step_of_their_own(device):
    objective, cases, z = problem(30, Positive(), Jumps(), device=device)
    prior, rows = objective.model(cases, z)
    expected = next_heights(prior.process, rows, "dense")
    assert (expected - prior.process.around).abs().max() > 0.01
    assert_close(objective.slopes(cases, z, heights=True).heights, expected, 1e-7)


def test_cavities_are_what_the_data_say_without_a_terms_own_variance(device):
    objective, cases, z = problem(30, Outliers(), Jumps(), device=device)
    found = cavities(objective, cases, objective.values(cases, z), objective.slopes(cases, z))
    matrix, residual = dense(objective, cases, z)
    x, length = objective.signals.windows.points[..., 0].cpu(), objective.values(cases, z)["jumps.length"]
    weights = objective.values(cases, z)["weights"].cpu()
    since = x.unsqueeze(-1) - x.unique()
    kicks = (-since / length.cpu()[..., None, None]).exp() * (since >= 0)
    responses = torch.eye(30, dtype=F64).expand(2, -1, -1), (weights[:, None, :, None] * kicks).sum(-2)
    for name, cavity, response in zip(("outliers", "jumps"), found, responses, strict=True):
        each = response.mT.unsqueeze(-1)
        without = matrix.unsqueeze(1) - cases.state[name][:, 0, :, None, None].cpu() * each @ each.mT
        gain = torch.linalg.solve(without, each).mT
        assert_close(cavity.precision, (gain @ each)[..., 0, 0], 1e-7)
        assert_close(cavity.pull, (gain @ residual.unsqueeze(1))[..., 0, 0].square(), 1e-7)


def test_the_average_information_follows_its_formula(device):
    objective, cases, z = problem(30, Outliers(), Jumps(), device=device)
    moves = 1e-6 * torch.eye(objective.size, dtype=F64).expand(2, -1, -1).to(device)
    matrix, residual = dense(objective, cases, z)
    moved = [dense(objective, cases, z + move) for move in moves.unbind(1)]
    v = torch.cat([(other - matrix) @ torch.linalg.solve(matrix, residual) for other, _ in moved], -1)
    m = torch.cat([other - residual for _, other in moved], -1)
    expected = v.mT @ torch.linalg.solve(matrix, v) / 2 + m.mT @ torch.linalg.solve(matrix, m)
    assert_close(1e12 * information._information(objective, cases, z, moves), 1e12 * expected, 1e-5)


@pytest.mark.parametrize("parts", [(), (Positive(),)])
def test_at_an_optimum_it_is_near_the_hessian(parts, monkeypatch):
    objective, cases, z = problem(200, *parts)
    best = minimise(objective.bound(cases), z, steps=60, tolerance=1e-3)
    roots = []
    for few in (0, 1000):
        monkeypatch.setattr(information, "_FEW", (few, few))
        roots.append(information.covariance_root(objective, cases, best.z, best.gradient, best.covariance))
    assert not torch.equal(*roots)
    assert (roots[0].logdet() - roots[1].logdet()).abs().max() < 0.5  # in nats of evidence
    assert torch.linalg.svdvals(torch.linalg.solve(*roots)).log().abs().max() < np.log(2)


def test_hundreds_of_toeplitz_rows_get_the_dense_loss_and_gradient():
    windows, y = gt.Windows.sliding(np.arange(200), 3), torch.tensor(draw(200, 4, 0, "matern32"))
    signals = with_features(standardise(windows, y[None, None], Settings())[0])
    rows = torch.arange(700)
    cases, z = Cases(0 * rows, rows % 3), torch.randn(700, 5, dtype=F64) / 3
    fast, slow = (
        Objective((Main("matern32"),), signals, sensors_for(windows, "symmetric"), solver).bound(cases)
        for solver in ("auto", "dense")
    )
    for found, expected in zip(fast(rows, z), slow(rows[::99], z[::99]), strict=True):
        assert_close(found[::99], expected, 1e-7)
