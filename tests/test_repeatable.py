import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from gpmm_torch import repeatable
from gpmm_torch.kernels.modulated import ModulatedKernel
from gpmm_torch.kernels.profile import Profile
from tests import second_device
from tests.reference import assert_close, scaled

F64 = torch.float64


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_they_give_what_torchs_own_give(dim, device, deterministic):
    values = torch.randn(6, 7, 9, dtype=F64)
    groups, there = torch.randint(4, (values.shape[dim],)), values.to(device)
    totals = torch.zeros_like(values.narrow(dim, 0, 5)).index_add(dim, groups, values)
    assert_close(repeatable.summed(there, groups.to(device), 5, dim), totals)
    assert_close(repeatable.running_sum(there, dim), values.cumsum(dim))
    values[2, 3, 4] = torch.nan
    assert_close(repeatable.median(values.to(device), dim), values.nanmedian(dim).values)


@pytest.mark.parametrize("shape", [(20,), (3, 20), (2, 1, 1, 20)])
def test_picking_broadcasts(shape, device):
    values, index = torch.randn(4, 1, 5, dtype=F64), torch.randint(5, shape)
    expected = (values.unsqueeze(-2) * (index.unsqueeze(-1) == torch.arange(5))).sum(-1)
    assert_close(repeatable.picked(values.to(device).requires_grad_(), index.to(device)), expected)


@pytest.mark.parametrize("solver", ["dense", "banded"])
@pytest.mark.parametrize("varies", [False, True])
def test_a_step_and_its_draws_add_nothing_in_a_chance_order(solver, varies, deterministic):
    kernel, windows = scaled(gk.RBFKernel()), gt.Windows.sliding(np.delete(np.arange(60), [3, 20]), 4)
    if varies:
        sizes = torch.ones(3, dtype=F64, requires_grad=True)
        kernel = ModulatedKernel(kernel, Profile(torch.tensor([0, 30, 60], dtype=F64), sizes))
    model = gt.GPMM(windows, torch.randn(58), kernel, solver=solver).to(second_device.DEVICE)
    second_device.unordered.clear()
    model.log_marginal_likelihood().backward()
    assert model.predict(np.arange(9)).sample(2).isfinite().all()
    assert second_device.unordered == []


def test_the_second_device_notices_hidden_waits_and_chance_orders(deterministic):
    values, places = torch.ones(5).to(second_device.DEVICE), torch.zeros(5).long().to(second_device.DEVICE)
    second_device.syncs.clear(), second_device.unordered.clear()
    values[values > 0], values.repeat_interleave(places), values[places], values.index_add(0, places, values)
    assert len(second_device.syncs) == 2 and len(second_device.unordered) == 1
    with pytest.raises(RuntimeError, match="deterministic"):
        values.cumsum(0)
