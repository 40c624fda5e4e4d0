"""Plots that judge models: the checks and the comparison."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from senbd_bayes.evaluation.checks import STATISTICS, TAIL, Check, check
from senbd_bayes.evaluation.comparison import compare
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.events import EventDefinition
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.canvas import BLUE, GREY, INK, RED, LogDensity
from senbd_bayes.reporting.event_plots import plot_rescaling
from senbd_bayes.reporting.wording import STATISTIC_NAMES, criterion_name, number


def plot_check(
    result: Check | Fit,
    *,
    ax: LogDensity = None,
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
    if isinstance(result, Fit) and isinstance(result.draws.spec, EventDefinition):
        result = check(result, result.draws.seed)
    if isinstance(result, Check) and result.rescaled is not None:
        return plot_rescaling(result, ax, statistic, series)
    if statistic is not None and statistic not in STATISTICS:
        raise ValueError(f"Unknown statistic {statistic!r}; choose one of {', '.join(STATISTICS)}.")
    known = None
    if isinstance(result, Fit):
        known, result = result.draws.count_spec.data.series, check(result, result.draws.seed)
    if not isinstance(result, Check):
        raise ValueError(f"plot_check needs a check or a fit, not a {type(result).__name__}.")
    # Each row of the table, by its position, has a column of the replicates.
    replicates = result.replicates.to_numpy().reshape(len(result.replicates), -1)
    positions = np.arange(len(result.table)).reshape(len(STATISTICS), -1)
    if series is not None:
        known = result.replicates.indexes.get("series", pd.Index([])) if known is None else known
        positions = positions[:, [canvas.series_position(known, series)]]
    names = list(STATISTICS) if statistic is None else [statistic]
    chosen = positions[[list(STATISTICS).index(name) for name in names]].ravel()
    if len(chosen) > (1 if canvas.is_one(ax) else len(names)):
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
    if name in ("max", "zeros"):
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
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=name in ("max", "zeros"), min_n_ticks=1))
    note = f"Data {number(observed)}, p = {row['p_value']:.2f}"
    if (beyond := 1 - heights.sum() / values.size) >= 0.005:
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


def comparison_size(models: int) -> tuple[float, float]:
    """Return a figure's size with room for each model."""
    return canvas.WIDE[0], 1.1 + 0.45 * models


def plot_compare(table: pd.DataFrame | Mapping[str, Fit], *, ax: LogDensity = None) -> Figure:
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
        raise ValueError("plot_compare needs the table from compare, or a dictionary of fits.")
    (one,) = canvas.panels(ax, 1, comparison_size(len(table)))
    gaps, errors = table["elpd_diff"].to_numpy(), table["se_diff"].to_numpy()
    places = np.arange(len(table))
    one.axvline(0, color=GREY, lw=1, ls="--")
    one.errorbar(gaps, places, xerr=errors, fmt="o", color=BLUE, capsize=3)
    for place, (gap, error) in enumerate(zip(gaps, errors, strict=True)):
        text = f"−{-gap:,.1f} ± {error:,.1f}" if gap else "best"
        text = "not ranked" if np.isnan(gap) else text
        beside = one.get_yaxis_transform()
        one.text(1.02, place, text, transform=beside, va="center", fontsize=10)
    one.set_yticks(places, [canvas.short(name) for name in table.index], parse_math=False)
    one.set_ylim(len(table) - 0.5, -0.5)
    title = f"Predictive score, {criterion_name(table)}"
    canvas.dress(one, title, "Gap to the best (elpd ± standard error)")
    return canvas.figure_of(one)
