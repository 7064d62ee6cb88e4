"""Tables of a distribution."""

import numpy as np
import pytest
from scipy import stats

import gpmm_torch as gt
from gpmm_torch.recovery.ingredients import Density, Pace

AGES = np.arange(110)


def table(rates, edges):
    counts = np.random.default_rng(0).poisson(rates)
    return gt.Windows.intervals(edges[:-1], edges[1:], 1), np.add.reduceat(counts, edges[:-1]), counts


@pytest.mark.parametrize(
    ("shape", "edges"),
    [(stats.gompertz(2e-4, scale=10), np.r_[0:90:5, 110]), (stats.gamma(2.5, scale=9), np.r_[0:70:10, 110])],
)
def test_a_density_dies_out_within_its_first_and_its_open_last_group(shape, edges, monkeypatch):
    windows, y, truth = table(1e5 * shape.pdf(AGES + 0.5), edges)
    found = gt.recover(windows, y, "sum", counts=True).predict(AGES)
    lower, upper = found.interval()
    assert np.mean((lower <= truth) & (truth <= upper) | (truth == 0)) > 0.85
    assert np.allclose(np.add.reduceat(found.mean, edges[:-1]), y, rtol=1e-3)
    monkeypatch.setattr(Density, "log_prior", lambda *_: -np.inf)
    stationary = gt.recover(windows, y, "sum", counts=True).predict(AGES)
    assert np.mean((found.mean - truth) ** 2) < 0.7 * np.mean((stationary.mean - truth) ** 2)


def test_totals_that_stay_level_only_grow_or_have_a_period_are_no_density():
    edges = np.r_[0:111:10]
    level, hump = (table(rates, edges)[:2] for rates in (50 + 0 * AGES, 1e4 * stats.norm(55, 15).pdf(AGES)))
    assert "density" in str(gt.recover(*hump, "sum").summary().kernels)
    assert "density" not in str(gt.recover(*hump, "sum", period=7).summary().kernels)
    for other in (level, table(5 * np.exp(AGES / 25), edges)[:2]):
        assert "density" not in str(gt.recover(*other, "sum").summary().kernels)


def test_narrow_groups_are_taken_to_be_where_the_signal_changes_fast(monkeypatch):
    x, edges = np.arange(120), np.array([0, 3, 6, 12, 24, 48, 84, 120])
    truth = 4000 * (1 + x / 4) ** -2.0
    totals = np.add.reduceat(truth, edges[:-1])

    def error():
        result = gt.recover(gt.Windows.intervals(edges[:-1], edges[1:], 1), totals, "sum", positive=True)
        return np.mean((result.predict(x).mean - truth) ** 2)

    paced = error()
    monkeypatch.setattr(Pace, "suits", lambda signals: False)
    assert paced < 0.8 * error()
