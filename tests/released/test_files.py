"""Everything that release 0.1.0 stored opens whole."""

import numpy as np
import pandas as pd
import pytest
import torch

import gpmm_torch as gt
from tests.released import calls
from tests.released.recorded import FILES, assert_predicts, recorded


def test_a_result_predicts_and_sums_up_as_it_did():
    result, expected = gt.load(FILES / "result.gpmm"), recorded("result")
    prediction, summary = result.predict(calls.BETWEEN_DAYS), result.summary().to_dict()
    assert_predicts(prediction, expected)
    assert (prediction.mean.name, result.metadata) == ("a", {"site": "weir"})
    assert list(result.predict().mean.index) == list(calls.DAYS)
    np.testing.assert_allclose(result.weights, expected["weights"])
    assert set(summary) >= set(expected["summary"])
    for key in ("observations", "missing", "sensors", "noise_stddev", "kernels", "residuals", "in_days"):
        assert summary[key] == pytest.approx(expected["summary"][key], rel=1e-5), key


def test_a_batch_predicts_as_it_did():
    batch, expected = gt.load(FILES / "batch.gpmm"), recorded("batch")
    assert_predicts(batch.predict(calls.BETWEEN_NUMBERS), expected)
    np.testing.assert_allclose(batch.weights, expected["weights"])
    assert (list(batch.names), list(batch.status)) == ([*"abcd"], expected["status"])


@pytest.mark.parametrize("name", ["result", "batch"])
def test_an_old_file_can_be_saved_again(name, tmp_path):
    gt.load(FILES / f"{name}.gpmm").save(tmp_path / "again.gpmm")
    x = calls.BETWEEN_DAYS if name == "result" else calls.BETWEEN_NUMBERS
    assert_predicts(gt.load(tmp_path / "again.gpmm").predict(x), recorded(name))


@pytest.mark.parametrize("name", calls.COMMANDS)
def test_the_command_predicts_from_its_old_files_as_it_did(gpmm, name):
    calls.table(name)[1].to_csv("at.csv", index=False)
    frame = gpmm(f"predict {FILES / f'command-{name}.gpmm'} --at at.csv").frame
    pd.testing.assert_frame_equal(frame, pd.DataFrame(recorded(f"command-{name}")), rtol=1e-5)


@pytest.mark.parametrize("name", calls.COMMANDS)
def test_an_old_file_of_the_command_means_the_same_to_load(name, tmp_path):
    gt.load(FILES / f"command-{name}.gpmm").save(tmp_path / "again.gpmm")
    for path in (FILES / f"command-{name}.gpmm", tmp_path / "again.gpmm"):
        assert_predicts(gt.load(path).predict(calls.table(name)[1]), recorded(f"command-{name}"))


@pytest.mark.parametrize("stored", ["state", "pickle"])
def test_a_layer_gives_what_it_gave_and_trains_on(stored):
    if stored == "state":
        layer = calls.layer()
        layer.load_state_dict(torch.load(FILES / "layer-state.pt"))
    else:
        layer = torch.load(FILES / "layer-pickle.pt", weights_only=False)
    with torch.no_grad():
        assert_predicts(layer(calls.layer_input()), recorded("layer"))
        assert_predicts(layer(calls.layer_input(), calls.BETWEEN_DAYS), recorded("layer"))
    loss = layer.loss(calls.layer_input())
    loss.backward()
    assert loss.item() == pytest.approx(recorded("layer")["loss"])
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
