import shutil

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel

import gpmm_torch as gt
from gpmm_torch.batch import flow
from gpmm_torch.errors import FileFormatError, GPMMWarning, InputError
from tests.recovery.planted import QUICK, assert_same, planted

WINDOWS, Y, _ = planted(4)


@pytest.fixture
def fitted(monkeypatch):
    """The places of the signals that get fitted."""
    places, fit = [], flow.fit_each
    monkeypatch.setattr(flow, "fit_each", lambda job: places.extend(job.places.tolist()) or fit(job))
    return places


def recover(folder, **given):
    return gt.recover(**{"windows": WINDOWS, "y": Y, "checkpoint": folder, "chunk_size": 2} | QUICK | given)


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, MemoryError])
def test_a_rerun_fits_only_what_was_interrupted_or_failed(tmp_path, fitted, monkeypatch, trouble):
    def troubled(job, fit=flow.fit_each):
        if job.places[0] >= 2:
            raise trouble
        return fit(job)

    with monkeypatch.context() as first_run:
        first_run.setattr(flow, "fit_each", troubled)
        with pytest.raises(trouble) if trouble is KeyboardInterrupt else pytest.warns(GPMMWarning):
            recover(tmp_path)
    result = recover(tmp_path, chunk_size=1)
    assert fitted == [0, 1, 2, 3]
    assert_same(result.predict(), recover(None).predict())


@pytest.mark.parametrize("share", ["weights", "all"])
def test_what_is_shared_is_learnt_once(tmp_path, fitted, monkeypatch, share):
    first = recover(tmp_path, weights="symmetric", share=share)
    fitted.clear()
    monkeypatch.setattr(flow, "pooled_sensors", None)
    monkeypatch.setattr(flow.OneModel, "learn", None)
    again = recover(tmp_path, weights="symmetric", share=share)
    assert fitted == []
    np.testing.assert_array_equal(again.predict().mean, first.predict().mean)
    np.testing.assert_array_equal(again.weights, first.weights)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"y": np.nextafter(Y, 0)}, "other data"),
        ({"windows": gt.Windows.sliding(np.arange(24), 5)}, "other data"),
        ({"weights": "sum"}, "other settings"),
        ({"kernel": MaternKernel(0.5)}, "other settings"),
        ({"seed": 1}, "other settings"),
        ({"noise": 0.1}, "other settings"),
        ({"share": "all"}, "other settings"),
    ],
)
def test_a_folder_from_another_run_is_refused_and_left_alone(finished, given, words):
    before = {path: path.read_bytes() for path in finished.iterdir()}
    with pytest.raises(InputError, match=words):
        recover(finished, **OWN_KERNEL | given)
    assert {path: path.read_bytes() for path in finished.iterdir()} == before


OWN_KERNEL = {"kernel": MaternKernel(1.5), "uncertainty": "fixed"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint") / "made" / "as needed"
    recover(folder, **OWN_KERNEL)
    return folder


def test_a_damaged_chunk_is_fitted_again_and_a_doubled_one_counts_once(finished, tmp_path, fitted):
    folder = shutil.copytree(finished, tmp_path / "copy")
    first, second = sorted(folder.glob("chunk-*"))
    with pytest.raises(FileFormatError, match="checkpoint"):
        gt.load(first)
    shutil.copy(first, folder / "chunk-again.gpmm")
    second.write_bytes(second.read_bytes()[:-10])
    with pytest.warns(GPMMWarning, match="damaged"):
        result = recover(folder, **OWN_KERNEL)
    assert fitted == [2, 3] and [part.places for part in result._parts] == [(0, 1), (2, 3)]


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="no checkpoint"):
        recover(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        recover(tmp_path / "notes.txt")


def test_a_run_that_was_refused_leaves_the_folder_free(tmp_path):
    with pytest.raises(InputError, match="unknown"):
        recover(tmp_path, kernel=object())
    assert recover(tmp_path).status == ("ok",) * 4
