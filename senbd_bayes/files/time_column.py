"""Choose the column or columns of a table that give the time, and read them."""

import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data.advice import argument
from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_missing, matches, parse_numbers
from senbd_bayes.data.time_text import AMBIGUOUS, MONTHS, looks_like_time, parse_times, weeks_in
from senbd_bayes.errors import DataError
from senbd_bayes.files.grid import SAMPLE_COLUMNS, is_value
from senbd_bayes.files.names import calendar_named, name_key
from senbd_bayes.files.table import Column, Table

type Time = str | Sequence[str] | Literal[False] | None

_PARTS = {"week": 53, "month": 12, "quarter": 4, "period": 366}
_UNIT_IN_NAME = re.compile(r"(.*?)(year|quarter|month|week|day)(.*)")


class Times(NamedTuple):
    """The times that occur, each row's position in them or -1, and why a row has none."""

    index: pd.Index
    codes: np.ndarray
    problem: Callable[[int], str]


def named_time(table: Table, time: Time) -> list[int]:
    """Return the columns that `time` names; a year alone brings the columns that divide it."""
    if isinstance(time, str) and "," in time and name_key(time) not in map(name_key, table.names):
        time = [name.strip() for name in time.split(",")]
    if isinstance(time, list | tuple):
        return [table.find(name, "time= (--time)") for name in time]
    column = table.find(time, "time= (--time)")
    parts = year_and_parts(table, [column, *table.columns])
    return parts if column in parts else [column]


def find_time(table: Table, time: Time, taken: Sequence[int] = ()) -> list[int]:
    """Return the time column of a table of counts, or a year column and its parts, or none."""
    if time is False:
        return []
    free = [column for column in table.columns if column not in taken]
    if table.across:
        whole = table.unit(table.across[0]) == "time"
        return [table.across[0]] if whole else year_and_parts(table, [table.across[0], *free])
    if time is not None:
        found = named_time(table, time)
        years = isinstance(time, str) and "," not in time and _is_unique(table, found[0])
        return [table.find(time, "time= (--time)")] if years else found

    # In a very wide table the time is at one end, or is named.
    free = sorted({*free[:SAMPLE_COLUMNS], *free[-1:], *filter(table.unit, free)})
    found = [column for column in free if is_calendar(table, column)]
    if not any(variety(table, c) > 1 for c in found):  # such as the date of the export
        if (parts := year_and_parts(table, free)) and not _is_unique(table, parts[0]):
            return parts
        named = [column for column in free if table.unit(column) and table.sample(column)]
        found += named or [c for c in free[:1] if len(table.columns) > 1 and runs_on(table, c)]
        found += [c for c in free[1:] if not named and runs_on(table, c, years=True)]
    most = max((variety(table, column) for column in found), default=0)
    found = [column for column in found if variety(table, column) == most]
    if len(found) > 1:
        found = [column for column in found if column not in table.unnamed] or found
    if len(found) > 1:
        raise DataError(
            f"Several columns could be the time: {table.describe(found)}. Choose one, as in "
            f"{argument('time', table.names[found[0]])}."
        )
    return found


def is_calendar(table: Table, column: int) -> bool:
    """Tell whether a column mostly holds dates or calendar periods."""
    cells = table.sample(column)
    return 2 * sum(not c.isdecimal() and looks_like_time(c) for c in cells) > len(cells)


def variety(table: Table, column: int) -> int:
    """Return the number of distinct cells in a column."""
    return len(table.column(column).texts)


def runs_on(table: Table, column: int, years: bool = False) -> bool:
    """Tell whether a column of unknown name goes up or down by one a row, as counts do not."""
    values = parse_numbers(table.sample(column), ".")[0]
    steps = np.diff(values)
    if len(steps) < 2 or (years and not ((values > 1500) & (values < 2200)).all()):
        return False
    return max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.75


def year_and_parts(table: Table, columns: Sequence[int]) -> list[int]:
    """Return a year column and those that divide it, preferring the earlier of `columns`."""
    families: dict[tuple[str, str], dict[str, int]] = {("", ""): {}}
    for column in columns:
        if unit := table.unit(column):
            families["", ""].setdefault(unit, column)
        elif found := _UNIT_IN_NAME.fullmatch(name_key(table.names[column])):
            families.setdefault((found[1], found[3]), {}).setdefault(found[2], column)
    for units in (units for units in families.values() if "year" in units):
        if not all(re.match(r"\d{4}", cell) for cell in table.sample(units["year"])[-1:]):
            continue
        if "month" in units and "day" in units and _fits(table, units["day"], 31):
            return [units["year"], units["month"], units["day"]]
        for unit, most in _PARTS.items():
            if unit in units and _fits(table, units[unit], most):
                return [units["year"], units[unit]]
    return []


def read_times(table: Table, columns: list[int], labels: bool = False) -> Times:
    """Read the time of every row; `labels` allows a column of text that holds no times at all."""
    column, title = columns[-1], table.names[columns[-1]]
    codes, texts, stored = table.column(column) if len(columns) == 1 else _join(table, columns)
    decimal = (len(columns) == 1 and not stored.any() and table.decimal(column)) or "."
    weeks = table.weeks or calendar_named(" ".join(table.names[c] for c in columns))
    weekly = table.unit(column) == "week" or calendar_named(title) is not None
    times, problems = parse_times(texts, table.dayfirst, decimal, weeks, weekly)
    if labels and not len(times) and all(map(_is_label, texts.to_pylist())):
        notify(
            f"Column {title!r} does not read as times, so its rows are taken in the file's order "
            "and cannot be checked for gaps."
        )
        times, problems = pd.Index(texts.to_pylist()), {}
    if table.unit(column) == "date" and _are_serials(times):
        times = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s").as_unit("us")
        notify(
            f"Column {title!r} was read as spreadsheet day numbers, with {texts[0]} as "
            f"{times[0].date()}. Rename the column if they are plain numbers."
        )
    if weeks is None and getattr(times, "freqstr", None) == "W-SUN":
        _doubt_iso(times)
    lookup = np.full(len(texts), -1)
    lookup[np.delete(np.arange(len(texts)), list(problems))] = np.arange(len(times))

    def problem(row: int) -> str:
        found = problems[codes[row]]
        if len(columns) > 1 and found != AMBIGUOUS:
            return f"with the {table.names[columns[0]]} {table.cell(row, columns[0])!r} {found}"
        return found

    name = title if len(columns) == 1 and column not in table.unnamed else "time"
    return Times(times.rename(name), lookup[codes], problem)


def _doubt_iso(weeks: pd.PeriodIndex) -> None:
    """Warn if the weeks pass the end of a year that has 53 only under ISO, without a week 53."""
    known = set(weeks.start_time.isocalendar()[["year", "week"]].itertuples(index=False, name=None))
    for year in sorted(year for year, week in known if week == 52 and (year + 1, 1) in known):
        if (year, 53) not in known and weeks_in(year, "iso") > weeks_in(year, "mmwr"):
            notify(
                f"The weeks were read as ISO weeks, but {year} lacks its week 53. If they are US "
                f"epidemiological weeks, pass {argument('weeks', 'mmwr')}; if not, "
                f"{argument('weeks', 'iso')}."
            )
            return


def _is_label(text: str) -> bool:
    return bool(text) and (not is_value(text) or text.lower() in MONTHS)


def _is_unique(table: Table, column: int) -> bool:
    return variety(table, column) == len(table)


def _are_serials(times: pd.Index) -> bool:
    numeric = len(times) > 0 and times.dtype.kind in "if"
    return numeric and times.min() > 10_000 and times.max() < 80_000  # 1927 to 2119


def _part(cell: str) -> str:
    """Return the number in 3, 3.0, Mar, Q3 or W03; other text as it is."""
    if cell.lower().rstrip(".") in MONTHS:
        return str(MONTHS[cell.lower().rstrip(".")])
    found = re.fullmatch(r"(?:[qmpw]|kw|wk ?|week ?)?(\d{1,4})(?:[.,]0+)?", cell.lower())
    if not found and re.fullmatch(r"\d(\.\d+)?[eE]\+?0*\d", cell):
        return f"{float(cell):g}"
    return found[1] if found else cell


def _fits(table: Table, column: int, most: int) -> bool:
    """Tell whether a column counts within the year, rather than on from the first row."""
    cells = table.column(column).texts[:1000].to_pylist()
    parts = [_part(cell) for cell in cells if not is_missing(cell)]
    within = sum(len(part) < 5 and part.isdecimal() and int(part) <= most for part in parts)
    counts_on = _is_unique(table, column) and within < len(parts) and runs_on(table, column)
    return 2 * within > len(parts) and not counts_on


def _join(table: Table, columns: list[int]) -> Column:
    """Spell as one time a year and its parts, or a date, and then perhaps a time of day."""

    def part(column: int, width: int = 1) -> pa.Array:
        codes, texts, _ = table.column(column)
        cells = [text and _part(text).zfill(width) for text in texts.to_pylist()]
        return pa.array(cells, pa.string()).take(codes)

    def join(*pieces: pa.Array | str) -> pa.Array:
        return pc.binary_join_element_wise(*pieces, "")

    if is_calendar(table, columns[0]):
        date, clock = part(columns[0]), columns[1:]
    elif len(columns) > 2:
        date = join(part(columns[0]), "-", part(columns[1]), "-", part(columns[2]))
        clock = columns[3:]
    else:
        name = name_key(table.names[columns[1]])
        unit = table.unit(columns[1]) or next((unit for unit in _PARTS if unit in name), "month")
        if unit == "period":
            return _decimal_years(part(columns[0]), part(columns[1]))
        letter = {"week": "-W", "quarter": "Q"}.get(unit, "M")
        date, clock = join(part(columns[0]), letter, part(columns[1])), []
    for column, mark in zip(clock, " ::", strict=False):
        date = join(date, mark, part(column, 2))
    return Column.of(pc.replace_substring_regex(date, r"( \d\d)$", r"\1:00") if clock else date)


def _decimal_years(years: pa.Array, periods: pa.Array) -> Column:
    """Spell periods that the calendar has no name for, such as 13 a year."""
    valid = matches(years, r"\d{1,4}") & matches(periods, r"\d{1,4}")
    year, period = (
        np.asarray(pc.if_else(valid, x, "1").cast(pa.int64())) for x in (years, periods)
    )
    first = min(1, period.min())
    times = pa.array(year + (period - first) / (period.max() - first + 1), mask=~valid)
    return Column.of(times.cast(pa.string()).fill_null(""))
