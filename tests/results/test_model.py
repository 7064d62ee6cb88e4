"""A result gives back a model, a table and other totals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

import gpmm_torch as gt
from gpmm_torch.results.diagnostics import likeliest
from tests.recovery.planted import planted
from tests.reference import assert_close

_, (Y,), _ = planted(1, 40)
ORDER = np.random.default_rng(0).permutation(40)
WINDOWS, X = gt.Windows.sliding(1000 + 30.0 * ORDER, 3), np.linspace(900, 2300, 23)
GAPPY = np.where(ORDER % 11 == 5, np.nan, Y[ORDER])


@pytest.mark.parametrize(
    "given",
    [
        {"weights": "sum"},
        {"weights": "symmetric", "kernel": "rbf"},
        {"weights": "free", "kernel": "matern12", "period": 200},
        {"weights": "mean", "kernel": "nn"},
        {"weights": "mean", "kernel": kernels.RQKernel()},
        {"weights": "mean", "kernel": kernels.MaternKernel(0.5), "noise": np.nanvar(Y) * (ORDER + 1) / 900},
        {"weights": 1 + np.random.default_rng(1).random((40, 3)) / 50, "kernel": "matern52"},
    ],
)
def test_the_model_and_its_layer_predict_as_the_result_does(given):
    result = gt.recover(WINDOWS, GAPPY, uncertainty="fixed", **given)
    model, expected = result.to_model(), result.predict(X)
    for found in (model.predict(X), gt.RecoveryLayer.from_model(model, X)(torch.tensor(GAPPY))):
        assert_close(found.mean, expected.mean, 1e-6)
        assert_close(found.stddev, expected.stddev, 1e-5)


def test_the_model_trains_further_and_the_layer_has_its_own_copy():
    result = gt.recover(WINDOWS, GAPPY, kernel="matern32")
    model, before = result.to_model(), result.predict(X).mean
    layer, start = gt.RecoveryLayer.from_model(model, X), model.log_marginal_likelihood().detach()
    gt.fit(model, 30, "lbfgs", warn=False)
    assert model.log_marginal_likelihood().item() > start
    assert_close(layer.log_marginal_likelihood(GAPPY), start)
    layer(GAPPY).mean.sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())
    np.testing.assert_array_equal(result.predict(X).mean, before)


def test_every_prior_of_version_1_becomes_a_model():
    batch = gt.load(Path(__file__).parents[1] / "storage" / "fixtures" / "version-1-batch.gpmm")
    x = pd.date_range("2024-01-05", periods=9, freq="8D")
    for member in batch:
        scaling = member._ensemble.scaling
        standard = (member._windows.query(x) - scaling.origin) / scaling.unit
        expected = scaling.level + scaling.scale * likeliest(member._ensemble).moments(standard).mean[0]
        assert_close(member.to_model().predict(x).mean, expected[0], 1e-6)


def test_other_totals_are_sums_of_the_joint_prediction():
    result = gt.recover(WINDOWS, GAPPY, kernel="matern32")
    starts = np.array([1000.0, 1300, 2100])
    totals = result.observe(gt.Windows.intervals(starts, starts + np.array([90, 120, 300]), 30), "sum")
    x = np.concatenate([start + 30 * np.arange(n) for start, n in zip(starts, (3, 4, 10), strict=True)])
    adding, steps = np.repeat(np.eye(3), (3, 4, 10), 1), result.predict(x)
    assert_close(totals.mean, adding @ steps.mean)
    assert_close(totals.covariance(), adding @ steps.covariance() @ adding.T, 1e-7)
    assert_close(totals.variance, totals.covariance().diagonal().copy(), 1e-7)
    assert_close(totals.sample(3000, seed=0).std(0) / totals.stddev, np.ones(3), 0.1)


def test_the_table_of_periods_has_every_step():
    edges = pd.date_range("2024-01-01", periods=7, freq="MS")
    result = gt.recover(gt.Windows.intervals(edges[:-1], edges[1:], "1d"), Y[:6], "sum", "matern32")
    table = result.to_frame(level=0.5)
    assert list(table.columns) == ["mean", "stddev", "lower", "upper"]
    assert list(table.index) == list(pd.date_range("2024-01-01", "2024-06-30"))
    assert_close(table["mean"].resample("MS").sum().to_numpy().copy(), Y[:6], 1e-6)
    assert_close(table["upper"].to_numpy().copy(), result.predict(table.index).interval(0.5).upper)
    assert "6 observations" in repr(result) and "lengthscale" in result._repr_html_()
