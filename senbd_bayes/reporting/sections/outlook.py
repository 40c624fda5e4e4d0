"""The best model's forecast."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.forecasts import Forecast, forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.prediction_plots import plot_forecast
from senbd_bayes.reporting.sections.parts import Group, Parts, Text, row
from senbd_bayes.reporting.tables import Table, span
from senbd_bayes.reporting.wording import listing, number, plural, quoted

_MOST_ROWS = 15
_SUMMARY = ["Mean", "Median", "90% interval"]


def section(analysis: Analysis, horizon: int, given: Mapping[str, Any]) -> Parts:
    """Forecast with the future values that are `given`, or else name those that are lacking."""
    fit, best = analysis.fits[analysis.best], quoted(analysis.best)
    needs = fit.draws.process.future_needs
    yield Text("Forecast", "heading")
    if lacking := [name for name in needs if given.get(name) is None]:
        wanted = listing("inputs (future=)" if name == "future" else name for name in lacking)
        yield Text(
            f"There is no forecast: {best} needs the future {wanted}, which the report was not "
            "given."
        )
        return
    # The user cannot know which model will win, so values meant for another are passed over.
    of_any = {name for one in analysis.fits.values() for name in one.draws.process.future_needs}
    own = {name: values for name, values in given.items() if name in needs or name not in of_any}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The page prints the same notes.
        ahead = forecast(fit, horizon, **own, random_seed=analysis.seed)
    median, *ends = median_and_interval(ahead.total().to_numpy().ravel(), 0.9)
    yield Text(
        f"Over the next {plural(horizon, 'period') if horizon > 1 else 'period'}, {best} gives a "
        f"median total of {number(median)} events in {fit.draws.process.record.subject} (90% "
        f"interval {span(*ends)}). {' '.join(ahead.notes)}"
    )
    alt = "The latest counts, then the forecast's median with its 50% and 90% intervals."
    yield row(picture(partial(plot_forecast, ahead), canvas.WIDE, alt, narrow=True))
    risks = [[f"{level:.0%}", *map(number, rest)] for level, *rest in ahead.risk().itertuples()]
    risk = Table(["Level", "Value at risk", "Expected shortfall"], risks)
    yield Group([_by_period(ahead), risk], "beside")
    yield Text(
        "The total stays at or below the value at risk with the probability of its level. The "
        "expected shortfall is the mean total in the remaining, worst cases.",
        "small",
    )
    yield _by_series(ahead, fit.draws.process.record.series)


def _by_period(ahead: Forecast) -> Table:
    """Summarise the first periods and the last, with the series added up."""
    rows = [
        [format_period(period), number(mean), number(median), span(lower, upper)]
        for period, mean, median, lower, upper in ahead.across_series().summary().itertuples()
    ]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS - 2 : -1] = [["…", "", "", ""]]
    return Table(["Period", *_SUMMARY], rows)


def _by_series(ahead: Forecast, names: pd.Index) -> Table:
    totals = ahead.paths.astype(float).sum("time").to_numpy().reshape(-1, len(names))
    columns = (totals.mean(axis=0), *median_and_interval(totals, 0.9))
    rows = [
        [str(name), number(mean), number(median), span(*ends)]
        for name, mean, median, *ends in zip(names, *columns, strict=True)
    ]
    return Table(["Total of all periods", *_SUMMARY], rows)
