"""What each entry of the gallery must achieve: a function of the page's name, given the page's variables."""

from pathlib import Path

import numpy as np
import pytest

from gpmm_torch import analysis
from gpmm_torch.analysis.arrays import as_array


def recovers(truth, prediction, plain, share):
    """With at most that share of a plain estimate's squared error, and a band that mostly holds."""
    truth, plain = np.ravel(truth), np.ravel(plain)
    mean, lower, upper = (as_array(a, "").ravel() for a in (prediction.mean, *prediction.interval()))
    assert np.mean((mean - truth) ** 2) < share * np.nanmean((plain - truth) ** 2)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85


def rolling_mean(truth, daily, published, **_):
    recovers(truth, daily, published, 0.1)


def monthly_to_daily(truth, result, daily, monthly, days, **_):
    recovers(truth, result.predict(days), truth.groupby(days.to_period("M")).transform("mean"), 0.8)
    np.testing.assert_allclose(daily["mean"].resample("MS").sum(), monthly, rtol=1e-4)


def indicator(truth, monthly, months, **_):
    recovers(truth, monthly, truth.groupby(months.to_period("Q")).transform("mean"), 0.2)


def ungroup_ages(truth, single, deaths, starts, ends, **_):
    recovers(truth, single, np.repeat(deaths / (ends - starts), ends - starts), 0.2)
    np.testing.assert_allclose(np.add.reduceat(single.mean, starts), deaths, rtol=1e-3)
    assert single.interval().lower.min() >= 0


def slow_sensor(truth, found, readings, result, **_):
    recovers(truth, found, readings, 0.05)
    assert result.summary().width.mean == pytest.approx(4, rel=0.1)


def spectrum(truth, sharp, measured, **_):
    recovers(truth, sharp, measured, 0.2)
    first, between, second = sharp.mean[[56, 60, 63]]
    assert between < 0.7 * min(first, second)


def two_sensors(truth, hourly, logged, **_):
    guessed = truth.drop(logged.index)
    assert (hourly.mean - guessed).std() < 0.3 * (truth.resample("D").transform("mean") - guessed).std()
    assert analysis.coverage(truth.where(truth.index.isin(guessed.index)), *hourly.interval()) > 0.85


def thousand_signals(truth, everyone, y, result, blur, **_):
    assert np.mean((everyone.mean - truth) ** 2) < 0.5 * np.mean((y - truth) ** 2)
    assert analysis.coverage(truth, *everyone.interval()).mean() == pytest.approx(0.95, abs=0.03)
    np.testing.assert_allclose(result.weights, blur, atol=0.01)


def gpu_script(truth, part, y, report, **_):
    recovers(truth[:80], part, y[:80], 0.1)
    assert report.converged and Path("model.pt").exists()


def network(waves, layer, head, **_):
    y, labels, truth = waves(500)
    assert (head(layer(y).mean).argmax(-1) == labels).float().mean() > 0.95
    assert (layer(y).mean - truth).std() < 0.5 * (y - truth).std()


def image(truth, sharp, image, **_):
    recovers(truth, sharp, image, 0.4)
