"""The checks against replicates, and the calibration of one-step predictions."""

from functools import partial

from senbd_bayes.evaluation.checks import STATISTICS, Check
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.pictures import Picture, picture
from senbd_bayes.reporting.prediction_plots import draw_pit, pit_ends
from senbd_bayes.reporting.sections.parts import Parts, Text, row
from senbd_bayes.reporting.tables import Table
from senbd_bayes.reporting.verdict_plots import plot_check
from senbd_bayes.reporting.wording import STATISTIC_NAMES, quoted

_MOST_HISTOGRAMS = 6


def section(analysis: Analysis) -> Parts:
    """Draw the best model's checks, and list those of every model."""
    best, result = quoted(analysis.best), analysis.checks[analysis.best]
    yield Text("Checks", "heading")
    yield Text(
        f"{best} was left to run free {len(result.replicates):,} times, and each such replicate "
        "was measured like the data. p is the share of replicates at or above the data. A check "
        "fails (✗) if the data lies in either 2.5% tail; ties never fail it."
        + " Among so many series, a statistic fails only if more series do than chance explains."
        * (result.tally is not None),
        "note",
    )
    yield row(*_pictures(result))
    rows = [[str(name), *_p_values(analysis.checks[name])] for name in analysis.fits]
    yield Table(["Model", *(STATISTIC_NAMES[name] for name in STATISTICS)], rows)
    for name in analysis.fits:
        table, sentences = analysis.checks[name].verdicts, analysis.checks[name].sentences
        if remarks := [*table["sentence"][~table["passed"]], *sentences[len(table) :]]:
            yield Text(f"{quoted(name)}: {' '.join(remarks)}", "small")
    yield Text("Calibration", "subheading")
    if analysis.hindsight:
        yield Text("The path has seen the counts, so only a backtest can show this.", "note")
        return
    yield Text(
        f"Where the counts fell within the predictions of {best}. Level bars are good. A U means "
        "that the predictions are too narrow, and a hump that they are too wide.",
        "note",
    )
    ends = pit_ends(analysis.fits[analysis.best], analysis.predicted)
    draw = partial(draw_pit, ends=ends, title="One-step predictions")
    yield row(picture(draw, canvas.HALF, "Histogram of where counts fell in their predictions."))


def _pictures(result: Check) -> list[Picture]:
    if len(result.table) > _MOST_HISTOGRAMS:
        alt = "Where each statistic of each series falls among its replicates."
        return [picture(partial(plot_check, result), canvas.WIDE, alt, narrow=True)]
    return [
        picture(partial(plot_check, result, statistic=name), canvas.SMALL, sentence)
        for name, sentence in zip(STATISTICS, result.table["sentence"], strict=True)
    ]


def _p_values(result: Check) -> list[str]:
    """Give the range of each statistic's p-values over the series; of many, how many fail."""
    cells = []
    for statistic in STATISTICS:
        rows = result.table.loc[[statistic]]
        ends = dict.fromkeys(f"{p:.2f}" for p in rows["p_value"].agg(["min", "max"]))
        text = " to ".join(ends) if result.tally is None else f"{(~rows['passed']).sum()} outside"
        cells.append("✗ " * (not result.verdicts["passed"].loc[[statistic]].all()) + text)
    return cells
