"""A run that release 0.1.0 began is finished by this one."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.released import calls
from tests.released.recorded import FILES, assert_predicts, recorded


@pytest.mark.parametrize("share", [None, "weights", "all"])
def test_a_checkpoint_resumes_and_keeps_its_finished_signals(share, tmp_path):
    name = f"checkpoint-{share or 'none'}"
    folder = shutil.copytree(FILES / name, tmp_path / name)
    kept = {path: path.read_bytes() for path in folder.glob("*.gpmm")}
    for _ in range(2):  # The second time, the folder holds the work of both releases.
        batch = calls.batch(share=share, checkpoint=folder, chunk_size=2)
        assert_predicts(batch.predict(calls.BETWEEN_NUMBERS), recorded(name), columns=slice(2))
        np.testing.assert_allclose(batch.predict().mean, calls.signals(), atol=0.5)
    assert kept and {path: path.read_bytes() for path in kept} == kept


def test_a_checkpoint_of_months_resumes_though_they_are_now_counted_evenly(tmp_path):
    folder = shutil.copytree(FILES / "checkpoint-months", tmp_path / "kept")
    for _ in range(2):
        prediction = calls.dated_batch(checkpoint=folder).predict(calls.BETWEEN_MONTHS)
        assert_predicts(prediction, recorded("checkpoint-months"), columns=slice(2))


def test_the_commands_checkpoint_resumes_on_its_own_table_and_no_other(gpmm):
    shutil.copytree(FILES / "checkpoint-command", "kept")
    line, table = (
        f"recover in.csv {calls.BATCH_COMMAND} --checkpoint kept",
        calls.signals().set_axis(calls.MONTHS),
    )
    for other in (table + 0.01, table.shift(1, "ME")):
        other.to_csv("in.csv")
        assert "other data" in gpmm(line, quick=False).err
    table.to_csv("in.csv")
    expected = pd.DataFrame(recorded("checkpoint-command"))
    np.testing.assert_allclose(gpmm(line, quick=False).frame[["mean", "stddev"]], expected, rtol=1e-6)
