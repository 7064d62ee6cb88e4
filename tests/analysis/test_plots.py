import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gpmm_torch import analysis, errors
from gpmm_torch.analysis.figures import new_figure, save_figure

X = np.arange(30.0)
MEAN = np.sin(X)


@pytest.fixture
def axes():
    return new_figure(6, 3).subplots()


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_importing_analysis_leaves_matplotlib_unloaded():
    code = "import sys, gpmm_torch as gt; gt.analysis.draw_recovery; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_recovery_is_drawn_in_order_with_a_legend(axes):
    x, mean = X[::-1], MEAN[::-1]
    analysis.draw_recovery(axes, x, mean, (mean - 1, mean + 1), observed=(x, mean), truth=mean, level=0.9)
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), np.column_stack([X, MEAN]))
    assert legend(axes) == ["recovered", "90% band", "observed", "truth"]


def test_a_long_signal_is_thinned_without_losing_its_extremes(axes):
    x, mean = np.arange(200_000), np.zeros(200_000)
    mean[[77_777, 123_457]] = 5, -4
    analysis.draw_recovery(axes, x, mean, (mean - 1, mean + 1), observed=(x, 2 * mean))
    drawn = [line.get_ydata() for line in axes.lines] + [axes.collections[0].get_paths()[0].vertices[:, 1]]
    assert [(values.min(), values.max()) for values in drawn] == [(-4, 5), (-8, 10), (-5, 6)]
    assert max(map(len, drawn)) < 15_000


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "UTC+05:30", "UTC-03:00"])
@pytest.mark.parametrize("own_zone", [True, False])
def test_times_are_shown_in_their_zone(axes, zone, own_zone):
    times = pd.date_range("2024-05-01 09:00", periods=30, freq="10min", tz=zone)
    if own_zone:
        analysis.draw_recovery(axes, times, MEAN)
    else:
        analysis.draw_recovery(axes, times.tz_convert(None).to_numpy(), MEAN, zone=zone)
    assert axes.get_xticklabels()[0].get_text() == "09:00"


def test_labels_are_text_even_if_they_look_like_formulas(axes, tmp_path):
    text = r"_cost $\oops{$"
    analysis.draw_recovery(axes, X, MEAN, label=text, xlabel=text, ylabel=text, title=text)
    save_figure(axes.figure, tmp_path / "plot.png")
    assert legend(axes) == [text]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("size", [1, 4, 80])
def test_weights_are_centred_on_the_window(axes, size):
    weights = np.full(size, 1 / size)
    analysis.draw_weights(axes, weights, (weights / 2, weights * 2), truth=weights)
    assert axes.lines[0].get_xdata().mean() == 0
    assert legend(axes) == ["learnt", "95% interval", "truth"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("values", "scale"), [(MEAN, "log"), (np.zeros(30), "linear")])
def test_spectra_are_on_a_log_scale_unless_there_is_no_power(axes, values, scale):
    analysis.draw_spectra(
        axes, {"ours": analysis.power_spectrum(values)}, truth=analysis.power_spectrum(values)
    )
    assert axes.get_yscale() == scale


def test_bad_input_names_its_cause(axes, tmp_path):
    with pytest.raises(errors.ShapeError, match="one signal"):
        analysis.draw_recovery(axes, X, np.stack([MEAN, MEAN]))
    with pytest.raises(errors.InputError, match="time zone"):
        analysis.draw_recovery(axes, X.astype("datetime64[D]"), MEAN, zone="Nowhere/City")
    with pytest.raises(errors.InputError, match=r"\.png"):
        save_figure(axes.figure, tmp_path / "plot.txt")
