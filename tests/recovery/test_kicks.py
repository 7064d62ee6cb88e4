import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.kernels.latent import Latent
from gpmm_torch.recovery.arguments import Settings
from gpmm_torch.recovery.features import with_features
from gpmm_torch.recovery.ingredients.kicks import _Knots, kicked
from gpmm_torch.recovery.scaling import standardise
from tests.reference import assert_close

F64 = torch.float64


def written_out(x, step, margin, kicks, length):
    """Each kick fades from its site on. Those of the margin before the record have the mean variance."""
    places = torch.cat([margin, x])
    gaps = torch.cat([128 * step[None], places.diff()])
    sizes = (-2 * gaps / length).expm1() / (-2 * step / length).expm1()
    variances = sizes * torch.cat([kicks.detach().mean().expand(len(margin)), kicks])
    since = x.unsqueeze(-1) - places
    responses = (-since.clamp_min(0) / length).exp() * (since >= 0)
    return responses * variances @ responses.T


@pytest.mark.parametrize("length", [0.01, 0.7, 300.0])
def test_the_covariance_and_its_gradients_are_those_of_the_kicks(length, device):
    windows = gt.Windows.sliding(np.array([0, 1, 2, 3, 7, 8, 9, 10, 11, 20.5]), 2).to(device)
    signals = with_features(standardise(windows, torch.randn(1, 1, 10, dtype=F64).to(device), Settings())[0])
    x, step = signals.places, signals.features["gap"][0].cpu()
    kicks, length = torch.rand(len(x), dtype=F64) ** 4, torch.tensor(length, dtype=F64)
    leaves, grad = (kicks.requires_grad_(), length.requires_grad_()), torch.randn(len(x), len(x), dtype=F64)
    term = kicked(signals, kicks.to(device)[None, None], length.to(device).view(1, 1, 1), "jumps")
    found = Latent().plus(term).pairs(x.unsqueeze(-1), x.unsqueeze(-1))[0, 0].cpu()
    margin = _Knots.of(signals).places[:8].cpu()
    expected = written_out(x.cpu(), step, margin, kicks, length.clamp_min(step / 10))
    assert_close(found, expected)
    for pair in zip(*(torch.autograd.grad(each, leaves, grad) for each in (found, expected)), strict=True):
        assert_close(*pair, 1e-8)
