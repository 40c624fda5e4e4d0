"""Each series' own nu, where the series are pooled about a typical one."""

from functools import partial

import numpy as np

from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.panel_plots import draw_nu_by_series, ranking_size
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.sections.parts import Group, Parts, Text, row
from senbd_bayes.reporting.tables import Table, span
from senbd_bayes.reporting.wording import number, quoted


def section(analysis: Analysis) -> Parts:
    """Draw the intervals in order, and list them."""
    draws = analysis.fits[analysis.featured].draws
    if (nu := draws.spec.nu_by_series(draws.named)) is None:
        return
    names, (median, lower, upper) = draws.count_spec.data.series, median_and_interval(nu, 0.9)
    order = np.argsort(-median, kind="stable")
    yield Text("ν by series", "heading")
    yield Text(
        f"Under {quoted(analysis.featured)}, the events in a series that directly follow one of "
        "its own. A series with few events stays near the typical value, with a wide interval.",
        "note",
    )
    alt = f"ν of each series, from {number(median.max())} down to {number(median.min())}."
    yield row(
        picture(partial(draw_nu_by_series, names=names, nu=nu), ranking_size(len(names)), alt)
    )
    rows = [[str(names[k]), number(median[k]), span(lower[k], upper[k])] for k in order]
    table = Table(["Series", "Median", "90% interval"], rows)
    yield Group([table], "folded", f"All {len(names)} series, the highest first")
