"""What moves the baseline over time: exposure, covariates and seasons."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError
from senbd_bayes.process.arguments import check_count


@dataclass(frozen=True, eq=False)
class Baseline:
    """Exposure on (series, period) and covariates on (covariate, period), in the user's units.

    With `centred`, covariates enter the likelihood as departures from their means, so that M0
    there is the baseline at those means. That keeps it finite whatever their origin.
    """

    periods: int
    exposure: np.ndarray | None
    covariates: np.ndarray
    covariate_names: tuple[str, ...]
    season: float | None
    harmonics: int
    centred: bool

    @classmethod
    def checked(
        cls,
        counts: pd.DataFrame,
        exposure: Any,
        covariates: Any,
        season: Any,
        harmonics: Any,
        centred: bool,
    ) -> "Baseline":
        """Check the user's arguments, and align them with the counts."""
        harmonics = check_count("harmonics", harmonics)
        if season is None and harmonics != 1:
            raise ValueError("harmonics needs a season: its length in periods, such as season=52.")
        if season is not None:
            if np.asarray(season).dtype.kind not in "iuf" or not 2 <= season < np.inf:
                raise ValueError(f"season must be a number of periods, 2 or more, not {season!r}.")
            if 2 * harmonics > season:
                raise ValueError(f"A season of {season:g} has at most {season // 2:g} harmonics.")
            season = float(season)
        index, values = counts.index, np.empty((0, len(counts)))
        names: tuple[str, ...] = ()
        if covariates is not None:
            frame = _aligned("covariates", covariates, index)
            names, values = tuple(map(str, frame.columns)), frame.to_numpy().T.copy()
        exposure = None if exposure is None else _exposure(exposure, index, counts.columns)
        baseline = cls(
            len(index), exposure, values, names, season, harmonics, centred and bool(names)
        )
        terms = pd.Index(baseline.term_names)
        if not terms.is_unique:
            raise DataError(
                f"Two baseline terms are named {terms[terms.duplicated()][0]!r}. Rename that "
                "covariate."
            )
        for name, row in zip(names, values, strict=True):
            if np.ptp(row) == 0:
                raise DataError(
                    f"The covariate {name!r} never changes, so its effect cannot be told from M0. "
                    "Leave it out."
                )
        return baseline

    def window(self, stop: int) -> "Baseline":
        """Return the baseline of the first periods, which knows nothing of later ones."""
        exposure = None if self.exposure is None else self.exposure[:, :stop]
        return replace(self, periods=stop, exposure=exposure, covariates=self.covariates[:, :stop])

    @cached_property
    def _waves(self) -> dict[str, tuple[np.ufunc, float]]:
        waves: dict[str, tuple[np.ufunc, float]] = {}
        for k in range(1, self.harmonics + 1):
            if self.season is None:
                break
            if 2 * k != self.season:  # That sine is zero in every period.
                waves[f"sin{k}"] = (np.sin, 2 * np.pi * k / self.season)
            waves[f"cos{k}"] = (np.cos, 2 * np.pi * k / self.season)
        return waves

    @property
    def term_names(self) -> list[str]:
        """The names of the coefficients."""
        return [*self.covariate_names, *self._waves]

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each covariate, and zero for each seasonal term."""
        return np.append(self.covariates.mean(axis=1), np.zeros(len(self._waves)))

    @property
    def centres(self) -> np.ndarray:
        """What is subtracted from each term."""
        return self.means * self.centred

    @cached_property
    def scales(self) -> np.ndarray:
        """A typical change in each term."""
        spread = self.covariates.std(axis=1)
        # Within a window, a covariate may not have changed yet.
        changed = np.ptp(self.covariates, axis=1) > 0
        return np.append(np.where(changed, spread, 1.0), np.ones(len(self._waves)))

    def rows(self, source: "Baseline", start: int = 0) -> tuple[np.ndarray | None, np.ndarray]:
        """Return `source`'s relative exposure and terms on this baseline's scale.

        `start` is the position of the first period of `source`, which sets the season's phase.
        """
        exposure = source.exposure
        if exposure is not None and self.exposure is not None:
            exposure = exposure / self.exposure.mean(axis=1, keepdims=True)
        positions = start + np.arange(source.periods)
        waves = [wave(frequency * positions) for wave, frequency in self._waves.values()]
        return exposure, np.vstack([source.covariates, *waves]) - self.centres[:, None]

    def future(
        self, index: pd.Index, series: pd.Index, exposure: Any, covariates: Any
    ) -> "Baseline":
        """Check the exposure and covariates given for future periods."""
        span = f"{format_period(index[0])} to {format_period(index[-1])}"
        for name, given, needed in (
            ("exposure", exposure is not None, self.exposure is not None),
            ("covariates", covariates is not None, bool(self.covariate_names)),
        ):
            if needed and not given:
                raise DataError(f"The model has {name}, so a forecast needs {name} for {span}.")
            if given and not needed:
                raise DataError(f"The model was fitted without {name}. Leave it out here too.")
        values = np.empty((0, len(index)))
        if covariates is not None:
            frame = _aligned("covariates", covariates, index)
            if isinstance(covariates, pd.DataFrame | dict):
                frame = _select("covariates", frame.rename(columns=str), self.covariate_names)
            elif frame.shape[1] != len(self.covariate_names):
                raise DataError(f"covariates needs the columns {', '.join(self.covariate_names)}.")
            values = frame.to_numpy().T
        exposure = None if exposure is None else _exposure(exposure, index, series)
        return replace(self, periods=len(index), exposure=exposure, covariates=values)


def _exposure(exposure: Any, index: pd.Index, series: pd.Index) -> np.ndarray:
    frame = _aligned("exposure", exposure, index)
    if isinstance(exposure, pd.DataFrame | dict) and max(len(series), frame.shape[1]) > 1:
        frame = _select("exposure", frame, series)
    if frame.shape[1] not in (1, len(series)):
        raise DataError(f"exposure has {frame.shape[1]} columns for {len(series)} series.")
    _refuse("exposure", frame, frame.to_numpy() <= 0, "It must be above zero in every period")
    return np.broadcast_to(frame.to_numpy().T, (len(series), len(index))).copy()


def _select(name: str, frame: pd.DataFrame, columns: Any) -> pd.DataFrame:
    if absent := [column for column in columns if column not in frame.columns]:
        raise DataError(f"{name} has no column {absent[0]!r}. It needs {list(columns)}.")
    return frame[list(columns)]


def _aligned(name: str, values: Any, index: pd.Index) -> pd.DataFrame:
    """Return finite numbers on `index`: by label where they have labels, else by position."""
    if hasattr(values, "to_pandas") and values.ndim:
        values = values.to_pandas()
    if isinstance(values, dict):
        columns = {key: _aligned(name, column, index).iloc[:, 0] for key, column in values.items()}
        return pd.DataFrame(columns, index=index)
    if isinstance(values, pd.Series):
        values = values.to_frame("x1" if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        frame = _by_label(name, values, index)
    else:
        array = np.asarray(values)
        if array.ndim == 0 and array.dtype.kind in "iuf":
            array = np.full(len(index), array)
        if array.ndim not in (1, 2) or len(array) != len(index):
            raise DataError(
                f"{name} must have a row for each of the {len(index)} periods, but its shape is "
                f"{array.shape}. Give a Series or DataFrame on the same index."
            )
        frame = pd.DataFrame(array, index=index).rename(columns=lambda k: f"x{k + 1}")
    numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    dated = np.array([dtype.kind in "mM" for dtype in frame.dtypes], dtype=bool)
    remedy = "Every period needs a finite number; turn categories into columns of 0 and 1"
    _refuse(name, frame, ~np.isfinite(numbers.to_numpy()) | dated, remedy)
    return numbers


def _by_label(name: str, frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    if frame.index.equals(index):
        return frame.set_axis(index)
    if not frame.index.is_unique:
        label = format_period(frame.index[frame.index.duplicated()][0])
        raise DataError(f"{name} has the period {label} twice. Keep one row for each period.")
    try:
        rows = frame.index.get_indexer(index)
    except (TypeError, ValueError):  # Labels of kinds that cannot be compared.
        rows = np.full(len(index), -1)
    if (rows < 0).any():
        raise DataError(
            f"The index of {name} does not match: it lacks the period "
            f"{format_period(index[np.argmax(rows < 0)])}. Give it a row for each period from "
            f"{format_period(index[0])} to {format_period(index[-1])}, labelled the same way."
        )
    return frame.iloc[rows].set_axis(index)


def _refuse(name: str, frame: pd.DataFrame, bad: np.ndarray, remedy: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        where = f", column {frame.columns[column]!r}," if name == "covariates" else ""
        raise DataError(
            f"{name}{where} is {frame.iloc[row, column]} at period "
            f"{format_period(frame.index[row])}. {remedy}."
        )
