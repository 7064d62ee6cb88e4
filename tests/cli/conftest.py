import io
from typing import NamedTuple

import pandas as pd
import pytest

from gpmm_torch.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def frame(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture
def gpmm(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. A fit takes one kernel, to be quick."""
    monkeypatch.chdir(tmp_path)

    def run(line, quick=True):
        words = line.split()
        if quick and words[:1] == ["recover"]:
            words[1:1] = ["--kernel", "matern32", "--uncertainty", "fixed"]
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
