"""The report's plots, as images that the page can embed."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from senbd_bayes.evaluation.forecasts import Forecast
from senbd_bayes.evaluation.one_step import OneStep, one_step
from senbd_bayes.fits.fit import Fit
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.excitation_plots import (
    branching_size,
    plot_branching,
    plot_kernel,
    plot_nu,
)
from senbd_bayes.reporting.prediction_plots import draw_fit, draw_pit, pit_ends, plot_forecast
from senbd_bayes.reporting.verdict_plots import comparison_size, plot_check, plot_compare
from senbd_bayes.reporting.wording import chance, listing, number

# The salt keeps ids the same from run to run. Text stays text, so browsers draw any script.
_STYLE = {"svg.hashsalt": "senbd_bayes", "svg.fonttype": "none"}


class Picture(NamedTuple):
    """An image as a data URI, what it shows, its width, and perhaps a form for narrow screens."""

    source: str
    alt: str
    inches: float
    narrow: str | None


def _picture(
    draw: Callable[..., object], size: tuple[float, float], alt: str, narrow: bool = False
) -> Picture:
    slim = _image(draw, (canvas.HALF[0] + 0.3, size[1])) if narrow else None
    return Picture(_image(draw, size), alt, size[0], slim)


def _image(draw: Callable[..., object], size: tuple[float, float]) -> str:
    """Draw outside pyplot and in Matplotlib's own style, whatever the user has set."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure(size, layout="constrained"), io.BytesIO()
        draw(ax=figure.add_subplot())
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def pictures(analysis: Analysis, forecast: Forecast | None) -> dict[str, list[Picture]]:
    """Return the pictures that apply, by the place they take on the page."""
    best = analysis.fits[analysis.best]
    predicted = one_step(best, analysis.seed)
    pit = partial(draw_pit, ends=pit_ends(best, predicted), title="One-step predictions")
    found = {
        "fit": [_fit(best, predicted, None if best.draws.process.record.series_dims else 0)],
        "pit": [_picture(pit, canvas.HALF, "Histogram of where counts fell in their predictions.")],
        "checks": _checks(analysis),
        "excitation": _excitation(analysis),
    }
    if best.draws.process.record.series_dims:
        found["series"] = [
            _fit(best, predicted, k) for k in range(best.draws.process.record.series.size)
        ]
    if (featured := analysis.fits[analysis.featured]).draws.process.record.series_dims:
        size = branching_size(featured.draws.process.record.series.size)
        alt = "Heat map of the events that one event in each source causes in each target."
        found["branching"] = [_picture(partial(plot_branching, featured), size, alt)]
    if len(table := analysis.comparison) > 1:
        alt = (
            f"The models' predictive scores. From best to worst: {listing(map(str, table.index))}."
        )
        found["compare"] = [
            _picture(partial(plot_compare, table), comparison_size(len(table)), alt, narrow=True)
        ]
    if forecast is not None:
        alt = "The latest counts, then the forecast's median with its 50% and 90% intervals."
        found["forecast"] = [
            _picture(partial(plot_forecast, forecast), canvas.WIDE, alt, narrow=True)
        ]
    return found


def _fit(fit: Fit, predicted: OneStep, position: int | None) -> Picture:
    leading = position is None or not fit.draws.process.record.series_dims

    def draw(ax: Axes) -> None:
        every = range(len(fit.draws.process.record.series))
        draw_fit(ax, fit, predicted, every if position is None else [position])
        if leading:
            canvas.legend_below(ax)

    name = (
        "all series together"
        if position is None
        else fit.draws.process.record.counts.columns[position]
    )
    alt = f"Counts of {name} over time, with the model's baseline, mean and 90% one-step band."
    return _picture(draw, canvas.WIDE if leading else (canvas.WIDE[0], 2.0), alt, narrow=leading)


def _checks(analysis: Analysis) -> list[Picture]:
    result = analysis.checks[analysis.best]
    if "series" in result.replicates.dims:
        alt = "Where each statistic of each series falls among its replicates."
        return [_picture(partial(plot_check, result), canvas.WIDE, alt, narrow=True)]
    return [
        _picture(partial(plot_check, result, statistic=name), canvas.SMALL, sentence)
        for name, sentence in result.table["sentence"].items()
    ]


def _excitation(analysis: Analysis) -> list[Picture]:
    fit, found = analysis.fits[analysis.featured], []
    nu = fit.draws.named["nu"]
    if np.ptp(nu):
        alt = (
            f"Prior and posterior of the branching ratio. The median is {number(np.median(nu))}, "
            f"and P(ν < 1) {chance(fit.prob_steady)}."
        )
        found.append(_picture(partial(plot_nu, fit), canvas.HALF, alt))
    # Without excitation the kernel is only its prior, and would read as a result.
    if nu.any() and (analysis.evidence is None or analysis.evidence.found):
        alt = "The share of an event's offspring that arrives in each later period."
        found.append(_picture(partial(plot_kernel, fit), canvas.HALF, alt))
    return found
