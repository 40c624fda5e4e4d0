"""Making series of a table's columns or groups of rows, and saying what was changed."""

import os
import re
from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from senbd_bayes.data.binning import TimeLike
from senbd_bayes.data.counts import check_values
from senbd_bayes.data.limits import check_table
from senbd_bayes.data.text import matches
from senbd_bayes.data.time_index import check_absent, format_period, list_periods
from senbd_bayes.errors import (
    DataError,
    Message,
    Phrase,
    argument,
    argument_and_flag,
    check_choice,
    joined,
    listing,
    name_and_flag,
    notify,
    phrase,
)
from senbd_bayes.readers.cells import SAMPLE_COLUMNS, TOTAL
from senbd_bayes.readers.columns import READ_EVENTS, Choice, choose_columns, data_columns, find_keys
from senbd_bayes.readers.layout import UNITS
from senbd_bayes.readers.running_totals import absorb, difference, rise_like_totals
from senbd_bayes.readers.table import FileOptions, Names, Numbers, Table, as_list
from senbd_bayes.readers.times import Placed, Timeline, Window

# A cell that stands for all the groups of its column.
_EVERYONE = rf"{TOTAL}|(?i:all|all (ages|\w+s)|both( sexes)?|overall|national|nationwide)"
# A column that is named as a running total.
_CUMULATIVE_NAME = re.compile(r"(\b|_)[ck]um(ul|\b|_|sum)")
# A notice looks at so many series, and names so many sets of periods among them.
_MOST_SERIES = 100
_MOST_PLACES = 5

_IF_ABSENT = phrase(
    "If nothing happened then, pass {zero}; if the counts are unknown, {missing}.",
    zero=argument_and_flag("absent", "zero"),
    missing=argument_and_flag("absent", "missing"),
)
_TO_ABSORB = phrase(
    "If it corrects earlier counts, pass {absorb}", absorb=argument_and_flag("negative", "absorb")
)
_TO_BLANK = phrase(
    "To treat it as unknown, pass {missing}", missing=argument_and_flag("negative", "missing")
)


class SeriesOptions(FileOptions, total=False):
    """The arguments that say how a file's rows become series; see `Assembly`."""

    additive: Collection[str]
    series: Names
    absent: str
    repeated: str
    cumulative: bool | None
    negative: str
    start: TimeLike | None
    end: TimeLike | None


class Cells:
    """Where some rows of a file fall in a table of periods by series.

    Attributes
    ----------
    periods, names
        The labels of that table's two axes, which give its `shape`.
    rows, groups, at : numpy.ndarray
        The rows, the position of each one's series, and its position in the flattened table.
    number : numpy.ndarray
        On (period, series), how many rows fall in each cell.
    """

    def __init__(self, placed: Placed, groups: np.ndarray, names: Sequence[str]) -> None:
        self.periods = placed.periods
        self.names = names
        self.shape = len(placed.periods), len(names)
        check_table(*self.shape)
        self.rows = placed.rows
        self.groups = groups[placed.rows] if len(names) > 1 else np.zeros_like(placed.rows)
        self.at = placed.positions * len(names) + self.groups
        self.number = self.add(None)

    def add(self, values: np.ndarray | None) -> np.ndarray:
        """Add up a value of each row in its cell, or with no values count the rows."""
        return np.bincount(self.at, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def of_rows(self, table: np.ndarray) -> np.ndarray:
        """Return for each row the entry of its cell in an array on (period, series)."""
        return table.ravel()[self.at]


class Empties(NamedTuple):
    """How many counts of a series are empty or absent, and the first such period."""

    number: int
    first: int | float | str | pd.Period | pd.Timestamp


class _Kind(Enum):
    """What may have been changed in a count, or be in doubt about it."""

    SHORT = auto()
    SUMMED = auto()
    MARKED = auto()
    BLANKED = auto()
    UNMATCHED = auto()
    ABSORBED = auto()
    UNABSORBED = auto()
    LIKE_TOTALS = auto()


class _Change(NamedTuple):
    """A series, its periods, and which of them a change touched."""

    series: str
    periods: pd.Index
    touched: np.ndarray


class Assembly:
    """A file's table with the role of each column, from which series are built.

    Place the rows with `timeline`, `arrange` them, take their `counts` and `reals`, and `report`.

    Parameters
    ----------
    path, time, count, series, absent, repeated, cumulative, negative, start, end, **options
        As for `read_counts`. `count` may also be False, for a table with no counts.
    numbers : list of str
        Real-valued columns to read too, such as an exposure.
    additive : collection of str
        Those of them that may be added up over the rows of one period.
    every : bool
        All other columns hold counts, unless `series` or `count` says otherwise.

    Attributes
    ----------
    counted : list of int
        The columns of counts.
    groups, names
        The position of each row's series, and their names; one empty name if the table is wide.
    empty : dict
        The `Empties` of each series that has any, among the counts taken so far.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        time: Choice,
        count: Choice,
        numbers: Sequence[str],
        *,
        additive: Collection[str] = (),
        every: bool = False,
        series: Names = None,
        absent: str = "error",
        repeated: str = "error",
        cumulative: bool | None = None,
        negative: str = "error",
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        **options: Unpack[FileOptions],
    ) -> None:
        check_absent(absent)
        check_choice("repeated", repeated, "error", "sum")
        check_choice("cumulative", cumulative, None, True, False)
        check_choice("negative", negative, "error", "absorb", "missing")
        self._absent = absent
        self._repeated = repeated
        self._additive = additive
        self._cumulative = cumulative
        self._negative = negative
        units: Collection[str] = UNITS
        if time is False:
            units = ()
        elif every and series is None:
            # Where every column is a series, Q1 or W2 is more likely a name than a part of a year.
            units = ("time",)
        wanted = [*as_list(time), *as_list(count), *numbers]
        self.table = table = Table(path, wanted, series, units, **options)
        self._real = {name: table.find(name, "the exposure or a covariate") for name in numbers}
        roles = choose_columns(table, time, count, list(self._real.values()), every)
        self._timed, self.counted = roles.time, roles.counts
        window = Window(start, end, table.dayfirst)
        self.timeline = Timeline(table, self._timed, time is not None, window, absent)
        self.groups, self.names = table.groups(table.keys)
        self.empty: dict[str, Empties] = {}
        self._numbers: dict[int, Numbers] = {}
        self._changes: dict[_Kind, list[_Change]] = {}
        self._remarks: dict[str, Message] = {}  # by subject, so that each is made once

    def arrange(self, placed: Placed, names: Sequence[str]) -> Cells:
        """Put rows in the cells of the named series, refusing a period with none or with two."""
        table, cells = self.table, Cells(placed, self.groups, names)
        if "" in names and table.keys:
            unnamed = self.groups[cells.rows] == self.names.index("")
            raise table.unnamed_series(cells.rows[unnamed.argmax()])
        if cells.number.max() == 1:
            self._check_order(cells)
        elif self._repeated == "sum":
            self._doubt_sums(cells.rows)
        else:
            raise self._duplicated(cells)
        if placed.uneven:
            raise placed.uneven
        if self._absent == "error" and not cells.number.all():
            period, group = np.argwhere(cells.number == 0)[0]
            raise DataError(
                Message(
                    "gap_in_one_series",
                    "The series {series!r} has a gap: {period} is absent ({absent:,} absent in "
                    "all).",
                    "{remedy}",
                    series=names[group],
                    period=format_period(cells.periods[period]),
                    absent=np.sum(cells.number == 0),
                    remedy=_IF_ABSENT,
                )
            )
        return cells

    def check_marks(self, columns: Sequence[int], rows: np.ndarray) -> None:
        """Refuse cells in these columns of counts that are not numbers."""
        numbers = {column: self._read(column, counts=True) for column in columns}
        self.table.refuse_marks(numbers, rows)

    def counts(self, column: int, placed: Placed, cells: Cells) -> np.ndarray:
        """Return a column's counts on (period, series), NaN where they are unknown."""
        table, rows, numbers = self.table, cells.rows, self._read(column, counts=True)
        self.check_marks([column], rows)
        values = numbers.values[rows]
        negative = values < 0
        if negative.any() and self._negative != "missing":
            self._check_negative(column, rows[negative.argmax()])
        check_values(np.abs(values), lambda position: table.place(rows[position], column))
        blanked = negative & (self._negative == "missing")
        counts = cells.add(np.where(blanked, np.nan, values))
        absent = cells.number == 0
        counts[absent] = 0 if self._absent == "zero" else np.nan
        changes = {
            _Kind.SUMMED: cells.number > 1,
            _Kind.MARKED: cells.add(numbers.marked[rows]) > 0,
            _Kind.BLANKED: cells.add(blanked) > 0,
        }
        unknown = np.isnan(counts)
        empty = unknown & ~changes[_Kind.MARKED] & ~changes[_Kind.BLANKED]
        if self._cumulative:
            before = self._totals_before(numbers, placed, cells)
            counts = difference(counts, absent & ~unknown, before)
            changes[_Kind.UNMATCHED] = np.isnan(counts) & ~unknown
        elif self._cumulative is None:
            named = bool(_CUMULATIVE_NAME.search(table.names[column].lower()))
            totals = rise_like_totals(np.where(absent, np.nan, counts), named)
            changes[_Kind.LIKE_TOTALS] = np.broadcast_to(totals, counts.shape)
        if (counts < 0).any():
            counts = self._without_negatives(counts, column, cells, changes)
        changes[_Kind.SHORT] = np.broadcast_to(placed.short, counts.shape)
        names = cells.names if table.keys else [table.names[column]]
        self._remember(names, cells.periods, changes, empty)
        return counts

    def reals(self, cells: Cells, needed: np.ndarray) -> dict[str, np.ndarray]:
        """Return the real-valued columns on (period, series); `needed` cells may not be empty."""
        return {name: self._real_column(name, cells, needed) for name in self._real}

    def report(self) -> None:
        """Say once, for all series, what was changed and what is in doubt."""
        several = len(self.counted) > 1 or bool(self.table.keys)
        for remark in self._remarks.values():
            notify(remark)
        for kind, changes in self._changes.items():
            notify(_notice(kind, _list_places(changes, several)))

    def _taken(self) -> list[int]:
        return [*self._timed, *self.counted, *self._real.values(), *self.table.keys]

    def _read(self, column: int, counts: bool) -> Numbers:
        if column not in self._numbers:
            self._numbers[column] = self.table.numbers(column, counts)
        return self._numbers[column]

    def _remember(
        self,
        names: Sequence[str],
        periods: pd.Index,
        changes: dict[_Kind, np.ndarray],
        empty: np.ndarray,
    ) -> None:
        """Keep, for each series, the periods that were changed and those that were empty."""
        for kind, touched in changes.items():
            for n in np.flatnonzero(touched.any(axis=0)).tolist():
                self._changes.setdefault(kind, []).append(_Change(names[n], periods, touched[:, n]))
        for n in np.flatnonzero(empty.any(axis=0)).tolist():
            self.empty[names[n]] = Empties(int(empty[:, n].sum()), periods[empty[:, n].argmax()])

    def _real_column(self, name: str, cells: Cells, needed: np.ndarray) -> np.ndarray:
        column = self._real[name]
        numbers = self._read(column, counts=False)
        values = numbers.values[cells.rows]
        wrong = numbers.bad[cells.rows] | (np.isnan(values) & cells.of_rows(needed))
        if wrong.any():
            row = cells.rows[wrong.argmax()]
            if numbers.bad[row]:
                raise self.table.error(row, column, numbers.fault(row))
            fault = Message("cell_needs_number", "must hold a number.", "Fill it in")
            raise self.table.error(row, column, fault)
        found = np.full(cells.shape, np.nan)
        found.ravel()[cells.at] = values
        differs = np.abs(cells.of_rows(found) - values) > 0
        if not differs.any():
            return found
        if name not in self._additive:
            fault = Message(
                "cell_differs_within_period",
                "differs in another row of its period.",
                "Pick rows with {where}",
                where=name_and_flag("where="),
            )
            raise self.table.error(cells.rows[differs.argmax()], column, fault)
        self._remarks[name] = Message(
            "numbers_summed", "{column!r} was added up over the rows of each period.", column=name
        )
        return np.where(cells.number > 0, cells.add(values), np.nan)

    def _duplicated(self, cells: Cells) -> DataError:
        """Return the error for the first row whose period and series an earlier row has."""
        again = int(pd.Index(cells.at).duplicated().argmax())
        cell = cells.at[again]
        column = self.counted[0] if self.table.across else self._timed[-1]
        return DataError(
            Message(
                "period_in_two_rows",
                "The period {period} {place} is duplicated: it is also in row {first}.",
                "{remedy}",
                period=format_period(cells.periods[cell // cells.shape[1]]),
                place=self.table.place(cells.rows[again], column),
                first=self.table.row_number(cells.rows[np.argmax(cells.at == cell)]),
                remedy=self._ways_to_split(cells),
            )
        )

    def _ways_to_split(self, cells: Cells) -> Phrase:
        """Advise on a table in which several rows share a period."""
        table = self.table
        add = phrase(
            "To add up the rows of one period, pass {sum}.",
            sum=argument_and_flag("repeated", "sum"),
        )
        keys = find_keys(table, cells.rows, cells.at, self._taken())
        if not keys:
            return phrase("{add} For a list of events, use {events}.", add=add, events=READ_EVENTS)
        names = [table.names[column] for column in [*table.keys, *keys]]
        where = {table.names[c]: table.cell(cells.rows[0], c) for c in [*table.picked, *keys]}
        return phrase(
            "For a series of each group, pass {series}. For one group, pass {where}. {add}",
            series=argument_and_flag("series", names if len(names) > 1 else names[0]),
            where=argument_and_flag("where", where),
            add=add,
        )

    def _doubt_sums(self, rows: np.ndarray) -> None:
        """Remark on each column by which rows of totals would be added to their own parts."""
        table = self.table
        for column in data_columns(table, self._taken())[:SAMPLE_COLUMNS]:
            codes, texts, _ = table.column(column)
            totals = matches(texts, _EVERYONE)[codes[rows]]
            if totals.any() and not totals.all():
                name, word = table.names[column], table.cell(rows[totals.argmax()], column)
                self._remarks[name] = Message(
                    "totals_added_to_parts",
                    "Column {column!r} has rows of {word!r} among those that were added up, so "
                    "events may be counted twice.",
                    "To use those alone, pass {where}.",
                    column=name,
                    word=word,
                    where=argument_and_flag("where", {name: word}),
                )

    def _check_order(self, cells: Cells) -> None:
        """Remark on rows that are out of order, or refuse them if sorting would be wrong."""
        order = np.argsort(cells.groups, kind="stable")
        same_series = np.diff(cells.groups[order]) == 0
        back = same_series & (np.diff(cells.at[order]) < 0)
        if not back.any():
            return
        table, row = self.table, cells.rows[order][back.argmax() + 1]
        # Weeks 27 to 52 and then 1 to 26 are in order, and sorting would scramble them.
        cyclic = table.unit(self._timed[0]) in ("week", "month", "quarter", "day")
        width = cells.shape[1]
        wraps_once = back.sum() == width and cells.at[order[-1]] < cells.at[order[0]] + width - 1
        if cyclic and wraps_once and cells.periods.dtype.kind == "i":
            fault = Message(
                "periods_start_again",
                "starts again from a lower number.",
                "Add a year column, or pass {no_time}",
                no_time=argument("time", False),
            )
            raise table.error(row, self._timed[0], fault)
        if back.sum() == same_series.sum():
            remark = Message(
                "rows_newest_first",
                "The file lists the newest period first; the rows were sorted oldest first.",
            )
        else:
            remark = Message(
                "rows_out_of_order",
                "The periods are out of order, as in row {row}; the rows were sorted oldest first.",
                row=table.row_number(row),
            )
        self._remarks.setdefault("order", remark)

    def _check_negative(self, column: int, row: int) -> None:
        """Refuse a negative cell, unless it is to be absorbed; a running total never can be."""
        if self._negative == "absorb" and not self._cumulative:
            return
        raise DataError(
            Message(
                "negative_count_in_file",
                "The count {count} {place} is negative.",
                "{remedy}.",
                count=self.table.cell(row, column),
                place=self.table.place(row, column),
                remedy=_TO_BLANK if self._cumulative else joined(". ", [_TO_ABSORB, _TO_BLANK]),
            )
        )

    def _totals_before(self, numbers: Numbers, placed: Placed, cells: Cells) -> np.ndarray:
        """Return each series' running total just before the window, or NaN if it is unknown."""
        values, width = numbers.values[placed.before], cells.shape[1]
        groups = self.groups[placed.before] if width > 1 else np.zeros_like(placed.before)
        valid = (values >= 0) & (values % 1 == 0)
        totals = np.bincount(groups, np.where(valid, values, np.nan), width)
        # A sum of other rows than the first period's is not the same total.
        alike = np.bincount(groups, minlength=width) == np.maximum(cells.number[0], 1)
        return np.where(alike, totals, np.nan)

    def _without_negatives(
        self, counts: np.ndarray, column: int, cells: Cells, changes: dict[_Kind, np.ndarray]
    ) -> np.ndarray:
        """Refuse, blank or absorb the negative counts, and add to `changes` what that did."""
        fallen = counts < 0
        if self._negative == "error":
            fault = Message(
                "running_total_falls",
                "is below the total before it, so its new count is negative.",
                "{absorb}. {blank}",
                absorb=_TO_ABSORB,
                blank=_TO_BLANK,
            )
            raise self.table.error(cells.rows[cells.of_rows(fallen).argmax()], column, fault)
        if self._negative == "missing":
            changes[_Kind.BLANKED] |= fallen
            return np.where(fallen, np.nan, counts)
        corrected = absorb(counts)
        changes[_Kind.ABSORBED] = np.abs(corrected - counts) > 0
        changes[_Kind.UNABSORBED] = fallen & (np.nancumsum(counts, axis=0) < 0)
        return corrected


def _list_places(changes: list[_Change], several: bool) -> str:
    """Name the periods that were changed, and if there are `several` series, in which."""
    series_by_periods: dict[str, list[str]] = {}
    for change in changes[:_MOST_SERIES]:
        periods = list_periods(change.periods, change.touched)
        series_by_periods.setdefault(periods, []).append(change.series)
    shown = list(series_by_periods.items())[:_MOST_PLACES]
    words = [f"{when} in {listing(names)}" if several else when for when, names in shown]
    more = len(changes) - sum(len(names) for _, names in shown)
    if more > 0:
        words.append(f"and in {more:,} more series")
    return "; ".join(words)


def _notice(kind: _Kind, places: str) -> Message:
    """Word one kind of change or doubt, at the periods and in the series that `places` names."""
    match kind:
        case _Kind.SHORT:
            return Message(
                "rows_short_of_window",
                "The rows do not reach {start} or {end}: they cover only {places}.",
                "{remedy}",
                start=name_and_flag("start"),
                end=name_and_flag("end"),
                places=places,
                remedy=_IF_ABSENT,
            )
        case _Kind.SUMMED:
            return Message(
                "rows_summed", "Added up the rows of one period at {places}.", places=places
            )
        case _Kind.MARKED:
            return Message(
                "counts_marked_unknown",
                "Marks stand for unknown counts at {places}.",
                places=places,
            )
        case _Kind.BLANKED:
            return Message(
                "negatives_made_unknown",
                "Negative counts were made unknown at {places}.",
                places=places,
            )
        case _Kind.UNMATCHED:
            return Message(
                "total_before_unknown",
                "The new count is unknown where the total before it is, at {places}.",
                places=places,
            )
        case _Kind.ABSORBED:
            return Message(
                "negatives_absorbed",
                "Negative counts were set to 0 and taken from the latest earlier counts, which "
                "changed {places}.",
                places=places,
            )
        case _Kind.UNABSORBED:
            return Message(
                "negatives_not_absorbed",
                "The earlier counts were too few to absorb all of a correction, so the total is "
                "too high from {places}.",
                places=places,
            )
        case _Kind.LIKE_TOTALS:
            return Message(
                "counts_look_cumulative",
                "The counts look like a running total, not new events in each period, over "
                "{places}.",
                "If so, pass {cumulative}; if not, {not_cumulative}.",
                places=places,
                cumulative=argument_and_flag("cumulative", True),
                not_cumulative=argument_and_flag("cumulative", False),
            )
