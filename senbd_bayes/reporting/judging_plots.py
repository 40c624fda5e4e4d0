"""Plots that judge models: the checks and the comparison."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from senbd_bayes.errors import Message
from senbd_bayes.evaluation.checks import STATISTICS, TAIL, Check, check, wait_quantiles
from senbd_bayes.evaluation.comparison import compare
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.events import EventSpec
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.canvas import BLUE, GREY, INK, RED, AxesLike, Size
from senbd_bayes.reporting.parts import STATISTIC_NAMES, criterion_name, number

# The statistics that are whole numbers.
_WHOLE = ("max", "zeros")
# A curve of time rescaling is thinned to this many points.
_MOST_POINTS = 1000


def plot_check(
    result: Check | Fit,
    *,
    ax: AxesLike = None,
    statistic: str | None = None,
    series: Hashable = None,
) -> Figure:
    """Plot each statistic of the data against a histogram of the replicates'.

    Where the histograms would not fit (in a single Axes, or for several series), one panel shows
    where each statistic falls among its replicates. For event times it is the plot of time
    rescaling, with a panel each for the statistics `waits` and `drift`.

    Parameters
    ----------
    result : Check or Fit
        From `check`; a fit is checked first.
    ax : Axes or sequence of Axes, optional
        Where to draw: one, or one for each of the five statistics.
    statistic : {"nu", "omega", "acf1", "max", "zeros"}, optional
        The only statistic to draw.
    series : label, optional
        The only series to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(result, Fit) and isinstance(result.spec, EventSpec):
        result = check(result, result.draws.seed)
    if isinstance(result, Check) and result.rescaled is not None:
        return _plot_rescaling(result, ax, statistic, series)
    if statistic is not None and statistic not in STATISTICS:
        raise ValueError(
            Message(
                "unknown_statistic_to_plot",
                "Unknown statistic {statistic!r};",
                "choose one of {choices}.",
                statistic=statistic,
                choices=", ".join(STATISTICS),
            )
        )
    series_names = None
    if isinstance(result, Fit):
        series_names = result.draws.count_spec.data.series
        result = check(result, result.draws.seed)
    if not isinstance(result, Check):
        raise ValueError(
            Message(
                "plot_check_needs_check",
                "plot_check needs a check or a fit, not a {kind}.",
                kind=type(result).__name__,
            )
        )
    # Each row of the table, by its position, has a column of the replicates.
    replicates = result.replicates.to_numpy().reshape(len(result.replicates), -1)
    positions = np.arange(len(result.table)).reshape(len(STATISTICS), -1)
    if series is not None:
        if series_names is None:
            series_names = result.replicates.indexes.get("series", pd.Index([]))
        positions = positions[:, [canvas.series_position(series_names, series)]]
    names = list(STATISTICS) if statistic is None else [statistic]
    chosen = positions[[list(STATISTICS).index(name) for name in names]].ravel()
    room = 1 if canvas.is_one(ax) else len(names)
    if len(chosen) > room:
        axes = canvas.panels(ax, 1, canvas.WIDE)
        _draw_overview(axes[0], result.table.iloc[chosen], names)
    else:
        axes = canvas.panels(ax, len(names), canvas.SMALL, columns=3)
        for one, name, k in zip(axes, names, chosen, strict=True):
            _draw_histogram(one, name, replicates[:, k], result.table.iloc[k])
    return canvas.figure_of(axes[0])


def _draw_histogram(ax: Axes, name: str, values: np.ndarray, row: pd.Series) -> None:
    observed = row["observed"]
    # A few replicates run away, and would squeeze all others into one bar.
    first, third = np.quantile(values, [0.25, 0.75])
    high = max(min(values.max(), third + 4 * (third - first)), observed)
    low = min(values.min(), observed)
    if name in _WHOLE:
        high = max(high, low + 5)
        width = np.ceil((high - low + 1) / 30)
        edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    else:
        edges = np.linspace(low, max(high, low + 0.01), 31)
    heights = np.histogram(values, edges)[0]
    ax.stairs(heights, edges, fill=True, color=BLUE, alpha=0.45)
    colour = INK if row["passed"] else RED
    ax.axvline(observed, color=colour, lw=2)
    ax.set_yticks([])
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=name in _WHOLE, min_n_ticks=1))
    note = f"Data {number(observed)}, p = {row['p_value']:.2f}"
    beyond = 1 - heights.sum() / values.size
    if beyond >= 0.005:
        note += f"; {beyond:.0%} off scale"
    canvas.dress(ax, f"{STATISTIC_NAMES[name]}: {'passes' if row['passed'] else 'fails'}", note)
    ax.xaxis.label.set(color=colour, fontsize=9)
    ax.spines["left"].set_visible(False)


def _draw_overview(ax: Axes, table: pd.DataFrame, names: list[str]) -> None:
    for start in (0, 1 - TAIL):
        ax.axvspan(start, start + TAIL, color=RED, alpha=0.12, lw=0)
    for place, name in enumerate(names):
        rows = table.loc[[name]]
        heights = place + np.linspace(-0.35, 0.35, len(rows) + 2)[1:-1]
        passed, shares = rows["passed"].to_numpy(), rows["p_value"].to_numpy()
        ax.axhline(place, color=GREY, lw=0.4)
        ax.plot(shares[passed], heights[passed], "o", color=BLUE, ms=5, clip_on=False)
        ax.plot(shares[~passed], heights[~passed], "X", color=RED, ms=8, clip_on=False)
    ax.set_yticks(range(len(names)), [STATISTIC_NAMES[name] for name in names])
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    passed = table.loc[names, "passed"]
    title = f"{passed.sum()} of {passed.size} checks pass"
    canvas.dress(ax, title, "Replicates at or above the data")


def _plot_rescaling(result: Check, ax: AxesLike, statistic: str | None, series: Hashable) -> Figure:
    """Plot how far the rescaled waits, and the rescaled times, stray from a Poisson process's."""
    canvas.refuse_series_of_events(series)
    if statistic not in (None, "waits", "drift"):
        raise ValueError(
            Message(
                "unknown_statistic_of_events",
                "For event times, statistic is 'waits' or 'drift', not {statistic!r}.",
                statistic=statistic,
            )
        )
    if statistic:
        names = [statistic]
    elif canvas.is_one(ax):
        names = ["waits"]
    else:
        names = ["waits", "drift"]
    rescaled = pd.DataFrame(result.rescaled)
    axes = canvas.panels(ax, len(names), canvas.HALF, columns=2)
    for one, name in zip(axes, names, strict=True):
        if name == "waits":
            values, weights = wait_quantiles(rescaled)
            title, label = "Rescaled waits", "Quantile of Exponential(1)"
        else:
            values, weights = rescaled["elapsed"].to_numpy(), rescaled["arrivals"].to_numpy()
            title, label = "Rescaled times", "Share of the rescaled window"
        row = result.table.loc[name]
        _draw_gaps(one, values, weights, row)
        title += ": pass" if row["passed"] else ": fail"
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


def plot_compare(table: pd.DataFrame | Mapping[str, Fit], *, ax: AxesLike = None) -> Figure:
    """Plot each model's gap in predictive score to the best, with the gap's standard error.

    Parameters
    ----------
    table : pandas.DataFrame or dict of Fit
        From `compare`; fits are compared first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(table, Mapping):
        table = compare(table)
    if not isinstance(table, pd.DataFrame) or not {"elpd_diff", "se_diff"} <= set(table):
        raise ValueError(
            Message(
                "plot_compare_needs_table",
                "plot_compare needs the table from compare, or a dictionary of fits.",
            )
        )
    (one,) = canvas.panels(ax, 1, comparison_size(len(table)))
    gaps, errors = table["elpd_diff"].to_numpy(), table["se_diff"].to_numpy()
    places = np.arange(len(table))
    one.axvline(0, color=GREY, lw=1, ls="--")
    one.errorbar(gaps, places, xerr=errors, fmt="o", color=BLUE, capsize=3)
    for place, (gap, error) in enumerate(zip(gaps, errors, strict=True)):
        if np.isnan(gap):
            text = "not ranked"
        elif gap:
            text = f"−{-gap:,.1f} ± {error:,.1f}"
        else:
            text = "best"
        beside = one.get_yaxis_transform()
        one.text(1.02, place, text, transform=beside, va="center", fontsize=10)
    one.set_yticks(places, [canvas.short(name) for name in table.index], parse_math=False)
    one.set_ylim(len(table) - 0.5, -0.5)
    title = f"Predictive score, {criterion_name(table)}"
    canvas.dress(one, title, "Gap to the best (elpd ± standard error)")
    return canvas.figure_of(one)


def comparison_size(models: int) -> Size:
    """Return a figure's size with room for each model."""
    return canvas.WIDE[0], 1.1 + 0.45 * models
