"""Each row's window is where a calendar, read by eye, says it is."""

import numpy as np
import pandas as pd
import pytest

from gpmm_torch import read_table
from gpmm_torch.cli.recover.plan import sensor_for
from gpmm_torch.cli.recover.sensor import SensorOptions
from gpmm_torch.errors import InputError, TooLargeError
from gpmm_torch.time.stamps import format_times


@pytest.fixture
def sense(tmp_path):
    def sense(times, header="t", weights_text=None, timezone=None, **options):
        path = tmp_path / "in.csv"
        path.write_text("\n".join([f"{header},y", *(f"{time},{i % 3}" for i, time in enumerate(times))]))
        if weights_text:
            options["weights_file"] = tmp_path / "weights.txt"
            options["weights_file"].write_text(weights_text)
        return sensor_for(read_table(path, timezone=timezone), SensorOptions(**options))

    return sense


def measured(sensor):
    """The times that each window measures, without padding."""
    windows = sensor.windows(sensor.table)
    used = np.ones(windows.locations.shape, bool) if windows.measure is None else windows.measure.numpy() > 0
    return [row[keep] for row, keep in zip(windows.clock.values(windows.points[..., 0]), used, strict=True)]


def output(sensor):
    return format_times(sensor.queries["y"].at, sensor.table.grain)


FRIDAYS = ["2024-03-01", "2024-03-08", "2024-03-15"]
MIDMONTHS = ["2024-01-15", "2024-02-15", "2024-03-15"]


@pytest.mark.parametrize(
    ("times", "options", "first", "last"),
    [
        (FRIDAYS, {"window": 5, "spacing": "1d", "align": "end"}, "2024-03-04", "2024-03-08"),
        (FRIDAYS, {"window": 3, "spacing": "1d"}, "2024-03-07", "2024-03-09"),
        (FRIDAYS, {"interval": "week", "align": "end"}, "2024-03-02", "2024-03-08"),
        (FRIDAYS, {"interval": "week", "align": "center"}, "2024-03-05", "2024-03-11"),
        (FRIDAYS, {"interval": "week", "align": "start"}, "2024-03-08", "2024-03-14"),
        (FRIDAYS, {"interval": "week"}, "2024-03-04", "2024-03-10"),
        (["2024-W09", "2024-W10"], {"interval": "week", "align": "end"}, "2024-03-04", "2024-03-10"),
        (MIDMONTHS, {"interval": "month"}, "2024-02-01", "2024-02-29"),
        (MIDMONTHS, {"interval": "month", "align": "center"}, "2024-02-01", "2024-02-29"),
        (MIDMONTHS, {"interval": "month", "align": "start"}, "2024-02-15", "2024-03-14"),
        (MIDMONTHS, {"interval": "month", "align": "end"}, "2024-01-16", "2024-02-15"),
        (["2024-02-29", "2024-03-28"], {"interval": "month", "align": "end"}, "2024-03-01", "2024-03-31"),
        (["2024-03", "2024-06"], {"interval": "quarter", "align": "end"}, "2024-04-01", "2024-06-30"),
        (["2024Q1", "2024Q2"], {"interval": "quarter", "align": "end"}, "2024-04-01", "2024-06-30"),
        (["2024-02-15", "2024-05-15"], {"interval": "quarter"}, "2024-04-01", "2024-06-30"),
        ([2023, 2024], {"interval": "year", "spacing": "1d"}, "2024-01-01", "2024-12-31"),
        (
            ["2024-01-01,2024-01-31", "2024-02-01,2024-02-20"],
            {"header": "start,end"},
            "2024-02-01",
            "2024-02-20",
        ),
        (
            ["2024-01-01,2024-02-01", "2024-02-01,2024-02-20"],
            {"header": "start,end"},
            "2024-02-01",
            "2024-02-19",
        ),
        (
            ["2024-01-01,2024-01-09", "2024-02-01,2024-02-20"],
            {"header": "start,end", "ends": "excluded"},
            "2024-02-01",
            "2024-02-19",
        ),
    ],
)
def test_the_second_row_measures_these_days(sense, times, options, first, last):
    sensor = sense(times, step="1d", **options)
    days = pd.date_range(first, last)
    assert list(pd.DatetimeIndex(measured(sensor)[1])) == list(days)
    assert set(days) <= set(sensor.queries["y"].at)


def test_the_output_covers_the_windows_and_no_more(sense):
    days = output(sense(MIDMONTHS, interval="month", step="1d"))
    assert (days[0], days[-1], len(days)) == ("2024-01-01", "2024-03-31", 91)
    assert output(sense([1, 2], window=3, step="0.1"))[:4] == ["0", "0.1", "0.2", "0.3"]
    assert output(sense(["2024Q1", "2024Q2"], interval="quarter", step="month"))[::5] == [
        "2024-01",
        "2024-06",
    ]


@pytest.mark.parametrize(
    "times", [MIDMONTHS, ["2024-Q1", "2024-Q2"], ["0.1", "0.25"], ["00:00:01.5", "00:00:03"]]
)
def test_without_a_step_the_output_is_at_the_input_times(sense, times):
    assert output(sense(times, window=3)) == times


@pytest.mark.parametrize("day", ["01", "15", "28", "end"])
def test_monthly_rows_are_evenly_spaced_and_share_their_measurements(sense, day):
    ends = pd.date_range("2023-02-01", periods=14, freq="ME")
    sensor = sense(
        [f"{end:%Y-%m}-{end.day if day == 'end' else day}" for end in ends], window=3, step="month"
    )
    windows = np.array(measured(sensor))
    np.testing.assert_array_equal(windows[1:, 0], windows[:-1, 1])
    np.testing.assert_array_equal(sensor.queries["y"].at[1:-1], windows[:, 1])
    assert sensor.windows(sensor.table).lattice.even


def test_a_day_has_23_hours_when_the_clocks_go_forward(sense):
    days = ["2024-03-30", "2024-03-31", "2024-04-01"]
    hourly = sense(days, timezone="Europe/Paris", interval="day", step="1h")
    assert [len(window) for window in measured(hourly)] == [24, 23, 24]
    assert output(hourly)[25:27] == ["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00"]
    daily = np.array(measured(sense(days, timezone="Europe/Paris", window=3)))
    np.testing.assert_array_equal(daily[1:, 0], daily[:-1, 1])


def test_whole_numbers_are_counted_like_days(sense):
    trailing = sense([7, 14], interval="7", align="end", step="1", weights="sum")
    listed = sense(["1,7", "8,14"], header="start,end", step="1")
    for sensor in (trailing, listed):
        assert measured(sensor)[1].tolist() == list(range(8, 15))


def test_a_mean_over_a_range_of_numbers_is_continuous(sense):
    sensor = sense([1.5, 2.5], interval="1", step="0.25")
    assert sensor.windows(sensor.table).continuous
    assert measured(sensor)[1].mean() == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("0.1\n0.2\n0.7", {"align": "end"}, {18: 0.1, 19: 0.2, 20: 0.7}),
        ("0.25,0.5,0.25", {}, {19: 0.25, 20: 0.5, 21: 0.25}),
        ("1\n" * 300 + "5000\n5000\n" + "1\n" * 300, {"normalize": True}, {19.5: 0.5, 20.5: 0.5}),
        ("7\n2\n1", {"weights_order": "response"}, {18: 0.1, 19: 0.2, 20: 0.7}),
        ("lag,h\n0,0\n0.5,7\n1,2\n1.5,1", {}, {18.5: 0.1, 19: 0.2, 19.5: 0.7}),
        ("chan,h\n5,0\n6,1\n7,6\n8,2\n9,1\n10,0", {}, {18: 0.1, 19: 0.2, 20: 0.6, 21: 0.1}),
        ("chan,h\n5,0\n6,1\n7,6\n8,2\n9,1\n10,0", {"window": 2}, {19: 0.25, 20: 0.75}),
    ],
)
def test_a_weights_file_puts_each_weight_at_its_time(sense, text, options, expected):
    sensor = sense([19, 20, 21], weights_text=text, **options)
    assert dict(zip(measured(sensor)[1], sensor.weights(None), strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (FRIDAYS, {}, "--window.*--interval"),
        (FRIDAYS, {"window": 3, "step": "1"}, "needs a unit"),
        (FRIDAYS, {"window": 3, "step": "5m"}, "months or"),
        (FRIDAYS, {"window": 3, "step": "0d"}, "positive"),
        (FRIDAYS, {"window": 3, "spacing": "fortnight"}, "positive length"),
        (FRIDAYS, {"interval": "month"}, "row 3.*same period"),
        (FRIDAYS, {"interval": "week", "weights": "free"}, "--spacing"),
        ([1, 2], {"interval": "month"}, "plain numbers"),
        ([1, 2], {"weights_text": "0.5\nNA\n0.5"}, "weights.txt, row 2"),
    ],
)
def test_a_sensor_that_does_not_suit_the_table_is_refused(sense, times, options, message):
    with pytest.raises(InputError, match=message):
        sense(times, **options)


@pytest.mark.parametrize(
    "options", [{"window": 10**9}, {"window": 3, "step": "1us"}, {"interval": "week", "spacing": "1s"}]
)
def test_sizes_over_the_limits_are_refused(sense, options):
    with pytest.raises(TooLargeError, match="limit"):
        sense(FRIDAYS, **options)
