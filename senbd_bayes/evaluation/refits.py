"""Fitting a model again to its first periods, for leave-future-out and for backtests."""

import warnings
from typing import Any

import numpy as np

from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.inference.diagnostics import MAX_DIVERGENT_SHARE, chains_disagree
from senbd_bayes.models.sampling import Draws, child_seed, draw_posterior
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.arguments import check_count


def check_min_observations(spec: Specification, min_observations: int) -> int:
    """Return the size of the first training window, or raise if it leaves nothing to predict."""
    if check_count("min_observations", min_observations, MIN_PERIODS) >= spec.scored.size:
        raise ValueError(
            f"min_observations is {min_observations}, but the series has only {spec.scored.size} "
            "scored periods, so none is left to predict. Lower min_observations."
        )
    return min_observations


class Refitter:
    """Samples windows of one model, and remembers how many of those runs went badly."""

    def __init__(self, spec: Specification, seed: int, options: dict[str, Any]) -> None:
        self.spec, self._seed, self._options = spec, seed, options
        self.runs = self.doubtful = 0

    def __call__(self, stop: int) -> tuple[Specification, Draws]:
        """Sample the periods before `stop`; neither priors nor seed depend on any others."""
        window = self.spec.window(stop)
        draws = draw_posterior(window, child_seed(self._seed, stop), **self._options)
        diverging = draws.statistics["diverging"]
        free = (draws.stated[parameter.name] for parameter in window.free)
        self.runs += 1
        self.doubtful += bool(
            np.mean(diverging) > MAX_DIVERGENT_SHARE or chains_disagree(free, diverging.shape)
        )
        return window, draws

    def warn(self) -> None:
        """Say so if any run went badly."""
        if self.doubtful:
            warnings.warn(
                f"{self.doubtful} of {self.runs} refits diverged or did not converge, so their "
                "scores are doubtful. Raise min_observations, or pass more tune and draws.",
                ReliabilityWarning,
                stacklevel=3,
            )
