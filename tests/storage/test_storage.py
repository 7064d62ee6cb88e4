import json
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from gpytorch import kernels

import gpmm_torch as gt
from gpmm_torch.errors import FileFormatError, GPMMWarning, InputError
from gpmm_torch.storage.schema import RECORDS
from tests.recovery.planted import planted

X = np.linspace(-1, 25, 14)
FIXTURES = Path(__file__).parent / "fixtures"


class Laplace(kernels.Kernel):
    has_lengthscale = True

    def __init__(self, power=1.0):
        super().__init__()
        self.power = power

    def forward(self, x1, x2, diag=False, **params):
        gaps = (x1 - x2)[..., 0] if diag else x1 - x2.mT
        return (-(gaps.abs() ** self.power) / self.lengthscale.squeeze()).exp()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.gpmm"


@pytest.fixture(scope="module")
def fitted():
    windows, y, _ = planted(1)
    return gt.recover(windows, y[0], kernel="matern32")


def assert_identical(loaded, result, x=X):
    first, second = loaded.predict(x), result.predict(x)
    assert type(first.mean) is type(second.mean)
    np.testing.assert_array_equal(first.mean, second.mean)
    np.testing.assert_array_equal(first.variance, second.variance)
    np.testing.assert_array_equal(first.sample(2, seed=1), second.sample(2, seed=1))
    np.testing.assert_array_equal(loaded.weights, result.weights)
    assert str(loaded.summary()) == str(result.summary())


def rewritten(path, change):
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()
    tensors = {name: value.clone() for name, value in safetensors.torch.load_file(path).items()}
    path.write_bytes(safetensors.torch.save(tensors, change(header)))


def test_a_result_comes_back_the_same_with_its_metadata(fitted, path):
    fitted.save(path, {"unit": "°C", "rows": [1, 2]})
    loaded = gt.load(path)
    assert_identical(loaded, fitted)
    loaded.save(path)
    assert gt.load(str(path)).metadata == {"unit": "°C", "rows": [1, 2]}


def test_a_file_opens_on_any_device(path, device):
    windows, y, _ = planted(1)
    result = gt.recover(windows, torch.tensor(y[0]).to(device), "mean", kernels.RQKernel(), "fixed", device)
    result.save(path)
    for place in (torch.device("cpu"), device):
        mean = gt.load(path, place).predict(X).mean
        assert mean.device.type == place.type
        torch.testing.assert_close(mean.cpu(), result.predict(X).mean.cpu())


def test_times_zones_names_and_statuses_survive(path):
    edges = pd.date_range("2023-01-01", periods=13, freq="MS", tz="America/New_York")
    names = ["rain", ("a", 1), pd.Timestamp("2020-01-01"), pd.Period("2020Q1")]
    table = pd.DataFrame(planted(4, 12).y.T, columns=pd.Index(names, tupleize_cols=False))
    table["rain"] = np.nan
    with pytest.warns(GPMMWarning):
        result = gt.recover(gt.Windows.intervals(edges[:-1], edges[1:], nodes=4), table, "sum", "matern32")
    result.save(path)
    loaded = gt.load(path)
    assert_identical(loaded, result, edges)
    assert loaded.names == (*names[:3], "2020Q1") and loaded.reasons == result.reasons
    pd.testing.assert_index_equal(loaded.predict().mean.index, result.predict().mean.index)
    loaded[1].save(path)
    assert_identical(gt.load(path), result[1], edges)


def test_a_shared_model_of_a_field_survives(path):
    generator = np.random.default_rng(0)
    locations = generator.uniform(0, 4, (15, 1, 2)) + 0.3 * generator.standard_normal((3, 2))
    y = np.sin(locations.sum(-1) + np.arange(3)[:, None, None]).mean(-1)
    result = gt.recover(gt.Windows(locations, dims=2), y, "free", "rbf", share="all")
    result.save(path)
    assert_identical(gt.load(path), result, locations[:, 0])
    result[2].save(path)
    assert gt.load(path).name == 2 and np.array_equal(gt.load(path).weights, result.weights)
    assert list(result.to_frame().columns[:3]) == ["signal", "x0", "x1"]


def test_a_kernel_of_stock_parts_is_rebuilt_from_the_file(path):
    bounded = kernels.MaternKernel(0.5, lengthscale_constraint=gpytorch.constraints.Interval(1, 9))
    wave = kernels.PeriodicKernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    wave.period_length = 7.0
    wave.raw_period_length.requires_grad_(False)
    windows, y, _ = planted(1)
    result = gt.recover(windows, y[0], "mean", kernels.ScaleKernel(bounded * wave), "fixed")
    result.save(path)
    assert_identical(gt.load(path), result)


def test_a_kernel_of_your_own_is_asked_for_and_checked(path):
    windows, y, _ = planted(1)
    result = gt.recover(windows, y[0], "mean", kernels.ScaleKernel(Laplace()), "fixed")
    result.save(path)
    with pytest.raises(InputError, match=r"kernel=\.\.\."):
        gt.load(path)
    for wrong in (Laplace(), kernels.ScaleKernel(Laplace(power=2.0))):
        with pytest.raises(InputError, match="not the ScaleKernel that was fitted"):
            gt.load(path, kernel=wrong)
    assert_identical(gt.load(path, kernel=kernels.ScaleKernel(Laplace())), result)


@pytest.mark.parametrize("kept", [0, 5, 100, 0.5, -1])
def test_a_truncated_file_is_refused(fitted, path, kept):
    fitted.save(path)
    data = path.read_bytes()
    path.write_bytes(data[: int(kept * len(data)) if kept == 0.5 else kept])
    with pytest.raises(FileFormatError, match="truncated"):
        gt.load(path)


def test_a_changed_byte_is_noticed(fitted, path):
    fitted.save(path)
    data = path.read_bytes()
    for damaged in (data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], data.replace(b"matern32", b"matern52")):
        path.write_bytes(damaged)
        with pytest.raises(FileFormatError, match="checksum"):
            gt.load(path)


@pytest.mark.parametrize(
    "contents", [b"time,value\n1,2\n", pickle.dumps({"a": 1}), safetensors.torch.save({"a": torch.ones(2)})]
)
def test_a_foreign_file_is_refused(path, contents):
    path.write_bytes(contents)
    with pytest.raises(FileFormatError, match="not a saved gpmm-torch result"):
        gt.load(path)


def test_a_newer_file_says_to_upgrade(fitted, path, monkeypatch):
    fitted.save(path)
    with monkeypatch.context() as older:
        older.delitem(RECORDS, "Term")
        with pytest.raises(FileFormatError, match="Term from a newer release"):
            gt.load(path)
    rewritten(path, lambda header: header | {"version": "3"})
    with pytest.raises(FileFormatError, match=r"version 3.*Upgrade"):
        gt.load(path)


def test_a_failed_save_leaves_the_old_file(fitted, path, monkeypatch):
    path.write_text("old")
    with pytest.raises(InputError, match="JSON"):
        fitted.save(path, {"values": np.ones(2)})

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        fitted.save(path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["version-1-batch", "version-1-kernel"])
def test_the_files_of_version_1_still_predict_what_they_did(name):
    """If this fails, mend the reader. The files stand for those that users have kept."""
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    result = gt.load(FIXTURES / f"{name}.gpmm")
    prediction = result.predict(pd.to_datetime(expected["x"]))
    for key in ("mean", "stddev"):
        gaps = (np.asarray(getattr(prediction, key)) - expected[key]) / expected["stddev"]
        assert np.abs(gaps).max() < 1e-3
    assert result.metadata == {"source": "synthetic"} and str(result.summary())
