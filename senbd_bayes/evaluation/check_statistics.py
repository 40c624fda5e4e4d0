"""The statistics that a check compares between the data and its replicates."""

import numpy as np

from senbd_bayes.models.coordinates import Space
from senbd_bayes.models.prior_families import prior_data
from senbd_bayes.models.priors import Choice, apply_choices
from senbd_bayes.models.search import find_maximum
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.distributions import FAMILIES
from senbd_bayes.process.kernels import KERNELS

STATISTICS = ("nu", "omega", "acf1", "max", "zeros")
# nu is not identified as decay nears 1 on a short series.
MAX_DECAY = 0.95


class SeriesStatistics:
    """Computes the statistics of counts that stand in for one series of a model.

    Whatever the model, nu and omega are maximum-likelihood estimates of exponential SE-NBD with the
    model's own baseline, so that models without them can fail on them.
    """

    def __init__(self, spec: Specification, series: int) -> None:
        alone = spec.one_series(series, FAMILIES["moving_shape"], KERNELS["exponential"])
        choices: dict[str, Choice] = {parameter.name: {} for parameter in alone.natural}
        choices["decay"] = prior_data("Uniform", lower=0.0, upper=MAX_DECAY)
        self._alone, self._parameters = alone, apply_choices(alone.natural, choices)
        self._missing = np.isnan(alone.values[0])

    def __call__(self, counts: np.ndarray) -> list[float]:
        """Return the statistics of the model's periods, or of as many as `counts` has."""
        alone = self._alone
        table = alone.table[:, : counts.size].copy()
        table[0] = np.where(self._missing[: counts.size], np.nan, counts)
        scored = np.where(table[1] > 0, counts, np.nan)
        known = scored[~np.isnan(scored)]
        if not known.any():
            return [0.0, 0.0, 0.0, 0.0, float(known.size)]
        space = Space(alone.structure, table, self._parameters, alone.baseline.scales, {}, False)
        best = find_maximum(space, shapes=(0.2, 0.85)).values
        centred = np.nan_to_num(scored - known.mean())
        spread = (centred * centred).sum()
        acf1 = (centred[1:] * centred[:-1]).sum() / spread if spread else 0.0
        return [float(best["nu"]), float(best["omega"]), acf1, known.max(), (known == 0).sum()]
