"""Seasons as sines and cosines of a period's position."""

from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import plot_times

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
