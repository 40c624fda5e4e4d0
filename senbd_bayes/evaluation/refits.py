"""Fitting a model again to its first periods, for leave-future-out and for backtests."""

import warnings
from typing import Any

import numpy as np

from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.fits.protocol import CountDefinition
from senbd_bayes.inference.diagnostics import MAX_DIVERGENT_SHARE, chains_disagree
from senbd_bayes.inference.sampling import Sample, checked_options
from senbd_bayes.inference.seeds import child_seed
from senbd_bayes.process.arguments import check_count


def check_min_observations(definition: CountDefinition, min_observations: int) -> int:
    """Return the size of the first training window, or raise if it leaves nothing to predict."""
    scored = definition.record.scored.size
    if check_count("min_observations", min_observations, MIN_PERIODS) >= scored:
        raise ValueError(
            f"min_observations is {min_observations}, but the series has only {scored} "
            "scored periods, so none is left to predict. Lower min_observations."
        )
    return min_observations


class Refitter:
    """Samples windows of one model, and remembers how many of those runs went badly."""

    def __init__(self, definition: CountDefinition, seed: int, options: dict[str, Any]) -> None:
        if definition.no_refit:
            raise ValueError(
                f"This needs refits, which cannot be done. {definition.no_refit} Go by LOO, or "
                "sample each window yourself."
            )
        self.definition, self.seed, self._options = definition, seed, checked_options(options)
        self.runs = self.doubtful = 0

    def __call__(self, stop: int) -> tuple[CountDefinition, Sample]:
        """Sample the periods before `stop`; neither priors nor seed depend on any others."""
        window = self.definition.window(stop)
        sample = window.sample(child_seed(self.seed, stop), self._options)
        diverging = sample.statistics["diverging"]
        free = (sample.stated[parameter.name] for parameter in window.free)
        self.runs += 1
        self.doubtful += bool(
            np.mean(diverging) > MAX_DIVERGENT_SHARE or chains_disagree(free, diverging.shape)
        )
        return window, sample

    def warn(self) -> None:
        """Say so if any run went badly."""
        if self.doubtful:
            warnings.warn(
                f"{self.doubtful} of {self.runs} refits diverged or did not converge, so their "
                "scores are doubtful. Raise min_observations, or pass more tune and draws.",
                ReliabilityWarning,
                stacklevel=3,
            )
