"""The numbers behind a report, each computed once. Nothing here needs Matplotlib."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Seed, Values
from senbd_bayes.core.arguments import integer_seed
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.checks import MANY_SERIES, Check, OneStep, check, one_step
from senbd_bayes.evaluation.comparison import compare_or_list
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import CountSpec, MapEstimate, rows_in
from senbd_bayes.reporting.outlook import Outlook, look_ahead
from senbd_bayes.reporting.sensitivity import power_scaling
from senbd_bayes.verdict.excitation import Excitation, excitation, is_testable

# Each replicate is refitted, so long data gets fewer than the usual thousand.
_REPLICATED_COUNTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Analysis:
    """Fits of the same data, best first, with their comparison and checks.

    `future` holds the arguments of `forecast` that describe the coming periods.
    """

    fits: dict[str, Fit]
    comparison: pd.DataFrame
    checks: Mapping[str, Check]
    seed: int
    horizon: Any = 5
    future: Mapping[str, Any] = field(default_factory=dict)

    @property
    def unranked(self) -> str:
        """Why the fits are in no order of merit; empty if they are."""
        return self.comparison.attrs.get("unranked", "")

    @property
    def hindsight(self) -> bool:
        """Whether the best fit has a path, through which its one-step predictions see ahead."""
        spec, idata = self.fits[self.best].draws.spec, self.fits[self.best].idata
        return bool(spec.paths or spec.unfiltered_path(idata))

    @property
    def horizon_words(self) -> str:
        """The span of the forecast."""
        return self.fits[self.best].draws.spec.horizon_words(self.horizon)

    @cached_property
    def outlook(self) -> Outlook:
        """The forecast."""
        return look_ahead(self.fits, self.comparison, self.horizon, self.future, self.seed)

    @property
    def best(self) -> str:
        """The name of the fit that predicts best."""
        return next(iter(self.fits))

    @cached_property
    def featured(self) -> str:
        """The fit whose estimates the findings quote."""
        return featured(self.fits)

    @cached_property
    def close_seconds(self) -> list[str]:
        """The next fit that estimates nu, if it is within two standard errors of the best."""
        table = self.comparison
        close = table.index[-table["elpd_diff"] <= 2 * table["se_diff"]]
        return [n for n in close if n != self.featured and estimates_nu(self.fits[n])][:1]

    @cached_property
    def evidence(self) -> Excitation:
        """The featured fit's verdict on excitation."""
        return excitation(self.fits[self.featured])

    @cached_property
    def predicted(self) -> OneStep:
        """The best fit's one-step predictions."""
        return one_step(self.fits[self.best], self.seed)

    @cached_property
    def estimates(self) -> dict[str, MapEstimate | None]:
        """Each fit's MAP."""
        return {name: mode_of(fit) for name, fit in self.fits.items()}

    @cached_property
    def sensitivity(self) -> pd.DataFrame | None:
        """The featured fit's sensitivity to its priors; None if they are flat or unknown."""
        return power_scaling(self.fits[self.featured])


def analyse(
    fits: Fit | Mapping[str, Fit],
    *,
    lfo: bool = False,
    random_seed: Seed = None,
    comparison: pd.DataFrame | None = None,
    checks: Mapping[str, Check] | None = None,
    horizon: Any = 5,
    **future: Any,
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
    seed = first.draws.seed if random_seed is None else integer_seed(random_seed)
    first.draws.spec.horizon_words(horizon)  # Refuses a bad one before the long work.
    replicates = _replicates(first)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The findings say the same.
        if comparison is None:
            comparison = compare_or_list(named, lfo, random_seed=seed)
        if checks is None:
            checks = {name: check(fit, seed, replicates=replicates) for name, fit in named.items()}
    ranked = {name: named[name] for name in comparison.index}
    return Analysis(ranked, comparison, checks, seed, horizon, future)


def _replicates(fit: Fit) -> int | None:
    """Return how many replicates a check can afford; None leaves that to `check`."""
    spec = fit.draws.spec
    if not isinstance(spec, CountSpec) or len(spec.data.series) > MANY_SERIES:
        return None
    return int(np.clip(_REPLICATED_COUNTS // spec.data.values.size, 200, 1000))


def featured(ranked: Mapping[str, Fit]) -> str:
    """Name the first fit that can test excitation; else the first that has any; else the first."""

    def shortfall(name: str) -> tuple[bool, bool, bool]:
        fit = ranked[name]
        return not is_testable(fit), not estimates_nu(fit), not fit.draws.nu.any()

    return min(ranked, key=shortfall)


def mode_of(fit: Fit) -> MapEstimate | None:
    """Return the MAP, unless there is a path or pooling, whose joint mode is unlike the draws."""
    spec = fit.draws.spec
    return None if len(spec.estimated) > len(spec.free) else spec.find_map()


def has_branching(fit: Fit) -> bool:
    """Return whether the fit has a matrix of who excites whom."""
    return any(parameter.name == "branching" for parameter in fit.draws.spec.parameters)


def estimates_nu(fit: Fit) -> bool:
    """Return whether the strength of excitation is free."""
    strengths = [p for p in fit.draws.spec.parameters if p.natural_name in ("nu", "branching")]
    return bool(np.ptp(fit.draws.nu)) and all(p.fixed is None for p in strengths)


def prior_draws(fit: Fit) -> Values | None:
    """Draw every parameter from its prior; nu is 0 without excitation."""
    spec = fit.draws.spec
    # Spectral radii are slow, and so are large arrays.
    count = 40_000 if all(p.allowed.size < 4 for p in spec.parameters) else 4000
    if (sampled := spec.draw_prior(count, np.random.default_rng(fit.draws.seed))) is None:
        return None
    return {"nu": np.zeros(rows_in(sampled))} | spec.derive(sampled)
