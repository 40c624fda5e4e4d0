"""The forecast, and each model's tail."""

from functools import partial

import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.outlook import LEVEL
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.prediction_plots import plot_forecast
from senbd_bayes.reporting.sections.parts import Group, Parts, Text, folded_if_long, row
from senbd_bayes.reporting.tables import Table, span
from senbd_bayes.reporting.wording import in_greek, number

_MOST_ROWS = 15
_SUMMARY = ["Mean", "Median", "90% interval"]


def section(analysis: Analysis) -> Parts:
    """Give the forecast, or else name the future values that are lacking."""
    ahead, whose, notes = analysis.outlook
    yield Text("Forecast", "heading")
    if ahead is None:
        yield Text(f"There is no forecast. {' '.join(notes)}")
        return
    median, *ends = median_and_interval(ahead.total().to_numpy().ravel(), 0.9)
    yield Text(
        f"Over {analysis.horizon_words}, {whose} gives a median total of {number(median)} events "
        f"(90% interval {span(*ends)}). {in_greek(' '.join(ahead.notes))} {' '.join(notes)}"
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
    if ahead.weights is not None:
        yield Group([Text("Each model's own tail", "subheading"), _by_model(ahead)], "whole")
    if (names := pd.DataFrame(ahead.observed).columns)[1:].size:
        yield folded_if_long(_by_series(ahead, names), "Each series' total")


def _by_model(ahead: Forecast) -> Table:
    rows = [
        [str(name), f"{weight:.0%}", *map(number, tail), f"{unsteady:.0%}", f"{capped:,}"]
        for name, weight, *tail, unsteady, capped in ahead.risk_by_model(LEVEL).itertuples()
    ]
    head = ["Model", "Weight", f"{LEVEL:.0%} value at risk", "Expected shortfall"]
    head += ["Tail with ν ≥ 1", *["Paths capped"] * (ahead.at_risk is not None)]
    return Table(head, [cells[: len(head)] for cells in rows])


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
