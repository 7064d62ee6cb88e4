"""The link, the heavy tails and the tempering: against Monte Carlo, and by the ranks of simulated truths."""

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.nn.functional import softplus

import gpmm_torch as gt
from gpmm_torch.process import Conditional
from gpmm_torch.recovery.arguments import Settings
from gpmm_torch.recovery.features import with_features
from gpmm_torch.recovery.ingredients import Main
from gpmm_torch.recovery.objective import Cases, Objective
from gpmm_torch.recovery.scaling import standardise
from scripts.benchmarks.cases import blurred, draw

TAPS = np.array([1, 2, 3, 2, 1]) / 9
CHAINS = 64


def mixing(length):
    """The (length - 4, length) matrix of the sensor, and its windows."""
    matrix = np.stack([np.convolve(row, TAPS, "valid") for row in np.eye(length)], 1)
    return torch.tensor(matrix), gt.Windows.sliding(np.arange(2, length - 2), 5)


def agreement(prediction, samples):
    """How far the mean is from the samples', in their deviations, and the share of them in the band."""
    samples, (lower, upper) = np.asarray(samples), prediction.interval(0.95)
    gap = np.sqrt(np.mean((prediction.mean - samples.mean(0)) ** 2) / samples.var(0).mean())
    return gap, np.mean((lower < samples) & (samples < upper))


def hamiltonian(loss, size, steps=150):
    """Draws from exp(-loss), which is near a standard normal."""

    def slope(z):
        value = loss(z := z.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), z)[0]

    z, kept = 0.3 * torch.randn(CHAINS, size, dtype=torch.float64), []
    for _ in range(steps):
        moved, speed, pace = z, torch.randn_like(z), 0.25 * torch.rand(CHAINS, 1)
        value, gradient = slope(z)
        energy = value + speed.square().sum(-1) / 2
        for _ in range(8):
            speed = speed - pace * gradient / 2
            value, gradient = slope(moved := moved + pace * speed)
            speed = speed - pace * gradient / 2
        accepted = torch.rand(CHAINS).log() < energy - value - speed.square().sum(-1) / 2
        kept.append(z := torch.where(accepted[:, None], moved, z))
    return torch.cat(kept[steps // 3 :: 5])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_link_gives_the_band_of_mcmc(seed):
    (matrix, windows), x = mixing(48), torch.arange(48.0, dtype=torch.float64)
    y = matrix.numpy() @ np.exp(1.5 * draw(48, 4, seed, "matern32"))
    y += 0.1 * np.random.default_rng(seed).standard_normal(44)
    result = gt.recover(windows, y, TAPS, "matern32", "fixed", positive=True, noise_stddev=0.1)
    model = result.to_model().requires_grad_(False)
    root, knee = torch.linalg.cholesky(model.kernel(x).to_dense()), model.link.knee

    def signal(white):
        return knee * softplus((model.mean(x[:, None]) + white @ root.T) / knee)

    def loss(white):
        misfit = (signal(white) @ matrix.T - torch.tensor(y)) / 0.1
        return (white.square().sum(-1) + misfit.square().sum(-1)) / 2

    optimiser = torch.optim.LBFGS([mode := 0 * x.clone()], max_iter=500, line_search_fn="strong_wolfe")
    mode.requires_grad_()
    optimiser.step(lambda: (optimiser.zero_grad(), (value := loss(mode)).backward(), value)[-1])
    shape = torch.linalg.cholesky(torch.autograd.functional.hessian(loss, mode := mode.detach()).inverse())
    samples = signal(mode + hamiltonian(lambda z: loss(mode + z @ shape.T), 48) @ shape.T)
    gap, held = agreement(result.predict(x.numpy()), samples)
    assert gap < 0.3 and 0.9 < held < 0.98


def switched(y, matrix, signal, noise, rare, steps=900):
    """Draws of a signal whose covariance, or whose `noise`, depends on which of 64 rare switches are on."""

    def loss(on):
        covariance = matrix @ signal(on) @ matrix.T + noise(on).diag_embed()
        readings = MultivariateNormal(0 * y, covariance, validate_args=False)
        return -readings.log_prob(y) - on.sum(-1) * np.log(rare)

    on = torch.zeros(CHAINS // 4, 64, dtype=torch.float64)
    value, draws, chain = loss(on), [], torch.arange(len(on))
    for step in range(steps):
        place, tried = torch.randint(63, chain.shape), on.clone()
        if step % 2:
            tried[chain, place] = 1 - on[chain, place]
        else:  # a switch that is on moves to a neighbour, which is as likely to be undone
            place = (on + torch.rand_like(on) / 2).argmax(-1)
            other = (place + 2 * torch.randint(2, chain.shape) - 1) % 64
            tried[chain, place], tried[chain, other] = on[chain, other], on[chain, place]
        new = loss(tried)
        accepted = torch.rand(len(on)).log() < value - new
        on[accepted], value[accepted] = tried[accepted], new[accepted]
        if step > steps / 2 and step % 20 == 0:
            prior, scatter = signal(on).expand(len(on), -1, -1), noise(on).expand(len(on), -1)
            f = (torch.linalg.cholesky(prior) @ torch.randn_like(on)[..., None])[..., 0]
            misfit = y - f @ matrix.T - scatter.sqrt() * torch.randn_like(scatter)
            alpha = torch.linalg.solve(matrix @ prior @ matrix.T + scatter.diag_embed(), misfit[..., None])
            draws.append(f + (prior @ matrix.T @ alpha)[..., 0])
    return torch.cat(draws)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("rare", ["jumps", "outliers"])
def test_heavy_tails_give_the_band_of_mcmc_under_the_true_prior(rare, seed):
    (matrix, windows), x = mixing(64), torch.arange(64.0, dtype=torch.float64)
    generator, walk = torch.Generator().manual_seed(seed), torch.ones(64, 64, dtype=torch.float64).tril()
    distance = np.sqrt(3) * (x[:, None] - x).abs() / 10

    def signal(on):
        if rare == "outliers":
            return (1 + distance) * (-distance).exp()
        return 1 + (walk * (0.01**2 + on)[..., None, :]) @ walk.T

    def noise(on):
        return 0.03**2 + on[..., :60] * (rare == "outliers")

    on = ((x == 15) | (x == 31) | (x == 48)).double()
    white = torch.randn(124, dtype=torch.float64, generator=generator)
    y = matrix @ torch.linalg.cholesky(signal(on)) @ white[:64] + noise(on).sqrt() * white[64:]
    result = gt.recover(windows, y.numpy(), TAPS, positive=False)
    assert rare in next(iter(result.summary().kernels))
    gap, held = agreement(result.predict(x.numpy()), switched(y, matrix, signal, noise, 3 / 64))
    assert gap < 1 and 0.85 < held < 0.995


@torch.no_grad()
def weighted_draws(objective, count=400):
    """Parameters and their log importance weights, from a proposal that is adapted to the posterior."""
    cases = Cases(*torch.zeros(2, count, dtype=torch.long))
    mean, covariance = torch.zeros(objective.size).double(), torch.eye(objective.size).double()
    for _ in range(7):
        z = (proposal := MultivariateNormal(mean, 2 * covariance)).sample((count,))
        logs = -objective.loss(cases, z) - proposal.log_prob(z)
        shares = logs.clamp_max(logs.topk(30).values[-1]).softmax(0)
        mean, covariance = shares @ z, z.T.cov(aweights=shares)
    assert 1 / logs.softmax(0).square().sum() > 50
    return z, logs


@pytest.mark.parametrize("shape", ["matern12", "matern52"])
def test_the_tempered_average_holds_the_exact_posterior_over_kernels(shape):
    problem = blurred(draw(244, 4, 0, shape), TAPS, 0.05, 1)
    signals, scaling = standardise(problem.windows, torch.tensor(problem.y)[None, None], Settings(TAPS))
    kernels = ("matern12", "matern32", "matern52")
    objectives = [Objective((Main(name),), with_features(signals), None, "auto") for name in kernels]
    draws, logs = zip(*map(weighted_draws, objectives), strict=True)
    chosen, samples = torch.multinomial(torch.cat(logs).softmax(0), 100, replacement=True), []
    for index in (chosen // 400).unique():
        z = draws[index][chosen[chosen // 400 == index] % 400]
        prior, rows = objectives[index].model(Cases(*torch.zeros(2, len(z), dtype=torch.long)), z)
        x = (torch.tensor(problem.x)[:, None] - scaling.origin) / scaling.unit
        means, variances = Conditional(prior.process, rows).moments(x)
        samples.append((means + variances.sqrt() * torch.randn(len(z), 10, len(x))).flatten(0, 1))
    prediction = gt.recover(problem.windows, problem.y, TAPS, positive=False).predict(problem.x)
    gap, held = agreement(prediction, scaling.level + scaling.scale * torch.cat(samples))
    assert gap < 0.3 and 0.92 < held < 0.98


@pytest.mark.parametrize("positive", [False, True])
def test_simulated_truths_rank_evenly_in_their_posteriors(positive):
    generator, (matrix, windows) = np.random.default_rng(0), mixing(124)
    shapes, lengths = ["matern12", "matern32", "matern52"] * 4, np.exp(generator.uniform(1, 3, 12))
    truths = np.stack([draw(124, lengths[seed], seed, shape) for seed, shape in enumerate(shapes)])
    truths = np.exp(truths) if positive else truths
    noise = np.exp(generator.uniform(-4.5, -2, (12, 1))) * generator.standard_normal((12, 120))
    result = gt.recover(windows, truths @ matrix.numpy().T + noise, TAPS, positive=positive, season=False)
    prediction = result.predict(np.arange(124))
    for level, slack in ((0.5, 0.06), (0.8, 0.05), (0.95, 0.025)):
        lower, upper = prediction.interval(level)
        for beyond in (truths < lower, truths > upper):
            assert beyond.mean() == pytest.approx((1 - level) / 2, abs=slack)
