"""The statistics that a check compares between the data and its replicates."""

from dataclasses import replace

import numpy as np

from senbd_bayes.data.record import Record
from senbd_bayes.data.start import Start
from senbd_bayes.fits.protocol import Background
from senbd_bayes.inference.parameter import Parameter
from senbd_bayes.inference.prior_families import prior_data
from senbd_bayes.process.distributions import FAMILIES
from senbd_bayes.process.kernels import KERNELS
from senbd_bayes.shortcut.coordinates import Space
from senbd_bayes.shortcut.layout import make_table
from senbd_bayes.shortcut.search import find_maximum

STATISTICS = ("nu", "omega", "acf1", "max", "zeros")
# nu is not identified as decay nears 1 on a short series.
MAX_DECAY = 0.95
_MODEL = FAMILIES["moving_shape"], KERNELS["exponential"]


class SeriesStatistics:
    """Computes the statistics of counts that stand in for one series of a model.

    Whatever the model, nu and omega are maximum-likelihood estimates of exponential SE-NBD with the
    model's own baseline, so that models without them can fail on them. If the model takes the
    series to have been under way, they allow for a past too.
    """

    def __init__(self, record: Record, background: Background, series: int) -> None:
        rows, (exposure, design, self._scales, ongoing) = slice(series, series + 1), background
        self._table = make_table(record.fed[rows], record.is_scored[rows], exposure[rows], design)
        M0, nu, decay, omega = map(Parameter.of, ("M0", "nu", "decay", "omega"))
        decay = replace(decay, prior=prior_data("Uniform", lower=0.0, upper=MAX_DECAY))
        coef = [Parameter.of("coef", ("term",), {"term": design})] * bool(len(design))
        self._parameters = [M0, nu, decay, omega, *coef]
        self._start = None
        if ongoing and Start.of(record).units[series] > 0:
            self._start = Start.of(Record(record.counts.iloc[:, rows], record.presample))
        if self._start and self._start.presample_mean is None:
            self._parameters.append(Parameter.of("past"))

    def __call__(self, counts: np.ndarray) -> list[float]:
        """Return the statistics of the model's periods, or of as many as `counts` has."""
        table = self._table[:, : counts.size].copy()
        table[0] = np.where(np.isnan(table[0]), np.nan, counts)
        scored = np.where(table[1] > 0, counts, np.nan)
        known = scored[~np.isnan(scored)]
        if not known.any():
            return [0.0, 0.0, 0.0, 0.0, float(known.size)]
        space = Space(*_MODEL, table, self._parameters, self._scales, False, self._start)
        best = find_maximum(space, shapes=(0.2, 0.85)).values
        centred = np.nan_to_num(scored - known.mean())
        spread = (centred * centred).sum()
        acf1 = (centred[1:] * centred[:-1]).sum() / spread if spread else 0.0
        return [float(best["nu"]), float(best["omega"]), acf1, known.max(), (known == 0).sum()]
