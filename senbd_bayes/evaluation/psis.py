"""Pareto-smoothed leave-one-out (Vehtari and others, 2024) for all periods at once.

It gives ArviZ's numbers. ArviZ fits one period at a time, which is too slow for a batch, or for a
series too long to hold its terms.
"""

import numpy as np


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shape and scale for each sorted row, by Zhang and Stephens (2009)."""
    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    quartile = excess[:, [int(size / 4 - 0.5)]]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.column_stack([np.log1p(-b[:, None] * excess).mean(axis=1) for b in grid.T])
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    best = (grid * weights).sum(axis=1) / weights.sum(axis=1)
    shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    # Ten made-up draws pull the shape towards a half. Ties up to the quartile allow no fit.
    shrunk = np.where(quartile[:, 0] > excess[:, 0], (size * shape + 5) / (size + 10), np.nan)
    return shrunk, -shape / best


def smoothed_loo(terms: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each period's elpd and Pareto k, from its terms on (period, draw)."""
    draws = terms.shape[1]
    tail = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    if tail < 5:
        raise ValueError(f"{draws} draws are too few for PSIS-LOO. Sample at least 25.")
    ordered = np.sort(terms, axis=1)
    lowest = ordered[:, :1]
    ratios = np.exp(lowest - ordered)
    cutoff, largest = ratios[:, [tail]], ratios[:, tail - 1 :: -1]
    with np.errstate(all="ignore"):
        k, scale = _fit_pareto(largest - cutoff)
        depth = -np.log1p(-(np.arange(tail) + 0.5) / tail)
        fitted = cutoff + (scale / k)[:, None] * np.expm1(k[:, None] * depth)
        smooth = np.where(np.isfinite(k)[:, None], np.minimum(fitted, 1), largest)
        # A weight that is not smoothed cancels against its own likelihood.
        changes = np.where(
            np.isfinite(k)[:, None], np.log(smooth) + ordered[:, tail - 1 :: -1] - lowest, 0
        )
    total = np.logaddexp(np.log(draws - tail), np.logaddexp.reduce(changes, axis=1))
    elpd = lowest[:, 0] + total - np.log(ratios[:, tail:].sum(axis=1) + smooth.sum(axis=1))
    # A tail too heavy to fit at all is the least reliable.
    return elpd, np.where(np.isnan(k) & (cutoff[:, 0] < 1e-100), np.inf, k)
