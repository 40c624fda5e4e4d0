"""Choose which columns are the time, the counts and the names of series, or advise on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.advice import argument
from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_number, matches, parse_numbers
from senbd_bayes.errors import DataError
from senbd_bayes.files.grid import SAMPLE_COLUMNS
from senbd_bayes.files.names import MARK, TOTAL
from senbd_bayes.files.table import Table, as_list
from senbd_bayes.files.time_column import Time, find_time, variety

_EVERYONE = rf"{TOTAL}|(?i:all|all (ages|\w+s)|both( sexes)?|overall|national|nationwide)"


def choose(
    table: Table, time: Time, count: Any, real: list[int], every: bool
) -> tuple[list[int], list[int]]:
    """Return the time columns and the count columns; `count` is False where there are none."""
    if table.across and as_list(count) not in ([], ["counts"]):
        raise DataError(
            "The periods run across the columns, so no one column holds the counts. Leave out "
            "count= (--count), and pick rows with where= (--where) or series= (--series)."
        )
    counted = [table.find(name, "count= (--count)") for name in as_list(count)]
    if every:
        counted = list(dict.fromkeys(counted))
    elif len(set(counted)) < len(counted):
        raise ValueError("count (--count) names a column twice.")
    if len(counted) > 1 and table.keys:
        raise DataError("A long table has one count column. Name just one with count= (--count).")
    taken = [*counted, *real, *table.keys]
    timed = find_time(table, time, taken)
    table.drop_totals(timed)
    if not timed and time is None and len(table.columns) > max(len(taken), 1):
        notify(
            "No time column was found, so the rows are taken as consecutive periods, oldest "
            "first. Name one with time= (--time), or confirm this with time=False."
        )
    if table.across:
        if every and not table.keys:  # each row is a series
            periods = table.groups(timed)[0]
            table.keys = find_keys(table, np.arange(len(table)), periods, [*timed, *table.across])
        return timed, [table.across[1]]
    if counted or count is False:
        return timed, counted
    taken += [*timed, *table.picked]
    if every and not table.keys and (counted := data_columns(table, taken)):
        if skipped := sorted(set(table.columns).difference(taken, counted)):
            notify(
                f"Left out as times or row numbers: {table.describe(skipped)}. To read them as "
                "series, name them with count= (--count)."
            )
        return timed, counted
    return timed, [_choose_count(table, taken)]


def data_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """Return the columns not yet taken, less those that restate the time or number the rows."""
    spare = {c for c in table.columns if table.unit(c) and len(table.names[c]) > 2}
    if 0 in table.unnamed and 0 in table.columns:
        values = table.numbers(0).values
        steps = np.diff(values)  # picking rows leaves gaps in their numbers
        numbered = (steps > 0).all() if table.picked else values[0] in (0, 1) and (steps == 1).all()
        spare |= {0} if numbered else set()
    return sorted(set(table.columns).difference(taken, spare))


def find_keys(table: Table, rows: np.ndarray, cells: np.ndarray, taken: Sequence[int]) -> list[int]:
    """Return a few columns that tell apart the rows that share a cell; none if none do."""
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


def ways_to_split(table: Table, rows: np.ndarray, cells: np.ndarray, taken: Sequence[int]) -> str:
    """Advise on a table in which several rows share a period."""
    add = f"To add up the rows of one period, pass {argument('repeated', 'sum')}."
    if not (keys := find_keys(table, rows, cells, taken)):
        return f"{add} For a list of events, use read_events (--events)."
    names = [table.names[column] for column in [*table.keys, *keys]]
    where = {table.names[c]: table.cell(rows[0], c) for c in [*table.picked, *keys]}
    return (
        f"For a series of each group, pass {argument('series', names if names[1:] else names[0])}. "
        f"For one group, pass {argument('where', where)}. {add}"
    )


def doubt_sums(table: Table, rows: np.ndarray, taken: Sequence[int]) -> dict[str, str]:
    """Return a warning, by column, where rows of totals would be added to their own parts."""
    found = {}
    for column in data_columns(table, taken)[:SAMPLE_COLUMNS]:
        codes, texts, _ = table.column(column)
        totals = matches(texts, _EVERYONE)[codes[rows]]
        if totals.any() and not totals.all():
            name, word = table.names[column], table.cell(rows[totals.argmax()], column)
            found[name] = (
                f"Column {name!r} has rows of {word!r} among those that were added up, so events "
                f"may be counted twice. To use those alone, pass {argument('where', {name: word})}."
            )
    return found


def is_fractional(table: Table, column: int) -> bool:
    """Tell whether most of a column's cells are not whole numbers."""
    values = parse_numbers(table.sample(column), None)[0]
    if 2 * np.sum(np.floor(values) < values) > len(values):
        return True
    codes, _, stored = table.column(column)
    return bool(np.isnan(values).any() and stored[codes].mean() > 0.5)


def _choose_count(table: Table, taken: Sequence[int]) -> int:
    free = data_columns(table, taken)
    # A low bar: a count column full of typing errors must not lose to another column unseen.
    found = [column for column in free if _is_numeric(table.sample(column))]
    found = found or [c for c in free if any(map(is_number, table.sample(c)))][: len(free) == 1]
    if len(found) > 1:
        found = [c for c in found if not is_fractional(table, c)] or found
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"Several columns could be the counts: {table.describe(found)}. Choose one, as in "
            f"{argument('count', table.names[found[-1]])}."
        )
    raise DataError(
        f"No column of counts was found among {table.describe(table.columns)}. Name it with "
        "count= (--count), or if each row is one event, use read_events (--events)."
    )


def _is_numeric(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    hidden = sum(bool(MARK.fullmatch(cell)) for cell in cells)
    return 4 * numbers > len(cells) - hidden and numbers > 0
