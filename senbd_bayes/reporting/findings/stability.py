"""Whether the process is steady: now, if nu moves."""

import numpy as np

from senbd_bayes.data.time_index import format_period
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import chance, in_greek, number, quoted


def find(analysis: Analysis) -> Finding | None:
    """Give the chance that nu is below 1, unless it is fixed."""
    fit = analysis.fits[analysis.featured]
    if not np.ptp(fit.draws.nu):
        return None
    steady, moves = fit.prob_steady, "nu_t" in fit.draws.named
    state = "steady now" if moves else "steady"
    if steady >= 0.95:
        headline = f"The process is very likely {state}."
    elif steady > 0.05:
        headline = f"The data does not settle whether the process is {state}."
    else:
        headline = f"The process is very likely not {state}."
    chances = ", and ".join(
        f"P(ν < 1) {chance(analysis.fits[name].prob_steady)} under {quoted(name)}"
        for name in [analysis.featured, *analysis.close_seconds]
    )
    detail = (
        f"{chances}. Below 1, bursts die out and the counts have a long-run mean; from 1 up, they "
        "tend to keep growing."
    )
    if fit.draws.spec.nu_name != "nu":
        median, lower, upper = map(number, median_and_interval(fit.draws.nu, 0.9))
        size = f", {median} ({lower} to {upper})" * (not moves)
        detail += f" This ν is that of all the series together{size}."
    if caveat := fit.draws.steadiness_caveat:
        detail += f" {in_greek(caveat)}"
    if moves:
        last = format_period(fit.draws.count_spec.data.index[-1])
        median, lower, upper = map(number, median_and_interval(fit.draws.nu, 0.9))
        detail = (
            f"In the last period, {last}, ν = {median} (90% interval {lower} to {upper}). {detail} "
            "If the last counts are incomplete, as when reports come late, ν falls at the end and "
            "the process looks steady when it is not."
        )
    return Finding(headline, detail, steady < 0.95)
