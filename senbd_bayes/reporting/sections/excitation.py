"""The strength and the memory of excitation."""

from functools import partial

import numpy as np

from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.excitation_plots import plot_kernel, plot_nu
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.sections.parts import Parts, Text, row
from senbd_bayes.reporting.wording import (
    chance,
    number,
    quoted,
)
from senbd_bayes.verdict.excitation import NOT_FOUND


def section(analysis: Analysis) -> Parts:
    """Draw nu, or its path, and the kernel."""
    fit, pictures = analysis.fits[analysis.featured], []
    nu, steady = fit.draws.nu, f"P(ν < 1) {chance(fit.prob_steady)}"
    if "nu_t" in fit.draws.named:
        alt = f"The branching ratio over time, with its bands. In the last period {steady}."
        pictures.append(picture(partial(plot_nu, fit), canvas.WIDE, alt, narrow=True))
    elif np.ptp(nu):
        alt = (
            f"Prior and posterior of the branching ratio. The median is {number(np.median(nu))}, "
            f"and {steady}."
        )
        pictures.append(picture(partial(plot_nu, fit), canvas.HALF, alt))
    # Without excitation the kernel is only its prior, and would read as a result.
    if nu.any() and analysis.evidence.verdict != NOT_FOUND:
        alt = "The share of an event's offspring that arrives in each later period."
        pictures.append(picture(partial(plot_kernel, fit), canvas.HALF, alt))
    if pictures:
        yield Text("Excitation", "heading")
        yield Text(
            f"Under {quoted(analysis.featured)}. The branching ratio ν is the number of events "
            "that directly follow one event, or the size of each generation against the last. At "
            "the critical value of 1, bursts no longer die out.",
            "note",
        )
        yield row(*pictures)
