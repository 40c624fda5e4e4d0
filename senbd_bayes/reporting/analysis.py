"""The numbers behind a report, each computed once.

They are the ranking and the checks, the forecast, and how much a posterior owes to its priors.
The command uses them without a report too, so nothing here needs Matplotlib.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed, Values
from senbd_bayes.core.arguments import check_count, integer_seed
from senbd_bayes.data.counts import CountData
from senbd_bayes.data.events import EventData
from senbd_bayes.errors import Message, ReliabilityWarning
from senbd_bayes.evaluation.checks import MANY_SERIES, Check, OneStep, check, one_step
from senbd_bayes.evaluation.comparison import compare_or_list
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.evaluation.forecasts import forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.own import unfiltered_path
from senbd_bayes.fits.spec import CountSpec, entries, rows_in
from senbd_bayes.models.estimate import MapEstimate, find_mode
from senbd_bayes.reporting.parts import listing, number, quoted
from senbd_bayes.verdict.excitation import Excitation, excitation, is_testable

# The threshold of Kallioinen, Paananen, Bürkner and Vehtari (2024), which ArviZ uses too.
SENSITIVE = 0.05
# Two intervals are much the same if they share this much of what they span together.
_SAME_INTERVAL = 0.7
# Each replicate is refitted, so long data gets fewer than the usual thousand.
_REPLICATED_COUNTS = 2_000_000
_FUTURE_NAMES = {"future": "inputs (future=)", "at_risk": "pool (at_risk)"}

# A number of periods; for event times, the length of a window.
type Horizon = float | str | timedelta
# The arguments of `forecast` that describe the coming periods, such as `exposure`.
type FutureValues = Mapping[str, Any]


class Outlook(NamedTuple):
    """The forecast, if any model can give one; whose it is; and notes on what it assumes."""

    ahead: Forecast | None
    whose: str
    notes: list[Message]


@dataclass(frozen=True, eq=False)
class Analysis:
    """Fits of the same data, best first, with their comparison and checks."""

    fits: dict[str, Fit]
    comparison: pd.DataFrame
    checks: Mapping[str, Check]
    seed: int
    horizon: Horizon
    future: FutureValues

    @property
    def best(self) -> str:
        """The name of the fit that predicts best."""
        return next(iter(self.fits))

    @cached_property
    def featured(self) -> str:
        """The name of the fit whose estimates the findings quote."""
        return featured(self.fits)

    @cached_property
    def close_seconds(self) -> list[str]:
        """The next fit that estimates nu, if it is within two standard errors of the best."""
        table = self.comparison
        close = table.index[-table["elpd_diff"] <= 2 * table["se_diff"]]
        others = [name for name in close if name != self.featured]
        return [name for name in others if _estimates_nu(self.fits[name])][:1]

    @property
    def unranked(self) -> str:
        """Why the fits are in no order of merit; empty if they are."""
        return self.comparison.attrs.get("unranked", "")

    @property
    def score_notes(self) -> dict[str, list[str]]:
        """The messages on each fit's scores, of which the comparison's column has only the text."""
        return self.comparison.attrs["warnings"]

    @property
    def hindsight(self) -> bool:
        """Whether the best fit has a path, through which its one-step predictions see ahead."""
        fit = self.fits[self.best]
        return bool(fit.spec.paths or unfiltered_path(fit.spec, fit.idata))

    @property
    def horizon_words(self) -> str:
        """The span of the forecast, such as "the next 5 periods"."""
        return _horizon_words(self.fits[self.best].spec.data, self.horizon)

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
        """Each fit's MAP, where it has one worth showing."""
        return {name: mode_of(fit) for name, fit in self.fits.items()}

    @cached_property
    def outlook(self) -> Outlook:
        """The forecast, from a mixture of the models that have the future values they need."""
        return _look_ahead(self)

    @cached_property
    def sensitivity(self) -> pd.DataFrame | None:
        """The featured fit's sensitivity to its priors; None if they are flat or unknown."""
        return power_scaling(self.fits[self.featured])

    @cached_property
    def like_prior(self) -> list[str]:
        """The featured fit's estimates that the data has hardly moved from their priors."""
        return unmoved(self.fits[self.featured])


def analyse(
    fits: Fit | Mapping[str, Fit],
    *,
    lfo: bool = False,
    random_seed: Seed = None,
    comparison: pd.DataFrame | None = None,
    checks: Mapping[str, Check] | None = None,
    horizon: Horizon = 5,
    **future: object,
) -> Analysis:
    """Compare and check the fits, unless `comparison` and `checks` already hold the results."""
    named = {fits.model.title: fits} if isinstance(fits, Fit) else fits
    all_fits = isinstance(named, Mapping) and all(isinstance(fit, Fit) for fit in named.values())
    if not (all_fits and named):
        raise ValueError(
            Message(
                "report_needs_fits",
                "A report needs a fit from model.sample(), or a dictionary such as "
                '{{"senbd": fit}}.',
            )
        )
    first = next(iter(named.values()))
    seed = first.draws.seed if random_seed is None else integer_seed(random_seed)
    _horizon_words(first.spec.data, horizon)  # Refuses a bad one before the long work.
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
    spec = fit.spec
    if not isinstance(spec, CountSpec) or len(spec.data.series) > MANY_SERIES:
        return None
    return int(np.clip(_REPLICATED_COUNTS // spec.data.values.size, 200, 1000))


# What a fit has to show.


def featured(ranked: Mapping[str, Fit]) -> str:
    """Name the first fit that can test excitation; else the first that has any; else the first."""

    def shortfall(name: str) -> tuple[bool, bool, bool]:
        fit = ranked[name]
        return not is_testable(fit), not _estimates_nu(fit), not fit.draws.nu.any()

    return min(ranked, key=shortfall)


def _estimates_nu(fit: Fit) -> bool:
    """Return whether the strength of excitation is free."""
    strengths = [p for p in fit.spec.parameters if p.natural_name in ("nu", "branching")]
    return bool(np.ptp(fit.draws.nu)) and all(p.fixed is None for p in strengths)


def has_branching(fit: Fit) -> bool:
    """Return whether the fit has a matrix of who excites whom."""
    return any(parameter.name == "branching" for parameter in fit.spec.parameters)


def mode_of(fit: Fit) -> MapEstimate | None:
    """Return the MAP, unless there is a path or pooling, whose joint mode is unlike the draws."""
    spec = fit.spec
    return None if len(spec.estimated) > len(spec.free) else find_mode(spec)


def array_entries(fit: Fit) -> dict[str, str]:
    """Map the label of each entry of an array, such as ``coef[rain]``, to its parameter's name."""
    spec = fit.spec
    return {
        label: name
        for name, draws in fit.draws.derived.items()
        if spec.dims(name)
        for label in entries(spec, {name: draws[0]})
    }


def check_notes(result: Check) -> list[str]:
    """Return what a check says besides its sentence on each statistic."""
    return result.sentences[len(result.verdicts) :]


# The forecast.


def _look_ahead(analysis: Analysis) -> Outlook:
    """Forecast from the fits that can; from the first of them alone if they have no weights."""
    fits, gaps = analysis.fits, analysis.comparison["elpd_diff"]
    given = {name: values for name, values in analysis.future.items() if values is not None}
    known = set(given)
    if "at_risk" in given:  # The pool serves the other models as their exposure.
        known.add("exposure")
    needs = {name: fit.spec.future_needs for name, fit in fits.items()}
    lacking = {name: [need for need in needs[name] if need not in known] for name in fits}
    notes = [_left_out(name, wanted) for name, wanted in lacking.items() if wanted]
    able = [name for name in fits if not lacking[name]]
    if not able:
        return Outlook(None, "", notes)
    mixed = [name for name in able if not np.isnan(gaps.loc[name])] or able[:1]

    # The user cannot know which models can forecast, so values meant for another are passed over.
    for_others = {need for name in fits for need in needs[name]} - {"at_risk"}
    for_others -= {need for name in mixed for need in needs[name]}
    given = {name: values for name, values in given.items() if name not in for_others}

    chosen: Fit | dict[str, Fit]
    if len(mixed) == 1:
        chosen, whose = fits[mixed[0]], quoted(mixed[0])
    else:
        chosen, whose = {name: fits[name] for name in mixed}, "the mixture of the models"
        if len(mixed) == gaps.count():
            given["weights"] = analysis.comparison
        else:
            notes.append(
                Message("mixture_weighed_anew", "The others are weighed anew, by leave-one-out.")
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The page prints the same notes.
        ahead = forecast(chosen, analysis.horizon, **given, random_seed=analysis.seed)
    return Outlook(ahead, whose, held_pool(ahead, fits) + notes)


def _left_out(name: str, lacking: list[str]) -> Message:
    return Message(
        "left_out_of_outlook",
        "{model} needs the future {wanted}, which was not given, so it is left out.",
        model=quoted(name),
        wanted=listing(_FUTURE_NAMES.get(need, need) for need in lacking),
    )


def held_pool(ahead: Forecast, fits: Mapping[str, Fit]) -> list[Message]:
    """Return a note if the forecast's pool only carries on the last fitted one."""
    if ahead.at_risk is None:
        return []
    pool = pd.DataFrame(ahead.at_risk).to_numpy()
    for fit in fits.values():
        fitted = fit.draws.count_spec.exposure
        if fitted is not None and np.all(pool == fitted[:, -1]):
            size = number(pool[0].sum(), ",.0f")
            return [Message("pool_held", "The pool is held at its last size, {size}.", size=size)]
    return []


# How much a posterior owes to its priors.


def has_log_prior(fit: Fit) -> bool:
    """Return whether the prior's density is known at each draw, as power-scaling needs."""
    return "log_prior" in fit.idata.children


def power_scaling(fit: Fit) -> pd.DataFrame | None:
    """Return each estimate's sensitivity to the `prior` and `likelihood`; None if priors are flat.

    A flat prior is the same at any power, so its zeros would be false comfort.
    """
    if not has_log_prior(fit):
        return None
    spec, shape, dims = fit.spec, fit.draws.shape, ("chain", "draw")
    terms = fit.idata["log_prior"].data_vars.values()
    log_prior = np.sum([term.to_numpy().reshape(*shape, -1).sum(axis=2) for term in terms], axis=0)
    if any(parameter.name == "past" and parameter.has_pole for parameter in spec.free):
        # The least power would change such a density utterly, but not that of the logarithm.
        log_prior = log_prior + np.log(fit.draws.sampled["past"]).reshape(shape)
    draws = _estimated(fit, fit.draws.derived)
    if draws.empty or np.ptp(log_prior) < 1e-9:
        return None
    # Only the sum matters here, and a long series does not store its terms.
    blocks = spec.log_likelihood_blocks(fit.draws.sampled)
    log_likelihood = np.sum([block.sum(axis=1) for block in blocks], axis=0).reshape(shape)
    groups = {
        "posterior": ((*dims, "entry"), draws.to_numpy().reshape(*shape, -1)),
        "log_prior": (dims, log_prior - log_prior.mean()),
        "log_likelihood": (dims, log_likelihood - log_likelihood.mean()),
    }
    tree = xr.DataTree.from_dict({name: xr.Dataset({"all": v}) for name, v in groups.items()})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # ArviZ's own use of xarray.
        columns = {
            group: arviz_stats.psense(tree, group=group, sample_dims=dims)["all"].to_numpy()
            for group in ("prior", "likelihood")
        }
    return pd.DataFrame(columns, index=draws.columns)


def prior_draws(fit: Fit) -> Values | None:
    """Draw every parameter from its prior, if that is known; nu is 0 without excitation."""
    spec = fit.spec
    # Spectral radii are slow, and so are large arrays.
    count = 40_000 if all(p.allowed.size < 4 for p in spec.parameters) else 4000
    sampled = spec.draw_prior(count, np.random.default_rng(fit.draws.seed))
    if sampled is None:
        return None
    return {"nu": np.zeros(rows_in(sampled))} | spec.derive(sampled)


def unmoved(fit: Fit) -> list[str]:
    """Return the estimates whose 90% interval is much the same as under the prior."""
    prior = prior_draws(fit)
    if prior is None:
        return []
    posterior = _estimated(fit, fit.draws.derived)
    _, lower, upper = median_and_interval(posterior.to_numpy(), 0.9)
    _, prior_lower, prior_upper = median_and_interval(_estimated(fit, prior).to_numpy(), 0.9)
    shared = np.minimum(upper, prior_upper) - np.maximum(lower, prior_lower)
    spanned = np.maximum(upper, prior_upper) - np.minimum(lower, prior_lower)
    return posterior.columns[shared > _SAME_INTERVAL * spanned].tolist()


def boxed(fit: Fit) -> list[str]:
    """Return the parameters of unlimited range whose uniform prior cuts that range short."""
    return [
        p.name
        for p in fit.spec.free
        if p.prior and p.prior["dist"] == "Uniform" and np.isinf(p.domain.upper)
    ]


def _estimated(fit: Fit, draws: Values) -> pd.DataFrame:
    """Return a column of `draws` for nu and for each entry that the fit sampled."""
    spec = fit.spec
    names = [
        name
        for name in dict.fromkeys(["nu", *spec.estimated])
        if name in draws and "time" not in spec.dims(name)
    ]
    spreads = entries(spec, {name: np.ptp(fit.draws.derived[name], axis=0) for name in names})
    columns = [draws[name].reshape(len(draws[name]), -1) for name in names]
    table = pd.DataFrame(np.hstack(columns), columns=list(spreads))
    return table.loc[:, [spread > 0 for spread in spreads.values()]]


def _horizon_words(data: CountData | EventData, horizon: object) -> str:
    """Name the span that a forecast covers, or refuse it."""
    if isinstance(data, CountData):
        periods = check_count("horizon", horizon)
        return "the next period" if periods == 1 else f"the next {periods:,} periods"
    length = data.length_of(horizon)
    if length == 1:
        return f"the next {data.unit.removesuffix('s') if data.unit else 'unit of time'}"
    return f"the next {length:,g} {data.unit or 'units of time'}"
