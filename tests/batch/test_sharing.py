import numpy as np
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.errors import GPMMWarning, InputError
from gpmm_torch.recovery import inference
from gpmm_torch.recovery import shared_sensor as pool
from gpmm_torch.training.quasi_newton import minimise
from tests.recovery.planted import QUICK, assert_same, planted

WEIGHTS = np.array([0.1, 0.3, 0.2, 0.3, 0.1])
X = np.linspace(0, 23, 9)


def coverage(prediction, truth):
    lower, upper = prediction.interval(0.95)
    return np.mean((lower < truth) & (truth < upper))


def test_64_signals_pin_down_weights_that_one_cannot():
    windows, y, truth = planted(64, 40, WEIGHTS, lengths=(1.5, 4))
    shared = gt.recover(windows, y, kernel="matern32", share="weights")
    separate = gt.recover(windows, y[:8], kernel="matern32")
    error = np.abs(shared.weights - WEIGHTS).max()
    assert error < 0.03 and np.median(np.abs(separate.weights - WEIGHTS).max(-1)) > 3 * error
    assert all(np.array_equal(member.weights, shared.weights) for member in shared)
    blind, known = shared.predict(), gt.recover(windows, y, WEIGHTS, "matern32").predict()
    errors = [np.mean(((each.mean - truth) / truth.std(-1)[:, None]) ** 2) for each in (blind, known)]
    assert errors[0] < 1.1 * errors[1] and coverage(blind, truth) > coverage(known, truth) - 0.03


def test_signals_of_different_lengths_share_a_sensor_that_a_constant_one_cannot_spoil():
    weights = np.array([0.4, 0.2, 0.4])
    groups = [planted(3, count, weights, 0.01, (1, 2), seed=count) for count in (30, 36)]
    windows = [group.windows for group in groups for _ in range(3)]
    y = [values for group in groups for values in group.y]
    y[0], y[4][5] = np.ones(30), np.nan
    options = {"kernel": "matern32", "uncertainty": "fixed", "share": "weights"}
    result = gt.recover(windows, y, **options)
    assert np.abs(result.weights - weights).max() < 0.03 and result.status[0] == "constant"


def test_weights_are_pooled_on_the_device_asked_for(device, monkeypatch):
    for module in (inference, pool):  # the simulated device is slow
        monkeypatch.setattr(
            module, "minimise", lambda *given, **options: minimise(*given, **options | {"steps": 1})
        )
    windows, y, _ = planted(2, 8)
    result = gt.recover(windows, torch.tensor(y).to(device), kernel="rbf", share="weights", device=device)
    assert result.weights.device.type == device.type and float(result.weights.sum()) == pytest.approx(1)


def test_known_weights_leave_nothing_to_share():
    windows, y, _ = planted(2)
    assert_same(
        gt.recover(windows, y, share="weights", **QUICK).predict(), gt.recover(windows, y, **QUICK).predict()
    )


def test_one_model_finds_the_weights_and_covers_signals_of_any_scale():
    windows, y, truth = planted(200, 40, WEIGHTS, lengths=(2, 2))
    result = gt.recover(windows, y, kernel="matern32", share="all")
    assert np.abs(result.weights - WEIGHTS).max() < 0.03
    assert 0.9 < coverage(result.predict(), truth) < 0.98


@pytest.mark.parametrize("noise", ["learn", 0.01])
def test_one_model_factorises_once_and_agrees_with_each_signal_by_itself(noise, monkeypatch, device):
    windows, y, _ = planted(60, lengths=(3, 3))
    y = y / y.std(-1, keepdims=True) * np.linspace(1, 2, 60)[:, None]
    result = gt.recover(windows, y, share="all", noise=noise, device=device, **QUICK)
    factorised, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda m, **out: factorised.append(m.numel()) or cholesky(m, **out)
    )
    prediction = result.predict(X)
    assert factorised == [2 * 12**2]  # the halves of one Toeplitz matrix
    for index in (0, 37):
        alone = result[index].predict(X)
        np.testing.assert_allclose(prediction.mean[index], alone.mean, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(prediction.variance[index], alone.variance, rtol=1e-7)


def test_one_model_of_few_signals_keeps_its_doubt():
    windows, y, _ = planted(2, weights=WEIGHTS)
    full, fixed = (gt.recover(windows, y, None, "matern32", kind, share="all") for kind in ("full", "fixed"))
    assert (full.predict().stddev / fixed.predict().stddev).mean() > 1.05


def test_under_one_model_a_gap_widens_only_its_own_error_bars():
    windows, y, _ = planted(20, lengths=(3, 3))
    y[1], y[2], y[3] = y[0], np.nan, 5.0
    y[1, 10:14] = np.nan
    with pytest.warns(GPMMWarning):
        result = gt.recover(windows, y, share="all")
    assert result.status[:4] == ("ok", "ok", "empty", "constant")
    prediction = result.predict()
    ratios = prediction.stddev[1] / prediction.stddev[0]
    assert ratios[12] > 1.5 * ratios[0]
    np.testing.assert_allclose(prediction.mean[3], 5, rtol=1e-3)
    assert str(result[1].summary())


@pytest.mark.parametrize(
    ("share", "words"), [("weights", "same number of measurements"), ("all", "same windows")]
)
def test_what_cannot_be_shared_is_refused(share, words):
    first, second = planted(1), planted(1, weights=WEIGHTS)
    with pytest.raises(InputError, match=words):
        gt.recover([first.windows, second.windows], [first.y[0], second.y[0]], share=share)
