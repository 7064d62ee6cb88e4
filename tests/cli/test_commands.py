"""The commands give what the library gives, in the user's terms, and lose nothing when they fail."""

import gc
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpmm_torch as gt
from gpmm_torch.cli import outputs
from gpmm_torch.io.tables.writing import as_text

QUICK = {"kernel": "matern32", "uncertainty": "fixed"}
X = np.arange(30) / 2
Y = np.round(np.sin(X) + 0.05 * np.random.default_rng(0).normal(size=30), 3)
SATURDAYS = pd.date_range("2024-01-06", periods=12, freq="7D", name="week")
TOTALS = np.round(700 + 300 * np.sin(np.arange(12) / 2), 2)


@pytest.fixture(autouse=True)
def _files(gpmm):
    pd.DataFrame({"t": X, "y": Y}).to_csv("in.csv", index=False)
    pd.DataFrame({"north": TOTALS, "=south": 2 * TOTALS[::-1]}, SATURDAYS).to_csv("weeks.csv")


def test_the_output_is_the_librarys_prediction(gpmm):
    outcome = gpmm("recover in.csv --window 3 --spacing 0.25 --align end --level 0.8")
    expected = gt.recover(gt.Windows.sliding(X, 3, 0.25, "end"), Y, **QUICK).predict(X)
    assert list(outcome.frame) == ["t", "mean", "stddev", "lower", "upper"]
    columns = np.c_[X, expected.mean, expected.stddev, *expected.interval(0.8)]
    np.testing.assert_allclose(outcome.frame, columns, atol=1e-6)
    assert all(word in outcome.err for word in ("30 rows", "every 0.5", "0 gaps", "weights", "noise"))


def test_error_bars_and_missing_codes_reach_the_model(gpmm):
    errors, y = np.linspace(0.05, 0.3, 30), np.where(X == 4, np.nan, Y)
    pd.DataFrame({"t": X, "y": np.nan_to_num(y, nan=-1e30), "sd": errors}).to_csv("in.csv", index=False)
    frame = gpmm("recover in.csv --window 3 --weights mean --error sd --missing -1e30").frame
    expected = gt.recover(gt.Windows.sliding(X, 3), y, "mean", noise=errors**2, **QUICK).predict(X)
    np.testing.assert_allclose(frame[["mean", "stddev"]], np.c_[expected.mean, expected.stddev], atol=1e-6)


@pytest.mark.parametrize("columns", ["--value north", "--all-columns"])
def test_counts_are_the_librarys(gpmm, columns):
    frame = gpmm(f"recover weeks.csv {columns} --window 3 --weights mean --counts").frame[:12]
    expected = gt.recover(gt.Windows.sliding(SATURDAYS, 3), TOTALS, "mean", counts=True, **QUICK).predict()
    np.testing.assert_allclose(frame["stddev"], expected.stddev, rtol=0.01)


@pytest.mark.parametrize(
    ("flag", "exact"), [("", True), ("--noise-stddev learn", False), ("--noise 50", False)]
)
def test_totals_are_exact_unless_said_to_be_noisy(gpmm, flag, exact):
    totals = TOTALS + 40 * (-1) ** np.arange(12)
    pd.Series(totals, SATURDAYS).to_csv("in.csv")
    days = gpmm(f"recover in.csv --period week --align end --weights sum --step 1d {flag}").frame["mean"]
    assert np.allclose(days.to_numpy().reshape(12, 7).sum(1), totals, atol=0.1) == exact


def test_the_days_of_every_column_add_up_to_its_weeks(gpmm):
    frame = gpmm("recover weeks.csv --all-columns --period week --align end --weights sum --step 1d").frame
    assert list(frame) == ["week", "mean", "stddev", "lower", "upper", "series"]
    assert list(frame["series"].unique()) == ["north", "'=south"]
    days = frame.set_index(pd.to_datetime(frame["week"])).groupby("series", sort=False)["mean"]
    np.testing.assert_allclose(days.resample("W-SAT").sum(), np.r_[TOTALS, 2 * TOTALS[::-1]], rtol=0.005)


@pytest.mark.parametrize("source", ["weeks.csv --value north", "weeks.csv --all-columns", "long.csv"])
def test_a_continuous_total_is_per_step(gpmm, source):
    pd.read_csv("weeks.csv").melt("week").to_csv("long.csv", index=False)
    hours = gpmm(f"recover {source} --period week --align end --weights sum --step 1h").frame["mean"]
    np.testing.assert_allclose(hours.to_numpy().reshape(-1, 168).sum(1)[:12], TOTALS, rtol=0.005)


def test_the_series_of_a_long_table_keep_their_own_times_and_an_empty_one_is_reported(gpmm):
    rows = [("a", X, Y), ("b", X[:20] + 100, Y[:20]), ("c", X[:5], np.nan)]
    pd.concat(pd.DataFrame({"site": s, "t": t, "y": y}) for s, t, y in rows).to_csv("in.csv", index=False)
    outcome = gpmm("recover in.csv --series site --window 3 --weights mean --json found.json --plot p.png")
    alone = gt.recover(gt.Windows.sliding(X[:20], 3), Y[:20], "mean", **QUICK).predict(X[:20])
    b, c = (outcome.frame.query(f"series == '{name}'") for name in "bc")
    np.testing.assert_allclose(b[["t", "mean"]], np.c_[X[:20] + 100, alone.mean], atol=0.01)
    assert len(c) == 5 and c["mean"].isna().all()
    assert [row["status"] for row in json.loads(Path("found.json").read_text())["found"]][2] == "empty"


@pytest.mark.parametrize(
    ("times", "sensor"),
    [
        (pd.date_range("2020-01-31", periods=30, freq="ME"), "--window 3 --weights mean --step 1d"),
        (pd.date_range("2024-03-20", periods=30, tz="Europe/Paris"), "--period day --step 6h"),
        (pd.Index(np.arange(1990, 2020)), "--period year --step quarter"),
    ],
)
def test_predict_repeats_what_recover_wrote(gpmm, times, sensor):
    pd.Series(Y, times.rename("when"), name="y").to_csv("in.csv")
    first = gpmm(f"recover in.csv {sensor} --save fit.gpmm").frame.iloc[::-7]
    first.to_csv("times.csv", index=False)
    again = gpmm("predict fit.gpmm --at times.csv").frame
    pd.testing.assert_frame_equal(again, first.reset_index(drop=True), atol=1e-9)


def test_predict_opens_a_fit_saved_from_python(gpmm):
    result = gt.recover(gt.Windows.sliding(X, 3), pd.DataFrame({"a": Y, "b": -Y}), "mean", **QUICK)
    result.save("fit.gpmm")
    Path("times.txt").write_text("2.25\n1\n")
    frame = gpmm("predict fit.gpmm --at times.txt").frame
    np.testing.assert_allclose(frame["mean"], result.predict([2.25, 1]).mean.to_numpy().T.ravel())
    assert gpmm("predict fit.gpmm --at weeks.csv").status == 1


def test_a_rerun_resumes_from_its_checkpoint(gpmm):
    line = "recover weeks.csv --all-columns --window 3 --weights mean --checkpoint kept"
    first = gpmm(line).frame
    kept = {path: path.stat().st_mtime_ns for path in Path("kept").glob("*.gpmm")}
    pd.testing.assert_frame_equal(gpmm(line).frame, first)
    assert kept and kept == {path: path.stat().st_mtime_ns for path in Path("kept").glob("*.gpmm")}


def test_json_on_standard_output_is_one_document(gpmm):
    outcome = gpmm("recover in.csv --window 3 --weights mean --quiet --json")
    document = json.loads(outcome.out)
    assert (document["read"]["rows"], len(document["recovered"])) == (30, 30)
    assert document["found"]["noise_stddev"]["mean"] == pytest.approx(0.05, rel=0.7)
    assert all(line.startswith("gpmm: warning:") for line in outcome.err.splitlines())


def test_typed_flags_win_over_the_configuration(gpmm):
    Path("run.toml").write_text('window = 3\nweights = "mean"\nstep = 5\nquiet = true\nmissing = [-9, "x"]\n')
    outcome = gpmm("recover in.csv --config run.toml --step 7")
    assert outcome.frame["t"].tolist() == [0, 7, 14]
    assert "Read" not in outcome.err


def test_names_stay_text_in_a_plot(gpmm):
    name = r"$\nonsense{$"
    pd.DataFrame({name: TOTALS}, SATURDAYS).to_csv("in.csv")
    assert gpmm("recover in.csv --window 3 --weights mean --plot plot.svg").status == 0
    assert all(text in Path("plot.svg").read_text() for text in (name, "Feb", "95% band"))


@pytest.mark.parametrize(
    ("name", "written"),
    [("=1+1", "'=1+1"), ("@x", "'@x"), ("\t-a", "' -a"), ("a;+b", "a;'+b"), ("-5", "-5"), ("a-b", "a-b")],
)
def test_names_stay_text_in_a_spreadsheet(name, written):
    assert as_text(name) == written


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("recover in.csv --window 0", 2, "whole number"),
        ("recover in.csv --window 3 --period 2", 2, "contradict"),
        ("recover in.csv --window 3 --counts --noise 1", 2, "contradict"),
        ("recover in.csv --start t --window 3", 2, "contradict"),
        ("recover in.csv --window 3 --counts --no-positive", 2, "contradict"),
        ("recover in.csv --window 3 --width 2", 2, "needs --weights"),
        ("recover in.csv --window 3 --gain learn", 2, "--also"),
        ("recover in.csv --window 3 --also in.csv", 1, "each row of in.csv"),
        ("recover in.csv --window 3 --also in.csv --interval 2", 1, "need --step"),
        ("recover in.csv --window 3 --also weeks.csv --value north --window 3", 1, "not of the kind"),
        ("recover in.csv --window 3 --indicator weeks.csv", 1, "not of the kind"),
        ("recover in.csv --window 3 --indicator weeks.csv:north --out weeks.csv", 1, "is an input"),
        ("recover in.csv", 1, "--window"),
        ("recover absent.csv --window 3", 1, "absent.csv: No such file"),
        ("recover . --window 3", 1, "directory"),
        ("recover weeks.csv --window 3", 1, "--value or --all-columns"),
        ("recover in.csv --window 3 --out ./in.csv", 1, "is an input"),
        ("recover in.csv --window 3 --save in.csv", 1, "is an input"),
        ("recover in.csv --weights-file weeks.csv --out weeks.csv", 1, "is an input"),
        ("recover in.csv --window 3 --out absent/out.csv", 1, "no folder"),
        ("recover in.csv --window 3 --out a --save a", 1, "both name"),
        ("recover in.csv --window 3 --out a.xlsx", 1, "CSV"),
        ("recover in.csv --window 3 --plot a.txt", 1, ".png"),
        ("recover in.csv --window 3 --device abacus", 1, "abacus"),
        ("recover in.csv --window 3 --step 1e-9", 1, "limit"),
        ("recover in.csv --window 100000000", 1, "limit"),
        ("recover in.csv --window 3 --counts", 1, "column 'y': a count cannot be negative"),
        ("recover in.csv --window 3 --workers 2", 1, "only one"),
        ("recover in.csv --config in.csv", 1, "not TOML"),
        ("recover in.csv --config typo.toml", 1, "Did you mean window"),
        ("recover in.csv --config value.toml", 1, "value.toml: align is one of"),
        ("predict in.csv --at in.csv", 1, "in.csv"),
    ],
)
def test_a_mistake_is_refused_briefly_before_the_fit(gpmm, monkeypatch, line, status, message):
    monkeypatch.setattr(
        "gpmm_torch.cli.recover.steps.fit_table", lambda *_, **__: pytest.fail("the fit began")
    )
    Path("typo.toml").write_text("windw = 3")
    Path("value.toml").write_text('align = "left"')
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = gpmm(line)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err and "unexpected" not in outcome.err
    assert len(outcome.err.splitlines()) <= 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_the_old_output(gpmm, monkeypatch, stop):
    def write_half(curves, grain, file):
        file.write(b"t,mean\n0,")
        signal.raise_signal(stop)

    monkeypatch.setattr(outputs, "write_csv", write_half)
    Path("out.csv").write_text("old")
    before = set(os.listdir())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        assert gpmm("recover in.csv --window 3 --weights mean --out out.csv").status == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (Path("out.csv").read_text(), set(os.listdir())) == ("old", before)


@pytest.mark.parametrize(
    "line", ["--help", "recover --help", "recover in.csv --window x", "recover in.csv --window 3 --step 1e-9"]
)
def test_help_and_refusals_do_not_import_torch(line):
    command = [sys.executable, "-X", "importtime", "-m", "gpmm_torch", *line.split()]
    environment = os.environ | {"PYTHONPATH": str(Path(gt.__file__).parents[1])}
    log = subprocess.run(command, capture_output=True, text=True, env=environment).stderr
    imported = {entry.rpartition("|")[2].strip() for entry in log.splitlines()}
    assert "gpmm_torch.cli" in imported
    assert "torch" not in imported


def test_a_command_leaves_the_garbage_collector_as_it_found_it(gpmm):
    before = gc.get_threshold()
    assert gpmm("recover absent.csv --window 3").status == 1
    assert gc.get_threshold() == before
