"""The few weighted draws of `uncertainty="full"`, against a long run of Markov chain Monte Carlo."""

import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.process import Conditional
from gpmm_torch.recovery.arguments import Settings
from gpmm_torch.recovery.features import with_features
from gpmm_torch.recovery.ingredients import Main
from gpmm_torch.recovery.objective import Cases, Objective
from gpmm_torch.recovery.scaling import standardise
from gpmm_torch.recovery.sensors import sensors_for
from scripts.benchmarks.cases import blurred, draw

CHAINS, STEPS = 96, 1200


@torch.no_grad()
def metropolis(objective):
    """States of many chains over the parameters and the sensor hypothesis, started from the prior."""
    sensors, signal = objective.sensors, torch.zeros(CHAINS, dtype=torch.long)
    z = torch.randn(CHAINS, objective.size, dtype=torch.float64)
    hypothesis = torch.multinomial(sensors.log_priors.exp(), CHAINS, replacement=True)
    loss, states = objective.loss(Cases(signal, hypothesis), z), []
    for step in range(STEPS):
        # Differential evolution: each half moves along differences within the other, which is held still.
        moving = torch.arange(step % 2, CHAINS, 2)
        a, b = (z[moving[torch.randperm(len(moving))] ^ 1] for _ in range(2))
        tried = z[moving] + (a - b) * 0.6 * torch.rand(len(moving), 1) + 0.01 * torch.randn_like(a)
        other = torch.multinomial(sensors.log_priors.exp(), len(moving), replacement=True)
        other = torch.where(torch.rand(len(moving)) < 0.5, other, hypothesis[moving])
        new = objective.loss(Cases(signal[moving], other), tried)
        accepted = torch.rand(len(moving)).log() < loss[moving] - new
        rows = moving[accepted]
        z[rows], hypothesis[rows], loss[rows] = tried[accepted], other[accepted], new[accepted]
        if step in (STEPS // 6, STEPS // 3):  # chains still trapped far below the rest restart from others
            stuck = (loss > loss.median() + 5).nonzero()[:, 0]
            donors = loss.argsort()[torch.randint(CHAINS // 2, stuck.shape)]
            z[stuck], hypothesis[stuck], loss[stuck] = z[donors], hypothesis[donors], loss[donors]
        if step > STEPS // 2 and step % 40 == 0:
            states.append((hypothesis.clone(), z.clone()))
    return [torch.cat(each) for each in zip(*states, strict=True)]


@pytest.mark.parametrize(
    ("seed", "taps"), [(0, [1, 2, 3, 2, 1]), (1, [1, 2, 3, 2, 1]), (2, [1, 1, 1, 1, 1]), (3, [1, 1, 1, 1, 1])]
)
def test_full_uncertainty_gives_the_band_of_mcmc(seed, taps):
    problem = blurred(draw(64, 3, seed, "matern32"), np.array(taps) / sum(taps), 0.05, seed + 10)
    result = gt.recover(problem.windows, problem.y, kernel="matern32")
    signals, scaling = standardise(problem.windows, torch.tensor(problem.y)[None, None], Settings())
    signals = with_features(signals)
    objective = Objective((Main("matern32"),), signals, sensors_for(signals.windows, "symmetric"), "auto")
    hypothesis, z = metropolis(objective)
    signal = torch.zeros_like(hypothesis)
    prior, rows = objective.model(Cases(signal, hypothesis), z)
    models = Conditional(prior.process, rows)
    means, variances = models.moments((torch.tensor(problem.x)[:, None] - scaling.origin) / scaling.unit)
    samples = (means + variances.sqrt() * torch.randn(len(z), 4, len(problem.x))).flatten(0, 1)
    samples = (scaling.level + scaling.scale * samples).numpy()

    prediction = result.predict(problem.x)
    lower, upper = prediction.interval(0.95)
    # Mirrored pairs leave out a mode's skew, which moves the mean by up to a third of a deviation.
    assert np.sqrt(np.mean((prediction.mean - samples.mean(0)) ** 2 / samples.var(0))) < 0.4
    assert 0.92 < np.mean((lower < samples) & (samples < upper)) < 0.98
