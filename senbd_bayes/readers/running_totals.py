"""Running totals: telling them from new counts, differencing them, and absorbing corrections.

Arrays here are on (period, series).
"""

import numpy as np
import pandas as pd

_FEWEST_PERIODS = 6
_MOST_FALLS = 0.12  # of the steps
_EVIDENCE = 6.5  # roughly minus the logarithm of a chance
_NEAR = 7  # steps over which the rise and the noise are measured


def difference(totals: np.ndarray, skipped: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return the new counts, given the totals `before` the first period or NaN.

    Nothing happened in `skipped` periods, so the total carries over them.
    """
    totals = np.vstack([before, totals])
    carried = np.vstack([np.zeros_like(before, bool), skipped])
    latest = np.maximum.accumulate(np.where(carried, 0, np.arange(len(totals))[:, None]), axis=0)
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
    allowed_falls = np.maximum(_MOST_FALLS * len(steps), np.where(rises >= 8, 1, 0))
    found = (rises >= 4) & (falls <= allowed_falls)
    if named:
        return found
    for column in np.flatnonzero(found):
        known = counts[~np.isnan(counts[:, column]), column]
        found[column] = len(known) >= _FEWEST_PERIODS and _evidence(known) > _EVIDENCE
    return found


def _evidence(values: np.ndarray) -> float:
    """Return how surprising a rising series would be, if its values were new counts."""
    steps = pd.Series(np.diff(values))
    level = (values[1:] + values[:-1]) / 2 + 1
    fell = steps < 0
    falls = np.sum(fell)
    if falls > 1 and -steps[fell].sum() > 0.5 * steps[~fell].sum():
        return 0.0
    steps = steps.mask(fell)
    spread = steps.diff() ** 2 / 2  # estimates the variance of a step
    if (2 * spread / (steps + steps.shift())).mean() < 0.15:
        return 0.0  # a total's steps are counts too, and these are as even as a formula's
    rise, variance = _moving_mean(steps, _NEAR), _moving_mean(spread, _NEAR)
    noise = np.sqrt(np.fmax(level, variance))

    # A new count scatters about the last one at least as Poisson's does. A total is smoother.
    scatter = (spread / level)[level > 5].dropna().clip(upper=9)
    ratio = np.clip((1 + 4 * fell.mean()) * scatter.mean(), 1e-9, 1) if len(scatter) else 1
    evidence = 0.4 * len(scatter) * (ratio - 1 - np.log(ratio))

    # Unless their rise is steep beside their noise, new counts fall now and then.
    chances = 1 / (1 + np.exp(np.minimum(1.7 * (rise + 0.5) / noise, 50)))
    expected = chances[(chances > 0.08) & (level > 5)].sum()
    if expected > 2 * falls:
        lumpy = np.nanmedian(variance / level) > 3 and not falls
        weight = 2 if lumpy else 1
        evidence += weight * (expected - falls + falls * np.log(max(falls, 1) / expected))

    # Scatter about a trend makes a small step follow a large one, with a correlation of -1/2.
    # Self-excitation hides that, but then growth is exponential and the scatter near Poisson's.
    third = len(steps) // 3
    linear = steps[-third:].mean() < 2 * steps[:third].mean()
    rough = (variance > rise**2 / 16) & (rise < level / 8) & (linear | (variance > 2 * level))
    swings = ((steps - _moving_mean(steps, 3 * _NEAR)) / noise).where(rough)
    pairs = (swings * swings.shift()).dropna()
    if len(pairs) >= 20 and falls <= 0.06 * len(steps):
        evidence += len(pairs) * np.clip(pairs.mean() / (swings**2).mean() + 0.5, 0, 0.55) ** 2
    return evidence


def _moving_mean(values: pd.Series, steps: int) -> np.ndarray:
    return values.rolling(steps, center=True, min_periods=1).mean().to_numpy()
