import numpy as np
import pytest
import torch
from scipy import optimize, stats

from gpmm_torch.results.marginals import Marginals, moments_of, quantile_of

#: For each of two components and four points: apart, alike, skewed, and with nothing in doubt.
MEANS = np.array([[1.0, 2.0, 0.1, 3.0], [9.0, 2.1, 0.4, 3.0]])
VARIANCES = np.array([[0.2, 1.0, 0.05, 0.0], [11.0, 1.0, 0.9, 0.0]])
SHARES = np.array([0.9, 0.1])


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("probability", [0.025, 0.5, 0.9])
def test_quantiles_are_those_that_scipy_finds(probability, positive, device):
    def miss(x, mean, variance):
        each = (
            stats.gamma(mean**2 / variance, 0, variance / mean)
            if positive
            else stats.norm(mean, variance**0.5)
        )
        return SHARES @ each.cdf(x) - probability

    expected = [optimize.brentq(miss, -20, 50, (MEANS[:, i], VARIANCES[:, i]), 1e-14) for i in range(3)]
    shares, mean, variance = (
        torch.tensor(a).view(2, 1, 1, -1).to(device) for a in (SHARES, MEANS, VARIANCES)
    )
    parts = [Marginals(shares.new_zeros(2).long(), shares, mean, variance, 0 * shares if positive else None)]
    found = quantile_of(parts, moments_of(parts, mean.new_zeros(1, 1, 4)), probability)
    np.testing.assert_allclose(found.cpu().flatten(), [*expected, 3.0], rtol=1e-3)
