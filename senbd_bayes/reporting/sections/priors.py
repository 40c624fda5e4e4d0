"""How much the featured fit owes to its priors."""

import numpy as np
import pandas as pd

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.sections.parts import Group, Parts, Text
from senbd_bayes.reporting.sensitivity import SENSITIVE, has_log_prior
from senbd_bayes.reporting.tables import Table
from senbd_bayes.reporting.wording import number, quoted

_MOST_ROWS = 15


def section(analysis: Analysis) -> Parts:
    """Give the results of power-scaling, or say why there are none."""
    yield Group([Text("Sensitivity to the priors", "heading"), *_body(analysis)], "whole")


def _body(analysis: Analysis) -> Parts:
    name = quoted(analysis.featured)
    if not has_log_prior(analysis.fits[analysis.featured]):
        yield Text(
            f"This was not measured, as {name} has no log_prior group. For a model of your own, "
            "add one with pm.stats.compute_log_prior before making the fit."
        )
    elif analysis.sensitivity is None:
        yield Text(
            f"The priors of {name} are flat, and power-scaling a flat prior shows nothing. The "
            "posterior can still depend on their limits: fit again with other limits to see how "
            "much."
        )
    else:
        yield Text(
            f"How far the estimates of {name} move when the prior or the likelihood is given "
            "slightly more or less weight (power-scaling), the most sensitive first. From "
            f"{SENSITIVE} up, it matters.",
            "note",
        )
        yield _table(analysis.sensitivity)


def _table(sensitivity: pd.DataFrame) -> Table:
    """List the estimates that are most sensitive to the priors, and always nu."""
    ranked, rows = sensitivity.sort_values("prior", ascending=False), []
    shown = (np.arange(len(ranked)) < _MOST_ROWS) | (ranked.index == "nu")
    for name, prior, likelihood in ranked[shown].itertuples():
        if prior < SENSITIVE:
            reading = "insensitive"
        else:
            reading = "prior and data both pull" if likelihood >= SENSITIVE else "set by the prior"
        rows.append([name, number(prior, ".3f"), number(likelihood, ".3f"), reading])
    return Table(["Parameter", "Prior", "Likelihood", "Reading"], rows, ends_in_words=True)
