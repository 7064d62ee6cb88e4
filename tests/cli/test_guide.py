"""The guide's commands do what it says, and the reference keeps up with the flags and limits."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from gpmm_torch.io.tables import limits

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)


def read(name, column):
    return pd.read_csv(name, index_col="date", parse_dates=True)[column]


def test_the_commands_of_the_guide_recover_its_signal(gpmm):
    exec(blocks("guide.md", "python")[0], {})
    for line in "".join(blocks("guide.md", "sh")).splitlines():
        outcome = gpmm(line.removeprefix("gpmm "), quick=False)
        assert outcome.status == 0, outcome.err

    def error(name, column):
        return ((read(name, column) - read("truth.csv", "level")) ** 2).mean()

    assert error("unrolled.csv", "mean") < 0.1 * error("rolling.csv", "level")
    assert error("corrected.csv", "mean") < 0.5 * error("sensor.csv", "level")
    assert error("deconvolved.csv", "mean") < 0.1 * error("sensor.csv", "level")
    assert error("guided.csv", "mean") < 0.1 * error("daily.csv", "mean")
    np.testing.assert_allclose(read("both.csv", "mean")["2024-03"], read("march.csv", "level"), atol=0.05)
    daily = read("daily.csv", "mean")
    np.testing.assert_allclose(daily.resample("MS").mean(), read("monthly.csv", "level"), atol=0.05)
    np.testing.assert_allclose(read("again.csv", "mean"), daily)


def test_the_reference_has_every_flag_and_limit(gpmm):
    page = (DOCS / "command-line.md").read_text("utf-8")
    flags = re.findall(r"^  (--[a-z-]+)", gpmm("recover --help").out + gpmm("predict --help").out, re.M)
    stated = [f"{limit.most:,}" for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert len(flags) > 30
    assert [word for word in flags + stated if word not in page] == []
