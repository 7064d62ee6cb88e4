"""Positive signals and counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import gpmm_torch as gt
from gpmm_torch.errors import GPMMWarning, InputError
from scripts.benchmarks.cases import FLAT, blurred, draw
from tests.recovery.planted import assert_same
from tests.reference import assert_close

DAYS = np.arange(140)
RATE = 60 * np.exp(-(((DAYS - 50) / 12) ** 2)) + 25 * np.exp(-(((DAYS - 112) / 7) ** 2))
CASES = np.random.default_rng(0).poisson(RATE).astype(float)
WEEKS, WEEKLY = gt.Windows.intervals(DAYS[::7], DAYS[::7] + 7, 1), CASES.reshape(-1, 7).sum(-1)
BELL = np.exp(-(np.arange(-6, 7) ** 2) / 8) / np.exp(-(np.arange(-6, 7) ** 2) / 8).sum()


def never_negative(prediction):
    values = prediction.mean, prediction.interval(0.999).lower, prediction.sample(40, seed=0)
    return all((np.asarray(each) >= 0).all() for each in values)


@pytest.fixture(scope="module")
def weekly():
    return gt.recover(WEEKS, WEEKLY, "sum", counts=True, season=False)


def test_counts_add_up_hold_their_scatter_and_are_never_negative(weekly):
    assert (WEEKLY == 0).sum() >= 3
    prediction = weekly.predict(DAYS)
    assert never_negative(prediction) and never_negative(weekly.predict(np.linspace(-30, 170, 77)))
    assert_close(prediction.mean.reshape(-1, 7).sum(-1), WEEKLY)
    assert_close(prediction.sample(5).reshape(5, -1, 7).sum(-1), np.tile(WEEKLY, (5, 1)))
    lower, upper = prediction.interval()
    assert ((lower - 0.05 <= CASES) & (upper >= CASES)).mean() > 0.9
    assert weekly.summary().scatter == {"signal": pytest.approx(1)}
    assert_close(weekly.observe(WEEKS).mean, WEEKLY)
    assert np.array_equal(prediction.variance < 1e-20, np.repeat(WEEKLY == 0, 7))
    assert not any("fits badly" in warning for warning in weekly.summary().warnings)


def test_intervals_are_the_quantiles_of_the_samples_and_skewed(weekly):
    prediction = weekly.predict([28, 50, 72, 103])
    samples, (lower, upper) = prediction.sample(8000, seed=0), prediction.interval(0.8)
    assert np.abs((samples < lower).mean(0) - 0.1).max() < 0.04
    assert np.abs((samples > upper).mean(0) - 0.1).max() < 0.04
    assert (upper - prediction.mean)[0] > 1.1 * (prediction.mean - lower)[0]


def test_exact_rolling_totals_add_up_in_every_sample():
    signal = np.exp(1.5 * draw(60, 5, 0, "matern32"))
    y = sliding_window_view(signal, 5).sum(-1)
    result = gt.recover(
        gt.Windows.sliding(np.arange(2, 58), 5), y, "sum", "matern32", noise_stddev=0, positive=True
    )
    prediction = result.predict(np.arange(60))
    assert never_negative(prediction)
    for values in (prediction.mean, *prediction.sample(3, seed=0)):
        assert_close(sliding_window_view(values, 5).sum(-1), y, 1e-6)


@pytest.mark.parametrize("positive", [True, "auto"])
def test_peaks_on_a_noisy_zero_are_sharper_than_a_gaussian_prior_leaves_them(positive):
    x = np.arange(132)
    problem = blurred(np.exp(-((x - 40) ** 2) / 4) + 0.6 * np.exp(-((x - 90) ** 2) / 6), BELL, 0.03, 0)
    found, plain = (
        gt.recover(problem.windows, problem.y, BELL, kernel, positive=choice).predict()
        for kernel, choice in (("auto", positive), ("matern32", False))
    )
    assert problem.y.min() < 0 and never_negative(found)
    assert np.mean((found.mean - problem.truth) ** 2) < 0.3 * np.mean((plain.mean - problem.truth) ** 2)


def test_scatter_behind_a_lossy_sensor_is_found_where_it_is():
    generator, rate = np.random.default_rng(1), 30 + 8 * RATE[:100]
    windows = gt.Windows.sliding(np.arange(6, 94), 13)
    ys = {
        "signal": np.convolve(generator.poisson(rate), BELL, "valid"),
        "readings": generator.poisson(np.convolve(rate, BELL, "valid")),
    }
    for place, y in ys.items():
        assert gt.recover(windows, y, BELL, "matern52", counts=True).summary().scatter[place] > 0.9


@pytest.mark.parametrize(
    "y", [np.zeros(20), np.full(20, 7.0), np.eye(20)[4]], ids=["zeros", "constant", "one"]
)
def test_next_to_nothing_still_adds_up(y):
    prediction = gt.recover(WEEKS, y, "sum", "matern32", counts=True).predict(DAYS)
    assert never_negative(prediction)
    np.testing.assert_allclose(prediction.mean.reshape(-1, 7).sum(-1), y, atol=1e-9)


def test_a_positive_signal_is_the_same_in_a_batch_in_a_file_and_on_another_device(tmp_path, device):
    options = {"weights": "sum", "kernel": "matern32", "counts": True}
    alone = gt.recover(WEEKS, WEEKLY, **options).predict(DAYS[::3])
    gt.recover(WEEKS, np.stack([3 * WEEKLY[::-1], WEEKLY]), device=device, **options).save(
        tmp_path / "fit.gpmm"
    )
    found = gt.load(tmp_path / "fit.gpmm", device).predict(DAYS[::3])
    for ours, theirs in zip((found.mean, *found.interval()), (alone.mean, *alone.interval()), strict=True):
        assert_close(ours[1], theirs, 1e-4)
    assert never_negative(found)


@pytest.mark.parametrize("known", [{"positive": True}, {"counts": True}])
def test_the_model_of_a_positive_result_predicts_as_it_does(known):
    y = 5.5 + np.convolve(CASES, FLAT, "valid")[:70] + 0.1 * np.sin(DAYS[:70] ** 2)
    result = gt.recover(gt.Windows.sliding(DAYS[:70], 7), y, "mean", "matern32", "fixed", **known)
    found, expected = result.to_model().predict(DAYS[:80]), result.predict(DAYS[:80])
    assert_close(found.mean, expected.mean, 1e-5)
    assert_close(found.interval().lower, expected.interval().lower, 1e-4)


def test_without_positivity_a_shift_only_shifts():
    first, second = (
        gt.recover(WEEKS, WEEKLY + 7 * shift, "sum", positive=False).predict(DAYS) for shift in (0, -500)
    )
    assert_close(second.mean + 500, first.mean, 1e-5)
    assert_close(second.interval().upper + 500, first.interval().upper, 1e-4)


def test_a_negative_exact_total_is_named_and_fails_alone_in_a_batch():
    bad = np.where(np.arange(20) == 13, -4.0, WEEKLY)
    with pytest.raises(InputError, match="row 13 is -4"):
        gt.recover(WEEKS, bad, "sum", positive=True)
    with pytest.warns(GPMMWarning, match="row 13"):
        batch = gt.recover(
            WEEKS, pd.DataFrame({"bad": bad, "good": WEEKLY}), "sum", "matern32", positive=True
        )
    assert batch.status == ("failed", "ok")
    assert_same(
        batch["good"].predict(), gt.recover(WEEKS, WEEKLY, "sum", "matern32", positive=True).predict()
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"positive": "yes"}, "True, False or 'auto'"),
        ({"positive": False, "counts": True}, "contradict"),
        ({"y": np.stack([WEEKLY, WEEKLY]), "share": "all", "counts": True}, "share='weights'"),
    ],
)
def test_what_cannot_be_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        gt.recover(**{"windows": WEEKS, "y": WEEKLY, "weights": "sum"} | given)
