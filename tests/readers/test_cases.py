"""The right values of files as people publish them, in Python and in the command."""

import ast
import bz2
import gzip
import io
import lzma
import re
import shlex
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt

import senbd_bayes as sb
from senbd_bayes.cli import main, study
from senbd_bayes.data import limits
from senbd_bayes.readers.counts import read_columns, read_many

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
CASES = Path(__file__).parent / "cases"
NAN = np.nan
NEW = [0, 2, 4, 4, 8, 9, 6, 17, 16, 11, 14, 18, 13, 15, 9, 9, 5, 9, 10, 7, 5, 3, 0, 3]
CLAIMS = pd.DataFrame({"year": range(2015, 2021), "claims": [5, 8, 13, 7, 4, 9]})
ACROSS = [[3, 6, 5, 7, 6, 5, 4], [3, 4, 10, 7, 5, 3, 10], [5, 8, 2, 10, 7, 6, 3]]
LONG = [[11, 13, 14, 8, 15, 12], [15, 9, 10, 12, 12, 8]]
RIGHT = [
    ("running_total", {"cumulative": True}, NEW),
    ("events_with_size", {"size": "injured", "freq": "MS"}, [4, 12, 0, 7, 1, 11]),
    (
        "quiet_ends",
        {"absent": "zero", "start": 2000, "end": 2015},
        [0, 0, 0, 0, 2, 1, 0, 0, 9, 14, 3, 0, 1, 0, 0, 0],
    ),
    ("us_weeks", {}, [30, 30, 25, 28, 26, 21, 38, 35, 28, 27, 31, 21]),
    ("partial_months", {"freq": "MS", "partial": "drop"}, [6, 12, 13, 16, 14, 17]),
    ("negative_correction", {"negative": "absorb"}, [4, 6, 3, 5, 0, 0, 7, 5, 9, 4]),
    ("negative_correction", {"negative": "missing"}, [4, 6, 3, 8, 2, NAN, 7, 5, 9, 4]),
    ("weekofyear", {}, [5, 7, 11, 2, 11, 10, 9, 12, 6, 4]),
    ("long_table", {"series": "region", "repeated": "sum"}, LONG),
    ("long_table", {"where": {"region": "South"}, "repeated": "sum"}, LONG[1]),
    ("periods_across", {"series": "District"}, ACROSS),
    ("periods_across", {"where": {"District": "Birch"}}, ACROSS[1]),
    ("marks", {"missing": ["X", "*", "<5"]}, [12, 9, NAN, 15, NAN, 11, NAN, 8, 13, 10]),
    ("bad_outside_window", {"start": 2010}, [7, 9, 4, 3, 5, 2, 1, 3]),
    ("line_list", {"undated": "drop", "freq": "D"}, [1, 2, 0, 1, 3, 1]),
    (
        "line_list",
        {"undated": "drop", "freq": "D", "series": "ward"},
        [[1, 1, 0, 0, 1, 1], [0, 1, 0, 1, 2, 0]],
    ),
    ("events_in_parts", {"freq": "YS"}, [2, 0, 1, 3, 0, 1, 1]),
]


def respell(text):
    text = re.sub(r"(\d{4})-(\d\d)-(\d\d)", lambda d: f"{pd.Timestamp(d[0]):%d-%b-%Y}", text)
    text = re.sub(r"\b3/(\d\d)/21", r"\1.03.2021", re.sub(r"(\d{4})-(0\d)\b", r"\2/\1", text))
    return text.replace("-W", "W")


def spaced(text):
    return re.sub("(?<=,)(?=,)", "NA", text.replace(" ", "_")).replace(",", " ")


FORMS = {
    "plain": str,
    **{mark: lambda text, mark=mark: text.replace(",", mark) for mark in ";\t|"},
    "spaces": spaced,
    "aligned": lambda text: spaced(text).replace(" ", "    "),
    "upper": str.upper,
    "lower": str.lower,
    "dates": respell,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n", 3) + "\n",
    "title": lambda text: "Table 3: events, as reported in 2024\n\n" + text,
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def command(monkeypatch):
    """Run `senbd fit` up to the point where it has read the counts, and return them."""

    class Read(Exception):
        pass

    def stop(*arguments, read=study.read_data):
        raise Read(read(*arguments)[0])

    def run(path, flags):
        try:
            assert main(["fit", str(path), *flags]) == 2
        except Read as read:
            return read.args[0]

    monkeypatch.setattr(study, "read_data", stop)
    return run


def read(path, freq=None, partial=None, **options):
    if freq is None:
        return sb.read_counts(path, **options)
    events = sb.read_events(path, **options)
    options = {"sizes": events["size"], "series": events.get("series"), "partial": partial}
    return sb.bin_events(events["time"], freq, **options)


def as_flags(options):
    for name, value in options.items():
        values = [f"{k}={v}" for k, v in value.items()] if name == "where" else np.ravel(value)
        for item in values:
            yield "--count" if name == "size" else f"--{name}"
            yield from [str(item)] * (value is not True)


def notices(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read(path, **options)
    return [str(warning.message) for warning in caught]


def assert_counts(counts, expected):
    np.testing.assert_array_equal(counts.to_numpy().T.squeeze(), expected)


@pytest.mark.parametrize(("name", "options", "expected"), RIGHT)
def test_right_values_in_every_form_and_in_the_command(write, command, name, options, expected):
    path = CASES / f"{name}.csv"
    plain = read(path, **options)
    assert command(path, as_flags(options)).equals(pd.DataFrame(plain))
    for form, change in FORMS.items():
        counts = read(write(change(path.read_text())), **options)
        assert counts.index.equals(plain.index), form
        assert_counts(counts, expected)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("running_total", {}, "cumulative=True"),
        ("events_with_size", {"freq": "MS"}, "counted as one event.*--count injured"),
        ("quiet_ends", {"start": 2008, "end": 2011}, "only 2008, 2009, 2010.*absent="),
        ("partial_months", {"freq": "M"}, "2023-01, 2023-08 .*partial="),
        ("negative_correction", {"negative": "absorb"}, "03-04, 2021-03-05, 2021-03-06.$"),
        ("negative_correction", {"negative": "missing"}, "at 2021-03-06.$"),
        ("marks", {"missing": ["x", "*", "<5"]}, "2022-W12, 2022-W14, 2022-W16.$"),
        ("long_table", {"series": "region", "repeated": "sum"}, "2020-01 to 2020-06 in 'North'"),
        ("line_list", {"undated": "drop", "freq": "D"}, "Left out 2 of 10"),
    ],
)
def test_a_change_or_a_doubt_is_told_once(name, options, words):
    (notice,) = notices(CASES / f"{name}.csv", **options)
    assert re.search(words, notice)


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *((name, {}) for name in ["negative_correction", "long_table", "periods_across", "marks"]),
        ("bad_outside_window", {}),
        ("quiet_ends", {}),
        ("line_list", {"freq": "D"}),
        ("year,n\n2001,1-4\n2002,(D)\n2003,7\n2004,-\n2005,5 to 9\n2006,n'a\n", {}),
        ("year,n\n2001,4\n2002,9\n2003,7\n2004,12\n", {"cumulative": True}),
        ("year,a,b\n2001,4,1\n2001,9,1\n2002,7,2\n", {}),
        ("id,year,n\na,2001,4\na,2002,9\nb,2002,7\n", {"series": "id"}),
        ("id,year,n\na,2001,4\n,2001,9\nb,2001,7\n", {"series": "id"}),
        ("part,land,2001,2002,2003\n,A,1,2,1\nx,B,3,0,1\ny,B,4,4,1\n", {}),
        ("week,n\n2014-W52,4\n2014-W53,9\n2015-W01,7\n", {"weeks": "iso"}),
        ("onset,report\n2020-01-01,2020-01-05\n2020-01-02,2020-01-09\n", {"freq": "D"}),
        ("onset\n01/02/2020\n03/02/2020\nunknown\n", {"freq": "D", "undated": "drop"}),
        (zipped(a="year,n\n2001,4\n2002,9\n", b="year,n\n2001,1\n"), {}),
    ],
)
def test_the_advice_of_a_refusal_works(write, command, capsys, content, options):
    path = CASES / f"{content}.csv" if content.isascii() and len(content) < 20 else write(content)

    def follow(options, depth=0):
        try:
            return read(path, **options)
        except sb.DataError as error:
            advice = re.findall(r'(\w+)=(".*?"|\[.*?\]|\{.*?\}|True|False) \(--', str(error))
            assert advice and depth < 3, error
            return [follow(options | {k: ast.literal_eval(v)}, depth + 1) for k, v in advice]

    assert isinstance(follow(options), list)
    flags = list(as_flags(options))
    for _ in range(4):
        if command(path, flags) is not None:
            return
        error = capsys.readouterr().err.split("Error: ")[-1]
        advice = re.search(r"(?:[Pp]ass|as in) (--.*?)(?:\.\s|;| or )", error)
        assert advice, error
        flags += shlex.split(advice[1])
    pytest.fail(f"{flags} do not work")


def test_formats(write, tmp_path):
    text, book = CLAIMS.to_csv(index=False).encode(), xlwt.Workbook()
    page = book.add_sheet("Claims")
    for (row, column), cell in np.ndenumerate(np.array([[*CLAIMS], *CLAIMS.values.tolist()], "O")):
        page.write(row + 2, column, cell)
    book.save(xls := io.BytesIO())
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.add(write(text), "data/claims.csv")
    for content in [
        *(path.read_bytes() for path in CASES.glob("claims.*")),
        *(CLAIMS.to_json(orient=o) for o in ["columns", "split", "table"]),
        CLAIMS.to_json(orient="records", lines=True),
        CLAIMS.set_index("year")["claims"].to_json(),
        *(bz2.compress(text), lzma.compress(text), tar.getvalue(), xls.getvalue()),
        zipped(README="About these data", claims=text),
        CLAIMS.to_csv(index=False, header=False, sep=" "),
        "# year claims\n" + CLAIMS.to_string(index=False, header=False),
        "Claims by year\n\nyear   all claims\n"
        + CLAIMS.to_csv(index=False, header=False).replace(",", "   "),
    ]:
        assert sb.read_counts(write(content)).to_dict() == dict(CLAIMS.values), content


def test_a_compressed_file_is_held_to_the_limit(write, monkeypatch):
    with pytest.raises(sb.DataError, match=r"'a\.csv', 'b\.csv'"):
        sb.read_counts(write(zipped(a="n\n1\n", b="n\n2\n")))
    with pytest.raises(sb.DataError, match="not a readable compressed"):
        sb.read_counts(write(gzip.compress(b"n\n1\n2\n")[:-9]))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    for pack in gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(a=data):
        with pytest.raises(sb.DataError, match="above the limit"):
            sb.read_counts(write(pack(b"1\n" * 6000)))


@pytest.mark.parametrize(
    ("content", "first", "expected"),
    [
        ("id,2018,2019,2020*,Total\na,1,5,2,8\n", "2018", [1, 5, 2]),
        ("id,2018,2019,2020\nTotal,1,5,2\n", "2018", [1, 5, 2]),
        ("Year,X2018,X2019,X2020\nCases,1,5,2\n", "2018", [1, 5, 2]),
        ("id;Nov 2020;Dec 2020;Jan 2021\na;1;5;2\n", "2020-11", [1, 5, 2]),
        ("year,Q1,Q2,Q3,Q4\n2019,1,5,2,0\n2020,4,3,7,1\n", "2019Q1", [1, 5, 2, 0, 4, 3, 7, 1]),
        (
            f"year,month,{','.join(map(str, range(1, 32)))}\n"
            f"2021,2{',1' * 28},,,\n2021,3{',0' * 31}",
            "2021-02-01 00:00:00",
            [1] * 28 + [0] * 31,
        ),
    ],
)
def test_periods_across(write, content, first, expected):
    counts = sb.read_counts(write(content))
    assert (str(counts.index[0]), counts.tolist()) == (first, expected)


def test_the_calendar_of_weeks(write):
    def last_day(header, rows, **options):
        path = write(f"{header},n\n" + "".join(f"{week},3\n" for week in rows))
        return str(sb.read_counts(path, **options).index[-1].end_time.date())

    assert last_day("year,week", ["2014,52", "2014,53"]) == "2015-01-03"
    assert last_day("year,week", ["2015,52", "2015,53"]) == "2016-01-03"
    assert last_day("epiweek", [201501, 201502]) == "2015-01-17"
    assert last_day("week", [201501, 201502]) == "2015-01-11"
    assert last_day("week", ["2015-W52", "2016-W01"], weeks="mmwr") == "2016-01-09"
    path = CASES / "us_weeks.csv"
    assert sb.read_counts(path, start="2014-W53", end="2015-W01").tolist() == [21, 38]
    assert sb.read_counts(path, end=2014).tolist() == [30, 30, 25, 28, 26, 21]
    assert "mmwr" in notices(write("week,n\n2015-W52,1\n2016-W01,4\n"), absent="zero")[0]


def test_the_window(write):
    path = write("month,n\n2020-03,4\n2020-05,1\n")
    assert_counts(read(path, absent="zero", start=2020, end="2020Q2"), [0, 0, 4, 0, 1, 0])
    assert_counts(read(path, absent="missing", end="2020-06"), [4, NAN, 1, NAN])
    path = write("year,n\n2004,1\n2008,2\n")
    assert_counts(read(path, absent="zero", start=2003, end=2009), [0, 1, 0, 0, 0, 2, 0])
    path = write("year,n\n1990,1\n1990,2.5\n2O08,3\n2009,x\n2010,4\n2011,0\n")
    assert read(path, start=2010).to_dict() == {2010: 4, 2011: 0}
    path = CASES / "running_total.csv"
    assert_counts(read(path, cumulative=True, start="2021-03-05"), NEW[4:])
    path = write("year,n\n2001,4\n2002,9\n2004,12\n")
    assert_counts(read(path, cumulative=True, absent="zero"), [NAN, 5, 0, 3])


def test_long_tables(write):
    counts = read(CASES / "long_table.csv", series=["region", "age"])
    assert list(counts) == ["North / 0-17", "North / 18+", "South / 0-17", "South / 18+"]
    assert list(read_many(CASES / "periods_across.csv")) == ["Alder", "Birch", "Cedar"]
    path = write("year,sex,n,e\n2001,f,1,5\n2001,Total,3,6\n2002,f,,5\n2002,Total,4,7\n")
    assert "counted twice" in notices(path, count="n", repeated="sum")[0]
    counts, numbers = read_columns(path, numbers=["e"], additive=["e"], repeated="sum")
    assert_counts(counts, [4, NAN])
    assert_counts(numbers, [11, 12])


def test_rows_of_totals_and_names_like_periods(write):
    path = write("id,2018,2019,2020\na,1,5,2\nb,1,0,1\nTotal,2,5,3\n")
    assert_counts(read(path, repeated="sum"), [2, 5, 3])
    assert_counts(read(path, where={"id": "total"}), [2, 5, 3])
    path = write("year,W1,W2,W3\n2019,1,5,2\n2020,4,3,7\n")
    assert list(read_many(path)) == ["W1", "W2", "W3"]
    assert_counts(read(path, count="W2"), [5, 3])


def test_events(write):
    (notice,) = notices(write("date\n2020-01-01\n\n2020-01-02\n"), freq="D")
    assert "1 empty row, the first in row 3" in notice
    for content in "onset\nunknown\n2020-01-01\n", "id,onset,ward\nAB1,tbc,W\nAB2,2020-01-01,W\n":
        with pytest.raises(sb.DataError, match=r"row 2.*undated"):
            sb.read_events(write(content))
    for content, time in [
        ("iyear,imonth,iday,hour\n2020,3,9,14\n", None),
        ("Date,Time\n2020-03-09,2:00 PM\n", None),
        ("y,m,d,h\n2020,Mar,9,14\n", ["y", "m", "d", "h"]),
    ]:
        assert sb.read_events(write(content), time)["time"][0] == pd.Timestamp("2020-03-09 14:00")


def test_absorbing_is_the_obvious_loop(write):
    rng = np.random.default_rng(1)
    for _ in range(20):
        counts = rng.integers(-6, 12, 15)
        expected = counts.clip(0)
        for at in np.flatnonzero(counts < 0):
            owed = -counts[at]
            for earlier in reversed(range(at)):
                taken = min(owed, expected[earlier])
                expected[earlier] -= taken
                owed -= taken
        assert_counts(
            read(write(pd.Series(counts, name="n").to_csv(index=False)), negative="absorb"),
            expected,
        )


def test_totals_are_told_from_rising_series(write):
    def warns(values):
        path = write(pd.Series(values, name="n").to_csv(index=False))
        return any("running total" in notice for notice in notices(path))

    rng, t = np.random.default_rng(2), np.arange(60)
    for mean in 5 + t, 10 + 30 * t, 2 * 1.15**t, 1e5 + 5000 * t, 900 / (1 + np.exp(6 - t / 5)):
        assert not warns(rng.poisson(mean))
    for mean in 3, 40, 5000:
        new = rng.negative_binomial(3, 3 / (3 + mean), 200)
        assert warns(new.cumsum())
        new[[20, 45, 70]] = -mean
        assert warns(new.cumsum())
    assert not notices(CASES / "running_total.csv", cumulative=False)
