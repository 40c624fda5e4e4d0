"""The design matrix of a linear predictor: its covariates and its seasons."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from senbd_bayes.aliases import Harmonics, Json, Seasons
from senbd_bayes.data.containers import (
    aligned,
    as_numbers,
    check_future,
    refuse_cells,
    select_columns,
    to_pandas,
)
from senbd_bayes.data.time_index import format_period, plot_times
from senbd_bayes.errors import DataError, Message, Phrase, argument, listing, notify

# The user's columns, each with its levels if it is a category and with none if it is a number.
type Columns = Mapping[str, Sequence[str]]

_DAYS_IN_YEAR = 365.2425
# A season within this share of a year is taken to be meant as one.
_NEARLY_A_YEAR = 0.03
# A wave that has slipped by this much of a year, about a week, starts to pass for excitation.
_SLIP = 0.02
# Columns of unit length are collinear if some mixture of them is shorter than this.
_COLLINEAR = 1e-5


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The terms of a linear predictor in each period: covariates, then the waves of seasons.

    Attributes
    ----------
    covariates : numpy.ndarray
        On (covariate, period), in the user's units. A category has a row of 0 and 1 for each level
        but its first. A value may be NaN in a period that is not scored, and counts there as the
        covariate's mean.
    columns : mapping
        The user's columns, each with its levels if it is a category.
    seasons, harmonics : tuple
        The length of each season in periods, and its number of pairs of sine and cosine.
    centred : bool
        Covariates enter the predictor as departures from their means, so that its level is that
        at those means. That keeps it finite whatever their origin.
    prefix : str
        What stands before the names of this predictor's arguments, as in ``nu_season``.
    """

    covariates: np.ndarray
    columns: Columns
    seasons: tuple[float, ...]
    harmonics: tuple[int, ...]
    centred: bool
    prefix: str = ""

    @classmethod
    def checked(
        cls,
        index: pd.Index,
        covariates: object,
        season: Seasons,
        harmonics: Harmonics,
        *,
        centred: bool,
        scored: np.ndarray,
        prefix: str = "",
    ) -> Self:
        """Check the user's arguments, and align them with the periods.

        `scored` tells for each period whether any series is scored. Messages put `prefix` before
        the names of the arguments.
        """
        seasons, orders = _checked_seasons(f"{prefix}season", season, harmonics)
        columns, values = _past_covariates(f"{prefix}covariates", covariates, index, scored)
        matrix = cls(values, columns, seasons, orders, centred and bool(columns), prefix)
        names = pd.Index(matrix.names)
        if not names.is_unique:
            raise DataError(
                Message(
                    "duplicate_term_name",
                    "Two terms are named {term!r}.",
                    "Rename that column of {prefix}covariates.",
                    term=names[names.duplicated()][0],
                    prefix=prefix,
                )
            )
        _warn_of_slipping_years(f"{prefix}season", seasons, index)
        return matrix

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.covariates.shape[1]

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the covariates' coefficients."""
        return _coefficient_names(self.columns)

    @property
    def names(self) -> list[str]:
        """The names of all the coefficients."""
        return [*self.covariate_names, *self._waves]

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each covariate, and zero for each seasonal term."""
        # The mean of equal numbers can differ from them by rounding.
        means = np.where(self._changed, self._known.mean(axis=1), self._known.max(axis=1))
        return np.append(means, np.zeros(len(self._waves)))

    @property
    def centres(self) -> np.ndarray:
        """What is subtracted from each term: its mean if `centred`, and otherwise zero."""
        return self.means * self.centred

    @cached_property
    def scales(self) -> np.ndarray:
        """A typical change in each term, which sets the scale of its coefficient's prior.

        That is a covariate's standard deviation or, if it has not changed, its size in `design`.
        """
        size = np.abs(self.means - self.centres)[: len(self.covariates)]
        spread = np.where(self._changed, self._known.std(axis=1), np.where(size > 0, size, 1.0))
        return np.append(spread, np.ones(len(self._waves)))

    @cached_property
    def design(self) -> np.ndarray:
        """The matrix itself, on (term, period): the terms less their centres."""
        return self._design(self.covariates, 0)

    def window(self, stop: int) -> Self:
        """Return the matrix of the periods before `stop`, with the means of those alone."""
        return replace(self, covariates=self.covariates[:, :stop])

    def design_of(self, longer: "DesignMatrix", *, informed: bool = False) -> np.ndarray:
        """Return the design of a `longer` matrix that begins with this one, on this one's centres.

        That lets a fit of the first periods predict later ones. A covariate that has not changed in
        the first periods is held at its value, since they tell neither its effect nor its unit.
        Pass `informed` if the user's own prior does.
        """
        moves = (self._changed | informed)[:, None]
        return self._design(np.where(moves, longer.covariates, np.nan), 0)

    def future(self, index: pd.Index, covariates: object) -> np.ndarray:
        """Check the covariates of the periods that follow, and return their design."""
        name = f"{self.prefix}covariates"
        check_future(name, covariates, index, needed=bool(self.columns))
        given = {} if covariates is None else covariates
        return self._design(_future_covariates(name, given, index, self.columns), self.periods)

    def notes(self, counts: np.ndarray, presample: int) -> list[Message]:
        """Say which coefficients the counts, on (series, period), cannot settle."""
        missing = np.isnan(counts).all(axis=0)
        scored = ~missing & (np.arange(self.periods) >= presample)
        scored &= ~np.isnan(self.covariates).any(axis=0)
        name = f"{self.prefix}covariates"
        standardised = (self.design + (self.centres - self.means)[:, None]) / self.scales[:, None]
        collinear = _collinear(standardised.T[scored])
        marking_zeros = self._marking_zeros(scored, events=(counts > 0).any(axis=0)[scored])
        guessed = np.isnan(self.covariates[:, missing]).any(axis=1)
        notes = []
        if collinear.any():
            notes.append(
                Message(
                    "collinear_terms",
                    "The terms {terms} are collinear, with each other or with the level, so only "
                    "the prior tells their coefficients apart.",
                    "Leave one out of {name}.",
                    terms=self._listed(collinear),
                    name=name,
                )
            )
        if marking_zeros:
            notes.append(
                Message(
                    "covariate_marks_zeros",
                    "In {name}, {terms} marks only periods whose count is zero, so the data put no "
                    "bound on its effect, and its size comes from the prior.",
                    name=name,
                    terms=listing(marking_zeros),
                )
            )
        if guessed.any():
            notes.append(
                Message(
                    "covariate_taken_at_mean",
                    "In {name}, {terms} is missing where the count is missing too. The expected "
                    "count there uses its mean.",
                    name=name,
                    terms=self._listed(guessed),
                )
            )
        return notes

    def to_saved(self) -> tuple[Json, np.ndarray]:
        """Return JSON data and the covariates. Saved fits hold these, so the fields must stay."""
        fields = {
            "columns": [[key, list(levels)] for key, levels in self.columns.items()],
            "seasons": list(self.seasons),
            "harmonics": list(self.harmonics),
            "centred": self.centred,
            "prefix": self.prefix,
        }
        return fields, self.covariates

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], covariates: np.ndarray) -> Self:
        """Rebuild the matrix from a saved fit's JSON fields and its covariates, if any."""
        if "columns" in fields:
            columns, season = dict(fields["columns"]), fields["seasons"]
        else:  # Version 1 had one season and no categories.
            columns, season = {key: [] for key in fields["covariates"]}, fields["season"]
        if len(covariates) != len(_coefficient_names(columns)):
            raise ValueError(
                Message(
                    "saved_covariates_mismatch", "The saved covariates do not match their names."
                )
            )
        seasons, orders = _checked_seasons("season", season, fields["harmonics"] or 1)
        prefix = fields.get("prefix", "")
        return cls(np.asarray(covariates), columns, seasons, orders, fields["centred"], prefix)

    @cached_property
    def _waves(self) -> dict[str, "_Wave"]:
        return _seasonal_waves(self.seasons, self.harmonics)

    @cached_property
    def _known(self) -> np.ma.MaskedArray:
        return np.ma.masked_array(self.covariates, np.isnan(self.covariates))

    @cached_property
    def _changed(self) -> np.ndarray:
        return _changes(self.covariates)

    def _design(self, covariates: np.ndarray, start: int) -> np.ndarray:
        """Return the centred terms of the periods from position `start`, given their covariates."""
        positions = start + np.arange(covariates.shape[1])
        seasonal = [wave.function(wave.frequency * positions) for wave in self._waves.values()]
        values = np.vstack([covariates, *seasonal])
        return np.where(np.isnan(values), self.means[:, None], values) - self.centres[:, None]

    def _listed(self, chosen: np.ndarray) -> str:
        return listing([self.names[k] for k in np.flatnonzero(chosen)])

    def _marking_zeros(self, scored: np.ndarray, events: np.ndarray) -> list[str]:
        """Name the covariates that are at their highest, or lowest, wherever there are events."""
        if not events.any():
            return []
        rows = dict(zip(self.covariate_names, self.covariates[:, scored], strict=True))
        for key, levels in self.columns.items():
            if len(levels) > 2:  # The first level has no row of its own.
                rows[f"{key}_{levels[0]}"] = sum(rows[f"{key}_{level}"] for level in levels[1:])
        return [
            name
            for name, row in rows.items()
            if np.ptp(row) > 0 and any((row[events] == end).all() for end in (row.min(), row.max()))
        ]


def _changes(covariates: np.ndarray) -> np.ndarray:
    """Tell which covariates, on (covariate, period), take more than one known value."""
    return np.fmax.reduce(covariates, axis=1) > np.fmin.reduce(covariates, axis=1)


def _collinear(design: np.ndarray) -> np.ndarray:
    """Tell which columns of a standardised design are mixtures of the others and a constant."""
    centred = design - design.mean(axis=0)
    sizes, mixtures = np.linalg.eigh(centred.T @ centred / len(design))
    return (np.abs(mixtures[:, sizes < _COLLINEAR**2]) > 1e-3).any(axis=1)


def coefficient_names_of(covariates: object) -> list[str]:
    """Name the coefficients that covariates will have, before their periods are known."""
    table = to_pandas(covariates, name="covariates")
    if isinstance(table, dict):
        # The parts may cover different periods, so each is read on its own.
        frames = [
            aligned("covariates", {key: part}, _own_rows(part)) for key, part in table.items()
        ]
    else:
        frames = [aligned("covariates", table, _own_rows(table))]
    names = []
    for frame in frames:
        for key, column in frame.items():
            names += _column_names(key, _levels("covariates", column))
    return names


def _own_rows(values: pd.Series | pd.DataFrame | ArrayLike) -> pd.Index:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    return pd.RangeIndex(len(np.atleast_1d(values)))


def _coefficient_names(columns: Columns) -> tuple[str, ...]:
    return tuple(name for key, levels in columns.items() for name in _column_names(key, levels))


def _column_names(key: str, levels: Sequence[str]) -> list[str]:
    """Name one column's coefficients as ``pandas.get_dummies`` does, without the first level."""
    return [f"{key}_{level}" for level in levels[1:]] or [key]


def _past_covariates(
    name: str, covariates: object, index: pd.Index, scored: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """Return the columns, and their values on (covariate, period); NaN only where not scored."""
    if covariates is None:
        return {}, np.empty((0, len(index)))
    frame = aligned(name, covariates, index)
    if not frame.columns.is_unique:
        raise DataError(
            Message(
                "duplicate_covariate_name",
                "Two columns of {name} are named {column!r}.",
                "Rename one.",
                name=name,
                column=frame.columns[frame.columns.duplicated()][0],
            )
        )
    columns = {key: _levels(name, column) for key, column in frame.items()}
    values = _encode(name, frame, columns, scored)
    constant = ~_changes(values)
    if constant.any():
        raise DataError(
            Message(
                "constant_covariate",
                "The covariate {covariate!r} never changes, so its effect cannot be told from the "
                "level.",
                "Leave it out of {name}.",
                covariate=_coefficient_names(columns)[constant.argmax()],
                name=name,
            )
        )
    return columns, values


def _future_covariates(
    name: str, covariates: object, index: pd.Index, columns: Columns
) -> np.ndarray:
    """Return the fitted columns' values on (covariate, period). Other columns are not read."""
    table = to_pandas(covariates, index, name=name)
    frame = aligned(name, table, index)
    # A fit on an unnamed column has no name to hold a Series to.
    named = isinstance(table, pd.DataFrame | dict) or (
        isinstance(table, pd.Series) and table.name is not None and "x1" not in columns
    )
    if not named:
        if frame.shape[1] != len(columns):
            raise DataError(
                Message(
                    "future_covariates_mismatch",
                    "{name} needs the columns {columns}.",
                    name=name,
                    columns=", ".join(columns),
                )
            )
        frame = frame.set_axis(list(columns), axis=1)
    # A category may be given as itself, or as a column of numbers for each of its coefficients.
    given: dict[str, Sequence[str]] = {}
    for key, levels in columns.items():
        dummies = _column_names(key, levels)
        if key not in frame and set(dummies) <= set(frame):
            given |= dict.fromkeys(dummies, ())
        else:
            given[key] = levels
    every_period = np.ones(len(index), dtype=bool)
    return _encode(name, select_columns(name, frame, given), given, every_period)


def _levels(name: str, column: pd.Series) -> list[str]:
    """Return the levels that occur in a category, or in words; none for anything else."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        # Text such as "1,5" or "12%" is more likely a number in need of repair.
        words = (isinstance(cell, str) and cell[:1].isalpha() for cell in column.dropna())
        if column.isna().all() or not all(words):
            return []
    used = pd.Categorical(column).remove_unused_categories().categories
    levels = [format_period(level) for level in used]
    place = _place(name, column)
    if len(levels) == 1:
        remedy = "It never changes, so its effect cannot be told from the level. Leave it out."
        refuse_cells(place, column, column.notna().to_numpy(), remedy)
    if len(set(levels)) < len(levels):
        raise DataError(
            Message(
                "levels_written_alike",
                "{place} has levels that are written alike: {levels}.",
                place=place,
                levels=listing(levels),
            )
        )
    if 2 * len(levels) > len(column):
        raise DataError(
            Message(
                "too_many_levels",
                "{place} has {number:,} levels in {periods:,} periods, too many to estimate: "
                "{levels}.",
                "Merge them, or leave the column out.",
                place=place,
                number=len(levels),
                periods=len(column),
                levels=listing(levels, 3),
            )
        )
    return levels


def _encode(name: str, frame: pd.DataFrame, columns: Columns, scored: np.ndarray) -> np.ndarray:
    """Return the columns as numbers on (covariate, period), with categories as rows of 0 and 1."""
    rows = [np.empty((0, len(frame)))]
    for key, levels in columns.items():
        column = frame[key]
        place, unknown = _place(name, column), column.isna().to_numpy()
        refuse_cells(place, column, unknown & scored, "Every period that is scored needs a value.")
        if levels:
            codes, cells = pd.factorize(column)
            found = pd.Index(levels).get_indexer([format_period(cell) for cell in cells])[codes]
            remedy = f"The levels that were fitted are {listing(list(levels))}."
            refuse_cells(place, column, (found < 0) & ~unknown, remedy)
            rows.append(np.where(unknown, np.nan, found == np.arange(1, len(levels))[:, None]))
        else:
            numbers = as_numbers(column)
            remedy = 'Give finite numbers; if the column holds categories, use astype("category").'
            refuse_cells(place, column, ~np.isfinite(numbers) & ~unknown, remedy)
            rows.append(numbers[None])
    return np.vstack(rows)


def _place(name: str, column: pd.Series) -> str:
    return f"{name}, column {column.name!r},"


class _Wave(NamedTuple):
    """A seasonal term: the sine or the cosine of an angular frequency times the position."""

    function: np.ufunc
    frequency: float


def _seasonal_waves(seasons: tuple[float, ...], harmonics: tuple[int, ...]) -> dict[str, _Wave]:
    """Return the distinct waves of the seasons, by the name of their coefficient."""
    waves = {}
    seen = set()
    for season, order in zip(seasons, harmonics, strict=True):
        suffix = f"_{season:g}" if len(seasons) > 1 else ""
        for k in range(1, order + 1):
            if season / k in seen:  # A harmonic of an earlier season is the same wave.
                continue
            seen.add(season / k)
            frequency = 2 * np.pi * k / season
            if 2 * k != season:  # That sine is zero in every period.
                waves[f"sin{k}{suffix}"] = _Wave(np.sin, frequency)
            waves[f"cos{k}{suffix}"] = _Wave(np.cos, frequency)
    return waves


def _checked_seasons(
    name: str, season: Seasons, harmonics: Harmonics
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Return the length of each season, and its number of harmonics."""
    orders = np.asarray(harmonics)
    if orders.dtype.kind not in "iu" or orders.ndim > 1 or (orders < 1).any():
        raise ValueError(
            Message(
                "bad_harmonics",
                "harmonics must be a whole number of at least 1, not {harmonics!r}.",
                harmonics=harmonics,
            )
        )
    lengths = _season_lengths(name, season)
    if not lengths.size:
        return (), ()
    if orders.ndim and orders.shape != lengths.shape:
        raise ValueError(
            Message(
                "harmonics_mismatch",
                "harmonics must be one number, or one for each of {season}.",
                season=_season_argument(name, repr(season), lengths.tolist()),
            )
        )
    orders = np.broadcast_to(orders, lengths.shape)
    for length, order in zip(lengths, orders, strict=True):
        if 2 * order > length:
            each = "Give harmonics as a list, with a number for each season."
            raise ValueError(
                Message(
                    "too_many_harmonics",
                    "A {name} of {length:g} has at most {most:g} harmonics.",
                    "{remedy}",
                    name=name,
                    length=length,
                    most=length // 2,
                    remedy=each if len(lengths) > 1 else "",
                )
            )
    return tuple(map(float, lengths)), tuple(map(int, orders))


def _season_lengths(name: str, season: Seasons) -> np.ndarray:
    lengths = np.atleast_1d([] if season is None else season)
    if not lengths.size:
        return lengths
    numeric = lengths.dtype.kind in "iuf" and lengths.ndim == 1
    if not numeric or not ((lengths >= 2) & (lengths < np.inf)).all():
        raise ValueError(
            Message(
                "bad_season",
                "{name} must be a number of periods, 2 or more, or a list of them, not {season!r}.",
                name=name,
                season=season,
            )
        )
    if len({f"{length:g}" for length in lengths}) < len(lengths):
        raise ValueError(
            Message(
                "repeated_season",
                "{name} has the same length twice: {season!r}.",
                "Give each once.",
                name=name,
                season=season,
            )
        )
    return lengths


def _warn_of_slipping_years(name: str, seasons: tuple[float, ...], index: pd.Index) -> None:
    """Warn of each season that is nearly a year of these dates, but slips against the calendar."""
    if not seasons:
        return
    times = plot_times(index)
    if times.dtype.kind != "M":
        return
    first, last = times[[0, -1]].astype("M8[us]")  # Nanoseconds span only 292 years.
    if first == last:
        return
    years = (last - first) / np.timedelta64(1, "D") / _DAYS_IN_YEAR
    year = (len(index) - 1) / years
    for season in seasons:
        slip = years * abs(year / season - 1)
        if abs(season / year - 1) < _NEARLY_A_YEAR and slip > _SLIP:
            notify(
                Message(
                    "season_slips",
                    "{given} is not quite a year, which has {year:.2f} of these periods. Over the "
                    "series the wave slips by {days:.0f} days, which can pass for excitation.",
                    "Use {better}.",
                    given=_season_argument(name, f"{season:g}"),
                    year=year,
                    days=slip * _DAYS_IN_YEAR,
                    better=_season_argument(name, f"{year:.2f}"),
                )
            )


def _season_argument(name: str, written: str, lengths: Sequence[float] = ()) -> str:
    """Write ``season=52.10``, with the digits as `written`; the flag repeats for any `lengths`."""
    if name != "season":
        return f"{name}={written}"
    return Phrase(f"{name}={written}", argument(name, lengths or written).for_command)
