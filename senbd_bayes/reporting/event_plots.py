"""Plots of a model of event times: its intensity, its kernel, and the check by time rescaling."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from senbd_bayes.evaluation.checks import Check, wait_quantiles
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.events import EventDefinition
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.canvas import BLUE, INK, ORANGE, RED, LogDensity

_DRAWS, _MOST_TICKS, _MOST_POINTS = 200, 600, 1000
_FINE_STRETCHES, _STRETCHES = 600, 150


def _refuse_series(series: Hashable) -> None:
    if series is not None:
        raise ValueError("A model of event times has one series. Leave series out.")


def plot_intensity(fit: Fit, spec: EventDefinition, ax: LogDensity, series: Hashable) -> Figure:
    """Plot the intensity, averaged over short stretches, with the events or their observed rate."""
    _refuse_series(series)
    data, table = spec.data, spec.table(fit.draws.spread(_DRAWS))
    few = len(data.times) <= _MOST_TICKS
    count = _FINE_STRETCHES if few else _STRETCHES
    edges, width = np.linspace(0, data.duration, count + 1, retstep=True)
    rates = np.diff([spec.expected_by(row, edges) for row in table]) / width
    median, lower, upper = median_and_interval(rates, 0.9)
    baseline = np.median(table[:, 0])
    (one,) = canvas.panels(ax, 1, canvas.WIDE)
    middles = data.steps(data.window[0], float(width) / 2, 2 * np.arange(count) + 1)
    times, events = np.split(canvas.time_axis(one, middles.append(data.times)), [count])
    if few:
        size = 6 * np.sqrt(data.sizes / data.sizes.min()).clip(max=4)
        one.scatter(events, np.zeros(events.size), size**2, INK, marker="|", lw=0.7, label="Events")
    else:
        observed = data.counts_between(edges) / width
        one.plot(times, observed, "o", color=INK, ms=2.2, label="Observed", zorder=4)
    one.plot(times, median, color="#a85f0c", lw=1, label="Intensity", zorder=3)
    one.fill_between(times, lower, upper, color=BLUE, alpha=0.25, lw=0, label="90% interval")
    one.fill_between(times, baseline, median, color=ORANGE, alpha=0.3, lw=0, label="Excitation")
    one.plot(times[[0, -1]], [baseline] * 2, color=INK, lw=1, ls="--", label="Baseline", zorder=3)
    one.set_ylim(bottom=-0.05 * one.get_ylim()[1])
    one.margins(x=0.01)
    unit = data.unit[:-1] if data.unit else "unit of time"
    averaged = f", in means over {width:,.3g} {data.unit or 'units'}" * (not few)
    canvas.dress(one, f"{fit.model.title}: intensity{averaged}", ylabel=f"Events per {unit}")
    canvas.legend_below(one)
    return canvas.figure_of(one)


def plot_delays(fit: Fit, spec: EventDefinition, ax: LogDensity, series: Hashable) -> Figure:
    """Plot the share of an event's direct offspring that is still to come."""
    _refuse_series(series)
    tau = fit.draws.named["tau"]
    delays = np.linspace(0, 5 * np.median(tau), 100)
    median, lower, upper = median_and_interval(np.exp(-delays / tau[:, None]), 0.9)
    (one,) = canvas.panels(ax, 1, canvas.HALF)
    one.plot(delays, median, color=BLUE, label="Median")
    one.fill_between(delays, lower, upper, color=BLUE, alpha=0.2, lw=0, label="90% interval")
    one.set(xlim=(0, delays[-1]), ylim=(0, 1))
    one.yaxis.set_major_formatter(PercentFormatter(1))
    after = f"{(spec.data.unit or 'time').capitalize()} after the event"
    canvas.dress(one, "How long an event excites", after, "Offspring still to come")
    canvas.legend_below(one, drop=36)
    return canvas.figure_of(one)


def plot_rescaling(
    result: Check, ax: LogDensity, statistic: str | None, series: Hashable
) -> Figure:
    """Plot how far the rescaled waits, and the rescaled times, stray from their laws."""
    _refuse_series(series)
    if statistic not in (None, "waits", "drift"):
        raise ValueError(f"For event times, statistic is 'waits' or 'drift', not {statistic!r}.")
    names = [statistic] if statistic else ["waits"] if canvas.is_one(ax) else ["waits", "drift"]
    rescaled, axes = pd.DataFrame(result.rescaled), canvas.panels(ax, len(names), canvas.HALF, 2)
    curves = {
        "waits": (*wait_quantiles(rescaled), "Rescaled waits", "Quantile of Exponential(1)"),
        "drift": (
            rescaled["elapsed"].to_numpy(),
            rescaled["arrivals"].to_numpy(),
            "Rescaled times",
            "Share of the rescaled window",
        ),
    }
    for one, name in zip(axes, names, strict=True):
        values, weights, title, label = curves[name]
        _draw_gaps(one, values, weights, result.table.loc[name])
        title += ": pass" if result.table.loc[name, "passed"] else ": fail"
        canvas.dress(one, title, label, "Share observed less expected")
        canvas.legend_below(one, drop=36)
    return canvas.figure_of(axes[0])


def _draw_gaps(ax: Axes, values: np.ndarray, weights: np.ndarray, row: pd.Series) -> None:
    """Draw the empirical distribution less the uniform, which shows at any number of events."""
    shares = np.append(0, np.cumsum(weights)) / weights.sum()
    places = np.repeat(values, 2)
    gaps = np.repeat(shares, 2)[1:-1] - places
    thinned = np.linspace(0, gaps.size - 1, min(gaps.size, _MOST_POINTS)).round().astype(int)
    shown = np.union1d(thinned, [gaps.argmin(), gaps.argmax()])
    ax.plot(places[shown], gaps[shown], color=INK if row["passed"] else RED, lw=1.2, label="Data")
    ax.axhspan(-row["upper"], row["upper"], color=BLUE, alpha=0.16, lw=0, label="Range by chance")
    ax.axhline(0, color=BLUE, lw=0.8)
    reach = 1.15 * max(row["upper"], row["observed"])
    ax.set(xlim=(-0.01, 1.01), ylim=(-reach, reach))
