"""A length of time means the same in each of its spellings."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from gpmm_torch.errors import InputError
from gpmm_torch.time.gaps import evened
from gpmm_torch.time.spans import Span

MONTHLY = pd.period_range("2024-01", periods=2, freq="M")
SPELLINGS = {
    "1 month": [
        "MS",
        "ME",
        "M",
        "1mo",
        "month",
        "P1M",
        pd.DateOffset(months=1),
        MONTHLY.freq,
        np.timedelta64(1, "M"),
    ],
    "3 months": ["quarter", "Q", "QS", "3MS", "BQE", pd.DateOffset(months=3), 3 * pd.DateOffset(months=1)],
    "1 year": ["year", "YS", "YE", "A", pd.DateOffset(years=1), np.timedelta64(1, "Y")],
    "7 days": ["week", "W", "7D", "P1W", pd.DateOffset(weeks=1), dt.timedelta(7), pd.offsets.Day(7)],
    "90 minutes": [
        "1.5h",
        "90min",
        "90T",
        "1h30min",
        "01:30:00",
        pd.Timedelta("90min"),
        pd.offsets.Minute(90),
    ],
    "0.001 seconds": ["ms", "1 ms", "L", "1000us"],
    "1 open day": ["B", "business-day", "trading day", pd.offsets.BDay()],
    "0.5": [0.5, "0.5", "5e-1", np.float32(0.5)],
}


@pytest.mark.parametrize("meaning", SPELLINGS)
def test_every_spelling_gives_the_same_span(meaning):
    assert {str(Span.parse(spelling, "step")) for spelling in SPELLINGS[meaning]} == {meaning}


@pytest.mark.parametrize(
    ("text", "first"), [("W-SAT", 6), ("W-SUN", 0), ("Q-MAR", 3), ("YS-APR", 3), ("YE-DEC", 0)]
)
def test_an_anchor_names_the_first_day_or_month_as_pandas_means_it(text, first):
    assert Span.parse(text, "step").first == first


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("5m", "months or"),
        ("-1d", "positive"),
        ("SMS", "unknown unit"),
        (pd.DateOffset(day=5), "unknown unit"),
    ],
)
def test_an_unclear_span_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        Span.parse(value, "step")


@pytest.mark.parametrize(("step", "places"), [(1 / 120, 5), (1 / 12, 3), (1 / 12, 2)])
def test_times_that_are_even_to_their_digits_are_made_even(step, places):
    exact = 1950 + step * np.delete(np.arange(100), [7, 50, 51])
    found = evened(exact.round(places))
    np.testing.assert_allclose(np.diff(found) / np.diff(found)[0], np.diff(exact) / step, rtol=1e-8)
    np.testing.assert_allclose(found, exact, rtol=0, atol=10.0**-places / 4)


def test_times_that_are_uneven_stay_so():
    jittered = (np.arange(50) + np.random.default_rng(0).uniform(-0.05, 0.05, 50)).round(2)
    np.testing.assert_array_equal(evened(jittered), jittered)
