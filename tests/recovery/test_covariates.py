"""An indicator is split into its trend, its cycle and its detail."""

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt
from gpmm_torch.recovery.covariates import _versions
from gpmm_torch.recovery.indicators import read_indicators
from tests.reference import assert_close

X = np.arange(200)
NOISE, PATTERN = np.random.default_rng(0).standard_normal(200), np.tile([-0.3, 0.1, -0.1, 0.3], 50)


def versions(values, period):
    series = read_indicators(pd.Series(values), gt.Windows.intervals(X[::4], X[::4] + 4, 1))
    return _versions(series, 4.0, period)[:, 0, np.isin(series.knots, X)].numpy()


@pytest.mark.parametrize("signal", [(50 + X) * (1 + PATTERN), X - 100 + 20 * PATTERN])
def test_a_planted_trend_and_cycle_are_found_to_the_ends(signal):
    trend, regular, whole = versions(signal, 4.0)
    line = 50 + X if signal.min() > 0 else X - 100
    assert np.abs(trend - line).max() < 0.01 * np.ptp(line)
    assert np.abs(regular - signal).max() < 0.01 * np.ptp(line)
    assert_close(whole, signal)


def test_noise_is_not_taken_for_a_cycle():
    trend, regular, _ = versions(20 + NOISE, 4.0)
    assert np.std(regular - trend) < 0.05


def test_a_record_shorter_than_two_cycles_gives_finite_parts():
    assert np.isfinite(versions(20 + NOISE, 150.0)).all()
