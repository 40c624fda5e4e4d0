"""Plots of what a model expects: the fit to the data, its calibration, and the forecast."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from senbd_bayes.errors import Message
from senbd_bayes.evaluation.backtests import Backtest, pit_histogram
from senbd_bayes.evaluation.checks import OneStep, one_step
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.models.events import EventSpec
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.canvas import BLUE, DARK_ORANGE, INK, ORANGE, RED, AxesLike

# A series of more periods than the first is averaged down to about the second.
_MOST_POINTS, _AVERAGED_POINTS = 500, 200
# More events than this are drawn as a rate, and not as a tick each.
_MOST_TICKS = 600
# The stretches of time over which an intensity is averaged: beside ticks, and beside a rate.
_FINE_STRETCHES, _STRETCHES = 600, 150
_INTENSITY_DRAWS = 200
_PIT_BINS = 10


def plot_fit(fit: Fit, *, ax: AxesLike = None, series: Hashable = None) -> Figure:
    """Plot the counts with one-step bands, and the mean split into baseline and excitation.

    The baseline moves with the exposure, covariates, seasons and drift, at its posterior mean. A
    series of over 500 periods is shown as averages of consecutive periods, bands included. A
    path has seen later counts, so its band flatters it. A model of event times shows its intensity.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`.
    ax : Axes or sequence of Axes, optional
        Where to draw. Several series take one each; a single Axes gets their total.
    series : label, optional
        The only series to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    spec = draws_of(fit).spec
    if isinstance(spec, EventSpec):
        return _plot_intensity(fit, spec, ax, series)
    names = draws_of(fit).count_spec.data.counts.columns
    chosen = canvas.series_panels(ax, names, series)
    predicted = one_step(fit, fit.draws.seed)
    for one, positions in chosen:
        draw_fit(one, fit, predicted, positions)
    canvas.legend_below(chosen[-1].ax)
    return canvas.figure_of(chosen[0].ax)


def draw_fit(ax: Axes, fit: Fit, predicted: OneStep, positions: Sequence[int]) -> None:
    """Draw the total of the series at these positions, with its one-step predictions."""
    spec = fit.draws.count_spec
    times = canvas.time_axis(ax, spec.data.counts.index)
    block = 1 if len(times) <= _MOST_POINTS else math.ceil(len(times) / _AVERAGED_POINTS)
    starts = np.arange(0, len(times), block)
    sizes = np.diff(starts, append=len(times))
    times = times[starts + (sizes - 1) // 2]

    def total(values: np.ndarray) -> np.ndarray:
        return values[..., list(positions), :].sum(axis=-2)

    # Predictions are averaged over the same periods as the counts, or over all where none is known.
    known = ~np.isnan(total(spec.data.values))
    used = known | np.repeat(np.add.reduceat(known, starts) == 0, sizes)

    def averaged(values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(np.where(used, total(values), 0), starts, axis=-1)
        return sums / np.add.reduceat(used, starts)

    observed, counts = averaged(spec.data.values), averaged(predicted.counts)
    baseline, mean = averaged(predicted.baseline), averaged(predicted.mean)
    _, lower, upper = median_and_interval(counts, 0.9)
    few = len(times) <= 80
    ax.plot(times, observed, "o", color=INK, ms=4 if few else 2.2, label="Observed", zorder=4)
    ax.fill_between(times, lower, upper, color=BLUE, alpha=0.16, lw=0, label="90% one-step band")
    ax.plot(times, lower, color=BLUE, alpha=0.6, lw=0.6, zorder=2.5)  # The fill below hides it.
    if baseline.any():
        ax.plot(times, baseline, color=INK, lw=1.4, ls="--", label="Baseline", zorder=5)
    if spec.kernel is not None:
        label = "Excitation, up to the mean"
        ax.fill_between(times, baseline, mean, color=ORANGE, alpha=0.5, lw=0, label=label)
        ax.plot(times, mean, color=DARK_ORANGE, lw=1.2 if few else 0.6)
    gaps = times[np.isnan(observed)]
    if gaps.size:
        ax.plot(gaps, np.zeros(gaps.size), "|", color=RED, ms=7, label="Missing")
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    ax.margins(x=0.01)
    name = canvas.total_name(spec.data.series, positions)
    unit = "Count" if block == 1 else f"Mean count of {block:,} periods"
    canvas.dress(ax, f"{name}: {fit.model.title} fit", ylabel=unit)


def _plot_intensity(fit: Fit, spec: EventSpec, ax: AxesLike, series: Hashable) -> Figure:
    """Plot the intensity, averaged over short stretches, with the events or their observed rate."""
    canvas.refuse_series_of_events(series)
    data, sampled = spec.data, fit.draws.spread(_INTENSITY_DRAWS)
    few = len(data.times) <= _MOST_TICKS
    count = _FINE_STRETCHES if few else _STRETCHES
    edges, width = np.linspace(0, data.duration, count + 1, retstep=True)
    rates = np.diff([spec.expected_by(row, edges) for row in spec.table(sampled)]) / width
    median, lower, upper = median_and_interval(rates, 0.9)
    baseline = np.median(sampled["theta0"])
    (one,) = canvas.panels(ax, 1, canvas.WIDE)
    middles = data.steps(data.window[0], float(width) / 2, 2 * np.arange(count) + 1)
    times, events = np.split(canvas.time_axis(one, middles.append(data.times)), [count])
    if few:
        size = 6 * np.sqrt(data.sizes / data.sizes.min()).clip(max=4)
        one.scatter(events, np.zeros(events.size), size**2, INK, marker="|", lw=0.7, label="Events")
    else:
        observed = data.counts_between(edges) / width
        one.plot(times, observed, "o", color=INK, ms=2.2, label="Observed", zorder=4)
    one.plot(times, median, color=DARK_ORANGE, lw=1, label="Intensity", zorder=3)
    one.fill_between(times, lower, upper, color=BLUE, alpha=0.25, lw=0, label="90% interval")
    one.fill_between(times, baseline, median, color=ORANGE, alpha=0.3, lw=0, label="Excitation")
    one.plot(times[[0, -1]], [baseline] * 2, color=INK, lw=1, ls="--", label="Baseline", zorder=3)
    one.set_ylim(bottom=-0.05 * one.get_ylim()[1])
    one.margins(x=0.01)
    unit = data.unit[:-1] if data.unit else "unit of time"
    averaged = "" if few else f", in means over {width:,.3g} {data.unit or 'units'}"
    canvas.dress(one, f"{fit.model.title}: intensity{averaged}", ylabel=f"Events per {unit}")
    canvas.legend_below(one)
    return canvas.figure_of(one)


def plot_pit(
    result: Fit | Backtest, *, ax: AxesLike = None, series: Hashable = None, horizon: int = 1
) -> Figure:
    """Plot the histogram of the probability integral transform for counts.

    It is flat if predictions are calibrated, U-shaped if they are too narrow, and humped if they
    are too wide. A fitted path has seen the counts and makes it humped, so use a backtest of that.

    Parameters
    ----------
    result : Fit or Backtest
        A fit gives its one-step predictions of the data it has seen; a backtest, true forecasts.
    ax : Axes, optional
        Where to draw.
    series : label, optional
        The only series to use; by default all are pooled.
    horizon : int, default 1
        Which of a backtest's horizons to use.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(result, Backtest):
        ends, title = _backtest_ends(result.scores, series, horizon), f"Forecasts {horizon} ahead"
    elif not isinstance(result, Fit):
        raise ValueError(
            Message(
                "plot_pit_needs_fit",
                "plot_pit needs a fit or a backtest, not a {kind}.",
                kind=type(result).__name__,
            )
        )
    elif horizon != 1:
        raise ValueError(
            Message(
                "plot_pit_horizon_of_fit",
                "A fit predicts one period ahead.",
                "For other horizons, pass a backtest.",
            )
        )
    else:
        predicted = one_step(result, result.draws.seed)
        ends, title = pit_ends(result, predicted, series), "One-step predictions"
    (one,) = canvas.panels(ax, 1, canvas.HALF)
    draw_pit(one, ends, title if series is None else f"{title}: {canvas.short(series)}")
    return canvas.figure_of(one)


def pit_ends(fit: Fit, predicted: OneStep, series: Hashable = None) -> np.ndarray:
    """Return, in two rows, the predicted chances of less than each scored count and of no more."""
    spec = fit.draws.count_spec
    used = spec.data.is_scored.copy()
    if series is not None:
        position = canvas.series_position(spec.data.counts.columns, series)
        used[np.arange(len(used)) != position] = False
    below = (predicted.counts < spec.data.values).mean(axis=0)
    up_to = (predicted.counts <= spec.data.values).mean(axis=0)
    return np.array([below[used], up_to[used]])


def _backtest_ends(scores: pd.DataFrame, series: Hashable, horizon: int) -> np.ndarray:
    """Return the two ends of the PIT of a backtest's forecasts at one horizon."""
    for level, label in (("horizon", horizon), ("series", series)):
        if label is not None:
            labels = scores.index.unique(level).tolist() if level in scores.index.names else []
            if label not in labels:
                raise ValueError(
                    Message(
                        "not_in_plotted_backtest",
                        "The backtest has no {level} {label!r}; it has {labels}.",
                        level=level,
                        label=label,
                        labels=labels,
                    )
                )
            scores = scores.xs(label, level=level, drop_level=False)
    return scores[["pit_lower", "pit_upper"]].to_numpy().T


def draw_pit(ax: Axes, ends: np.ndarray, title: str) -> None:
    """Draw the histogram of the PIT, and the range in which chance alone keeps a bar."""
    from scipy.stats import binom

    lower, upper = ends
    edges = np.arange(_PIT_BINS) / _PIT_BINS
    heights = pit_histogram(lower, upper, _PIT_BINS)
    low, high = np.array(binom.interval(0.95, lower.size, 1 / _PIT_BINS)) * _PIT_BINS / lower.size
    ax.hlines([low, high], 0, 1, color=INK, lw=1, ls=":", label="95% range by chance")
    ax.bar(edges, heights, 1 / _PIT_BINS, align="edge", color=BLUE, alpha=0.45, edgecolor="white")
    ax.axhline(1, color=INK, lw=1, ls="--", label="Calibrated")
    ax.set_xlim(0, 1)
    canvas.dress(ax, title, "Quantile at which the count fell (PIT)", "Density")
    canvas.legend_below(ax, drop=36)


def plot_forecast(forecast: Forecast, *, ax: AxesLike = None, series: Hashable = None) -> Figure:
    """Plot the latest counts and the fan of the forecast's median, 50% and 90% intervals.

    Parameters
    ----------
    forecast : Forecast
        From `forecast`.
    ax : Axes or sequence of Axes, optional
        Where to draw. Several series take one each; a single Axes gets their total.
    series : label, optional
        The only series to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(forecast, Forecast):
        raise ValueError(
            Message(
                "plot_forecast_needs_forecast",
                "plot_forecast needs the result of forecast(fit, horizon), not a {kind}.",
                kind=type(forecast).__name__,
            )
        )
    table = pd.DataFrame(forecast.observed)
    future = forecast.paths.get_index("time")
    paths = forecast.paths.to_numpy().reshape(-1, len(future), table.shape[1]).astype(float)
    table = table.iloc[-max(40, 3 * len(future)) :]
    chosen = canvas.series_panels(ax, table.columns, series)
    for one, columns in chosen:
        observed = table.to_numpy()[:, columns].sum(axis=1)
        counts = paths[..., columns].sum(axis=2)
        times = canvas.time_axis(one, table.index.append(future))
        _draw_fan(one, times, observed, counts)
        canvas.dress(one, f"{canvas.total_name(table.columns, columns)}: forecast", ylabel="Count")
    canvas.legend_below(chosen[-1].ax)
    return canvas.figure_of(chosen[0].ax)


def _draw_fan(ax: Axes, times: np.ndarray, observed: np.ndarray, counts: np.ndarray) -> None:
    past, ahead = np.split(times, [len(observed)])
    ax.plot(past, observed, "o-", color=INK, ms=3, lw=0.7, label="Observed")
    for prob, alpha in ((0.9, 0.18), (0.5, 0.35)):
        median, lower, upper = median_and_interval(counts, prob)
        label = f"{prob:.0%} interval"
        if len(ahead) == 1:  # A band over one period has no width.
            ax.vlines(ahead, lower, upper, color=BLUE, alpha=alpha, lw=10, label=label)
        else:
            ax.fill_between(ahead, lower, upper, color=BLUE, alpha=alpha, lw=0, label=label)
    ax.plot(ahead, median, "o-", color=BLUE, ms=3, label="Median")
    # On a linear scale, paths that run away would flatten all the rest.
    if ax.get_ylim()[1] > 100 * np.fmax.reduce(observed, initial=1):
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(bottom=0)
    else:
        ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    ax.margins(x=0.02)
