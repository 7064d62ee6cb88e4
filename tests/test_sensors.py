"""Several sensors in the model and the layer, against the dense equations."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch import errors
from tests import reference
from tests.reference import assert_close
from tests.solvers.banded.cases import F64, matern

X = np.arange(60.0)
TOTALS, READINGS = gt.Windows.intervals(X[::6], X[::6] + 6, 1), gt.Windows.sliding(X[10:40], 2, align="end")
MIXINGS = np.kron(np.eye(10), np.ones(6)), 0.3 * np.eye(60)[9:39] + 0.7 * np.eye(60)[10:40]
TRUTH = 5 + np.sin(X / 4) + np.sin(X / 9)
YS = MIXINGS[0] @ TRUTH, 2 * MIXINGS[1] @ TRUTH - 3 + 0.02 * np.random.default_rng(0).normal(size=30)


def sensors(ys=YS, gain=2.0, offset=-3.0, weights=(0.3, 0.7)):
    return [
        gt.Observations(TOTALS, ys[0], "sum", noise_stddev=0.01),
        gt.Observations(READINGS, ys[1], weights, gain=gain, offset=offset),
    ]


@torch.no_grad()
def test_their_rows_follow_the_equations(device):
    kernel, ys = matern(1.5, 5.0), (np.stack([YS[0], -YS[0]]), YS[1])
    model = gt.GPMM(sensors(ys), kernel=kernel)
    prior, mixing = (
        reference.gram(kernel, *[torch.tensor(X[:, None])] * 2),
        torch.tensor(np.r_[MIXINGS[0], 2 * MIXINGS[1]]),
    )
    noise = torch.cat([torch.full((10,), 1e-4, dtype=F64), model.sensors[1].noise.expand(30)])
    covariance, y = (
        mixing @ prior @ mixing.T + noise.diag(),
        torch.tensor(np.c_[ys[0], np.tile(ys[1] + 3, (2, 1))]),
    )
    mean = torch.linalg.solve(covariance, y.T).T @ mixing @ prior
    model = copy.deepcopy(model).to(device)
    assert_close(model.log_marginal_likelihood(), reference.log_likelihood(covariance, y))
    assert_close(model.predict(X).mean, mean)
    layer = gt.RecoveryLayer.from_model(model, X)
    assert_close(layer(ys).mean, mean)
    assert_close(layer(model.y).mean, mean)


def test_a_fit_finds_a_sensors_gain_offset_and_noise():
    model = gt.GPMM(sensors(gain="learn", offset="learn"))
    assert gt.fit(model, optimizer="lbfgs").converged
    found = model.sensors[1]
    assert [found.gain.item(), found.offset.item()] == pytest.approx([2, -3], abs=0.1)
    assert found.noise.sqrt().item() == pytest.approx(0.02, rel=0.4)


def test_gradients_reach_each_sensors_readings_and_parameters():
    layer = gt.RecoveryLayer(sensors((None, None), "learn", "learn", "free"), [3.3, 20.0], matern(1.5, 5.0))
    ys = [torch.tensor(y, requires_grad=True) for y in YS]
    assert len(list(layer.parameters())) == 6
    inputs = [*ys, *layer.parameters()]
    assert torch.autograd.gradcheck(
        lambda *_: (layer(ys).mean, layer(ys).variance, layer.loss(ys)), inputs, fast_mode=True
    )


@torch.no_grad()
def test_they_combine_with_a_link_and_an_indicator():
    model = gt.GPMM(sensors(), kernel=matern(1.5, 5.0, 0.01), link="exp", indicators=(X, np.log(TRUTH)))
    assert_close(model.predict(X).mean, TRUTH, 0.01)


@torch.no_grad()
def test_dated_sensors_may_start_on_different_days():
    days = pd.date_range("2024-01-01", periods=60)
    totals, readings = (
        gt.Windows.intervals(days[::6], days[::6] + pd.Timedelta("6D"), "1d"),
        gt.Windows.sliding(days[10:40], 2, align="end"),
    )
    plain, kernel = sensors(), matern(1.5, 5.0)
    dated = [
        replace(plain[0], windows=totals),
        replace(plain[1], windows=readings, y=pd.Series(YS[1], days[10:40])[::-1]),
    ]
    assert_close(
        gt.GPMM(dated, kernel=kernel).predict(days).mean, gt.GPMM(plain, kernel=kernel).predict(X).mean
    )


def test_mistakes_are_named():
    for build, words in [
        (lambda: gt.GPMM(sensors(), YS[0]), "y belongs in each"),
        (lambda: gt.GPMM(sensors(), noise=0.1), "noise belongs in each"),
        (lambda: gt.GPMM([*sensors(), TOTALS]), "mixes Observations"),
        (lambda: gt.GPMM(sensors(gain="learn")[1:]), "Fix one's gain"),
        (lambda: gt.GPMM(sensors((np.ones((2, 10)), np.ones((3, 30))))), "the same signals"),
        (lambda: gt.GPMM(TOTALS), "y is missing"),
        (lambda: gt.RecoveryLayer(sensors())(YS[::-1]), r"have \[10, 30\] observations"),
        (lambda: gt.RecoveryLayer(sensors())(YS, windows=TOTALS), "keep their own windows"),
        (lambda: setattr(gt.GPMM(sensors()), "noise", 1.0), r"sensors\[i\]"),
    ]:
        with pytest.raises(errors.InputError, match=words):
            build()
