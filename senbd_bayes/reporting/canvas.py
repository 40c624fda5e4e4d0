"""What all plots share: figures and axes, colours, labels, and images for the report's page."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from senbd_bayes.data.time_index import format_period, plot_times
from senbd_bayes.errors import Message
from senbd_bayes.reporting.parts import Picture

# A width and a height, in inches.
type Size = tuple[float, float]
# The argument `ax` of a plot; None asks for a new figure.
type AxesLike = Axes | Sequence[Axes] | np.ndarray | None

INK, GREY, BLUE, RED = "#1d2530", "#8b95a1", "#1f6fb2", "#c0392b"
ORANGE, DARK_ORANGE = "#e8973a", "#a85f0c"
WIDE, HALF, SMALL = (8.4, 3.3), (4.3, 3.1), (2.9, 2.2)
# The salt keeps ids the same from run to run. Text stays text, so browsers draw any script.
_SVG_STYLE = {"svg.hashsalt": "senbd_bayes", "svg.fonttype": "none"}


class SeriesPanel(NamedTuple):
    """Axes, and the positions of the series whose total they show."""

    ax: Axes
    positions: list[int]


class _ShownOnce(Figure):
    """A figure that a notebook shows once, whether or not it is a cell's value."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        # A notebook shows a cell's value and then every open figure, so this one must close.
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def panels(ax: AxesLike, count: int, size: Size, columns: int = 1) -> list[Axes]:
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
        several = f", or {count} of them" if count > 1 else ""
        raise ValueError(
            Message("wrong_axes", "ax must be one Matplotlib Axes{several}", several=several)
        )
    return axes


def is_one(ax: AxesLike) -> bool:
    """Return whether the user gave a single Axes to draw in."""
    return ax is not None and np.asarray(ax, dtype=object).size == 1


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure, even from within a subfigure."""
    return ax.figure.figure


def series_position(names: pd.Index, series: Hashable) -> int:
    """Return the position of the series with this name."""
    if series not in names:
        way_on = f"choose one of {names.tolist()}" if len(names) else "this is of one series"
        raise ValueError(
            Message(
                "no_such_series_to_plot",
                "There is no series {series!r};",
                "{way_on}.",
                series=series,
                way_on=way_on,
            )
        )
    return int(names.get_loc(series))


def refuse_series_of_events(series: Hashable) -> None:
    """Refuse the argument `series` in a plot of event times."""
    if series is not None:
        raise ValueError(
            Message(
                "series_in_plot_of_events",
                "A model of event times has one series.",
                "Leave series out.",
            )
        )


def series_panels(ax: AxesLike, names: pd.Index, series: Hashable) -> list[SeriesPanel]:
    """Give a panel to each series, or to the one that is named; a single Axes gets their total."""
    chosen = list(range(len(names))) if series is None else [series_position(names, series)]
    groups = [chosen] if is_one(ax) else [[k] for k in chosen]
    if len(groups) > 4:
        axes = panels(ax, len(groups), (5.6, 2.2), columns=2)
    else:
        axes = panels(ax, len(groups), (WIDE[0], max(2.5, WIDE[1] / len(groups))))
    return [SeriesPanel(one, group) for one, group in zip(axes, groups, strict=True)]


def total_name(names: pd.Index, positions: Sequence[int]) -> str:
    """Name the total of these series."""
    return "All series together" if len(positions) > 1 else short(names[positions[0]], 44)


def short(name: object, width: int = 28) -> str:
    """Return a name on one line, cut so that it cannot crowd out the plot."""
    text = re.sub(r"[\x00-\x1f]", " ", str(name))
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"


def dress(ax: Axes, title: str, xlabel: str = "", ylabel: str = "") -> None:
    """Label the axes, with every `$` taken as it stands."""
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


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
    times = plot_times(index)
    room = int(np.clip(_inches(ax), 3, 8))  # About a tick to an inch.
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


def _inches(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi


def picture(draw: Callable[..., object], size: Size, alt: str, narrow: bool = False) -> Picture:
    """Make an image for the page with ``draw(ax=...)``; with `narrow`, one for phones too."""
    width, height = size
    slim = _image(draw, (HALF[0] + 0.3, height)) if narrow else None
    return Picture(_image(draw, size), alt, inches=width, narrow=slim)


def _image(draw: Callable[..., object], size: Size) -> str:
    """Draw outside pyplot and in Matplotlib's own style, whatever the user has set."""
    svg = io.BytesIO()
    with matplotlib.style.context(["default", _SVG_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        draw(ax=figure.add_subplot())
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
