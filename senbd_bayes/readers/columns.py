"""Which of a table's columns hold the time, which the counts, and which tell the series apart."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.text import (
    MONTHS,
    is_missing,
    is_number,
    looks_like_time,
    matches,
    parse_numbers,
)
from senbd_bayes.errors import (
    DataError,
    Message,
    Phrase,
    argument,
    argument_and_flag,
    name_and_flag,
    notify,
)
from senbd_bayes.readers.cells import MARK, SAMPLE_COLUMNS, name_key
from senbd_bayes.readers.table import Names, Table, as_list

# The argument `time` or `count`: its columns, None to find them, or False if there are none.
type Choice = Names | Literal[False]

#: The units that divide a year, and the most of each that one can have.
YEAR_PARTS = {"week": 53, "month": 12, "quarter": 4, "period": 366}
#: How a message points to the reader of lists of events.
READ_EVENTS = Phrase("read_events (--events)", "--events")
_UNIT_IN_NAME = re.compile(r"(.*?)(year|quarter|month|week|day)(.*)")


class Roles(NamedTuple):
    """The columns that together give the time, and the columns of counts."""

    time: list[int]
    counts: list[int]


def choose_columns(
    table: Table, time: Choice, count: Choice, real: list[int], every: bool
) -> Roles:
    """Find the time and the counts, and drop the table's rows of totals.

    The columns `real` hold other numbers. With `every`, each column that is left is a series; or,
    if periods run across, each row, and the table's `keys` become the columns that name them.
    """
    counted = _named_counts(table, count, every)
    taken = [*counted, *real, *table.keys]
    timed = _find_time(table, time, taken)
    table.drop_totals(timed)
    if not timed and time is None and len(table.columns) > max(len(taken), 1):
        notify(
            Message(
                "no_time_column",
                "No time column was found, so the rows are taken as consecutive periods, oldest "
                "first.",
                "Name one with {time}, or confirm this with {no_time}.",
                time=name_and_flag("time="),
                no_time=argument("time", False),
            )
        )
    if table.across:
        if every and not table.keys:
            periods, _ = table.groups(timed)
            table.keys = find_keys(table, np.arange(len(table)), periods, [*timed, *table.across])
        return Roles(timed, [table.across.values])
    if counted or count is False:
        return Roles(timed, counted)
    taken += [*timed, *table.picked]
    if every and not table.keys:
        counted = _every_series(table, taken)
    return Roles(timed, counted or [_find_count(table, taken)])


def _named_counts(table: Table, count: Choice, every: bool) -> list[int]:
    """Return the columns that the argument `count` names."""
    count_argument = name_and_flag("count=")
    if table.across and as_list(count) not in ([], ["counts"]):
        raise DataError(
            Message(
                "count_with_periods_across",
                "The periods run across the columns, so no one column holds the counts.",
                "Leave out {count}, and pick rows with {where} or {series}.",
                count=count_argument,
                where=name_and_flag("where="),
                series=name_and_flag("series="),
            )
        )
    counted = [table.find(name, count_argument) for name in as_list(count)]
    if every:
        counted = list(dict.fromkeys(counted))
    elif len(set(counted)) < len(counted):
        raise ValueError(
            Message(
                "count_column_twice", "{count} names a column twice.", count=name_and_flag("count")
            )
        )
    if len(counted) > 1 and table.keys:
        raise DataError(
            Message(
                "long_table_of_several_counts",
                "A long table has one count column.",
                "Name just one with {count}.",
                count=count_argument,
            )
        )
    return counted


def _every_series(table: Table, taken: Sequence[int]) -> list[int]:
    """Return all the columns that could be series, and say which others were left out."""
    counted = data_columns(table, taken)
    skipped = sorted(set(table.columns).difference(taken, counted))
    if counted and skipped:
        notify(
            Message(
                "columns_not_series",
                "Left out as times or row numbers: {columns}.",
                "To read them as series, name them with {count}.",
                columns=table.describe(skipped),
                count=name_and_flag("count="),
            )
        )
    return counted


def _find_count(table: Table, taken: Sequence[int]) -> int:
    """Return the one column that could hold the counts, or raise."""
    free = data_columns(table, taken)
    # A low bar: a count column full of typing errors must not lose to another column unseen.
    found = [column for column in free if _is_numeric(table.sample(column))]
    if len(free) == 1 and any(map(is_number, table.sample(free[0]))):
        found = free
    if len(found) > 1:
        found = [column for column in found if not is_fractional(table, column)] or found
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            Message(
                "several_count_columns",
                "Several columns could be the counts: {columns}.",
                "Choose one, as in {example}.",
                columns=table.describe(found),
                example=argument_and_flag("count", table.names[found[-1]]),
            )
        )
    raise DataError(
        Message(
            "no_count_column",
            "No column of counts was found among {columns}.",
            "Name it with {count}, or if each row is one event, use {read_events}.",
            columns=table.describe(table.columns),
            count=name_and_flag("count="),
            read_events=READ_EVENTS,
        )
    )


def _is_numeric(cells: list[str]) -> bool:
    """Tell whether over a quarter of the cells are numbers, not counting marks such as "<5"."""
    numbers = sum(map(is_number, cells))
    hidden = sum(bool(MARK.fullmatch(cell)) for cell in cells)
    return 4 * numbers > len(cells) - hidden and numbers > 0


def is_fractional(table: Table, column: int) -> bool:
    """Tell whether most of a column's cells are not whole numbers."""
    values, _ = parse_numbers(table.sample(column), None)
    if 2 * np.sum(np.floor(values) < values) > len(values):
        return True
    codes, _, stored = table.column(column)
    return bool(np.isnan(values).any() and stored[codes].mean() > 0.5)


def data_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """Return the columns not yet taken, less those that restate the time or number the rows."""
    spare = {c for c in table.columns if table.unit(c) and len(table.names[c]) > 2}
    if 0 in table.unnamed and 0 in table.columns:
        values = table.numbers(0).values
        steps = np.diff(values)
        rising = (steps > 0).all()
        counting = values[0] in (0, 1) and (steps == 1).all()
        if counting or (table.picked and rising):  # Picking rows leaves gaps in their numbers.
            spare.add(0)
    return sorted(set(table.columns).difference(taken, spare))


def find_keys(table: Table, rows: np.ndarray, cells: np.ndarray, taken: Sequence[int]) -> list[int]:
    """Return a few columns that tell apart the rows that share a period; none if none do.

    `cells` numbers the period, and any series, of each of the `rows`.
    """
    free = [c for c in data_columns(table, taken)[:SAMPLE_COLUMNS] if variety(table, c) > 1]
    free = [c for c in free if 2 * variety(table, c) <= len(table)]
    keys: list[int] = []
    distinct = len(pd.unique(cells))

    def doubt(column: int) -> tuple[bool, bool]:
        # Numbers may be measurements, and an empty cell names nothing.
        numeric = any(map(is_number, table.sample(column)[:1]))
        return numeric, bool(matches(table.column(column).texts, "").any())

    for column in sorted(free, key=doubt):
        codes, texts, _ = table.column(column)
        finer, found = pd.factorize(cells.astype(np.int64) * len(texts) + codes[rows])
        if len(found) > distinct:
            keys, cells, distinct = [*keys, column], finer, len(found)
    return keys if distinct == len(rows) else []


def named_time(table: Table, time: Choice) -> list[int]:
    """Return the columns that `time` names; a year alone brings the columns that divide it."""
    if isinstance(time, str) and "," in time and name_key(time) not in map(name_key, table.names):
        time = [name.strip() for name in time.split(",")]
    if isinstance(time, list | tuple):
        return [_time_column(table, name) for name in time]
    column = _time_column(table, time)
    parts = year_and_parts(table, [column, *table.columns])
    return parts if column in parts else [column]


def _time_column(table: Table, name: object) -> int:
    return table.find(name, name_and_flag("time="))


def _find_time(table: Table, time: Choice, taken: Sequence[int]) -> list[int]:
    """Return the time column of a table of counts, or a year column and its parts, or none."""
    if time is False:
        return []
    free = [column for column in table.columns if column not in taken]
    if table.across:
        periods = table.across.periods
        whole = table.unit(periods) == "time"
        return [periods] if whole else year_and_parts(table, [periods, *free])
    if time is None:
        return _guess_time(table, free)
    found = named_time(table, time)
    # Where no year repeats, its parts divide nothing.
    yearly = isinstance(time, str) and "," not in time and _is_unique(table, found[0])
    return [_time_column(table, time)] if yearly else found


def _guess_time(table: Table, free: list[int]) -> list[int]:
    """Find the time among the `free` columns, by their values and then by their names."""
    # In a very wide table the time is at one end, or is named.
    free = sorted({*free[:SAMPLE_COLUMNS], *free[-1:], *filter(table.unit, free)})
    found = [column for column in free if is_calendar(table, column)]
    if not any(variety(table, c) > 1 for c in found):  # such as the date of the export
        parts = year_and_parts(table, free)
        if parts and not _is_unique(table, parts[0]):
            return parts
        named = [column for column in free if table.unit(column) and table.sample(column)]
        if named:
            found += named
        else:
            found += [c for c in free[:1] if len(table.columns) > 1 and runs_on(table, c)]
            found += [c for c in free[1:] if runs_on(table, c, years=True)]
    most = max((variety(table, column) for column in found), default=0)
    found = [column for column in found if variety(table, column) == most]
    if len(found) > 1:
        found = [column for column in found if column not in table.unnamed] or found
    if len(found) > 1:
        raise DataError(
            Message(
                "several_time_columns",
                "Several columns could be the time: {columns}.",
                "Choose one, as in {example}.",
                columns=table.describe(found),
                example=argument_and_flag("time", table.names[found[0]]),
            )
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
    values, _ = parse_numbers(table.sample(column), ".")
    steps = np.diff(values)
    if len(steps) < 2 or (years and not ((values > 1500) & (values < 2200)).all()):
        return False
    return max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.75


def year_and_parts(table: Table, columns: Sequence[int]) -> list[int]:
    """Return a year column and those that divide it, preferring the earlier of `columns`."""
    # Columns belong together if their names differ only in the unit: onset_year and onset_month.
    families: dict[tuple[str, str], dict[str, int]] = {("", ""): {}}
    for column in columns:
        unit = table.unit(column)
        if unit:
            families["", ""].setdefault(unit, column)
            continue
        found = _UNIT_IN_NAME.fullmatch(name_key(table.names[column]))
        if found:
            prefix, unit, suffix = found.groups()
            families.setdefault((prefix, suffix), {}).setdefault(unit, column)
    for units in families.values():
        if "year" not in units:
            continue
        if not all(re.match(r"\d{4}", cell) for cell in table.sample(units["year"])[-1:]):
            continue
        if "month" in units and "day" in units and _counts_within_year(table, units["day"], 31):
            return [units["year"], units["month"], units["day"]]
        for unit, most in YEAR_PARTS.items():
            if unit in units and _counts_within_year(table, units[unit], most):
                return [units["year"], units[unit]]
    return []


def part_number(cell: str) -> str:
    """Return the number in 3, 3.0, Mar, Q3 or W03; other text as it is."""
    if cell.lower().rstrip(".") in MONTHS:
        return str(MONTHS[cell.lower().rstrip(".")])
    found = re.fullmatch(r"(?:[qmpw]|kw|wk ?|week ?)?(\d{1,4})(?:[.,]0+)?", cell.lower())
    if not found and re.fullmatch(r"\d(\.\d+)?[eE]\+?0*\d", cell):
        return f"{float(cell):g}"
    return found[1] if found else cell


def _counts_within_year(table: Table, column: int, most: int) -> bool:
    """Tell whether a column counts within the year, rather than on from the first row."""
    cells = table.column(column).texts[:1000].to_pylist()
    parts = [part_number(cell) for cell in cells if not is_missing(cell)]
    within = sum(len(part) < 5 and part.isdecimal() and int(part) <= most for part in parts)
    counts_on = _is_unique(table, column) and within < len(parts) and runs_on(table, column)
    return 2 * within > len(parts) and not counts_on


def _is_unique(table: Table, column: int) -> bool:
    return variety(table, column) == len(table)
