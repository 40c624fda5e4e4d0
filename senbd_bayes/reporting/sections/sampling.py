"""The sampler's diagnostics."""

import numpy as np

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.sections.parts import Group, Parts, Text
from senbd_bayes.reporting.tables import Table
from senbd_bayes.reporting.wording import number


def section(analysis: Analysis) -> Parts:
    """Give each fit's worst convergence figures."""
    rows = []
    for name, fit in analysis.fits.items():
        r_hat, *counts = fit.diagnostics
        agreement = "one chain" if np.isnan(r_hat) else f"{r_hat:.3f}"
        rows.append([str(name), agreement, *(number(count, ",.0f") for count in counts)])
    note = (
        "The worst figure over each model's parameters. R-hat should be at most 1.01, and the "
        "effective sample size (ESS) at least 400."
    )
    table = Table(["Model", "R-hat", "Bulk ESS", "Tail ESS", "Divergent", "Draws"], rows)
    yield Group([Text("Sampling", "heading"), Text(note, "note"), table], "whole")
