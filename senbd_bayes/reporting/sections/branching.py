"""Who excites whom, where there is a branching matrix."""

from functools import partial

from senbd_bayes.reporting.analysis import Analysis, has_branching
from senbd_bayes.reporting.excitation_plots import branching_size, plot_branching
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.sections.parts import Parts, Text, row
from senbd_bayes.reporting.tables import Table, span
from senbd_bayes.reporting.wording import number


def section(analysis: Analysis) -> Parts:
    """Draw the matrix, and rank the sources."""
    if not has_branching(fit := analysis.fits[analysis.featured]):
        return
    yield Text("Who excites whom", "heading")
    yield Text(
        "Posterior medians. No estimate is exactly zero, so a pale cell is no evidence of a link; "
        "a grey one was ruled out beforehand. A cause that the series share can pass for a link.",
        "note",
    )
    drivers = fit.drivers()
    alt = "Heat map of the events in each target that follow one event in each source."
    yield row(picture(partial(plot_branching, fit), branching_size(len(drivers)), alt))
    yield Text(
        "The events in all the other series that follow one event in a source. Many pale cells "
        "add up, so even a series that drives none gets a figure above zero.",
        "note",
    )
    rows = [
        [str(name), number(impact), span(low, high), number(direct), span(*ends)]
        for name, impact, low, high, direct, *ends in drivers.itertuples()
    ]
    yield Table(["Source", "All generations", "90% interval", "Directly", "90% interval"], rows)
