"""The counts, with the best model's predictions of them."""

import numpy as np
from matplotlib.axes import Axes

from senbd_bayes.evaluation.checks import MANY_SERIES
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.pictures import Picture, picture
from senbd_bayes.reporting.prediction_plots import draw_fit
from senbd_bayes.reporting.sections.parts import Group, Parts, Text, row
from senbd_bayes.reporting.wording import quoted

_HINDSIGHT = (
    " Its path was fitted to all the counts, later ones too, so the band holds more of them than a "
    "true forecast would."
)
_SHOWN = 4
_STRIP, _SMALL = (canvas.WIDE[0], 2.0), (canvas.HALF[0], 2.0)


def section(analysis: Analysis) -> Parts:
    """Draw the total, and under it each series; of many, the largest and the worst fitted."""
    data = analysis.fits[analysis.best].draws.count_spec.data
    every = tuple(range(len(data.series)))
    yield Text("The data and the fit", "heading")
    yield Text(
        f"How {quoted(analysis.best)} predicts each period from those before it. About nine counts "
        "in ten should lie in the band. The baseline is what it expects with no help from earlier "
        "events." + _HINDSIGHT * analysis.hindsight,
        "note",
    )
    total, *each = dict.fromkeys([every, *zip(every, strict=True)])
    yield row(_picture(analysis, total, canvas.WIDE))
    if len(each) <= MANY_SERIES:
        yield Group([row(_picture(analysis, one, _STRIP)) for one in each], "folded", "Each series")
        return
    _, lower, upper = median_and_interval(analysis.predicted.counts, 0.9)
    outside = data.is_scored & ((data.values < lower) | (data.values > upper))
    missed = outside.sum(axis=1) / data.is_scored.sum(axis=1).clip(1)
    largest, worst = (np.argsort(-x, kind="stable")[:_SHOWN] for x in (data.means, missed))
    yield Text("The largest series", "subheading")
    yield row(*(_picture(analysis, (k,), _SMALL) for k in largest))
    yield Text("The worst fitted", "subheading")
    yield Text(
        f"These have the most counts outside the band: {missed[worst[-1]]:.0%} to "
        f"{missed[worst[0]]:.0%} of them.",
        "note",
    )
    yield row(*(_picture(analysis, (k,), _SMALL) for k in worst))


def _picture(analysis: Analysis, positions: tuple[int, ...], size: tuple[float, float]) -> Picture:
    fit, leading = analysis.fits[analysis.best], size == canvas.WIDE

    def draw(ax: Axes) -> None:
        draw_fit(ax, fit, analysis.predicted, positions)
        if leading:
            canvas.legend_below(ax)

    name = canvas.total_name(fit.draws.count_spec.data.series, positions)
    alt = f"{name}: counts over time, with the model's baseline, mean and 90% one-step band."
    return picture(draw, size, alt, narrow=leading)
