"""What all plots share: their figure and axes, colours, the time axis and users' names."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from senbd_bayes.data.time_index import format_period, plot_times

INK, GREY, BLUE, ORANGE, RED = "#1d2530", "#8b95a1", "#1f6fb2", "#e8973a", "#c0392b"
WIDE, HALF, SMALL = (8.4, 3.3), (4.3, 3.1), (2.9, 2.2)

type LogDensity = Axes | Sequence[Axes] | np.ndarray | None


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # A notebook shows a cell's value and then every open figure, so this one must close.
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def panels(ax: LogDensity, count: int, size: tuple[float, float], columns: int = 1) -> list[Axes]:
    """Return the user's axes, or those of a new figure with panels of this size."""
    if ax is None:
        from matplotlib import pyplot

        columns = min(columns, count)
        rows = math.ceil(count / columns)
        figsize = (size[0] * columns, size[1] * rows)
        figure = pyplot.figure(figsize=figsize, layout="constrained", FigureClass=_ShownOnce)
        return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = list(np.asarray(ax, dtype=object).ravel())
    if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
        raise ValueError("ax must be one Matplotlib Axes" + f", or {count} of them" * (count > 1))
    return axes


def is_one(ax: LogDensity) -> bool:
    """Return whether the user gave a single Axes to draw in."""
    return ax is not None and np.asarray(ax, dtype=object).size == 1


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure, even from within a subfigure."""
    return ax.figure.figure


def series_position(names: pd.Index, series: Hashable) -> int:
    """Return the position of the series with this name."""
    if series not in names:
        remedy = f"choose one of {names.tolist()}" if len(names) else "this is of one series"
        raise ValueError(f"There is no series {series!r}; {remedy}.")
    return int(names.get_loc(series))


def series_panels(
    ax: LogDensity, names: pd.Index, series: Hashable
) -> list[tuple[Axes, list[int]]]:
    """Pair axes with the positions of the series whose total they show."""
    every = list(range(len(names))) if series is None else [series_position(names, series)]
    groups = [every] if is_one(ax) else [[k] for k in every]
    size, columns = (WIDE[0], max(2.5, WIDE[1] / len(groups))), 1
    if len(groups) > 4:
        size, columns = (5.6, 2.2), 2
    return list(zip(panels(ax, len(groups), size, columns), groups, strict=True))


def total_name(names: pd.Index, positions: Sequence[int]) -> str:
    """Name the total of these series."""
    return "All series together" if positions[1:] else short(names[positions[0]], 44)


def short(name: Any, width: int = 28) -> str:
    """Return a name on one line, cut so that it cannot crowd out the plot."""
    text = re.sub(r"[\x00-\x1f]", " ", str(name))
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"


def dress(ax: Axes, title: str, xlabel: str = "", ylabel: str = "") -> None:
    """Label the axes, with every `$` taken as it stands."""
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def _inches(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi


def legend_below(ax: Axes, drop: float = 22) -> None:
    """Put the legend `drop` points under the axes, where it hides no data."""
    labels = ax.get_legend_handles_labels()[1]
    fits_in_a_row = sum(0.3 + 0.06 * len(label) for label in labels) < _inches(ax)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=drop / 9,
        ncols=len(labels) if fits_in_a_row else 2,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
        handlelength=1.4,
    )


def time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Give the axes ticks that suit the periods, and return the periods' places."""
    times, room = plot_times(index), int(np.clip(_inches(ax), 3, 8))
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=room + 4)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif index.dtype.kind not in "iufm" and np.array_equal(times, np.arange(len(index))):
        ticks = times[:: math.ceil(len(index) / room)]
        ax.set_xticks(ticks, [short(format_period(index[k]), 14) for k in ticks], parse_math=False)
    else:
        whole = times.dtype.kind in "iu"
        ax.xaxis.set_major_locator(MaxNLocator(room + 2, steps=[1, 2, 5, 10], integer=whole))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    return times
