"""One-step predictions of the fitted periods, each given the counts observed before it."""

from typing import NamedTuple

import numpy as np

from senbd_bayes.models.fit import Fit
from senbd_bayes.models.sampling import Seed
from senbd_bayes.process.kernels import EXPONENTIAL
from senbd_bayes.process.layout import Structure, make_table, split_parameters
from senbd_bayes.process.likelihood import BASELINE, MEAN, Filter
from senbd_bayes.process.simulation import simulate_paths

_MOST_VALUES = 20_000_000


class OneStep(NamedTuple):
    """Posterior means on (series, period), and predicted counts on (draw, series, period)."""

    baseline: np.ndarray
    mean: np.ndarray
    counts: np.ndarray


def one_step(fit: Fit, random_seed: Seed) -> OneStep:
    """Predict every period from up to 2,000 draws; fewer for a long series."""
    spec, rng = fit._spec, np.random.default_rng(random_seed)
    vectors = fit._spread_vectors(int(np.clip(_MOST_VALUES // spec.values.size, 100, 2000)))
    baseline = spec.filter(vectors).run(spec.table, BASELINE).mean(axis=0)
    predicted = spec.filter(vectors).run(spec.table, MEAN)
    mean = predicted.mean(axis=0)
    # Each draw's means are the exposure of a process with no excitation.
    unexcited, blank = Structure(spec.family.code, EXPONENTIAL), np.zeros((1, len(spec.counts)))
    for i, dispersions in enumerate(split_parameters(vectors.T, spec.structure.series)[3]):
        for draw, dispersion in enumerate(dispersions):
            running = Filter.start(unexcited, np.array([1, 0, 0, dispersion]), 1)
            table = make_table(blank, exposure=predicted[draw, i : i + 1])
            predicted[draw, i] = simulate_paths(running, table, rng).counts[0, 0]
    return OneStep(baseline, mean, predicted)
