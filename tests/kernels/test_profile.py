import gc
import weakref

import numpy as np
import pytest
import torch

from gpmm_torch.kernels.profile import Profile
from tests import second_device
from tests.reference import assert_close

F64 = torch.float64
KNOTS, GRID = [0.0, 1.0, 1.5, 4.0], [-2.0, 0.0, 0.3, 1.5, 3.9, 7.0]


def test_it_follows_its_lines_and_beyond_them_its_slopes(device):
    values, slopes = np.array([1.0, 3.0, 2.0, 6.0]), np.array([0.5, -2.0])
    profile = Profile(*(torch.tensor(each, dtype=F64).to(device) for each in (KNOTS, values, slopes)))
    expected = np.interp(GRID, KNOTS, values) + np.array([-2 * 0.5, 0, 0, 0, 0, 3 * -2.0])
    grid = torch.tensor(GRID, dtype=F64).to(device)
    for found in (profile(grid), profile.on(grid), profile.on(grid), profile.on(grid.flip(0)).flip(0)):
        assert_close(found, expected)


@pytest.mark.parametrize("count", [5, 500])
def test_on_a_small_grid_and_a_large_one_it_has_the_same_values_and_gradients(count, device):
    knots = torch.rand(count, dtype=F64).cumsum(0).to(device)
    grid = (count * torch.rand(3, count, dtype=F64) - 1).to(device)
    values, grad = torch.randn(2, count, dtype=F64, requires_grad=True), torch.randn(2, 3, count, dtype=F64)
    profile = Profile(knots, values.to(device))
    both = profile.on(grid).cpu(), profile(grid.flatten()).view(2, 3, -1).cpu()
    assert_close(*both)
    assert_close(*(torch.autograd.grad(each, values, grad, retain_graph=True)[0] for each in both))


def test_a_grid_is_located_once_for_the_profiles_that_share_their_knots():
    knots, grid = (torch.tensor(each, dtype=F64).to(second_device.DEVICE) for each in (KNOTS, GRID))
    second_device.operations.clear()
    for values in (knots.sin(), knots.cos()):
        assert_close(Profile(knots, values).on(grid), np.interp(GRID, KNOTS, values.cpu()))
    assert second_device.operations["aten.searchsorted.Tensor"] == 1


def test_what_was_located_in_inference_mode_serves_a_gradient_and_goes_with_the_knots():
    knots, grid = torch.tensor(KNOTS, dtype=F64), torch.tensor(GRID, dtype=F64)
    values = torch.randn(4, dtype=F64, requires_grad=True)
    with torch.inference_mode():
        Profile(knots, values).on(grid)
    Profile(knots, values).on(grid).sum().backward()
    assert_close(values.grad, [np.interp(GRID, KNOTS, unit).sum() for unit in np.eye(4)])
    kept = weakref.ref(grid)
    del knots, grid
    gc.collect()
    assert kept() is None
