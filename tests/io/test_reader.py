"""A file as people save it gives the same table as a clean one, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

from gpmm_torch import read_table
from gpmm_torch.errors import FileFormatError, GPMMWarning, InputError, TooLargeError
from gpmm_torch.io.tables import limits

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.date_range("2024-01-09", periods=12, freq="3D")
VALUES = np.array([1234.5, 998.25, -12.75, 20450.5, 7.0, 0.5, 1500.0, 1234567.25, 3.5, 88.0, 640.75, 2.25])


def lines(sep=",", date="%Y-%m-%d", number=str):
    return [f"{day:{date}}{sep}{number(value)}" for day, value in zip(DATES, VALUES.tolist(), strict=True)]


def text(sep=",", above="", below="", **spelling):
    return above + "\n".join([f"Date{sep}Débit", *lines(sep, **spelling)]) + "\n" + below


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "in.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def assert_clean(table, named=True):
    assert list(table.time) == list(DATES)
    np.testing.assert_array_equal(table.values.to_numpy(), VALUES[:, None])
    if named:
        assert (table.time.name, list(table.values)) == ("Date", ["Débit"])


SAME = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "utf-32": text().encode("utf-32"),
    "gzip": gzip.compress(text().encode()),
    "windows line ends": text().replace("\n", "\r\n"),
    "mac line ends": text().replace("\n", "\r"),
    "spaces": text("    "),
    "bars": text(" | "),
    "decimal comma": text(";", number=lambda value: str(value).replace(".", ",")),
    "decimal comma and spaces": text(" ", number=lambda value: str(value).replace(".", ",")),
    "quoted decimal comma": text(number=lambda value: f'"{european(value)}"'),
    "thousands points": text(";", number=european),
    "thousands commas": text(number=lambda value: f'"{value:,}"'),
    "thousands spaces": text(";", number=lambda value: european(value).replace(".", "\u202f")),
    "thousands apostrophes": text(";", number=lambda value: f"{value:,}".replace(",", "’")),
    "accounts": text("\t", number=lambda value: f"${value:,}" if value > 0 else f"({-value})"),
    "typographic minus": text(number=lambda value: str(value).replace("-", "−")),
    "comments": text(above='# a "stray, quote\n# two\n', below="# end\n").replace("7.0\n", "7.0\n% note\n"),
    "title": text(above="Flow, by day, at the weir\n\n"),
    "preamble with numbers": text(above="Station,1234\nExported,2024-05-01\n12\n"),
    "french months": text(date="%d %b %Y").replace("Jan", "janv.").replace("Feb", "février"),
    "separator line": text(";", above="sep=;\n"),
    "units row": text().replace("Débit\n", "Débit\n(day),m3/s\n"),
    "commented header": "# " + text(" "),
    "blank rows": text(below=",\n\n,\n").replace("7.0\n", "7.0\n\n  \n"),
    "trailing delimiter": text().replace("\n", ",\n"),
    "newest first": "\n".join(["Date,Débit", *reversed(lines())]),
    "joined files": "\n".join(["Date,Débit", *lines()[:6], "Date,Débit", *lines()[6:]]),
    "pandas index": "\n".join([",Date,Débit", *(f"{i},{line}" for i, line in enumerate(lines()))]),
    "notes column": "\n".join(["Date,Débit,Note", *(f'{line},"wet,\nwindy"' for line in lines())]),
    **{
        date: text(";", date=date)
        for date in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y"),
            *("%a, %d %b %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y年%m月%d日", "%Y%m%dT%H%M%S"),
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_other_ways_of_saving_give_the_same_table(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize("content", ["\n".join(lines()), "Flow at the weir\n" + "\n".join(lines("\t"))])
def test_a_table_without_a_header_loses_no_row(read, content):
    assert_clean(read(content), named=False)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (text().encode("cp1252"), "read as cp1252"),
        (text(below="Total,1259448.5\nSource: the weir\n"), "row 14: 2 rows of notes or totals"),
        (text(date="%d/%m/%y"), "'09/01/24' was read as 2024-01-09"),
        (text(above="2024-05-01,12\n"), "row 1.*left out as preamble"),
        (text().replace("Débit\n", "Débit\nlost,lost\n"), "row 2.*left out as preamble"),
        (text(date="%y-%m-%d"), "read as 2024-01-09"),
        (text(below="#2024-03-01,5\n"), "row 14: this looks like data"),
        ("\n".join(["Date,Débit", *lines()[:5], *lines()[6:], lines()[5]]), "row 13.*out of order"),
        ("Date,Débit\n" + "\n".join(f"{45300 + 3 * i},{v}" for i, v in enumerate(VALUES)), "excel dates"),
    ],
)
def test_what_had_to_be_assumed_draws_a_warning(read, content, warning):
    with pytest.warns(GPMMWarning, match=warning):
        assert_clean(read(content))


@pytest.mark.parametrize(("name", "encoding"), [("Температура воздуха", "cp1251"), ("気温のデータ", "cp932")])
def test_a_legacy_code_page_is_detected(read, name, encoding):
    with pytest.warns(GPMMWarning, match="not UTF-8"):
        assert list(read(text().replace("Débit", name).encode(encoding)).values) == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("1234.5", "about 5"), "row 2, column 'Débit': 'about 5' is not a number"),
        (text(above="# one\n\n").replace("-12.75", "1.2.3"), "row 6, column 'Débit'"),
        (text().replace("7.0", "inf"), "row 6, column 'Débit': the value is infinite"),
        (text().replace("2024-01-15,-12.75", "when,what"), "row 4, column 'Date'"),
        (text().replace("2024-01-09", "soon"), "row 2, column 'Date'"),
        (text().replace("2024-02-11", "2024-02-30"), "row 13, column 'Date'"),
        (text().replace("2024-02-11", "oops"), "row 13, column 'Date'"),
        (text().replace("2024-01-15", ""), "row 4, column 'Date': the row has no time"),
        (text().replace("20450.5", "20,450.5"), "row 5: it has more cells"),
        (text().replace(".", ","), "row 2: it has more cells"),
        (text(";").replace("3.5", "3,5"), "row 10.*decimal mark"),
        (text().replace("7.0", '"7.0'), "row 6: a quotation mark"),
        ('t,y,n\n1,5,"a\n2,6,b\n3,7,c"\n4,8,d\n', "row 2: a quotation mark"),
        ("t a b\n1 5 6\n2 7\n3 8 9\n4 1 2\n", "row 3: it has fewer than 3 cells"),
        ("t,y\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3\n", "row 2.*1 February or 2 January.*--dayfirst"),
        ("t,y\n13/02/2020,1\n14/02/2020,2\n02/15/2020,3\n", "row 4, column 't'"),
        ("t\ty\n1\t1,234\n2\t2,345\n3\t3,456\n", "row 2.*--decimal"),
        ("t,y\n23:58,1\n23:59,2\n00:00,3\n00:01,4\n", "row 4.*midnight"),
        ("t,y\n2020-01-01 10:00 IST,1\n2020-01-01 11:00 IST,2\n", "row 2.*--timezone"),
        ("t,y\n1,5\n1,6\n2,7\n2,8\n", "row 3.*--series"),
        ("t,y\n1,5 kg\n2,6 kg\n", "row 2, column 'y'"),
        ("", "no data"),
        ("Date,Débit\n", "no rows of numbers"),
        (bytes(range(256)) * 4, "not a table"),
        (b"PK\x03\x04broken", "cannot be read as xlsx"),
        (b"PAR1\0broken", "cannot be read as parquet"),
        (b"\x93NUMPY\x01\0broken", "cannot be read as npy"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused_with_the_place_and_cause(read, content, message):
    with pytest.raises(FileFormatError, match=message) as raised:
        read(content)
    assert "in.csv" in str(raised.value)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(("dayfirst", "second"), [(True, "2020-03-01"), (False, "2020-01-03")])
def test_an_option_settles_the_order_of_day_and_month(read, dayfirst, second):
    assert read("t,y\n01/02/2020,1\n01/03/2020,2\n", dayfirst=dayfirst).time[1] == pd.Timestamp(second)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_an_option_settles_the_decimal_mark(read, decimal, value):
    assert read("t\ty\n1\t1,234\n2\t2,345\n", decimal=decimal).values.iloc[0, 0] == value


def test_another_column_settles_the_decimal_mark(read):
    assert read("t\ty\n0,5\t1,234\n1,5\t2,345\n").values.iloc[0, 0] == 1.234


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("t", ["2020-01", "2020-04", "2020-07"]),
        ("t", ["Jan 2020", "Apr 2020", "July 2020"]),
        ("t", ["2020M01", "2020M04", "2020M07"]),
        ("t", ["202001", "202004", "202007"]),
        ("t", ["Jan-20", "Apr-20", "Jul-20"]),
        ("t", ["2020Q1", "2020-Q2", "Q3 2020"]),
        ("Year,Month", ["2020,1", "2020,4", "2020,7"]),
        ("Year,Quarter", ["2020,Q1", "2020,Q2", "2020,Q3"]),
        ("SEAS,YR", ["DJF,2020", "MAM,2020", "JJA,2020"]),
        ("year,month,day", ["2020,Jan,1", "2020,Apr,1", "2020,Jul,1"]),
        ("Date,Time", ["2020-01-01,00:00", "2020-04-01,00:00", "2020-07-01,12:00 AM"]),
    ],
)
def test_months_quarters_and_dates_in_parts(read, header, cells):
    table = read(
        "\n".join([f"{header},y", *(f"{cell},{y}" for cell, y in zip(cells, (5, 3, 4), strict=True))])
    )
    assert list(table.time) == list(pd.date_range("2020-01-01", periods=3, freq="QS"))
    assert table.values["y"].tolist() == [5, 3, 4]


@pytest.mark.parametrize("order", [1, -1])
def test_times_keep_their_instant_and_their_clock_when_the_clocks_go_back(read, order):
    times = pd.date_range("2023-11-04 22:00", periods=8, freq="h", tz="America/New_York")
    with_offsets = read("\n".join(f"{time.isoformat()},{time.value % 7}" for time in times[::order]))
    assert [time.isoformat() for time in with_offsets.time] == [time.isoformat() for time in times]
    rows = [f"{time:%Y-%m-%d %H:%M},{i}" for i, time in enumerate(times)]
    local = read("\n".join(rows[::order]), timezone="America/New_York")
    assert list(local.time) == list(times)
    assert local.values.iloc[:, 0].tolist() == list(range(8))
    with pytest.warns(GPMMWarning, match="comes again.*--timezone"):
        read("\n".join(rows))


def test_unix_times_become_dates_on_request(read):
    table = read("t,y\n1700000000,1\n1700000060,2\n", date_format="unix")
    assert table.time[1] == pd.Timestamp("2023-11-14 22:14:20Z")


@pytest.mark.parametrize("content", ["5.5\n3.25\n4\n", "pulse\n5.5\n3.25\n4\n", "pulse\n5,5\n3,25\n4\n"])
def test_a_lone_column_is_evenly_spaced(read, content):
    table = read(content)
    assert (list(table.time), table.values.iloc[:, 0].tolist()) == ([0, 1, 2], [5.5, 3.25, 4])


def test_a_blank_in_a_lone_column_keeps_its_place(read):
    with pytest.warns(GPMMWarning, match="row 3: 1 blank row"):
        np.testing.assert_array_equal(read("5\n3\n\n4\n").values.iloc[:, 0], [5, 3, np.nan, 4])


def test_a_blank_cell_in_an_aligned_table_stays_in_its_column(read):
    table = read(
        "t   Air temp   Wind\n1   5.5        3\n2              4\n3   6.5\n"
        "4   7.5        6\n5   1.5        2\n"
    )
    np.testing.assert_array_equal(table.values["Air temp"], [5.5, np.nan, 6.5, 7.5, 1.5])
    np.testing.assert_array_equal(table.values["Wind"], [3, 4, np.nan, 6, 2])


def test_a_likely_missing_value_code_draws_a_warning_until_it_is_named(read):
    content = "t,y\n1,5\n2,-999.99\n3,NA\n4,\n5,6\n6,ND\n"
    with pytest.warns(GPMMWarning, match="row 3, column 'y'.*--missing -999.99"):
        assert read(content, missing="ND").values["y"][2] == -999.99
    assert read(content, missing=[-999.99, "ND"]).values["y"].count() == 2


def test_a_value_of_nines_among_its_like_draws_no_warning(read):
    assert read("t,y\n1,950\n2,999\n3,870\n4,920\n").values["y"].max() == 999


def test_columns_are_chosen_by_name_in_any_case_or_by_number(read):
    content = "a,B,c,d\n5,1,7,0.1\n3,2,9,0.2\n4,3,8,0.3\n"
    table = read(content, time="b", value=3, error="d")
    assert (list(table.time), list(table.values["c"]), list(table.errors)) == (
        [1, 2, 3],
        [7, 9, 8],
        [0.1, 0.2, 0.3],
    )
    with pytest.raises(FileFormatError, match=r"no column 'e'.*'a', 'B', 'c', 'd'"):
        read(content, value="e")
    with pytest.raises(InputError, match="both --time and --value"):
        read(content, time=1, value="a")


@pytest.mark.parametrize("options", [{}, {"series": "site"}])
def test_a_long_table_splits_into_its_series(read, options):
    parts = read("site,t,y\nNA,1,5\nEU,1,6\nNA,2,7\nEU,2,8\nEU,3,9\n", **options).split()
    assert {name: part.values["y"].tolist() for name, part in parts.items()} == {
        "NA": [5, 7],
        "EU": [6, 8, 9],
    }


def test_the_ends_settle_how_the_starts_are_spelled(read):
    table = read("from,to,y\n01/02/2020,29/02/2020,5\n01/03/2020,31/03/2020,6\n")
    assert (table.start[1], table.end[1]) == (pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-31"))


def test_binary_formats_give_the_same_table(tmp_path):
    frame = pd.DataFrame({"Date": DATES, "Débit": VALUES})
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    frame.to_parquet(tmp_path / "b.parquet")
    frame.set_index("Date").to_parquet(tmp_path / "c.parquet")
    for path in tmp_path.iterdir():
        assert_clean(read_table(path))


def test_an_array_is_a_lone_column_or_times_and_values(tmp_path):
    times = np.arange(12) / 4
    for array, expected in (
        (VALUES, 4 * times),
        (np.c_[times, VALUES], times),
        (np.stack([times, VALUES]), times),
    ):
        np.save(tmp_path / "a.npy", array)
        table = read_table(tmp_path / "a.npy")
        np.testing.assert_array_equal(np.c_[table.time, table.values], np.c_[expected, VALUES])


def test_a_pickled_array_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(FileFormatError, match="npy"):
        read_table(tmp_path / "a.npy")


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES.most + 1)
    with pytest.raises(TooLargeError, match="limit"):
        read_table(tmp_path / "big.csv")


def test_the_summary_counts_rows_gaps_and_missing_values(read):
    facts = read("t,y\n2020-01-31,1\n2020-02-29,\n2020-03-31,3\n2020-06-30,4\n").to_dict()
    assert [facts[key] for key in ("rows", "spacing", "gaps", "missing")] == [4, "1 month", 1, 1]


@pytest.mark.parametrize(
    ("name", "pandas_options", "columns"),
    [
        *((f"brent-{every}.csv", {}, slice(1, None)) for every in ("daily", "weekly", "monthly")),
        ("nyc_caserate-by-modzcta.csv", {}, slice(1, None)),
        *((name, {"sep": r"\s+"}, slice(2, None)) for name in ("oni.ascii.txt", "detrend.nino34.ascii.txt")),
        *((name, {"header": None}, slice(None)) for name in ("hr.7257", "hr.11839")),
        *(
            (f"tcspc_{name}.txt", {"sep": "\t", "skiprows": 9}, slice(1, None))
            for name in ("irf", "Atto550_DNA")
        ),
    ],
)
def test_published_tables_read_as_they_are(data_dir, name, pandas_options, columns):
    expected = pd.read_csv(data_dir / name, **pandas_options).iloc[:, columns]
    np.testing.assert_allclose(read_table(data_dir / name).values, expected, rtol=1e-15)
