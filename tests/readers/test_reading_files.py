import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from senbd_bayes.data import limits
from senbd_bayes.errors import DataError, DataWarning, text_of
from senbd_bayes.readers.counts import (
    read_columns,
    read_counts,
    read_many,
    read_numbers,
)
from senbd_bayes.readers.events import read_events

BODY = "2018,5\n2019,1234\n2020,0\n2021,17\n"
CLEAN = "year,cases\n" + BODY
EXPECTED = {2018: 5, 2019: 1234, 2020: 0, 2021: 17}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def timed(times):
    return "when;cases\n" + "".join(f"{time};{n * n}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
        *(CLEAN.replace("\n", end) for end in ["\r", "\r\n", "\r\r\n", ",\n", "\n \n"]),
        *(CLEAN.replace(",", mark) for mark in [";", "\t", "|", " , "]),
        *(CLEAN.replace("1234", n) for n in ['"1,234"', "1\xa0234", "1'234", "1.234e3", "1234.0"]),
        "Year;Cases\n2018;5,0\n2019;1.234\n2020;0\n2021;17",
        "year;cases;rate\n2018;5;0,5\n2019;1.234;0,25\n2020;0;1,5\n2021;17;2,5",
        "Cases, by year; 2018 to 2021\n\nExported,2024-01-31\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",year,cases\n0,2018,5\n1,2019,1234\n2,2020,0\n3,2021,17\n",
        "cases,vintage\n5,2018\n1234,2019\n0,2020\n17,2021\n",
        "year,1001\n" + BODY,
        "year,sex,n\n" + BODY.replace(",", ",Total,"),
    ],
)
def test_saved_forms_read_like_the_clean_file(write, content):
    counts = read_counts(write(content))
    assert counts.to_dict() == EXPECTED
    assert counts.dtype == counts.index.dtype == np.int64


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN + "Total,1256\n", r"row 6 \('Total'\)"),
        (CLEAN.replace("2020", "Subtotal,1239\n2020"), "row 4"),
        (CLEAN + "\nSource: S&P, 2024\n1 Provisional\n", "row 7.*row 8"),
        ("year,cases\n,(number)\n" + BODY, "row 2"),
        ("year,cases\n" + "\n".join(BODY.split()[::-1]), "newest period first"),
        (("année,décès\n" + BODY).encode("cp1252"), "cp1252"),
        (BODY, "no header"),
    ],
)
def test_changes_come_with_a_notice(write, content, notice):
    with pytest.warns(DataWarning, match=notice) as caught:
        assert read_counts(write(content)).to_dict() == EXPECTED
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234", "1.234"), "row 3, column 'cases' is ambiguous.*--decimal"),
        (CLEAN.replace("1234", "1,234"), "Row 3 has 3 cells"),
        (CLEAN.replace("1234", "-4"), "-4 in row 3, column 'cases' is negative"),
        (CLEAN.replace("1234", "2.5"), "row 3, column 'cases' is not a whole number"),
        (CLEAN.replace("1234", "12²"), "row 3, column 'cases' is not a finite number"),
        (CLEAN.replace("1234", "-"), "zero or unknown"),
        (CLEAN.replace("1234", '"1234'), "Row 3 has a quotation mark"),
        (CLEAN.replace("2019", "2018"), "2018 in row 3, column 'year' is duplicated.*row 2"),
        (CLEAN.replace("2021", "2023"), "2021 is absent.*--absent zero.*row 5"),
        (CLEAN.replace("2018", "2O18"), "'2O18' in row 2, column 'year' is not a time"),
        (CLEAN + ",1256\n", "empty cell in row 6"),
        ("cases\nabout 5\n3\n8\n", "'about 5' in row 2"),
        ("cases\n3\n8\n12x\n", "'12x' in row 4"),
        ("year,a,b\n2020,1,2\n2021,3,4\n", "Several columns could be the counts: 'a', 'b'"),
        (timed(["03/04/2020", "04/04/2020", "05/04/2020"]), "ambiguous.*--dayfirst"),
        (timed(["30/01/2021", "31/01/2021", "31/02/2021"]), "row 4.*not in the calendar"),
        (timed(["2021-W51", "2021-W52", "2021-W53"]), "row 4.*not in the calendar"),
        (timed(["Mar-20", "Mar-21", "Mar-22"]), "a month or a day"),
        (timed(["2020-01", "2020-02", "2020-03-01"]), "row 4.*is not a month"),
        ("week,n\n51,4\n52,0\n1,7\n2,2\n", "row 4.*starts again"),
        ("id,2018,2019,2020\na,1,5,2\nb,3,3,9\n", "duplicated.*--series id"),
        ("", "no rows"),
        ("year,cases\n", "no rows"),
        (b"PK\3\4 cut short", "not a readable xlsx"),
    ],
)
def test_errors_name_the_cause_and_place(write, content, message):
    with pytest.raises(DataError, match=message):
        read_counts(write(content))


@pytest.mark.parametrize(
    ("content", "code", "remedy"),
    [
        (
            "date,n\n01/02/2020,1\n02/01/2020,2\n",
            "ambiguous_date",
            "Pass --dayfirst or --monthfirst.",
        ),
        ("year,n\n2019,1\n2020,X\n2021,3\n", "cell_not_a_number", "pass --missing X."),
        ("year\tn\n2019\t1\n2020\t1.234\n", "ambiguous_number", "Pass --decimal."),
        (
            "year,week,n\n2014,51,3\n2014,52,1\n2014,54,2\n",
            "bad_time_in_parts",
            "--no-time to number the rows.",
        ),
    ],
)
def test_a_bad_cell_carries_its_fault_and_the_commands_remedy(write, content, code, remedy):
    with pytest.raises(DataError) as caught:
        read_counts(write(content))
    message = text_of(caught.value)
    assert (message.code, message.facts["fault"].code) == ("bad_cell", code)
    assert message.for_command.endswith(remedy)


def test_options_settle_ambiguity(write):
    path = write("date;n\n01/01/2020;1.000\n01/02/2020;2\n01/03/2020;7\n")
    months = read_counts(path, dayfirst=True, decimal=",")
    days = read_counts(path, "DATE", "N", dayfirst=False, decimal=".")
    assert (months.index[-1], months.iloc[0]) == (pd.Timestamp("2020-03-01"), 1000)
    assert (days.index[-1], days.iloc[0]) == (pd.Timestamp("2020-01-03"), 1)
    path = write(("год,случаи\n" + BODY).encode("cp1251"))
    assert read_counts(path, "год", "случаи", encoding="cp1251").to_dict() == EXPECTED


MONTHS = pd.period_range("2020-11", periods=4, freq="M")
QUARTERS = pd.period_range("2020Q3", periods=4, freq="Q")
WEEKS = pd.period_range("2020-12-21", periods=4, freq="W")
DAYS = pd.date_range("2020-01-11", periods=4)
HOURS = pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/London")
MIDNIGHTS = pd.date_range("2020-10-24", periods=4, tz="Europe/London")


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        *((MONTHS.strftime(f), MONTHS) for f in ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m"]),
        *((MONTHS.strftime(f), MONTHS) for f in ["%Y%m", "%m.%Y", "%Y.%m", "%Y %B"]),
        *((QUARTERS.strftime(f), QUARTERS) for f in ["%YQ%q", "Q%q %Y", "%Y-q%q"]),
        *((WEEKS.start_time.strftime(f), WEEKS) for f in ["%G-W%V", "%G%V", "%G-%V"]),
        (WEEKS.astype(str), WEEKS),
        *((DAYS.strftime(f), DAYS) for f in ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d"]),
        *((DAYS.strftime(f), DAYS) for f in ["%d-%b-%y", "%A, %B %d, %Y", "%m/%d/%Y 12:00 AM"]),
        (HOURS.astype(str), HOURS),
        (MIDNIGHTS.astype(str), MIDNIGHTS.tz_localize(None)),
        (["2010/11", "2011/12", "2012/13", "2013/14"], range(2010, 2014)),
    ],
)
def test_spellings_of_time(write, texts, expected):
    counts = read_counts(write(timed(texts)), time="when")
    assert counts.index.tolist() == list(expected)
    assert counts.tolist() == [0, 1, 4, 9]


@pytest.mark.parametrize(
    ("unit", "parts", "expected"),
    [
        ("month", ["Nov", "Dec", "Jan", "Feb"], MONTHS),
        ("Quarter", ["Q3", "Q4", "Q1", "Q2"], QUARTERS),
        ("week", [52, 53, 1, 2], WEEKS),
        ("period", [12, 13, 1, 2], [2020 + n / 13 for n in range(11, 15)]),
    ],
)
def test_a_year_beside_its_parts(write, unit, parts, expected):
    rows = [f"{2020 + n // 2},{part},{n * n}\n" for n, part in enumerate(parts)]
    path = write(f"year,{unit},cases\n" + "".join(rows))
    for time in None, "year", unit:
        index = read_counts(path, time).index
        assert index.equals(expected) if unit != "period" else np.allclose(index, expected)


def test_without_times(write):
    assert read_counts(write("cases\n5\n1,234\n0\n"), decimal=".").tolist() == [5, 1234, 0]
    assert read_counts(write(CLEAN), False, "cases").index.tolist() == [0, 1, 2, 3]
    with pytest.warns(DataWarning, match="1 of 4 counts is missing, the first at 2"):
        assert read_counts(write("cases\n5\n3\n\n8\n")).fillna(-1).tolist() == [5, 3, -1, 8]
    path = write("wave,n\nalpha,4\nbeta,9\ngamma,2\nTotal,15\n")
    for time in None, "wave":
        with pytest.warns(DataWarning):
            assert read_counts(path, time).tolist() == [4, 9, 2]


def test_an_empty_count_is_missing_even_when_absent_ones_are_zero(write):
    with pytest.warns(DataWarning, match="1 of 4 counts"):
        counts = read_counts(write("year,n\n2018,\n2019,4\n2021,2\n"), absent="zero")
    assert counts.fillna(-1).tolist() == [-1, 4, 0, 2]


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"n": [5, 0, 7, 2], "rate": 1.234}, DAYS.rename("date"))
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("Data")
    for row in [["Cases in 2020"], [], ["date", "n", "rate"], *frame.itertuples()]:
        page.append([None, *row])
    path = tmp_path / "book.xlsx"
    book.save(path)
    counts, numbers = read_columns(path, numbers=["rate"])
    pd.testing.assert_frame_equal(numbers.join(counts)[["n", "rate"]], frame, check_freq=False)
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(DataError, match=r"several sheets.*--sheet"):
        read_counts(path)
    assert read_counts(path, sheet="data").equals(read_counts(path, sheet=2))
    pytest.importorskip("pyarrow")
    frame.set_axis(MONTHS).to_parquet(tmp_path / "counts.parquet")
    assert read_counts(tmp_path / "counts.parquet").equals(frame["n"].set_axis(MONTHS))


def test_limits(write, tmp_path, monkeypatch):
    with open(path := tmp_path / "large.csv", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(DataError, match="bytes, above the limit"):
        read_counts(path)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 20_000)
    with pytest.raises(DataError, match="bytes unpacked, above the limit"):
        read_counts(path)
    seconds = ["1020-01-01 00:00:00", "1020-01-01 00:00:01", "2020-01-01 00:00:00"]
    with pytest.raises(DataError, match="periods, above the limit"):
        read_counts(write(timed(seconds)), absent="zero")
    with pytest.raises(DataError, match="Cannot read"):
        read_counts(tmp_path / "nowhere.csv")


def test_numbers_and_events(write):
    future = read_numbers(write("Year,Exposure\n2025,1.500\n2026,2.250\n"), ["exposure"])
    assert future["exposure"].to_dict() == {2025: 1.5, 2026: 2.25}
    with pytest.raises(DataError, match="row 3, column 'e' must hold a number"):
        read_columns(write("year,n,e\n2020,1,5\n2021,2,\n"), numbers=["e"])
    events = read_events(write('id,onset\n1,"Jan 13, 2020"\n2,"Jan 11, 2020"\n3,"Jan 13, 2020"\n'))
    assert events["time"].tolist() == DAYS[[2, 0, 2]].tolist()
    assert read_events(write("date\n1851,25\n1852,5\n1853,0\n"))["time"].tolist() == [
        1851.25,
        1852.5,
        1853,
    ]


def test_a_bad_column_of_a_wide_table_stops_no_other(write):
    found = read_many(write("year,007,NA,=x\n2020,1,-2,3\n2021,4,5,oops\n"))
    assert list(found) == ["007", "NA", "=x"]
    assert found["007"].counts.to_dict() == {2020: 1, 2021: 4}
    assert "row 2, column 'NA' is negative" in str(found["NA"])
    assert "'oops' in row 3" in str(found["=x"])
    with pytest.warns(DataWarning, match="Left out as times or row numbers: 'year'"):
        assert list(read_many(write("date,year,a\n2020-01-01,2020,4\n2020-01-02,2020,1\n"))) == [
            "a"
        ]


def test_a_bad_series_of_a_long_table_stops_no_other(write):
    rows = "01,2020,1 1,2020,2 01,2021,3 1,20x1,4 01,2022,5 "
    rows += "Total,2020,6 Total,2022,7 d,2020,1 d,2020,1"
    path = write("id,year,n\n" + rows.replace(" ", "\n"))
    found = read_many(path, series="id", absent="zero")
    assert found["01"].counts.to_dict() == {2020: 1, 2021: 3, 2022: 5}
    assert found["Total"].counts.tolist() == [6, 0, 7]
    assert "'20x1' in row 5" in str(found["1"])
    assert "duplicated" in str(found["d"])


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
def test_random_dialects_read_back_exactly(write):
    rng = np.random.default_rng(3)
    for _ in range(100):
        index = pd.date_range("2019-12-10", periods=30, freq=rng.choice(["D", "B", "W", "ME"]))
        counts = pd.Series(rng.poisson(10 ** rng.uniform(-1, 6), 30), index, name="n")
        text = counts[:: rng.choice([1, -1])].to_csv(
            sep=rng.choice(list(",;\t")),
            index_label=rng.choice(["", "Date", "reported"]),
            date_format=rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y"]),
            quoting=int(rng.integers(3)),
        )
        text = rng.choice(["", "Report 7, final\n\n"]) + text + rng.choice(["", "* estimated\n"])
        path = write(text.encode(rng.choice(["utf-8", "utf-16"])))
        assert read_counts(path).to_dict() == counts.to_dict()


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
def test_damaged_files_never_crash(write):
    rng = np.random.default_rng(4)
    samples = [CLEAN, timed(HOURS.astype(str)), "year,week,n\n2020,52,1\n2020,53,\n2021,1,3\n"]
    for _ in range(300):
        text = list(rng.choice(samples))
        for position in rng.integers(len(text), size=rng.integers(1, 6)):
            text[position] = rng.choice([*'0,;\n".-e ²', "", "9" * 20, "Total"])
        try:
            assert (read_counts(write("".join(text)), absent="error").dropna() >= 0).all()
        except DataError as error:
            assert str(error).endswith(".")
