import numpy as np
import pytest

import gpmm_torch as gt

T = np.arange(70.0)
LEVEL = 10 + np.sin(T / 4) + np.sin(T / 9)
RESPONSE = np.exp(-np.arange(9) / 1.5) / np.exp(-np.arange(9) / 1.5).sum()
LAGGED = np.convolve(LEVEL, RESPONSE, "valid")


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.fixture(scope="module")
def panels(tmp_path_factory):
    volts = 2 * LAGGED + 5 + 0.01 * np.random.default_rng(0).normal(size=len(LAGGED))
    volts[7] = np.nan
    windows = gt.Windows.sliding(T[8:], 9, align="end")
    sensors = [
        gt.Observations(windows, volts, "exponential", gain="learn", offset="learn"),
        gt.Observations(gt.Windows.sliding(T[20:50], 1), LEVEL[20:50], noise_stddev=0.01),
        gt.Observations(gt.Windows.intervals(T[::10], T[::10] + 10, 1), LEVEL.reshape(7, 10).sum(1), "sum"),
    ]
    result = gt.recover(sensors, kernel="matern52", uncertainty="fixed", season=False)
    return result.plot(tmp_path_factory.mktemp("figure") / "sensors.png").axes


def test_each_sensor_has_its_own_marks_on_the_scale_of_the_signal(panels):
    slow, fast, totals = marks = panels[0].lines[1:]
    assert legend(panels[0])[2:] == ["sensor 0, calibrated", "sensor 1", "sensor 2, as a mean"]
    assert len({mark.get_color() for mark in marks}) == len({mark.get_marker() for mark in marks}) == 3
    planted = np.delete(np.column_stack([T[8:] - RESPONSE @ np.arange(9), LAGGED]), 7, 0)
    np.testing.assert_allclose(slow.get_xydata()[~np.isnan(slow.get_ydata())], planted, atol=0.1)
    np.testing.assert_allclose(fast.get_xydata(), np.column_stack([T, LEVEL])[20:50])
    np.testing.assert_allclose(totals.get_ydata(), LEVEL.reshape(7, 10).mean(1))


def test_each_sensors_weights_are_drawn_in_its_colour_and_called_learnt_or_given(panels):
    slow, fast, totals = lines = panels[1].lines[:3]
    assert legend(panels[1]) == ["sensor 0, learnt", "sensor 1, given", "sensor 2, given"]
    assert [line.get_color() for line in lines] == [mark.get_color() for mark in panels[0].lines[1:]]
    np.testing.assert_allclose(slow.get_ydata(), RESPONSE[::-1], atol=0.03)
    assert (fast.get_ydata().tolist(), totals.get_ydata().tolist()) == ([1], [1] * 10)


def test_a_lagging_sensors_readings_stand_where_their_weight_lies(tmp_path):
    result = gt.recover(
        gt.Windows.sliding(T[8:], 9, align="end"), LAGGED, RESPONSE[::-1], "matern52", "fixed"
    )
    signal, weights, _ = result.plot(tmp_path / "lag.png").axes
    np.testing.assert_allclose(signal.lines[1].get_xdata(), T[8:] - RESPONSE @ np.arange(9))
    assert legend(weights) == ["given"]
