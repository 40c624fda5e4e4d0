"""The counts, with the best model's predictions of them."""

from matplotlib.axes import Axes

from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.pictures import Picture, picture
from senbd_bayes.reporting.prediction_plots import draw_fit
from senbd_bayes.reporting.sections.parts import Group, Parts, Text, row
from senbd_bayes.reporting.wording import (
    quoted,
)


def section(analysis: Analysis) -> Parts:
    """Draw the total, and under it each series that is not the total."""
    every = tuple(range(len(analysis.fits[analysis.best].draws.process.record.series)))
    yield Text("The data and the fit", "heading")
    yield Text(
        f"How {quoted(analysis.best)} predicts each period from those before it. About nine counts "
        "in ten should lie in the band. The baseline is what it expects with no help from earlier "
        "events.",
        "note",
    )
    total, *each = dict.fromkeys([every, *zip(every, strict=True)])
    yield row(_picture(analysis, total, leading=True))
    yield Group([row(_picture(analysis, one)) for one in each], "folded", "Each series")


def _picture(analysis: Analysis, positions: tuple[int, ...], leading: bool = False) -> Picture:
    fit = analysis.fits[analysis.best]

    def draw(ax: Axes) -> None:
        draw_fit(ax, fit, analysis.predicted, positions)
        if leading:
            canvas.legend_below(ax)

    name = canvas.total_name(fit.draws.process.record.series, positions)
    alt = f"{name}: counts over time, with the model's baseline, mean and 90% one-step band."
    return picture(draw, canvas.WIDE if leading else (canvas.WIDE[0], 2.0), alt, narrow=leading)
