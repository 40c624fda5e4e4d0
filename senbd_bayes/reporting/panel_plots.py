"""The plot of many series' branching ratios."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.canvas import BLUE, GREY, RED

_MOST_NAMES = 60


def ranking_size(series: int) -> tuple[float, float]:
    """Return a figure's size with room under it for the names."""
    return canvas.WIDE[0], canvas.WIDE[1] + 0.6 * (series <= _MOST_NAMES)


def draw_nu_by_series(ax: Axes, names: pd.Index, nu: np.ndarray) -> None:
    """Draw the median and the 90% interval of each column of `nu`, the highest first."""
    median, lower, upper = median_and_interval(nu, 0.9)
    order, places = np.argsort(-median, kind="stable"), np.arange(1, len(names) + 1)
    ax.vlines(places, lower[order], upper[order], color=BLUE, alpha=0.45, label="90% interval")
    ax.plot(places, median[order], "o", color=BLUE, ms=3, label="Median")
    ax.axhline(np.median(median), color=GREY, lw=1, label="Middle series")
    ax.axhline(1, color=RED, lw=1.2, ls="--", label="Critical")
    ax.set(xlim=(0, len(names) + 1), ylim=(0, 1.2 * max(upper.max(), 1)))
    if named := len(names) <= _MOST_NAMES:
        labels = [canvas.short(names[k], 16) for k in order]
        ax.set_xticks(places, labels, rotation=90, fontsize=7.5, parse_math=False)
    canvas.dress(ax, "Each series' own ν", "" if named else "Rank", "Branching ratio ν")
    ax.legend(loc="upper right", ncols=4, frameon=False, fontsize=9)
