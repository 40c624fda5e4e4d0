"""The design matrix of a linear predictor: its covariates and its seasons."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.exposure import aligned, as_numbers, check_future, refuse, select
from senbd_bayes.data.time_index import format_period, plot_times
from senbd_bayes.errors import DataError, listing, notify

_YEAR = 365.2425
# A wave that has slipped by this much of a year, about a week, starts to pass for excitation.
_SLIP = 0.02


def checked_seasons(
    name: str, season: Any, harmonics: Any
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Return the length of each season, and its number of harmonics."""
    orders = np.asarray(harmonics)
    if orders.dtype.kind not in "iu" or orders.ndim > 1 or (orders < 1).any():
        raise ValueError(f"harmonics must be a whole number of at least 1, not {harmonics!r}.")
    lengths = np.atleast_1d([] if season is None else season)
    if not lengths.size:
        return (), ()
    if (
        lengths.dtype.kind not in "iuf"
        or lengths.ndim > 1
        or not ((lengths >= 2) & (lengths < np.inf)).all()
    ):
        raise ValueError(
            f"{name} must be a number of periods, 2 or more, or a list of them, not {season!r}."
        )
    if len({f"{length:g}" for length in lengths}) < len(lengths):
        raise ValueError(f"{name} has the same length twice: {season!r}. Give each once.")
    if orders.ndim and orders.shape != lengths.shape:
        raise ValueError(f"harmonics must be one number, or one for each of {name}={season!r}.")
    orders = np.broadcast_to(orders, lengths.shape)
    for length, order in zip(lengths, orders, strict=True):
        if 2 * order > length:
            each = " Give harmonics as a list, with a number for each season." * (len(lengths) > 1)
            raise ValueError(f"A {name} of {length:g} has at most {length // 2:g} harmonics.{each}")
    return tuple(map(float, lengths)), tuple(map(int, orders))


def waves(
    seasons: tuple[float, ...], harmonics: tuple[int, ...]
) -> dict[str, tuple[np.ufunc, float]]:
    """Return each term's function and angular frequency, by name."""
    terms: dict[str, tuple[np.ufunc, float]] = {}
    seen = set()
    for season, order in zip(seasons, harmonics, strict=True):
        suffix = f"_{season:g}" if len(seasons) > 1 else ""
        for k in range(1, order + 1):
            if season / k in seen:  # A harmonic of an earlier season is the same wave.
                continue
            seen.add(season / k)
            if 2 * k != season:  # That sine is zero in every period.
                terms[f"sin{k}{suffix}"] = (np.sin, 2 * np.pi * k / season)
            terms[f"cos{k}{suffix}"] = (np.cos, 2 * np.pi * k / season)
    return terms


def slipping_years(name: str, seasons: tuple[float, ...], index: pd.Index) -> list[str]:
    """Describe each season that is nearly a year of these dates, but slips against the calendar."""
    times = plot_times(index) if seasons else np.empty(0)
    if times.dtype.kind != "M":
        return []
    first, last = times[[0, -1]].astype("M8[us]")  # Nanoseconds span only 292 years.
    if first == last:
        return []
    years = (last - first) / np.timedelta64(1, "D") / _YEAR
    year = (len(index) - 1) / years
    return [
        f"{name}={season:g} is not quite a year, which has {year:.2f} of these periods. Over the "
        f"series the wave slips by {slip * _YEAR:.0f} days, which can pass for excitation. Use "
        f"{name}={year:.2f}."
        for season in seasons
        if abs(season / year - 1) < 0.03 and (slip := years * abs(year / season - 1)) > _SLIP
    ]


# The user's columns, each with its levels if it is a category and with none if it is a number.
type Columns = Mapping[str, Sequence[str]]


def coefficient_names(columns: Columns) -> tuple[str, ...]:
    """Name the coefficients as ``pandas.get_dummies`` names its columns."""
    return tuple(name for key, levels in columns.items() for name in _names(key, levels))


def coefficient_names_of(covariates: Any) -> list[str]:
    """Name the coefficients that covariates will have, before their periods are known."""
    covariates = to_pandas(covariates, name="covariates")
    keyed = isinstance(covariates, dict)
    names: list[str] = []
    for key, part in covariates.items() if keyed else [(None, covariates)]:
        labelled = isinstance(part, pd.Series | pd.DataFrame)
        index = part.index if labelled else pd.RangeIndex(len(np.atleast_1d(part)))
        for name, column in aligned("covariates", {key: part} if keyed else part, index).items():
            names += _names(name, _levels("covariates", column))
    return names


def past_covariates(
    name: str, covariates: Any, index: pd.Index, scored: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """Return the columns, and their values on (covariate, period); NaN only where not scored."""
    frame = aligned(name, {} if covariates is None else covariates, index)
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns of {name} are named {twice!r}. Rename one.")
    columns = {key: _levels(name, column) for key, column in frame.items()}
    values = _encode(name, frame, columns, scored)
    for key, row in zip(coefficient_names(columns), values, strict=True):
        if not np.fmax.reduce(row) > np.fmin.reduce(row):
            raise DataError(
                f"The covariate {key!r} never changes, so its effect cannot be told from the "
                f"level. Leave it out of {name}."
            )
    return columns, values


def future_covariates(name: str, covariates: Any, index: pd.Index, columns: Columns) -> np.ndarray:
    """Return the fitted columns' values on (covariate, period). Other columns are not read."""
    covariates = to_pandas(covariates, index, name=name)
    frame = aligned(name, covariates, index)
    # A fit on an unnamed column has no name to hold a Series to.
    named = isinstance(covariates, pd.DataFrame | dict) or (
        isinstance(covariates, pd.Series) and covariates.name is not None and "x1" not in columns
    )
    if not named:
        if frame.shape[1] != len(columns):
            raise DataError(f"{name} needs the columns {', '.join(columns)}.")
        frame = frame.set_axis(list(columns), axis=1)
    given: dict[str, Sequence[str]] = {}
    for key, levels in columns.items():
        dummies = dict.fromkeys(_names(key, levels), ())
        given |= dummies if key not in frame and dummies.keys() <= set(frame) else {key: levels}
    return _encode(name, select(name, frame, given), given, np.ones(len(index), dtype=bool))


def _names(key: str, levels: Sequence[str]) -> list[str]:
    return [f"{key}_{level}" for level in levels[1:]] or [key]


def _levels(name: str, column: pd.Series) -> list[str]:
    """Return the levels that occur in a category, or in words; none for anything else."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        # Text such as "1,5" or "12%" is more likely a number in need of repair.
        words = (isinstance(cell, str) and cell[:1].isalpha() for cell in column.dropna())
        if column.isna().all() or not all(words):
            return []
    used = pd.Categorical(column).remove_unused_categories().categories
    levels, place = [format_period(level) for level in used], f"{name}, column {column.name!r},"
    if len(levels) == 1:
        refuse(
            place,
            column,
            column.notna().to_numpy(),
            "It never changes, so its effect cannot be told from the level. Leave it out",
        )
    if len(set(levels)) < len(levels):
        raise DataError(f"{place} has levels that are written alike: {listing(levels)}.")
    if 2 * len(levels) > len(column):
        raise DataError(
            f"{place} has {len(levels):,} levels in {len(column):,} periods, too many to estimate: "
            f"{listing(levels, 3)}. Merge them, or leave the column out."
        )
    return levels


def _encode(name: str, frame: pd.DataFrame, columns: Columns, scored: np.ndarray) -> np.ndarray:
    rows = [np.empty((0, len(frame)))]
    for key, levels in columns.items():
        column, place = frame[key], f"{name}, column {key!r},"
        unknown = column.isna().to_numpy()
        refuse(place, column, unknown & scored, "Every period that is scored needs a value")
        if levels:
            codes, cells = pd.factorize(column)
            found = pd.Index(levels).get_indexer([format_period(cell) for cell in cells])[codes]
            remedy = f"The levels that were fitted are {listing(list(levels))}"
            refuse(place, column, (found < 0) & ~unknown, remedy)
            rows.append(np.where(unknown, np.nan, found == np.arange(1, len(levels))[:, None]))
        else:
            numbers = as_numbers(column)
            remedy = 'Give finite numbers; if the column holds categories, use astype("category")'
            refuse(place, column, ~np.isfinite(numbers) & ~unknown, remedy)
            rows.append(numbers[None])
    return np.vstack(rows)


# Columns of unit length are collinear if some mixture of them is shorter than this.
_COLLINEAR = 1e-5


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """Covariates on (covariate, period) in the user's units, and seasons.

    With `centred`, covariates enter the predictor as departures from their means, so that its
    level is that at those means. That keeps it finite whatever their origin. A covariate may be
    NaN in a period that is not scored, and counts there as its mean.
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
        covariates: Any,
        season: Any,
        harmonics: Any,
        *,
        centred: bool,
        scored: np.ndarray,
        prefix: str = "",
    ) -> Self:
        """Check the user's arguments, and align them with the periods.

        `scored` tells for each period whether any series is scored. Messages put `prefix` before
        the names of the arguments.
        """
        seasons, orders = checked_seasons(f"{prefix}season", season, harmonics)
        columns, values = past_covariates(f"{prefix}covariates", covariates, index, scored)
        terms = cls(values, columns, seasons, orders, centred and bool(columns), prefix)
        names = pd.Index(terms.names)
        if not names.is_unique:
            raise DataError(
                f"Two terms are named {names[names.duplicated()][0]!r}. Rename that column of "
                f"{prefix}covariates."
            )
        for message in slipping_years(f"{prefix}season", seasons, index):
            notify(message)
        return terms

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.covariates.shape[1]

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the covariates' coefficients."""
        return coefficient_names(self.columns)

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
        """What is subtracted from each term."""
        return self.means * self.centred

    @cached_property
    def scales(self) -> np.ndarray:
        """A typical change in each term; for one that has not changed, its size in the design."""
        size = np.abs(self.means - self.centres)[: len(self.covariates)]
        spread = np.where(self._changed, self._known.std(axis=1), np.where(size > 0, size, 1.0))
        return np.append(spread, np.ones(len(self._waves)))

    @cached_property
    def design(self) -> np.ndarray:
        """The terms on (term, period), less their centres."""
        return self._design(self.covariates, 0)

    def window(self, stop: int) -> Self:
        """Return the terms of the first periods, which know nothing of later ones."""
        return replace(self, covariates=self.covariates[:, :stop])

    def design_of(self, longer: "DesignMatrix", *, informed: bool = False) -> np.ndarray:
        """Return the design of the terms that these are a window of, on this window's centres.

        A covariate that has not changed within the window is held at its value, since the window
        tells neither its effect nor its unit. Pass `informed` if the user's own prior does.
        """
        moves = (self._changed | informed)[:, None]
        return self._design(np.where(moves, longer.covariates, np.nan), 0)

    def future(self, index: pd.Index, covariates: Any) -> np.ndarray:
        """Check the covariates of the periods that follow, and return their design."""
        name = f"{self.prefix}covariates"
        check_future(name, covariates, index, needed=bool(self.columns))
        given = {} if covariates is None else covariates
        return self._design(future_covariates(name, given, index, self.columns), self.periods)

    def notes(self, counts: pd.DataFrame | np.ndarray, presample: int = 0) -> list[str]:
        """Say which coefficients the counts, a frame or on (series, period), cannot settle."""
        counts = counts.to_numpy().T if isinstance(counts, pd.DataFrame) else np.atleast_2d(counts)
        missing = np.isnan(counts).all(axis=0)
        scored = ~missing & (np.arange(self.periods) >= presample)
        scored &= ~np.isnan(self.covariates).any(axis=0)
        name, events = f"{self.prefix}covariates", (counts > 0).any(axis=0)[scored]
        design = ((self.design + (self.centres - self.means)[:, None]) / self.scales[:, None]).T
        notes = []
        if tied := self._named(_collinear(design[scored])):
            notes.append(
                f"The terms {tied} are collinear, with each other or with the level, so only the "
                f"prior tells their coefficients apart. Leave one out of {name}."
            )
        if empty := self._marking_zeros(scored, events):
            notes.append(
                f"In {name}, {listing(empty)} marks only periods whose count is zero, so the data "
                "put no bound on its effect, and its size comes from the prior."
            )
        if guessed := self._named(np.isnan(self.covariates[:, missing]).any(axis=1)):
            notes.append(
                f"In {name}, {guessed} is missing where the count is missing too. The expected "
                "count there uses its mean."
            )
        return notes

    def to_saved(self) -> tuple[dict[str, Any], np.ndarray]:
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
        """Rebuild what `to_saved` returned; with no covariates, their shape is (0, periods)."""
        if "columns" in fields:
            columns, season = dict(fields["columns"]), fields["seasons"]
        else:  # Version 1 had one season and no categories.
            columns, season = {key: [] for key in fields["covariates"]}, fields["season"]
        if len(covariates) != len(coefficient_names(columns)):
            raise ValueError("The saved covariates do not match their names.")
        seasons, orders = checked_seasons("season", season, fields["harmonics"] or 1)
        prefix = fields.get("prefix", "")
        return cls(np.asarray(covariates), columns, seasons, orders, fields["centred"], prefix)

    @cached_property
    def _waves(self) -> dict[str, tuple[np.ufunc, float]]:
        return waves(self.seasons, self.harmonics)

    @cached_property
    def _known(self) -> np.ma.MaskedArray:
        return np.ma.masked_array(self.covariates, np.isnan(self.covariates))

    @cached_property
    def _changed(self) -> np.ndarray:
        return np.fmax.reduce(self.covariates, axis=1) > np.fmin.reduce(self.covariates, axis=1)

    def _design(self, covariates: np.ndarray, start: int) -> np.ndarray:
        positions = start + np.arange(covariates.shape[1])
        seasonal = [wave(frequency * positions) for wave, frequency in self._waves.values()]
        values = np.vstack([covariates, *seasonal])
        return np.where(np.isnan(values), self.means[:, None], values) - self.centres[:, None]

    def _named(self, chosen: np.ndarray) -> str:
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


def _collinear(design: np.ndarray) -> np.ndarray:
    """Tell which columns of a standardised design are mixtures of the others and a constant."""
    centred = design - design.mean(axis=0)
    sizes, mixtures = np.linalg.eigh(centred.T @ centred / len(design))
    return (np.abs(mixtures[:, sizes < _COLLINEAR**2]) > 1e-3).any(axis=1)
