import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from gpmm_torch import errors
from scripts.experiments import table_training
from scripts.experiments.table_runner import run_table

ROOT = Path(__file__).parents[2]
DAYS = pd.date_range("2024-01-01", "2024-04-30", name="date")
TRUTH = pd.Series(
    20 + 3 * np.sin(np.arange(len(DAYS)) / 3) + np.sin(np.arange(len(DAYS)) / 11), DAYS, name="a"
)
WEEKS = """
[table]
path = "weeks.csv"
value = ["a", "b"]
missing = -999
[windows]
interval = "week"
align = "end"
step = "1d"
weights = "sum"
[training]
optimizer = "lbfgs"
steps = 20
"""

pytestmark = pytest.mark.filterwarnings("ignore::gpmm_torch.errors.ConvergenceWarning")


@pytest.fixture
def weeks(tmp_path):
    totals = pd.DataFrame({"a": TRUTH, "b": 100 - 2 * TRUTH})[:70].resample("W").sum()
    totals.iloc[4, 1] = np.nan
    totals.to_csv(tmp_path / "weeks.csv", na_rep="-999")
    return totals


@pytest.fixture
def run(tmp_path, weeks):
    def run(text, out="out", name="run.toml"):
        (tmp_path / name).write_text(text)
        return list(run_table(tmp_path / name, tmp_path / out, "cpu"))

    return run


def test_the_example_trains_on_the_device_given_and_saves_a_model_that_predicts(
    device, tmp_path, monkeypatch
):
    blurred = TRUTH.rolling(7).mean()[6:66].round(2)
    blurred.to_csv(tmp_path / "mine.csv")
    fit, devices = table_training.gt.fit, []
    monkeypatch.setattr(
        "gpmm_torch.fit", lambda m, *a, **k: devices.append(m.y.device.type) or fit(m, *a, **k)
    )
    monkeypatch.chdir(tmp_path)
    config = ROOT / "configs" / "tables" / "example.toml"
    monkeypatch.setattr("sys.argv", ["train.py", str(config), "--data", "mine.csv", "--device", str(device)])
    runpy.run_path(str(ROOT / "scripts" / "train.py"), run_name="__main__")

    assert devices == [device.type]
    signal = pd.read_csv("results/trained/example.csv", index_col="date", parse_dates=True)
    assert (signal["mean"] - TRUTH).std() < 0.2 * (blurred - TRUTH).std()
    model = torch.load("results/trained/example.pt", weights_only=False)
    assert model.y.device.type == "cpu"
    np.testing.assert_allclose(model.predict(signal.index).mean.detach(), signal["mean"], rtol=1e-6)
    assert Path("results/trained/example.png").read_bytes().startswith(b"\x89PNG")


def test_the_days_of_each_column_add_up_to_its_weeks(run, weeks, tmp_path):
    run(WEEKS)
    signal = pd.read_csv(tmp_path / "out" / "run.csv", parse_dates=["date"])
    added = signal.pivot(index="date", columns="series", values="mean").resample("W").sum()
    np.testing.assert_allclose(added.where(weeks.notna()), weeks, rtol=1e-5)


def test_the_best_start_is_kept_with_the_stated_noise_and_link(run, tmp_path):
    text = WEEKS.replace('["a", "b"]', '"a"').replace("[training]", "noise_stddev = 3\n[training]")
    run(text.replace("steps = 20", 'steps = 1\nlengthscales = [1e-3, 9, 1e-4]\n[model]\nlink = "softplus"'))
    model = torch.load(tmp_path / "out" / "run.pt", weights_only=False)
    assert model.kernel.base_kernel.lengthscale.item() == pytest.approx(9)
    assert model.noise.item() == 9 and model.link is not None


def test_the_config_in_the_manual_trains(run, tmp_path):
    pd.Series([310.0, 300, 350, 400], pd.period_range("2024-01", periods=4, freq="M")).rename_axis(
        "month"
    ).rename("sales").to_csv(tmp_path / "sales.csv")
    page = (ROOT / "docs" / "training.md").read_text("utf-8")
    run(page.partition("```toml\n")[2].partition("```")[0])
    assert len(pd.read_csv(tmp_path / "out" / "run.csv")) == len(DAYS)


def test_the_table_is_never_written_over(run):
    with pytest.raises(errors.InputError, match=r"weeks\.csv"):
        run(WEEKS, out=".", name="weeks.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weeks.csv", "none.csv", r"none\.csv was not found"),
        ("interval", "intervall", r"windows\.intervall is an unknown key\. Did you mean interval\?"),
        ('align = "end"', "window = 7", "contradict"),
        ("missing = -999", 'start = "date"', "go together"),
        ("missing = -999", "dayfirst = 1", "true or false"),
        ('"b"]', "0]", r"table\.value is"),
        ('"1d"', '"month"', "other periods"),
        ('interval = "week"', "", "what each row"),
    ],
)
def test_a_bad_config_names_its_fault(run, old, new, message):
    with pytest.raises(errors.InputError, match=message):
        run(WEEKS.replace(old, new))
