"""The numbers behind a report, each computed once. Nothing here needs Matplotlib."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.checks import Check, check
from senbd_bayes.evaluation.comparison import compare
from senbd_bayes.evaluation.excitation import Evidence, excitation_evidence
from senbd_bayes.models.estimate import MapEstimate, find_map
from senbd_bayes.models.fit import Fit
from senbd_bayes.models.prior_draws import draw_prior
from senbd_bayes.models.sampling import Seed, integer_seed
from senbd_bayes.reporting.sensitivity import power_scaling

# Each replicate is refitted, so long data gets fewer than the usual thousand.
_REPLICATED_COUNTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Analysis:
    """Fits of the same counts, best first, with their comparison and checks."""

    fits: dict[str, Fit]
    comparison: pd.DataFrame
    checks: Mapping[str, Check]
    seed: int

    @property
    def best(self) -> str:
        """The name of the fit that predicts best."""
        return next(iter(self.fits))

    @cached_property
    def excited(self) -> str | None:
        """The best fit that estimates nu, or else the best that fixes it; None if none has nu."""
        names = [name for name, fit in self.fits.items() if fit._spec.kernel is not None]
        return min(names, key=lambda name: not estimates_nu(self.fits[name]), default=None)

    @property
    def featured(self) -> str:
        """The fit whose estimates the findings quote."""
        return self.best if self.excited is None else self.excited

    @cached_property
    def evidence(self) -> Evidence | None:
        """The verdict on excitation; None if no fit can give one."""
        return excitation_evidence(self.fits[self.featured]._spec)

    @cached_property
    def estimates(self) -> dict[str, MapEstimate]:
        """Each fit's MAP."""
        return {name: find_map(fit._spec) for name, fit in self.fits.items()}

    @cached_property
    def sensitivity(self) -> pd.DataFrame | None:
        """The featured fit's sensitivity to its priors; None if they are flat."""
        return power_scaling(self.fits[self.featured])


def analyse(
    fits: Fit | Mapping[str, Fit],
    *,
    lfo: bool = False,
    random_seed: Seed = None,
    comparison: pd.DataFrame | None = None,
    checks: Mapping[str, Check] | None = None,
) -> Analysis:
    """Compare and check the fits, unless `comparison` and `checks` already hold the results."""
    named = {fits.model.title: fits} if isinstance(fits, Fit) else fits
    if not (
        isinstance(named, Mapping) and named and all(isinstance(f, Fit) for f in named.values())
    ):
        raise ValueError(
            'A report needs a fit from model.sample(), or a dictionary such as {"senbd": fit}.'
        )
    first = next(iter(named.values()))
    seed = first._seed if random_seed is None else integer_seed(random_seed)
    replicates = int(np.clip(_REPLICATED_COUNTS // first._spec.values.size, 200, 1000))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The findings say the same.
        if comparison is None:
            comparison = compare(named, lfo, random_seed=seed)
        if checks is None:
            checks = {name: check(fit, seed, replicates=replicates) for name, fit in named.items()}
    return Analysis({name: named[name] for name in comparison.index}, comparison, checks, seed)


def estimates_nu(fit: Fit) -> bool:
    """Return whether the strength of excitation is free."""
    return any(parameter.natural_name in ("nu", "branching") for parameter in fit._spec.free)


def prior_draws(fit: Fit) -> dict[str, np.ndarray]:
    """Draw every parameter from its prior; nu is 0 without excitation."""
    count = 4000 if fit._spec.several else 40_000  # Spectral radii are slow.
    return draw_prior(fit._spec, count, np.random.default_rng(fit._seed))
