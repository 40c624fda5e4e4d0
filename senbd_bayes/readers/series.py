"""Making series of a table's columns or groups of rows, and saying what was changed."""

import os
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import check_values
from senbd_bayes.data.limits import check_table
from senbd_bayes.data.text import is_number, matches, parse_numbers
from senbd_bayes.data.time_index import check_absent, format_period, list_periods
from senbd_bayes.errors import DataError, argument_and_flag, check_choice, listing, notify
from senbd_bayes.readers.cells import MARK, SAMPLE_COLUMNS, TOTAL
from senbd_bayes.readers.table import UNITS, Numbers, Table, as_list
from senbd_bayes.readers.times import Placed, Time, Timeline, Window, find_time, variety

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
    add = f"To add up the rows of one period, pass {argument_and_flag('repeated', 'sum')}."
    if not (keys := find_keys(table, rows, cells, taken)):
        return f"{add} For a list of events, use read_events (--events)."
    names = [table.names[column] for column in [*table.keys, *keys]]
    where = {table.names[c]: table.cell(rows[0], c) for c in [*table.picked, *keys]}
    return (
        f"For a series of each group, pass {argument_and_flag('series', names if names[1:] else names[0])}. "
        f"For one group, pass {argument_and_flag('where', where)}. {add}"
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
                f"may be counted twice. To use those alone, pass {argument_and_flag('where', {name: word})}."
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
            f"{argument_and_flag('count', table.names[found[-1]])}."
        )
    raise DataError(
        f"No column of counts was found among {table.describe(table.columns)}. Name it with "
        "count= (--count), or if each row is one event, use read_events (--events)."
    )


def _is_numeric(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    hidden = sum(bool(MARK.fullmatch(cell)) for cell in cells)
    return 4 * numbers > len(cells) - hidden and numbers > 0


_FEWEST_PERIODS = 6
_MOST_FALLS = 0.12  # of the steps
_EVIDENCE = 6.5  # roughly minus the logarithm of a chance
_NEAR = 7  # steps over which the slope and the noise are measured


def difference(totals: np.ndarray, skipped: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return the new counts, given the totals `before` the first period or NaN.

    Nothing happened in `skipped` periods, so the total carries over them.
    """
    totals = np.vstack([before, totals])
    held = np.where(np.vstack([np.zeros_like(before, bool), skipped]), 0, 1)
    latest = np.maximum.accumulate(held * np.arange(len(totals))[:, None], axis=0)
    previous = np.take_along_axis(totals, latest, axis=0)[:-1]
    previous[np.isnan(previous) & (totals[1:] == 0)] = 0
    return np.where(skipped, 0, totals[1:] - previous)


def absorb(counts: np.ndarray) -> np.ndarray:
    """Set negative counts to 0, and take as much from the latest earlier counts as they have."""
    totals = np.nancumsum(counts, axis=0)
    # The corrected total is the lowest that the total ever comes to afterwards.
    floor = np.minimum(totals.min(axis=0), 0)
    lowest = np.minimum.accumulate(totals[::-1], axis=0)[::-1] - floor
    return np.where(np.isnan(counts), np.nan, np.diff(lowest, axis=0, prepend=0))


def rise_like_totals(counts: np.ndarray, named: bool) -> np.ndarray:
    """Return whether each series looks like a running total; a name such as "cum" is evidence."""
    steps = np.diff(counts, axis=0)
    falls, rises = (steps < 0).sum(axis=0), (steps > 0).sum(axis=0)
    found = (rises >= 4) & (falls <= np.maximum(_MOST_FALLS * len(steps), rises >= 8))
    for column in np.flatnonzero(found & (not named)):
        known = counts[~np.isnan(counts[:, column]), column]
        found[column] = len(known) >= _FEWEST_PERIODS and _evidence(known) > _EVIDENCE
    return found


def _evidence(values: np.ndarray) -> float:
    """Return how surprising a rising series would be, if its values were new counts."""
    steps, level = pd.Series(np.diff(values)), (values[1:] + values[:-1]) / 2 + 1
    fell, falls = steps < 0, np.sum(steps < 0)
    if falls > 1 and -steps[fell].sum() > 0.5 * steps[~fell].sum():
        return 0.0
    steps = steps.mask(fell)
    spread = steps.diff() ** 2 / 2  # estimates the variance of a step
    if (2 * spread / (steps + steps.shift())).mean() < 0.15:
        return 0.0  # a total's steps are counts too, and these are as even as a formula's
    slope, variance = _near(steps, _NEAR), _near(spread, _NEAR)
    noise = np.sqrt(np.fmax(level, variance))

    # A new count scatters about the last one at least as Poisson's does. A total is smoother.
    scatter = (spread / level)[level > 5].dropna().clip(upper=9)
    ratio = np.clip((1 + 4 * fell.mean()) * scatter.mean(), 1e-9, 1) if len(scatter) else 1
    evidence = 0.4 * len(scatter) * (ratio - 1 - np.log(ratio))

    # Unless their rise is steep beside their noise, new counts fall now and then.
    chances = 1 / (1 + np.exp(np.minimum(1.7 * (slope + 0.5) / noise, 50)))
    expected = chances[(chances > 0.08) & (level > 5)].sum()
    if expected > 2 * falls:
        lumpy = np.nanmedian(variance / level) > 3 and not falls
        evidence += (1 + lumpy) * (expected - falls + falls * np.log(max(falls, 1) / expected))

    # Scatter about a trend makes a small step follow a large one, with a correlation of -1/2.
    # Self-excitation hides that, but then growth is exponential and the scatter near Poisson's.
    third = len(steps) // 3
    linear = steps[-third:].mean() < 2 * steps[:third].mean()
    rough = (variance > slope**2 / 16) & (slope < level / 8) & (linear | (variance > 2 * level))
    swings = ((steps - _near(steps, 3 * _NEAR)) / noise).where(rough)
    pairs = (swings * swings.shift()).dropna()
    if len(pairs) >= 20 and falls <= 0.06 * len(steps):
        evidence += len(pairs) * np.clip(pairs.mean() / (swings**2).mean() + 0.5, 0, 0.55) ** 2
    return evidence


def _near(values: pd.Series, steps: int) -> np.ndarray:
    return values.rolling(steps, center=True, min_periods=1).mean().to_numpy()


_MOST_SERIES = 5
_ABSORB, _BLANK = argument_and_flag("negative", "absorb"), argument_and_flag("negative", "missing")
_ABSENT = (
    f"If nothing happened then, pass {argument_and_flag('absent', 'zero')}; if the counts are unknown, "
    f"{argument_and_flag('absent', 'missing')}."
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
    f"so, pass {argument_and_flag('cumulative', True)}; if not, {argument_and_flag('cumulative', False)}.",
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
        self._timed, self.counted = choose(table, time, count, [*self._real.values()], every)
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
            self._remarks.update(doubt_sums(table, cells.rows, self._taken()))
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
            counts = difference(counts, absent & ~unknown, before)
            changes["unmatched"] = np.isnan(counts) & ~unknown
        elif self._cumulative is None:
            named = bool(re.search(r"(\b|_)[ck]um(ul|\b|_|sum)", table.names[column].lower()))
            totals = rise_like_totals(np.where(absent, np.nan, counts), named)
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
            + ways_to_split(self.table, cells.rows, cells.at, self._taken())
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
        corrected = absorb(counts)
        changes["absorbed"] = np.abs(corrected - counts) > 0
        changes["unabsorbed"] = fallen & (np.nancumsum(counts, axis=0) < 0)
        return corrected
