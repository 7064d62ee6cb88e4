"""Windows in two dimensions, from the model up to the one call."""

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk

import gpmm_torch as gt
from tests import reference
from tests.reference import scaled

STENCIL = np.stack(np.meshgrid(*[[-1.0, 0, 1]] * 2, indexing="ij"), -1).reshape(9, 2)
DIAGONAL = np.array([0.3, 0.02, 0.02, 0.02, 0.28, 0.02, 0.02, 0.02, 0.3])


def planted(weights, lengthscales, count=150, noise=0.02, side=8):
    """Scattered footprints on a draw from a GP, and the draw at points among them."""
    rng = np.random.default_rng(0)
    centres, at = np.round(3 * rng.uniform(0, side, (count, 2))) / 3, rng.uniform(1, side - 1, (200, 2))
    waves, phases = (
        rng.normal(size=(2, 500)) / np.array(lengthscales)[:, None],
        rng.uniform(0, 2 * np.pi, 500),
    )

    def field(x):
        return np.cos(x @ waves + phases).sum(-1) / 250**0.5

    locations = centres[:, None] + STENCIL
    return locations, field(locations) @ weights + noise * rng.normal(size=count), at, field(at)


def fitted(locations, y, weights):
    model = gt.GPMM(gt.Windows(locations, dims=2), y, scaled(gk.RBFKernel(ard_num_dims=2)), weights)
    gt.fit(model, 60, optimizer="lbfgs", warn=False)
    return model


def test_each_axis_gets_its_own_lengthscale():
    locations, y, _, _ = planted(np.full(9, 1 / 9), (0.8, 2.5))
    model = fitted(locations, y, "mean")
    assert model.kernel.base_kernel.lengthscale[0].tolist() == pytest.approx([0.8, 2.5], rel=0.25)
    covariance = reference.observation_covariance(model.kernel, torch.tensor(locations), 1 / 9, model.noise)
    reference.assert_close(
        model.log_marginal_likelihood(), reference.log_likelihood(covariance, model.y), 1e-8
    )


@pytest.mark.parametrize("kind", ["symmetric", "free"])
def test_a_diagonal_footprint_is_learnt(kind):
    locations, y, _, _ = planted(DIAGONAL, (0.5, 0.5), count=130, noise=0.005, side=4)
    weights = fitted(locations, y, kind).weights().detach().numpy().reshape(3, 3)
    assert np.trace(weights) > 0.7  # the truth has 0.88 there, and the flat start 0.33
    assert (kind == "symmetric") == np.array_equal(weights, np.rot90(weights, 2))


@pytest.mark.parametrize("weights", ["mean", "symmetric"])
def test_recover_beats_taking_each_area_for_a_point(weights):
    locations, y, at, truth = planted(np.full(9, 1 / 9), (0.8, 1.5), count=80, side=6)
    areas = gt.recover(gt.Windows(locations, dims=2), y, weights=weights, kernel="rbf").predict(at)
    points = fitted(locations[:, 4:5], y, "mean").predict(at).mean.detach().numpy()
    lower, upper = areas.interval(0.95)
    assert np.mean((areas.mean - truth) ** 2) < 0.5 * np.mean((points - truth) ** 2)
    assert np.mean((lower < truth) & (truth < upper)) > 0.85
