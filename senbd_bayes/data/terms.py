"""The covariates and seasons of one log-linear predictor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from senbd_bayes.data.alignment import check_future
from senbd_bayes.data.covariates import (
    Columns,
    coefficient_names,
    future_covariates,
    past_covariates,
)
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.seasons import checked_seasons, slipping_years, waves
from senbd_bayes.errors import DataError

# Columns of unit length are collinear if some mixture of them is shorter than this.
_COLLINEAR = 1e-5


@dataclass(frozen=True, eq=False)
class Terms:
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

    def design_of(self, longer: "Terms", *, informed: bool = False) -> np.ndarray:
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
