"""A run that release 0.1.0 began is finished by this one."""

import shutil

import numpy as np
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
