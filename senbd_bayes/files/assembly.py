"""Make series of a table's columns or groups of rows, and say what was changed on the way."""

import os
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.advice import argument, check_choice, list_periods
from senbd_bayes.data.counts import check_values
from senbd_bayes.data.limits import check_table
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.time_index import check_absent, format_period
from senbd_bayes.errors import DataError
from senbd_bayes.files import choices, corrections
from senbd_bayes.files.across import UNITS
from senbd_bayes.files.table import Numbers, Table, as_list
from senbd_bayes.files.time_column import Time
from senbd_bayes.files.timeline import Placed, Timeline
from senbd_bayes.files.window import Window

_MOST_SERIES = 5
_ABSORB, _BLANK = argument("negative", "absorb"), argument("negative", "missing")
_ABSENT = (
    f"If nothing happened then, pass {argument('absent', 'zero')}; if the counts are unknown, "
    f"{argument('absent', 'missing')}."
)
_NOTICES = {
    "short": "The rows do not reach start (--start) or end (--end): they cover only {}. " + _ABSENT,
    "summed": "Added up the rows of one period at {}.",
    "marked": "Marks stand for unknown counts at {}.",
    "blanked": "Negative counts were made unknown at {}.",
    "unmatched": "The new count is unknown where the total before it is, at {}.",
    "absorbed": "Negative counts were set to 0 and taken from the latest earlier counts, which "
    "changed {}.",
    "unabsorbed": "The earlier counts were too few to absorb all of a correction, so the total is "
    "too high from {}.",
    "totals": "The counts look like a running total, not new events in each period, over {}. If "
    f"so, pass {argument('cumulative', True)}; if not, {argument('cumulative', False)}.",
}


class Cells:
    """Where some rows fall in a table of periods by series."""

    def __init__(self, placed: Placed, groups: np.ndarray, names: Sequence[str]) -> None:
        self.periods, self.rows, self.names = placed.periods, placed.rows, names
        self.shape = len(placed.periods), len(names)
        check_table(*self.shape)
        self.groups = groups[placed.rows] if len(names) > 1 else np.zeros_like(placed.rows)
        self.at = placed.positions * len(names) + self.groups
        self.number = self.add(None)

    def add(self, values: np.ndarray | None) -> np.ndarray:
        """Add up a value of each row, or count the rows."""
        return np.bincount(self.at, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def row_at(self, chosen: np.ndarray) -> int:
        """Return the first row that falls in a chosen cell."""
        return self.rows[chosen.ravel()[self.at].argmax()]


class Assembly:
    """A file's table with the role of each column, from which series are built.

    `numbers` name real-valued columns; those among `additive` may be added over a period's rows.
    With `every`, all other columns hold counts, unless `series` or `count` says otherwise.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        time: Time,
        count: Any,
        numbers: Sequence[str],
        *,
        additive: Collection[str] = (),
        every: bool = False,
        series: Any = None,
        absent: str = "error",
        repeated: str = "error",
        cumulative: bool | None = None,
        negative: str = "error",
        start: Any = None,
        end: Any = None,
        **options: Any,
    ) -> None:
        check_absent(absent)
        check_choice("repeated", repeated, "error", "sum")
        check_choice("cumulative", cumulative, None, True, False)
        check_choice("negative", negative, "error", "absorb", "missing")
        self._absent, self._repeated, self._additive = absent, repeated, additive
        self._cumulative, self._negative = cumulative, negative
        wanted = [*as_list(time), *as_list(count), *numbers]
        # Where every column is a series, Q1 or W2 is more likely a name than a part of the year.
        units = () if time is False else ("time",) if every and series is None else UNITS
        self.table = table = Table(path, wanted, series, units, **options)
        self._real = {name: table.find(name, "the exposure or a covariate") for name in numbers}
        self._timed, self.counted = choices.choose(
            table, time, count, [*self._real.values()], every
        )
        window = Window(start, end, table.dayfirst)
        self.timeline = Timeline(table, self._timed, time is not None, window, absent)
        self.groups, self.names = table.groups(table.keys)
        self._numbers: dict[int, Numbers] = {}
        self._changes: dict[str, list[tuple[str, pd.Index, np.ndarray]]] = {}
        self._remarks: dict[str, str] = {}
        #: How many counts are empty or absent, by series, and the first such period.
        self.empty: dict[str, tuple[int, Any]] = {}

    def arrange(self, placed: Placed, names: Sequence[str]) -> Cells:
        """Check that each series has a row for each period, and say if they were out of order."""
        table, cells = self.table, Cells(placed, self.groups, names)
        if "" in names and table.keys:
            own = self.groups[cells.rows] == self.names.index("")
            raise table.unnamed_series(cells.rows[own.argmax()])
        if cells.number.max() == 1:
            self._check_order(cells)
        elif self._repeated == "sum":
            self._remarks.update(choices.doubt_sums(table, cells.rows, self._taken()))
        else:
            raise self._duplicated(cells)
        if placed.uneven:
            raise placed.uneven
        if self._absent == "error" and not cells.number.all():
            period, group = np.argwhere(cells.number == 0)[0]
            raise DataError(
                f"The series {names[group]!r} has a gap: {format_period(cells.periods[period])} is "
                f"absent ({np.sum(cells.number == 0):,} absent in all). {_ABSENT}"
            )
        return cells

    def check_marks(self, columns: Sequence[int], rows: np.ndarray) -> None:
        """Refuse cells that are not numbers."""
        self.table.refuse_marks({column: self._read(column, True) for column in columns}, rows)

    def counts(self, column: int, placed: Placed, cells: Cells) -> np.ndarray:
        """Return a column's counts by period and series, NaN where they are unknown."""
        table, rows, numbers = self.table, cells.rows, self._read(column, True)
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
        changes = {"summed": cells.number > 1, "marked": cells.add(numbers.marked[rows]) > 0}
        changes["blanked"] = cells.add(blanked) > 0
        empty = np.isnan(counts) & ~changes["marked"] & ~changes["blanked"]
        if self._cumulative:
            unknown, before = np.isnan(counts), self._totals_before(numbers, placed, cells)
            counts = corrections.difference(counts, absent & ~unknown, before)
            changes["unmatched"] = np.isnan(counts) & ~unknown
        elif self._cumulative is None:
            named = bool(re.search(r"(\b|_)[ck]um(ul|\b|_|sum)", table.names[column].lower()))
            totals = corrections.rise_like_totals(np.where(absent, np.nan, counts), named)
            changes["totals"] = np.broadcast_to(totals, counts.shape)
        if (fallen := counts < 0).any():
            counts = self._correct(counts, fallen, column, cells, changes)
        changes["short"] = np.broadcast_to(placed.short, counts.shape)
        names = cells.names if table.keys else [table.names[column]]
        for kind, changed in changes.items():
            for n in np.flatnonzero(changed.any(axis=0)).tolist():
                self._changes.setdefault(kind, []).append((names[n], cells.periods, changed[:, n]))
        for n in np.flatnonzero(empty.any(axis=0)).tolist():
            self.empty[names[n]] = int(empty[:, n].sum()), cells.periods[empty[:, n].argmax()]
        return counts

    def reals(self, cells: Cells, needed: np.ndarray) -> dict[str, np.ndarray]:
        """Return the real-valued columns by period and series; `needed` cells may not be empty."""
        found = {}
        for name, column in self._real.items():
            numbers = self._read(column, False)
            values, bad = numbers.values[cells.rows], numbers.bad[cells.rows]
            if (wrong := bad | (np.isnan(values) & needed.ravel()[cells.at])).any():
                row = cells.rows[wrong.argmax()]
                problem = (
                    numbers.problem(row) if numbers.bad[row] else "must hold a number. Fill it in"
                )
                raise self.table.error(row, column, problem)
            found[name] = np.full(cells.shape, np.nan)
            found[name].ravel()[cells.at] = values
            if (differs := np.abs(found[name].ravel()[cells.at] - values) > 0).any():
                if name not in self._additive:
                    problem = (
                        "differs in another row of its period. Pick rows with where= (--where)"
                    )
                    raise self.table.error(cells.rows[differs.argmax()], column, problem)
                found[name] = np.where(cells.number > 0, cells.add(values), np.nan)
                self._remarks[name] = f"{name!r} was added up over the rows of each period."
        return found

    def report(self) -> None:
        """Say once, for all series, what was changed and what is in doubt."""
        several = len(self.counted) > 1 or bool(self.table.keys)
        for remark in self._remarks.values():
            notify(remark)
        for kind, found in self._changes.items():
            places: dict[str, list[str]] = {}
            for name, periods, changed in found[:100]:
                places.setdefault(list_periods(periods, changed), []).append(name)
            shown = list(places.items())[:_MOST_SERIES]
            words = [f"{when} in {listing(who)}" if several else when for when, who in shown]
            more = len(found) - sum(len(who) for _, who in shown)
            notify(
                _NOTICES[kind].format(
                    "; ".join(words + [f"and in {more:,} more series"] * (more > 0))
                )
            )

    def _taken(self) -> list[int]:
        return [*self._timed, *self.counted, *self._real.values(), *self.table.keys]

    def _read(self, column: int, counts: bool) -> Numbers:
        if column not in self._numbers:
            self._numbers[column] = self.table.numbers(column, counts)
        return self._numbers[column]

    def _duplicated(self, cells: Cells) -> DataError:
        again = int(pd.Index(cells.at).duplicated().argmax())
        first, row = cells.rows[np.argmax(cells.at == cells.at[again])], cells.rows[again]
        period = format_period(cells.periods[cells.at[again] // cells.shape[1]])
        column = self.counted[0] if self.table.across else self._timed[-1]
        return DataError(
            f"The period {period} {self.table.place(row, column)} is duplicated: it is also in "
            f"row {self.table.row_number(first)}. "
            + choices.ways_to_split(self.table, cells.rows, cells.at, self._taken())
        )

    def _check_order(self, cells: Cells) -> None:
        order = np.argsort(cells.groups, kind="stable")
        same = np.diff(cells.groups[order]) == 0
        back = same & (np.diff(cells.at[order]) < 0)
        if not back.any():
            return
        table, row = self.table, cells.rows[order][back.argmax() + 1]
        # Weeks 27 to 52 and then 1 to 26 are in order, and sorting would scramble them.
        cyclic = table.unit(self._timed[0]) in ("week", "month", "quarter", "day")
        once = (
            back.sum() == cells.shape[1]
            and cells.at[order[-1]] < cells.at[order[0]] + cells.shape[1] - 1
        )
        if cyclic and once and cells.periods.dtype.kind == "i":
            problem = "starts again from a lower number. Add a year column, or pass time=False"
            raise table.error(row, self._timed[0], problem)
        self._remarks.setdefault(
            "order",
            "The file lists the newest period first; the rows were sorted oldest first."
            if back.sum() == same.sum()
            else f"The periods are out of order, as in row {table.row_number(row)}; the rows were "
            "sorted oldest first.",
        )

    def _check_negative(self, column: int, row: int) -> None:
        if self._negative == "absorb" and not self._cumulative:
            return
        absorb = f"If it corrects earlier counts, pass {_ABSORB}. " * (not self._cumulative)
        raise DataError(
            f"The count {self.table.cell(row, column)} {self.table.place(row, column)} is "
            f"negative. {absorb}To treat it as unknown, pass {_BLANK}."
        )

    def _totals_before(self, numbers: Numbers, placed: Placed, cells: Cells) -> np.ndarray:
        values, width = numbers.values[placed.before], cells.shape[1]
        groups = self.groups[placed.before] * (width > 1)
        totals = np.bincount(
            groups, np.where((values >= 0) & (values % 1 == 0), values, np.nan), width
        )
        alike = np.bincount(groups, minlength=width) == np.maximum(cells.number[0], 1)
        return np.where(alike, totals, np.nan)

    def _correct(
        self,
        counts: np.ndarray,
        fallen: np.ndarray,
        column: int,
        cells: Cells,
        changes: dict[str, np.ndarray],
    ) -> np.ndarray:
        if self._negative == "error":
            problem = (
                "is below the total before it, so its new count is negative. If it corrects "
                f"earlier counts, pass {_ABSORB}. To treat it as unknown, pass {_BLANK}"
            )
            raise self.table.error(cells.row_at(fallen), column, problem)
        if self._negative == "missing":
            changes["blanked"] |= fallen
            return np.where(fallen, np.nan, counts)
        corrected = corrections.absorb(counts)
        changes["absorbed"] = np.abs(corrected - counts) > 0
        changes["unabsorbed"] = fallen & (np.nancumsum(counts, axis=0) < 0)
        return corrected
