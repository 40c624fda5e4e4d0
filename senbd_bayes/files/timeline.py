"""Give each row of a table its place among evenly spaced periods."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.limits import check_length
from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_missing
from senbd_bayes.data.time_index import SpacingError, complete_index, format_period
from senbd_bayes.data.time_text import AMBIGUOUS
from senbd_bayes.errors import DataError
from senbd_bayes.files.table import Table
from senbd_bayes.files.time_column import Times, read_times
from senbd_bayes.files.window import Window


class Placed(NamedTuple):
    """Complete periods, the rows within the window, and the position of each in the periods.

    `before` are the rows of the period just before the window, and `short` says that the window
    reaches beyond the periods. `uneven` is why they could not be completed, if so: repeated or
    misordered rows explain that better, so it is left to the caller to raise.
    """

    periods: pd.Index
    rows: np.ndarray
    positions: np.ndarray
    before: np.ndarray
    short: bool
    uneven: DataError | None


class Timeline:
    """The times of a table's rows. Without a time column, each series' rows count from 0."""

    def __init__(
        self, table: Table, columns: list[int], labels: bool, window: Window, absent: str
    ) -> None:
        self._table, self._columns, self._window, self._absent = table, columns, window, absent
        if columns:
            times, codes, problem = read_times(table, columns, labels)
            ranks, index = times.factorize(sort=times.inferred_type != "string")
            self._times = Times(index.rename(times.name), np.append(ranks, -1)[codes], problem)
        else:
            if not table.keys and not table.picked:
                table.keep_empty_rows()
            nth = pd.Series(groups := table.groups(table.keys)[0]).groupby(groups).cumcount()
            self._times = Times(pd.RangeIndex(nth.max() + 1), nth.to_numpy(), str)
        self._inside = window.holds(self._times.index)
        if len(self._inside) and not self._inside.any():
            raise self._outside(self._times.index)
        self._skipped = self._find_skipped()
        self._shared = None
        if absent != "error":
            with suppress(DataError):
                self._shared = complete_index(self._times.index, "missing")[0]

    def place(self, rows: np.ndarray) -> Placed:
        """Place some of the rows, or all."""
        index, codes, _ = self._times
        rows = rows[~self._skipped[rows]]
        if (unread := rows[codes[rows] < 0]).size:
            way_on = len(self._columns) > 1 or not len(index)
            problem = self._times.problem(unread[0])
            problem += ", or pass time=False to number the rows" * (way_on and problem != AMBIGUOUS)
            raise self._table.error(unread[0], self._columns[-1], problem)
        inside = self._inside[codes[rows]]
        if not inside.any():
            raise self._outside(index[np.unique(codes[rows])] if len(rows) else index)
        outside, rows = rows[~inside], rows[inside]
        at, used = pd.factorize(codes[rows], sort=True)
        times = index[used]
        if not self._columns:
            times = pd.RangeIndex(used[0], used[-1] + 1)
        elif times.inferred_type == "string":  # each series has its labels in its own order
            at, used = pd.factorize(codes[rows])
            times = index[used]
        try:
            periods = self._complete(times)
        except SpacingError as error:
            place = self._table.place(rows[np.argmax(at == error.position)], self._columns[-1])
            return Placed(
                times, rows, at, rows[:0], False, DataError(f"{error} See the time {place}.")
            )
        short = bool(self._window) and len(self._window.widen(periods, most=1)) > len(periods)
        earlier = outside[codes[outside] < used[0]]
        before = earlier[codes[earlier] == codes[earlier].max(initial=0)]
        if len(before) and not self._adjoins(index[codes[before[:1]]], periods):
            before = before[:0]
        return Placed(periods, rows, periods.get_indexer(times)[at], before, short, None)

    def _outside(self, times: pd.Index) -> DataError:
        return DataError(
            "No period lies between start (--start) and end (--end). The data runs from "
            f"{format_period(times[0])} to {format_period(times[-1])}."
        )

    def _complete(self, times: pd.Index) -> pd.Index:
        if self._absent == "error" or times.inferred_type == "string":
            return complete_index(times)[0]
        # A few rows cannot show their own step, but the table as a whole does.
        whole = self._shared is not None and len(self._shared) == len(self._times.index)
        if self._shared is not None and (whole or not self._table.keys or self._is_all(times)):
            first, last = self._shared.get_indexer(times[[0, -1]])
            first = first if self._window.start is None else None
            periods = self._shared[first : last + 1 if self._window.end is None else None]
        else:
            periods = complete_index(times, self._absent)[0]
        if self._window and self._absent == "zero" and periods.dtype.kind == "i":
            periods = self._through_the_ends(periods)
        return self._window.widen(periods) if self._window else periods

    def _is_all(self, times: pd.Index) -> bool:
        return len(times) == self._inside.sum()

    def _through_the_ends(self, periods: pd.Index) -> pd.Index:
        """Refine a whole step to meet the window's ends, as when all rows are 4 years apart."""
        ends = [float(end) for end in (self._window.start, self._window.end) if end is not None]
        marks = [int(end) for end in ends if end % 1 == 0 and not periods[0] <= end <= periods[-1]]
        step = int(
            np.gcd.reduce([*np.diff(periods[:2]), *(mark - periods[0] for mark in marks), 0])
        )
        check_length(
            (periods[-1] - periods[0]) / (step or 1), "Check start= (--start) and end= (--end)."
        )
        return pd.Index(np.arange(periods[0], periods[-1] + 1, step or 1), name=periods.name)

    def _adjoins(self, time: pd.Index, periods: pd.Index) -> bool:
        """Tell whether no unknown count lies between an earlier time and the periods."""
        with suppress(DataError):
            complete_index(time.append(periods), "zero" if self._absent == "zero" else "error")
            return True
        return False

    def _find_skipped(self) -> np.ndarray:
        """Return which rows have no readable time, and need none."""
        table, codes = self._table, self._times.codes
        unread = codes < 0
        skipped = np.zeros(len(codes), dtype=bool)
        if not unread.any() or unread.all():
            return skipped
        if table.across and len(self._columns) > 1:  # such as the cell of 30 February
            cells, texts, _ = table.column(table.across[1])
            blank = np.array([is_missing(t) or not t.strip("-–—") for t in texts.to_pylist()])
            skipped = unread & blank[cells]
        if self._window:
            # Only its neighbours tell where such a row lies. If one of them is within the window
            # and the row is too, the gap that it leaves is refused.
            outside = pd.Series(np.where(unread, np.nan, ~self._inside[codes]))
            above = outside.ffill().fillna(float(self._window.start is not None)).to_numpy(bool)
            below = outside.bfill().fillna(float(self._window.end is not None)).to_numpy(bool)
            beyond = (
                (above | below if self._absent == "error" else above & below) & unread & ~skipped
            )
            rows = [
                row
                for row in np.flatnonzero(beyond).tolist()
                if self._times.problem(row) != AMBIGUOUS
            ]
            if rows:
                notify(
                    f"Left out {len(rows):,} of the rows, whose times are unreadable and seem to "
                    "be outside the window, the first "
                    f"{table.place(rows[0], self._columns[-1])}."
                )
            skipped[rows] = True
        return skipped
