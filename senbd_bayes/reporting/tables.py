"""The report's tables, as text that is ready to print."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.evaluation.forecasts import Forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.estimate import MapEstimate
from senbd_bayes.fits.fit import Fit
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.sensitivity import SENSITIVE
from senbd_bayes.reporting.wording import STATISTIC_NAMES, number

# Past these the second lag weighs under 0.001 of the first, and all values fit alike.
_UNMEASURABLE = {"beta": 7, "gamma": 10}
_UNBOUNDED = ("K0", "L0", "beta", "gamma", "size")
_MOST_ROWS = 15
_MEANINGS = {
    "nu": "branching ratio ν",
    "M0": "baseline count per period",
    "M0_at_mean": "baseline at the covariates' means",
    "decay": "excitation kept each period",
    "gamma": "exponent of the kernel",
    "omega": "overdispersion: variance / mean − 1",
    "inverse_size": "overdispersion: 1 / size",
    "coef": "effect on the log baseline",
    "branching": "offspring [target, source]",
    "K0": "baseline shape: M0 / omega",
    "L0": "count that doubles the next mean",
    "beta": "rate of decay: −log(decay)",
    "size": "negative binomial shape",
}


class Table(NamedTuple):
    """Headings and rows; the first cell of a row names it."""

    head: list[str]
    rows: list[list[str]]


def _span(lower: float, upper: float) -> str:
    return f"{number(lower)} to {number(upper)}"


def parameter_table(fit: Fit, estimate: MapEstimate | None) -> Table:
    """Set the MAP beside the posterior of each parameter, leaving out edges that are ruled out."""
    spec, rows = fit.draws.process, []
    at_bound = estimate.at_bound if estimate else ()
    unexcited = "nu" in at_bound
    for name, draws in fit.draws.named.items():
        if (name == "nu" and spec.kernel is None) or "time" in spec.dims(name):
            continue
        entries = draws.reshape(len(draws), -1).T
        for label, values in zip(spec.entries({name: draws[0]}), entries, strict=True):
            if (values == values[0]).all():
                if name == "branching" and not values[0]:
                    continue
                cells = ["fixed", number(values[0]), ""]
            else:
                median, lower, upper = (_value(name, v) for v in median_and_interval(values, 0.9))
                mode = _value(name, estimate.params[label]) if estimate else ""
                if unexcited and name in ("decay", "beta", "gamma"):
                    mode = "not estimated"
                elif estimate and label in at_bound:
                    rounded = number(round(estimate.params[label], 4))
                    mode = "on a bound" if name in _UNBOUNDED else f"{rounded} (bound)"
                cells = [mode, median, lower if lower == upper else f"{lower} to {upper}"]
            rows.append([label, *cells, _MEANINGS.get(name, "")])
    return Table(["Parameter", "MAP", "Median", "90% interval", "Meaning"], rows)


def _value(name: str, value: float) -> str:
    limit = _UNMEASURABLE.get(name, np.inf)
    return f"over {limit}" if value > limit else number(value)


def comparison_table(analysis: Analysis) -> Table:
    """List every criterion, best model first."""
    names = {"elpd_diff": "Gap", "se_diff": "SE of gap", "elpd_lfo": "elpd LFO"}
    names |= {"elpd_loo": "elpd LOO", "elpd_waic": "elpd WAIC", "aic": "AIC", "bic": "BIC"}
    columns = [column for column in names if column in analysis.comparison]
    rows = [
        [str(name), *(f"{row[column]:,.1f}" for column in columns), f"{row['weight']:.2f}"]
        for name, row in analysis.comparison.iterrows()
    ]
    return Table(["Model", *(names[column] for column in columns), "Weight"], rows)


def check_table(analysis: Analysis) -> Table:
    """Give each model's p-values, or for several series the number that fail."""
    rows = []
    for name, fit in analysis.fits.items():
        cells = []
        for statistic in STATISTIC_NAMES:
            part = analysis.checks[name].table.loc[[statistic]]
            failed = int((~part["passed"]).sum())
            if fit.draws.process.record.series_dims:
                cells.append(f"✗ {failed} of {len(part)}" if failed else "all pass")
            else:
                cells.append("✗ " * failed + f"{part['p_value'].iloc[0]:.2f}")
        rows.append([str(name), *cells])
    return Table(["Model", *STATISTIC_NAMES.values()], rows)


def sampling_table(analysis: Analysis) -> Table:
    """Give each fit's worst convergence figures."""
    rows = []
    for name, fit in analysis.fits.items():
        r_hat, bulk, tail, divergences, draws = fit.diagnostics
        agreement = "one chain" if np.isnan(r_hat) else f"{r_hat:.3f}"
        rows.append(
            [str(name), agreement, *(f"{n:,.0f}" for n in (bulk, tail, divergences, draws))]
        )
    return Table(["Model", "R-hat", "Bulk ESS", "Tail ESS", "Divergent", "Draws"], rows)


def sensitivity_table(sensitivity: pd.DataFrame) -> Table:
    """List the estimates that are most sensitive to the priors, and always nu."""
    ranked, rows = sensitivity.sort_values("prior", ascending=False), []
    shown = (np.arange(len(ranked)) < _MOST_ROWS) | (ranked.index == "nu")
    for name, prior, likelihood in ranked[shown].itertuples():
        if prior < SENSITIVE:
            reading = "insensitive"
        else:
            reading = "prior and data both pull" if likelihood >= SENSITIVE else "set by the prior"
        rows.append([name, f"{prior:.3f}", f"{likelihood:.3f}", reading])
    return Table(["Parameter", "Prior", "Likelihood", "Reading"], rows)


def driver_table(fit: Fit) -> Table:
    """Rank the series by the events that they cause in the others."""
    rows = [
        [str(name), number(impact), _span(low, high), number(direct), _span(*ends)]
        for name, impact, low, high, direct, *ends in fit.drivers().itertuples()
    ]
    return Table(["Source", "All generations", "90% interval", "Directly", "90% interval"], rows)


def forecast_table(forecast: Forecast) -> Table:
    """Summarise the first periods and the last, with several series added up."""
    summary = forecast.across_series().summary()
    rows = [
        [format_period(period), number(mean), number(median), _span(lower, upper)]
        for period, mean, median, lower, upper in summary.itertuples()
    ]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS - 2 : -1] = [["…", "", "", ""]]
    return Table(["Period", "Mean", "Median", "90% interval"], rows)


def series_total_table(forecast: Forecast) -> Table:
    """Summarise each series' total over the horizon."""
    totals = forecast.paths.astype(float).sum("time").to_numpy()
    totals = totals.reshape(-1, totals.shape[-1])
    columns = (totals.mean(axis=0), *median_and_interval(totals, 0.9))
    rows = [
        [str(name), number(mean), number(median), _span(*ends)]
        for name, mean, median, *ends in zip(forecast.observed.columns, *columns, strict=True)
    ]
    return Table(["Series, all periods", "Mean", "Median", "90% interval"], rows)


def risk_table(forecast: Forecast) -> Table:
    """Give the upper tail of the horizon's total."""
    rows = [[f"{level:.0%}", *map(number, rest)] for level, *rest in forecast.risk().itertuples()]
    return Table(["Level", "Value at risk", "Expected shortfall"], rows)
