"""Plots of excitation: its strength, its memory, and who excites whom."""

from collections.abc import Hashable

import matplotlib
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from senbd_bayes.errors import Message
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.models.events import EventSpec
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import prior_draws
from senbd_bayes.reporting.canvas import BLUE, GREY, INK, RED, AxesLike, Size
from senbd_bayes.reporting.parts import chance

_MOST_LAGS = 60
# More series than this are shown by rank, and not by name.
_MOST_NAMES = 60


def plot_nu(fit: Fit, *, ax: AxesLike = None) -> Figure:
    """Plot the prior and posterior of the branching ratio, with the critical line at 1.

    If nu moves, this plots its path `nu_t` over the scored periods, with 50% and 90% bands. For
    a panel it is `nu_network`, or the typical series' path.

    Parameters
    ----------
    fit : Fit
        Of a model that estimates `nu`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    spec = draws_of(fit).spec
    if isinstance(spec, CountSpec) and spec.kernel is None:
        raise ValueError(_no_excitation(fit, "nu"))
    if fit.draws.nu_moves:
        (one,) = canvas.panels(ax, 1, canvas.WIDE)
        _draw_path(one, fit)
        return canvas.figure_of(one)
    nu = fit.draws.nu
    if not np.ptp(nu):
        raise ValueError(
            Message(
                "plot_of_fixed_nu",
                "nu is fixed at {nu:g}, so it has no posterior to plot.",
                nu=nu[0],
            )
        )
    (one,) = canvas.panels(ax, 1, canvas.HALF)
    top = max(1.25, 1.1 * np.quantile(nu, 0.99))
    grid, density = _density(nu, top)
    _, lower, upper = median_and_interval(nu, 0.9)
    one.plot(grid, density, color=BLUE, lw=2, label="Posterior", zorder=3)
    inside = (lower <= grid) & (grid <= upper)
    one.fill_between(grid[inside], density[inside], color=BLUE, alpha=0.2, lw=0, label="90%")
    prior = prior_draws(fit)
    if prior is not None:
        one.plot(*_density(spec.nu_now(prior), top), color=GREY, lw=1.5, label="Prior")
    one.axvline(1, color=RED, lw=1.2, ls="--", label="Critical")
    one.set(xlim=(0, top), ylim=(0, None))
    title = f"{fit.model.title}: P(ν < 1) {chance(fit.prob_steady)}"
    caveat = " (short series understate it)" if fit.draws.steadiness_caveat else ""
    canvas.dress(one, title, f"Branching ratio ν{caveat}", "Density")
    canvas.legend_below(one, drop=36)
    return canvas.figure_of(one)


def _no_excitation(fit: Fit, subject: str) -> Message:
    return Message(
        "no_excitation_to_plot",
        "{model} has no excitation, so there is no {subject} to plot.",
        model=fit.model.title,
        subject=subject,
    )


def _draw_path(ax: Axes, fit: Fit) -> None:
    data = fit.draws.count_spec.data
    shown = slice(data.scored[0], None)
    times, path = canvas.time_axis(ax, data.index)[shown], fit.draws.derived["nu_t"][:, shown]
    for prob, alpha in ((0.9, 0.18), (0.5, 0.3)):
        median, lower, upper = median_and_interval(path, prob)
        ax.fill_between(times, lower, upper, color=BLUE, alpha=alpha, lw=0, label=f"{prob:.0%}")
    ax.plot(times, median, color=BLUE, lw=1.8, label="Median")
    ax.axhline(1, color=RED, lw=1.2, ls="--", label="Critical")
    # An outbreak's first ratios can be so large that its crossing of 1 would not show.
    if ax.get_ylim()[1] > 6 and median.min() > 0.01:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.15))
    ax.margins(x=0.01)
    title = f"{fit.model.title}: P(ν < 1 at the end) {chance(fit.prob_steady)}"
    canvas.dress(ax, title, ylabel="Branching ratio ν")
    canvas.legend_below(ax)


def _density(draws: np.ndarray, top: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the density up to `top` alone, since a far tail would blur the part in view."""
    shown = draws[draws <= top]
    if np.unique(shown).size < 4:
        return np.array([0, top]), np.zeros(2)
    grid, density, _ = array_stats.kde(shown, bw="silverman")
    return grid, density * shown.size / draws.size


def nu_by_series_size(series: int) -> Size:
    """Return a figure's size with room under it for the names."""
    width, height = canvas.WIDE
    return (width, height + 0.6) if series <= _MOST_NAMES else (width, height)


def draw_nu_by_series(ax: Axes, names: pd.Index, nu: np.ndarray) -> None:
    """Draw the median and the 90% interval of each column of `nu`, the highest first."""
    median, lower, upper = median_and_interval(nu, 0.9)
    order, places = np.argsort(-median, kind="stable"), np.arange(1, len(names) + 1)
    ax.vlines(places, lower[order], upper[order], color=BLUE, alpha=0.45, label="90% interval")
    ax.plot(places, median[order], "o", color=BLUE, ms=3, label="Median")
    ax.axhline(np.median(median), color=GREY, lw=1, label="Middle series")
    ax.axhline(1, color=RED, lw=1.2, ls="--", label="Critical")
    ax.set(xlim=(0, len(names) + 1), ylim=(0, 1.2 * max(upper.max(), 1)))
    named = len(names) <= _MOST_NAMES
    if named:
        labels = [canvas.short(names[k], 16) for k in order]
        ax.set_xticks(places, labels, rotation=90, fontsize=7.5, parse_math=False)
    canvas.dress(ax, "Each series' own ν", "" if named else "Rank", "Branching ratio ν")
    ax.legend(loc="upper right", ncols=4, frameon=False, fontsize=9)


def plot_kernel(fit: Fit, *, ax: AxesLike = None, series: Hashable = None) -> Figure:
    """Plot the share of an event's direct offspring that arrives in each later period.

    Parameters
    ----------
    fit : Fit
        Of a model with excitation.
    ax : Axes, optional
        Where to draw.
    series : label, optional
        The target whose kernel to draw with its 90% interval. By default several series get a
        median each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    spec = draws_of(fit).spec
    if isinstance(spec, EventSpec):
        return _plot_delays(fit, spec, ax, series)
    spec = draws_of(fit).count_spec
    if spec.kernel is None:
        raise ValueError(_no_excitation(fit, "kernel"))
    names = spec.data.counts.columns
    lags = np.arange(1, _MOST_LAGS + 1)
    params = spec.process_params(fit.draws.sampled, slice(0, 1))
    shares = spec.kernel.lag_shares(params.shape, _MOST_LAGS)
    # On (draw, series, lag). The first two have a length of 1 if the kernel is fixed or shared.
    shares = shares.reshape(-1, *shares.shape[-2:]) if shares.ndim > 1 else shares[None, None]
    if series is not None:
        position = canvas.series_position(names, series)
        if shares.shape[1] > 1:
            shares = shares[:, [position]]
    median, lower, upper = median_and_interval(shares, 0.9)
    weighty = (upper > 0.03 * median.max(axis=1, keepdims=True)).any(axis=0)
    shown = int(lags[weighty].max(initial=6))
    lags, median, lower, upper = (part[..., :shown] for part in (lags, median, lower, upper))
    # Bands that overlap cannot be read, so kernels that differ get a line each.
    several = len(median) > 1
    (one,) = canvas.panels(ax, 1, canvas.WIDE if several else canvas.HALF)
    if several:
        _draw_medians(one, lags, median, [canvas.short(name, 20) for name in names])
    else:
        one.plot(lags, median[0], "o-", color=BLUE, ms=4 if shown < 25 else 0, label="Median")
        if (lower < upper).any():
            one.fill_between(
                lags, lower[0], upper[0], color=BLUE, alpha=0.2, lw=0, label="90% interval"
            )
            canvas.legend_below(one, drop=36)
    one.set_ylim(bottom=0)
    one.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    one.yaxis.set_major_formatter(PercentFormatter(1))
    title = "How long an event excites" + ("" if series is None else f" {canvas.short(series)}")
    canvas.dress(one, title, "Periods after the event", "Share of its offspring")
    return canvas.figure_of(one)


def _draw_medians(ax: Axes, lags: np.ndarray, medians: np.ndarray, names: list[str]) -> None:
    colours = matplotlib.colormaps["tab10"]
    lines = [
        ax.plot(lags, row, color=colours(k % 10), ls=("-", "--", ":")[k // 10 % 3])[0]
        for k, row in enumerate(medians)
    ]
    # Named afterwards, as a legend may drop a label that starts with an underscore.
    legend = ax.legend(lines, ["series"] * len(lines), ncols=2, frameon=False, fontsize=8)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def _plot_delays(fit: Fit, spec: EventSpec, ax: AxesLike, series: Hashable) -> Figure:
    """Plot the share of an event's direct offspring that is still to come."""
    canvas.refuse_series_of_events(series)
    tau = fit.draws.derived["tau"]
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


def plot_branching(fit: Fit, *, ax: AxesLike = None) -> Figure:
    """Plot the median branching matrix as a heat map; entries that `edges` rules out are grey.

    Parameters
    ----------
    fit : Fit
        Of `MultiSENBD` or `MultiHawkes`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    spec = draws_of(fit).count_spec
    matrices = [p for p in spec.parameters if p.name == "branching"]
    if not matrices:
        raise ValueError(
            Message(
                "plot_branching_needs_network",
                "plot_branching needs a fit of MultiSENBD or MultiHawkes.",
                "For one series use plot_nu.",
            )
        )
    names = [canvas.short(name, 20) for name in spec.data.counts.columns]
    places = np.arange(len(names))
    median = np.where(
        matrices[0].allowed, np.median(fit.draws.derived["branching"], axis=0), np.nan
    )
    top = max(np.nan_to_num(median).max(), 0.1)
    (one,) = canvas.panels(ax, 1, branching_size(len(names)))
    colours = matplotlib.colormaps["Blues"].with_extremes(bad="#cfd3d8")
    mesh = one.pcolormesh(places, places, median, cmap=colours, vmin=0, vmax=top, ec="white")
    one.figure.colorbar(mesh, ax=one, shrink=0.8, label="Events that directly follow one event")
    # In a large matrix, figures in the near-empty cells would hide those that matter.
    if len(names) <= 6:
        least = 0.0
    elif len(names) <= 20:
        least = 0.05
    else:
        least = np.inf
    for row, column in np.argwhere(median >= least):
        value = median[row, column]
        colour = "white" if value > 0.6 * top else INK
        one.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=9)
    one.set_xticks(places, names, rotation=40, ha="right", rotation_mode="anchor", parse_math=False)
    one.set_yticks(places, names, parse_math=False)
    one.set_ylim(len(names) - 0.5, -0.5)
    canvas.dress(
        one, "Who excites whom", "Source: an event here…", "…is followed by events in this target"
    )
    return canvas.figure_of(one)


def branching_size(series: int) -> Size:
    """Return a figure's size in which each entry of the matrix can be read."""
    side = min(2.6 + 0.4 * series, 11)
    return side + 1.2, side
