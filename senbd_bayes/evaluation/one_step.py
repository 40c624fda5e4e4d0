"""One-step predictions of the fitted periods, each given the counts observed before it."""

from typing import NamedTuple

import numpy as np

from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.predictive import baseline_and_mean, one_step_counts
from senbd_bayes.inference.seeds import Seed

_MOST_VALUES = 20_000_000


class OneStep(NamedTuple):
    """Posterior means on (series, period), and predicted counts on (draw, series, period)."""

    baseline: np.ndarray
    mean: np.ndarray
    counts: np.ndarray


def one_step(fit: Fit, random_seed: Seed) -> OneStep:
    """Predict every period from up to 2,000 draws; fewer for a long series."""
    draws = fit.draws
    definition, rng = draws.process, np.random.default_rng(random_seed)
    stated = draws.spread(int(np.clip(_MOST_VALUES // definition.record.values.size, 100, 2000)))
    baseline, mean = (part.mean(axis=0) for part in baseline_and_mean(definition, stated))
    return OneStep(baseline, mean, one_step_counts(definition, stated, rng))
