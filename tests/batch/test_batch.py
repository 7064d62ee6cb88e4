import numpy as np
import pandas as pd
import pytest
import torch

import gpmm_torch as gt
from gpmm_torch.batch import jobs, running
from gpmm_torch.errors import GPMMWarning, InputError, NumericalError, ShapeError
from gpmm_torch.recovery.policy import POLICY
from tests.recovery.planted import QUICK, assert_same, planted

X = np.linspace(-1, 25, 14)


class Chunks(list):
    """The size of every chunk that was tried. `trouble(y)` may raise in place of the fit."""

    trouble = staticmethod(lambda y: None)


@pytest.fixture
def chunks(monkeypatch):
    tried, fit = Chunks(), jobs.fit_ensemble

    def watched(windows, y, settings):
        tried.append(len(y))
        tried.trouble(y)
        return fit(windows, y, settings)

    monkeypatch.setattr(jobs, "fit_ensemble", watched)
    return tried


def assert_as_alone(result, windows, y, **options):
    for member, values in zip(result, y, strict=True):
        assert_same(member.predict(X), gt.recover(windows, values, **options).predict(X))


def test_with_every_default_a_signal_gets_the_result_it_would_get_alone():
    windows, y, _ = planted(3, 32, (0.1, 0.25, 0.3, 0.25, 0.1))
    y[2] = np.where(np.arange(32) > 15, 1.0, 0.0) + 0.01 * y[1] / y[1].std()
    y[0] = 3.0
    result, alone = gt.recover(windows, y), gt.recover(windows, y[2])
    assert_same(result[0].predict(X), gt.recover(windows, y[0]).predict(X), 0.1)
    assert_same(result[2].predict(X), alone.predict(X), 0.1)
    np.testing.assert_allclose(result.weights[2], alone.weights, atol=1e-3)


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_scales_gaps_and_chunking_leave_each_signal_to_itself(chunk_size):
    windows, y, _ = planted(5)
    y[1, 3:7], y[3, -1] = np.nan, np.nan
    result = gt.recover(windows, y, chunk_size=chunk_size, **QUICK)
    assert_as_alone(result, windows, y, **QUICK)
    np.testing.assert_allclose(result.predict(X).mean, [member.predict(X).mean for member in result])
    np.testing.assert_allclose(
        result.predict(X).covariance()[3], result[3].predict(X).covariance(), atol=1e-12
    )


def test_samples_scatter_about_each_signal_as_its_error_bars_say():
    windows, y, _ = planted(3)
    y[0, 4] = np.nan
    prediction = gt.recover(windows, y, **QUICK).predict(X)
    scores = (prediction.sample(1000, seed=0) - prediction.mean) / prediction.stddev
    assert np.abs(scores.mean(0)).max() < 0.15 and np.abs(scores.std(0) - 1).max() < 0.2


def test_a_tensor_gives_tensors_on_its_device(device):
    windows, y, _ = planted(2)
    y[1, 2] = np.nan
    values = torch.tensor(y, dtype=torch.float32)
    result = gt.recover(windows, values.to(device), device=device, **QUICK)
    mean = result.predict(X).mean
    assert mean.dtype == torch.float32 and mean.device.type == result.weights.device.type == device.type
    torch.testing.assert_close(
        mean.cpu(), gt.recover(windows, values, **QUICK).predict(X).mean, rtol=1e-4, atol=0
    )
    assert len(result.to_frame()) == 48 and len(result.overview()) == 2


def test_a_table_gives_tables_with_its_names_and_times():
    times = pd.date_range("2024-03-20", periods=24, tz="Europe/Paris")
    windows, y = gt.Windows.sliding(times, 3), planted(3).y
    table = pd.DataFrame(y.T, times, ["a", "b", "c"])
    noise = (0.05 * table.std()) ** 2 + 0 * table
    table.iloc[3, 1] = noise.iloc[3, 1] = np.nan
    result = gt.recover(windows, table, noise=noise[["c", "a", "b"]], **QUICK)
    mean = result.predict().mean
    assert list(mean.columns) == ["a", "b", "c"] and (mean.index == times).all()
    alone = gt.recover(windows, table["b"], noise=noise["b"], **QUICK).predict()
    assert_same(result["b"].predict(), alone)
    assert result[1].predict().mean.name == "b"
    frame = result.to_frame(level=0.5)
    assert list(frame.columns) == ["signal", "x", "mean", "stddev", "lower", "upper", "status"]
    np.testing.assert_allclose(frame.pivot(index="x", columns="signal", values="mean"), mean)
    np.testing.assert_allclose(frame["upper"][frame["signal"] == "b"], alone.interval(0.5).upper, rtol=1e-6)


def test_signals_from_pandas_keep_their_names_and_can_be_drawn(tmp_path):
    windows, y, _ = planted(2)
    series = [pd.Series(y[0], name="$a"), pd.Series(y[1, :10], name="b$")]
    for signals in (series, pd.Series({each.name: each.to_numpy() for each in series})):
        result = gt.recover([windows, windows[:10]], signals, **QUICK)
        assert result.names == ("$a", "b$")
    figure = result.plot(tmp_path / "panels.png", ["b$", 0])
    assert [axes.get_ylabel() for axes in figure.axes] == ["b$", "$a"] and (tmp_path / "panels.png").exists()


def test_noise_labelled_by_column_goes_to_its_signal():
    windows, y, _ = planted(2)
    noise = pd.Series({"b": 0.01 * y[1].var(), "a": 0.1 * y[0].var()})
    result = gt.recover(windows, pd.DataFrame({"a": y[0], "b": y[1]}), noise=noise, **QUICK)
    assert_same(result["b"].predict(X), gt.recover(windows, y[1], noise=noise["b"], **QUICK).predict(X))


def test_signals_may_differ_in_length_windows_weights_and_noise(chunks):
    short, long = planted(2, 12), planted(1, 20, seed=1)
    windows = {"p": short.windows, "q": gt.Windows.intervals(np.arange(20), np.arange(20) + 1)}
    windows |= {"r": planted(1, 12).windows, "s": long.windows}
    y = {"p": short.y[0], "q": long.y[0], "r": short.y[1], "s": np.full(20, np.nan)}
    weights = {"p": [0.2, 0.5, 0.3], "q": "sum", "r": [0.2, 0.5, 0.3], "s": "mean"}
    noise = {"p": 1e-4, "q": "learn", "r": 1e-3, "s": "learn"}
    with pytest.warns(GPMMWarning):
        result = gt.recover(windows, y, weights, "matern32", noise=noise)
    assert sorted(chunks) == [1, 2]  # equal windows share a chunk
    for name in "pqr":
        alone = gt.recover(windows[name], y[name], weights[name], "matern32", noise=noise[name])
        assert_same(result[name].predict(X), alone.predict(X))
    assert result.to_frame()["signal"].tolist() == [*"p" * 12, *"q" * 20, *"r" * 12, "s"]
    assert result.predict(X).mean.shape == (4, len(X)) and result.weights[3] is None
    with pytest.raises(InputError, match="differ in their windows"):
        result.predict()


@pytest.mark.parametrize("form", [list, np.stack, lambda rows: gt.Windows(np.stack(rows))])
def test_windows_and_weights_may_come_as_a_batch(form):
    y, weights = planted(2, 12).y, np.array([[[0.5, 0.5]], [[0.1, 0.9]]])
    locations = [np.arange(12.0)[:, None] + [0, gap] for gap in (1.0, 2.5)]
    result = gt.recover(form(locations), y, weights, "matern32")
    assert_same(result[1].predict(X), gt.recover(locations[1], y[1], weights[1], "matern32").predict(X))


def test_empty_constant_and_infinite_signals_get_a_status_and_the_others_finish():
    windows, y, _ = planted(4)
    y[0], y[1], y[2, 5] = np.nan, 7.0, np.inf
    with pytest.warns(GPMMWarning, match="2 of 4 signals"):
        result = gt.recover(windows, y, **QUICK)
    assert result.status == ("empty", "constant", "failed", "ok") == tuple(m.status for m in result)
    assert "infinite" in result.reasons[2] and "infinite" in result.summary()
    assert result.overview()["observations"].tolist() == [0, 24, 0, 24]
    mean = result.predict(X).mean
    assert np.isnan(mean[[0, 2]]).all() and np.isnan(result.weights[0]).all()
    np.testing.assert_allclose(mean[1], 7, rtol=1e-3)
    assert_same(result[-1].predict(X), gt.recover(windows, y[3], **QUICK).predict(X))
    with pytest.raises(InputError, match="no observations"):
        result[0].predict(X)


def test_a_signal_that_raises_is_isolated(chunks):
    windows, y, _ = planted(4)

    def trouble(values):
        if (values == y[2, 0]).any():
            raise torch.linalg.LinAlgError("no convergence")

    chunks.trouble = trouble
    with pytest.warns(GPMMWarning, match="no convergence"):
        result = gt.recover(windows, y, **QUICK)
    assert result.status == ("ok", "ok", "failed", "ok") and chunks == [4, 2, 2, 1, 1]
    with pytest.raises(NumericalError, match=r"None of the signals.*no convergence"):
        gt.recover(windows, y[2:3], **QUICK)


def test_a_signal_without_a_finite_likelihood_fails_alone():
    windows, y, _ = planted(3)
    y[1] *= 1e-170
    noise = np.array([[1e-4], [1.0], [1e-4]])  # beyond float64 as a share of the signal's variance
    with pytest.warns(GPMMWarning):
        result = gt.recover(windows, y, noise=noise, **QUICK)
    assert result.status == ("ok", "failed", "ok")
    assert_same(result[2].predict(X), gt.recover(windows, y[2], noise=1e-4, **QUICK).predict(X))


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
)
def test_chunks_halve_after_running_out_of_memory_and_stay_small(chunks, error):
    def trouble(values):
        if len(values) > 2:
            raise error

    chunks.trouble = trouble
    result = gt.recover(*planted(8)[:2], chunk_size=4, **QUICK)
    assert chunks == [4, 2, 2, 2, 2] and result.status == ("ok",) * 8


def test_chunks_shrink_to_the_free_memory(chunks, monkeypatch):
    monkeypatch.setattr(running, "free_memory", lambda device: 4_000_000)
    gt.recover(*planted(4)[:2], **QUICK)
    assert chunks == [2, 2]


def test_a_fit_that_runs_out_of_steps_is_marked(monkeypatch):
    monkeypatch.setitem(vars(POLICY), "steps", 1)
    assert gt.recover(*planted(2)[:2], **QUICK).status == ("unconverged",) * 2


def test_the_progress_bar_counts_signals_and_is_silent_off_a_terminal(capsys):
    gt.recover(*planted(2)[:2], **QUICK)
    assert capsys.readouterr().err == ""
    gt.recover(*planted(2)[:2], progress=True, **QUICK)
    assert "/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"y": np.zeros((24, 2))}, ShapeError, "transpose"),
        ({"y": pd.DataFrame(np.zeros((2, 24)))}, ShapeError, "a column for each signal"),
        ({"y": pd.DataFrame({"a": np.ones(24), "note": ["x"] * 24})}, InputError, "'note'"),
        ({"y": np.zeros((2, 2, 24))}, ShapeError, "Reshape"),
        ({"y": np.zeros((0, 24))}, InputError, "no signals"),
        ({"y": np.full((2, 24), np.nan)}, InputError, "None of the signals"),
        ({"y": [np.zeros(24), np.zeros(23)]}, ShapeError, "Signal 1: y has 23"),
        ({"windows": [planted(1).windows] * 3}, ShapeError, "3 entries"),
        ({"windows": {0: planted(1).windows}}, InputError, "no entry"),
        ({"windows": [planted(1).windows], "y": np.ones(24)}, ShapeError, "list of signals"),
        ({"noise": np.ones((3, 1))}, ShapeError, "2 signal"),
        ({"noise": np.full((2, 24), np.nan)}, InputError, "NaN"),
        ({"kernel": "smooth"}, InputError, "unknown"),
        ({"share": "kernel"}, InputError, "unknown"),
        ({"chunk_size": 0}, InputError, "chunk_size"),
        ({"client": "tcp://127.0.0.1:8786"}, InputError, "no Dask client"),
        ({"y": np.arange(24), "checkpoint": "folder"}, InputError, "several signals"),
    ],
)
def test_a_mistake_in_the_arguments_is_an_error_and_no_status(given, error, words):
    windows, y, _ = planted(2)
    with pytest.raises(error, match=words):
        gt.recover(**{"windows": windows, "y": y} | QUICK | given)


def test_totals_add_back_up_unless_they_overlap_or_their_noise_is_to_be_learnt():
    starts, generator = 7 * np.arange(30), np.random.default_rng(0)
    totals = 100 * np.sin(starts / 30) + 5 * generator.standard_normal((2, 30))

    def misfit(length, y=totals, **options):
        result = gt.recover(gt.Windows.intervals(starts, starts + length, 1), y, "sum", "matern52", **options)
        days = result.predict((starts[:, None] + np.arange(length)).ravel()).mean
        return np.abs(days.reshape(*y.shape, length).sum(-1) - y).max()

    assert misfit(7) < 0.01 and misfit(7, totals[0]) < 0.01
    assert misfit(7, noise="learn") > 1 and misfit(8) > 1


def test_weekly_case_rates_become_days_that_add_back_up(data_dir):
    table = pd.read_csv(data_dir / "nyc_caserate-by-modzcta.csv", index_col=0, parse_dates=True)
    table = table.iloc[:40, [0, 7, 100]]
    weeks = gt.Windows.intervals(table.index - pd.Timedelta("6D"), table.index + pd.Timedelta("1D"), "1d")
    days = pd.date_range(end=table.index[-1], periods=7 * len(table))
    daily = gt.recover(weeks, table, "sum", "matern32").predict(days).mean
    assert (daily.resample("W-SAT").sum() - table).abs().max().max() < 0.005  # published to 0.01
