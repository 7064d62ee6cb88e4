"""Tables as offices and instruments lay them out give the rows that a plain table would."""

import re

import numpy as np
import pandas as pd
import pytest

from gpmm_torch import read_table
from gpmm_torch.errors import FileFormatError, GPMMWarning

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("2019-01-01", periods=36, freq="MS")
DAYS = pd.date_range("2019-12-01", periods=45)
QUARTERS = MONTHS[::3]
NAMES = [f"{month:%b}" for month in MONTHS[:12]]


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "in.csv").write_text(lines if isinstance(lines, str) else "\n".join(lines), "utf-8")
        return read_table(tmp_path / "in.csv", **options)

    return read


def values(times):
    return (np.arange(len(times)) * 37 % 101) + 0.5


def rows(times, spelling):
    return [f"{time:{spelling}},{value}" for time, value in zip(times, values(times), strict=True)]


def grid(heading, labels, width, extra=""):
    cells = values(range(len(labels) * width)).reshape(-1, width)
    return [
        heading,
        *(",".join([str(label), *map(str, row)]) + extra for label, row in zip(labels, cells, strict=True)),
    ]


def assert_series(table, times):
    assert list(table.time) == list(times)
    np.testing.assert_array_equal(table.values.to_numpy(), values(times)[:, None])


METADATA = ["Title,Output", "Series ID,AB12", "Unit,Index", "Release date,18-02-2025", "Important notes,"]
SAME = {
    "year and month": (rows(MONTHS, "%Y,%m"), MONTHS),
    "year and month by name": (rows(MONTHS, "%Y,%b"), MONTHS),
    "month and year": (rows(MONTHS, "%m,%Y"), MONTHS),
    "year and quarter": (
        [f"{t.year},{t.quarter},{v}" for t, v in zip(QUARTERS, values(QUARTERS), strict=True)],
        QUARTERS,
    ),
    "year, month and day": (rows(DAYS, "%Y,%m,%d"), DAYS),
    "day, month and year": (rows(DAYS, "%d,%m,%Y"), DAYS),
    "month, day and year": (rows(DAYS, "%m,%d,%Y"), DAYS),
    "day of the year": (rows(DAYS, "%Y,%j"), DAYS),
    "named day of the year": (["year,doy,v", *rows(DAYS, "%Y,%j")], DAYS),
    "hours": (rows(hours := pd.date_range("2019-12-30", periods=80, freq="h"), "%Y,%m,%d,%H"), hours),
    "year and period": (["year,period,value", *rows(MONTHS, "%Y,M%m")], MONTHS),
    "metadata": ([*METADATA, *rows(MONTHS, "%Y %b")], MONTHS),
    "metadata and a header": ([*METADATA, "Period,Value", *rows(MONTHS, "%Y-%m")], MONTHS),
    "numbers in the metadata": (
        [
            "Unit,Index",
            "Series Type,Original",
            "Frequency,Month",
            "Series Start,Jan-2019",
            "No. Obs,36",
            "Series ID,A1",
            *rows(MONTHS, "%b-%Y"),
        ],
        MONTHS,
    ),
    "months across the top": (
        grid(",".join(["Region", *(f"{m:%Y-%m}" for m in MONTHS)]), ["North"], 36),
        MONTHS,
    ),
    "years by months": (grid(",".join(["Year", *NAMES, "Annual"]), range(2019, 2022), 12, ",7.5"), MONTHS),
    "years by numbered months": (
        grid(",".join(["Year", *map(str, range(1, 13))]), range(2019, 2022), 12),
        MONTHS,
    ),
    "years by quarters": (grid("Year,Q1,Q2,Q3,Q4", range(2019, 2022), 4), QUARTERS),
    "years by months, spaced": (
        [line.replace(",", "  ") for line in grid(",".join(["year", *NAMES]), range(2019, 2022), 12)],
        MONTHS,
    ),
    "months by years": (
        pd.DataFrame(values(MONTHS).reshape(3, 12).T, NAMES, range(2019, 2022)).to_csv(index_label="Month"),
        MONTHS,
    ),
    "the year given once": (
        ["Year,Month,Value", *(re.sub(r"^\d+(?!\d|,Jan)", "", row) for row in rows(MONTHS, "%Y,%b"))],
        MONTHS,
    ),
    "half-years": (
        [
            f"{t.year}-S{t.quarter // 2 + 1},{v}"
            for t, v in zip(MONTHS[::6], values(MONTHS[::6]), strict=True)
        ],
        MONTHS[::6],
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_another_layout_gives_the_same_series(read, name):
    assert_series(read(SAME[name][0]), SAME[name][1])


@pytest.mark.parametrize("heading", ["{}", "X{}", "{0} [YR{0}]"])
@pytest.mark.parametrize("count", [3, 12])
def test_years_across_the_top_give_a_series_for_each_row(read, heading, count):
    years = range(2000, 2000 + count)
    lines = grid(
        ",".join(["Topic,Country,Code", *map(heading.format, years)]), ["GDP,North,N", "GDP,South,S"], count
    )
    parts = read(["Source,An office", "", *lines]).split()
    assert [(name, list(part.time)) for name, part in parts.items()] == [
        ("North", [*years]),
        ("South", [*years]),
    ]
    np.testing.assert_array_equal(parts["South"].values["value"], values(range(2 * count))[count:])


def test_rows_of_a_wide_table_are_chosen_by_name_and_their_flags_passed_over(read):
    content = "geo\t2019 \t2020 \t2021 \nAT\t4.1 \t5.2 p\t: c\nBE\t5.1 \t5.5 \t6.0 \n"
    with pytest.warns(GPMMWarning, match=r"row 2.*'5.2 p'"):
        np.testing.assert_array_equal(read(content, value="at").values["value"], [4.1, 5.2, np.nan])


def test_twelve_unnamed_columns_after_a_year_are_its_months(read):
    with pytest.warns(GPMMWarning, match="--time 1"):
        assert_series(read(grid("", range(2019, 2022), 12)[1:]), MONTHS)


def test_a_grid_stands_as_it_is_if_a_column_is_named(read):
    table = read(SAME["years by months"][0], value="Mar")
    assert (list(table.time), list(table.values["Mar"])) == ([2019, 2020, 2021], list(values(MONTHS)[2::12]))


def test_values_that_look_like_years_are_no_header(read):
    assert read(
        "1,2001,2003,2005\n2,2002,2007,2009\n3,2004,2001,2003\n4,1999,2000,2010", header_row=0
    ).values.shape == (4, 3)
    assert read("t,a,b,c\n1,2001,2002,2003\n2,2002,2007,2009\n3,2004,2001,2003").values.shape == (3, 3)


def test_a_grid_of_fiscal_years_runs_into_the_next_year(read):
    heading, april = ",".join(["Year", *NAMES[3:], *NAMES[:3]]), MONTHS.shift(3)
    assert_series(read(grid(heading, ["2019/20", "2020/21", "2021/22"], 12)), april)
    assert_series(read(grid(heading, range(2020, 2023), 12), year_end="March"), april)
    with pytest.raises(FileFormatError, match=r"--year-start 4.*--year-end 3"):
        read(grid(heading, range(2019, 2022), 12))


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["2003-04", "2004-05", "2005-06"], {"year_start": 4}),
        (["2003/04", "2004/05", "2005/06"], {"year_end": "mar"}),
        (["2003/2004", "2004/2005", "2005/2006"], {"year_start": "April"}),
        (["2003-2004", "2004-2005", "2005-2006"], {"year_start": 4}),
        (["FY2004", "FY2005", "FY2006"], {"year_end": 3}),
    ],
)
def test_fiscal_years_need_their_month(read, labels, options):
    lines = grid("year,v", labels, 1)
    assert_series(read(lines, **options), pd.date_range("2003-04-01", periods=3, freq="YS-APR"))
    with pytest.raises(FileFormatError, match=r"fiscal year.*--year-start"):
        read(lines)


def test_fiscal_quarters_move_with_their_year(read):
    expected = pd.date_range("2014-10-01", periods=3, freq="QS")
    assert_series(read(grid("q,v", ["2014/15 Q3", "2014/15 Q4", "2015/16 Q1"], 1), year_start=4), expected)
    assert_series(read(grid("q,v", ["2015Q1", "2015Q2", "2015Q3"], 1), year_end=9), expected)


@pytest.mark.parametrize(
    ("frequency", "times"), [(None, MONTHS), ("quarter", QUARTERS), ("year", range(2019, 2022))]
)
def test_of_several_frequencies_one_is_kept_and_named(read, frequency, times):
    years = grid("t,v", range(2019, 2022), 1)
    quarters = grid("", [f"{time.year} Q{time.quarter}" for time in QUARTERS], 1)[1:]
    with pytest.warns(GPMMWarning, match=f"{len(times)} {frequency or 'month'}s were read"):
        assert_series(read([*years, *quarters, *rows(MONTHS, "%Y %b")], frequency=frequency), times)


def test_a_yearly_mean_listed_as_a_thirteenth_month_is_left_out(read):
    with pytest.warns(GPMMWarning, match="years left out"):
        assert_series(read(["year,period,value", *rows(MONTHS, "%Y,M%m"), "2021,M13,5"]), MONTHS)


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["0", "1-4", "5-9", "10-14"], [0, 1, 5, 10, 15]),
        (["<1", "1–4", "5–9", "10–14"], [0, 1, 5, 10, 15]),
        (["Under 5 years", "5 to 9 years", "10 to 14 years"], [0, 5, 10, 15]),
        (["Y_LT5", "Y5-9", "Y10-14"], [0, 5, 10, 15]),
        (["0-10", "10-20", "20-40"], [0, 10, 20, 40]),
        (['"(0, 2.5]"', '"(2.5, 5]"', '"(5, 7.5]"'], [0, 2.5, 5, 7.5]),
        (["0.0-0.9", "1.0-1.9", "2.0-2.9"], [0, 1, 2, 3]),
        (["1990-1994", "1995-1999", "2000-2004"], [1990, 1995, 2000, 2005]),
    ],
)
def test_labels_give_intervals(read, labels, edges):
    table = read(grid("group,v", labels, 1))
    assert (list(table.start), list(table.end)) == (edges[:-1], edges[1:])
    np.testing.assert_array_equal(table.values["v"], values(labels))


@pytest.mark.parametrize("label", ["85+", "85 and over", ">=85", ">84", "85 years and over"])
@pytest.mark.parametrize(("name", "end"), [("age", 110), ("size", 95)])
def test_an_open_group_is_closed_with_a_warning(read, label, name, end):
    with pytest.warns(GPMMWarning, match=f"end at {end}"):
        table = read(grid(f"{name},v", ["70-74", "75-79", "80-84", label], 1))
    assert (table.start[-1], table.end[-1]) == (85, end)


def test_a_total_among_labels_is_left_out_and_another_word_refused(read):
    with pytest.warns(GPMMWarning, match="'All ages'"):
        assert len(read(grid("age,v", ["All ages", "0-4", "5-9", "10-14"], 1)).values) == 3
    with pytest.raises(FileFormatError, match=r"row 3.*'young'"):
        read(grid("age,v", ["0-4", "young", "10-14", "15-19"], 1))


def test_a_damaged_first_group_does_not_pass_for_the_header(read):
    with pytest.raises(FileFormatError, match="'0-4' was taken as the header"):
        read("age,v\n0-4,about 9\n5-9,8\n10-14,7\n15-19,6\n")


def test_ranges_of_dates_give_intervals(read):
    weeks = pd.period_range("2020-01-06", periods=3, freq="W")
    table = read(grid("week,v", weeks, 1))
    assert (list(table.start), list(table.end)) == (list(weeks.start_time), list(weeks.end_time.normalize()))


@pytest.mark.parametrize("times", [("2020-01-31", "2020-02-29", "2020-03-31"), (2020, 2021, 2022)])
def test_beside_dates_age_groups_are_series(read, times):
    labels = [f"{time},{ages}" for time in times for ages in ("0-4", "5-9")]
    assert list(read(grid("when,age,v" if times[0] != 2020 else "year,age,v", labels, 1)).split()) == [
        "0-4",
        "5-9",
    ]


def test_a_name_and_its_codes_are_one_series(read):
    labels = [f"{place},{year}" for place in ("North,N,578", "South,S,710") for year in (2020, 2021, 2022)]
    table = read(grid("Country,Code,Number,Year,Value", labels, 1))
    assert (list(table.split()), list(table.values)) == (["North", "South"], ["Value"])


def test_a_value_below_a_limit_is_half_of_it_and_may_be_any_of_it(read):
    content = "t,v\n1,<1\n2,5\n3,< 0.4\n"
    with pytest.warns(GPMMWarning, match=r"row 2.*midway"):
        table = read(content)
    assert list(table.values["v"]) == [0.5, 5, 0.2]
    np.testing.assert_allclose(table.spreads[:, 0], np.array([1, 0, 0.4]) / 12**0.5)
    assert read(content, missing=["<1", "< 0.4"]).values["v"].count() == 1


def test_the_sheet_with_the_data_is_read_and_an_error_names_it(tmp_path):
    contents = pd.DataFrame({"Table": [1, 2, 3], "Title": ["Output", "Prices", "Notes"], "Year": [2024] * 3})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        contents.to_excel(book, sheet_name="Contents", index=False)
        pd.Series(values(MONTHS), MONTHS.rename("month"), name="v").to_excel(book, sheet_name="Table 1")
    with pytest.warns(GPMMWarning, match="'Table 1' was read"):
        table = read_table(tmp_path / "book.xlsx")
    assert_series(table, MONTHS)
    assert not table.stamped
    with pytest.raises(FileFormatError, match=r"sheet 'Table 1'.*no column 'w'.*--sheet"):
        read_table(tmp_path / "book.xlsx", value="w")
