"""One series made ready for its rivals: the periods that are scored, and the priors' scales."""

from typing import NamedTuple

import numpy as np

from senbd_bayes.process.distributions import log_normaliser
from senbd_bayes.process.rivals.marginal import Periods

WARM_UP = 5


class Series(NamedTuple):
    """A series without its unscored ends. Its exposure is scaled to the first scored counts."""

    periods: Periods
    offset: int  # the position of its first period in the caller's counts
    design: np.ndarray  # standardised
    size: int  # the number of scored periods
    mean: float
    spread: float  # how much the log counts vary, which sets the priors' scale
    local_noise: float  # log(1 + omega) if the baseline follows every slow movement
    total_noise: float  # and if it follows none
    normaliser: float


def prepare(
    counts: np.ndarray, exposure: np.ndarray, design: np.ndarray, known: np.ndarray, presample: int
) -> Series | None:
    """Return the series to be weighed; None if under three periods, or only zeros, are scored."""
    observed = np.flatnonzero(~np.isnan(counts))
    scored = np.where(exposure > 0, counts, np.nan)
    scored[:presample] = np.nan
    # What came before the series, or in a long gap, is unknown: the next counts stand in for it.
    restart = np.full(counts.size, np.nan)
    for stretch in np.split(observed, np.flatnonzero(np.diff(observed) > WARM_UP) + 1):
        if stretch.size:
            first = stretch[: np.clip(stretch.size // 5, 1, WARM_UP)]
            restart[first[0]], scored[first] = counts[first].mean(), np.nan
    used = np.flatnonzero(~np.isnan(scored))
    if used.size < 3 or not scored[used].any():
        return None

    values = scored[used]
    logs = np.log((np.maximum(values - known[used], 0.2 * values) + 0.5) / exposure[used])
    scaled = np.ones(counts.size)
    scaled[used] = exposure[used] * np.exp(logs[:10].mean())
    varying = design[:, used][np.ptp(design[:, used], axis=1) > 0]
    standardised = np.zeros((len(varying), counts.size))
    standardised[:, used] = (varying - varying.mean(1)[:, None]) / varying.std(1)[:, None]
    # The square root of a Poisson count has variance 1/4, and a second difference six times that.
    roughness = np.mean(np.diff(np.sqrt(values), 2) ** 2) / 1.5

    kept = slice(np.flatnonzero(restart[: used[0]] >= 0)[-1], used[-1] + 1)
    rows = (scored, scaled, known, counts, restart)
    return Series(
        periods=Periods(*(row[kept].copy() for row in rows)),
        offset=int(kept.start),
        design=standardised[:, kept],
        size=used.size,
        mean=values.mean(),
        spread=np.sqrt(logs.var() + 1 / (values.mean() + 0.1)),
        local_noise=np.log(max(roughness, 1.0)),
        total_noise=np.log(max(values.var() / values.mean(), 1.0)),
        normaliser=log_normaliser(values).sum(),
    )
