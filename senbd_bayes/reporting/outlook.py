"""The report on the coming periods: the forecast, and how bad its tail can be."""

from functools import partial

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.canvas import picture
from senbd_bayes.reporting.parts import (
    Finding,
    Group,
    Parts,
    Table,
    Text,
    folded_if_long,
    in_greek,
    number,
    paragraph,
    quoted,
    side_by_side,
    span,
)
from senbd_bayes.reporting.prediction_plots import plot_forecast

# The level of the value-at-risk.
_LEVEL = 0.99
# A tail rests on unsteady draws if this share of it has them.
_UNSTEADY = 0.25
# Models differ severalfold from this ratio up. One with less weight cannot set the mixture's tail.
_SEVERALFOLD = 3
_LEAST_WEIGHT = 1 - _LEVEL
_MOST_PERIODS = 15
_SUMMARY_HEAD = ["Mean", "Median", "90% interval"]


def risk_finding(analysis: Analysis) -> Finding | None:
    """Give the value-at-risk, with the reasons to doubt it in the headline."""
    outlook = analysis.outlook
    ahead = outlook.ahead
    if ahead is None:
        return None
    tail = ahead.risk(_LEVEL).iloc[0]
    value = tail["value_at_risk"]
    headline = f"The {_LEVEL:.0%} value-at-risk for {analysis.horizon_words} is {_count(value)}"
    if ahead.at_risk is not None and len(ahead.at_risk) == 1:
        pool = np.sum(ahead.at_risk.values)
        if pool:
            headline += f", or {value / pool:.1%} of the pool"
    median = np.quantile(ahead.total(), 0.5, method="lower")
    sentences = [
        f"Under {outlook.whose}, the median is {_count(median)}, and the worst {1 - _LEVEL:.0%} of "
        f"outcomes average {_count(tail['expected_shortfall'])}."
    ]
    doubts = []
    unsteady = ahead.unsteady_in_tail(_LEVEL)
    if unsteady >= _UNSTEADY:
        doubts.append("it rests on draws that are not steady")
        sentences.append(f"{unsteady:.0%} of those outcomes come from draws with ν ≥ 1.")
    if ahead.weights is not None:
        sentences.append(_range_of_models(ahead))
        ratio = ahead.disagreement(_LEVEL, _LEAST_WEIGHT)
        if ratio >= _SEVERALFOLD:
            doubts.append(f"the models differ {number(round(ratio))}-fold")
    if doubts:
        headline += f", but {', and '.join(doubts)}"
    return Finding(f"{headline}.", paragraph([*sentences, *outlook.notes]), caution=bool(doubts))


def _count(value: float) -> str:
    return number(value, ",.0f" if value < 1e9 else ".3g")


def _range_of_models(ahead: Forecast) -> str:
    table = ahead.risk_by_model(_LEVEL)
    values, weight = table["value_at_risk"], table["weight"].iloc[0]
    return (
        f"{quoted(table.index[0])} has {weight:.0%} of the weight. "
        f"Alone, the models give from {_count(values.min())} ({quoted(values.idxmin())}) to "
        f"{_count(values.max())} ({quoted(values.idxmax())})."
    )


def forecast_section(analysis: Analysis) -> Parts:
    """Give the forecast, or else name the future values that are lacking."""
    outlook = analysis.outlook
    ahead, notes = outlook.ahead, paragraph(outlook.notes)
    yield Text("Forecast", "heading")
    if ahead is None:
        yield Text(f"There is no forecast. {notes}")
        return
    median, lower, upper = median_and_interval(ahead.total().to_numpy().ravel(), 0.9)
    yield Text(
        f"Over {analysis.horizon_words}, {outlook.whose} gives a median total of {number(median)} "
        f"events (90% interval {span(lower, upper)}). {in_greek(paragraph(ahead.notes))} {notes}"
    )
    alt = "The latest counts, then the forecast's median with its 50% and 90% intervals."
    yield side_by_side(picture(partial(plot_forecast, ahead), canvas.WIDE, alt, narrow=True))
    yield Group([_by_period(ahead), _by_level(ahead)], "beside")
    yield Text(
        "The total stays at or below the value at risk with the probability of its level. The "
        "expected shortfall is the mean total in the remaining, worst cases.",
        "small",
    )
    if ahead.weights is not None:
        yield Group([Text("Each model's own tail", "subheading"), _by_model(ahead)], "whole")
    names = pd.DataFrame(ahead.observed).columns
    if len(names) > 1:
        yield folded_if_long(_by_series(ahead, names), "Each series' total")


def _by_period(ahead: Forecast) -> Table:
    """Summarise the first periods and the last, with the series added up."""
    rows = [
        [format_period(row.Index), number(row.mean), number(row.median), span(row.lower, row.upper)]
        for row in ahead.across_series().summary().itertuples()
    ]
    if len(rows) > _MOST_PERIODS:
        rows = [*rows[: _MOST_PERIODS - 2], ["…", "", "", ""], rows[-1]]
    return Table(["Period", *_SUMMARY_HEAD], rows)


def _by_level(ahead: Forecast) -> Table:
    rows = [
        [f"{level.Index:.0%}", number(level.value_at_risk), number(level.expected_shortfall)]
        for level in ahead.risk().itertuples()
    ]
    return Table(["Level", "Value at risk", "Expected shortfall"], rows)


def _by_model(ahead: Forecast) -> Table:
    head = ["Model", "Weight", f"{_LEVEL:.0%} value at risk", "Expected shortfall"]
    head.append("Tail with ν ≥ 1")
    if ahead.at_risk is not None:
        head.append("Paths capped")
    rows = []
    for model in ahead.risk_by_model(_LEVEL).itertuples():
        row = [
            str(model.Index),
            f"{model.weight:.0%}",
            number(model.value_at_risk),
            number(model.expected_shortfall),
            f"{model.unsteady_in_tail:.0%}",
        ]
        if ahead.at_risk is not None:
            row.append(f"{model.capped:,}")
        rows.append(row)
    return Table(head, rows)


def _by_series(ahead: Forecast, names: pd.Index) -> Table:
    totals = ahead.paths.astype(float).sum("time").to_numpy().reshape(-1, len(names))
    mean = totals.mean(axis=0)
    median, lower, upper = median_and_interval(totals, 0.9)
    rows = [
        [str(name), number(mean[k]), number(median[k]), span(lower[k], upper[k])]
        for k, name in enumerate(names)
    ]
    return Table(["Total of all periods", *_SUMMARY_HEAD], rows)
