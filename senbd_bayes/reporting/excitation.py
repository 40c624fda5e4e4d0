"""The report on excitation: whether there is any, whether it dies out, and who excites whom."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from senbd_bayes.data.time_index import format_period
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis, has_branching
from senbd_bayes.reporting.canvas import picture
from senbd_bayes.reporting.excitation_plots import (
    branching_size,
    draw_nu_by_series,
    nu_by_series_size,
    plot_branching,
    plot_kernel,
    plot_nu,
)
from senbd_bayes.reporting.parts import (
    Finding,
    Group,
    Parts,
    Table,
    Text,
    chance,
    folded_if_long,
    in_greek,
    number,
    paragraph,
    quoted,
    side_by_side,
    span,
)
from senbd_bayes.verdict.excitation import AMBIGUOUS, FOUND, HEADLINES, NOT_FOUND, NOT_TESTED
from senbd_bayes.verdict.weighing import REQUIRED_GAIN

# No entry of a branching matrix is ever zero, so a series is said to drive the others only if it
# accounts for this share of their events.
_LEAST_SHARE = 0.02


# The verdict.


def verdict_finding(analysis: Analysis) -> Finding:
    """Give the featured fit's verdict on excitation, and what the other fits add to it."""
    evidence = analysis.evidence
    headline = HEADLINES[evidence.verdict]
    caution = evidence.verdict == AMBIGUOUS
    sentences: list[str] = [in_greek(evidence.sentence)]
    if len(analysis.fits) > 1:
        sentences.append(f"These figures are for {quoted(analysis.featured)}.")
    # A short series often misses a nu of a half, so finding none there says little.
    if evidence.verdict == NOT_FOUND and evidence.table["nu_upper"].max() > 0.5:
        headline = "The data shows no self-excitation, but cannot rule it out."
        caution = True
    if evidence.verdict in (FOUND, AMBIGUOUS):
        for name in analysis.close_seconds:
            median, lower, upper = median_and_interval(analysis.fits[name].draws.nu, 0.9)
            sentences.append(
                f"{quoted(name)}, which may predict as well, gives ν = {number(median)} "
                f"({span(lower, upper)})."
            )
        if doubts := list(_doubts_of_verdict(analysis)):
            sentences += doubts
            caution = True
    return Finding(headline, paragraph(sentences), caution)


def _doubts_of_verdict(analysis: Analysis) -> Iterator[str]:
    name = analysis.featured
    passed = analysis.checks[name].verdicts["passed"]
    overdispersed = not passed[passed.index.get_level_values("statistic") == "omega"].all()
    if overdispersed and not analysis.fits[name].draws.count_spec.family.parameter:
        yield (
            f"{quoted(name)} is Poisson and fails its check of overdispersion, and overdispersion "
            "can pass for excitation. Take ν from a negative binomial model such as SE-NBD."
        )
    if not analysis.fits[analysis.best].draws.nu.any():
        yield f"Note that {quoted(analysis.best)}, which has no excitation, predicts better."


def verdict_section(analysis: Analysis) -> Parts:
    """Give each series' verdict, and the score of each null model."""
    evidence = analysis.evidence
    if evidence.verdict == NOT_TESTED:
        return
    yield Text("Excitation, or a moving baseline?", "heading")
    yield Text(
        "A steady baseline turns any slow movement into excitation. The dependence is what a "
        "series' own past adds to its log-likelihood on a steady baseline. The gain is what it "
        "adds to the log marginal likelihood once the baseline may move too. Each counts from "
        f"{REQUIRED_GAIN:g} up.",
        "note",
    )
    rows = [
        [
            str(series.Index),
            series.verdict,
            number(series.nu),
            span(series.nu_lower, series.nu_upper),
            number(series.steady_gain, ",.1f"),
            number(series.gain, ",.1f"),
            series.rival,
        ]
        for series in evidence.table.itertuples()
    ]
    head = ["Series", "Verdict", "Own ν", "90% interval", "Dependence", "Gain", "Best rival"]
    yield folded_if_long(Table(head, rows, ends_in_words=True), "Every series' verdict")
    rows = [
        [
            f"{series}: {null_model}",
            number(scores["without_excitation"], ",.1f"),
            number(scores["with_excitation"], ",.1f"),
        ]
        for (series, null_model), scores in evidence.rivals.iterrows()
    ]
    table = Table(["Baseline", "Without excitation", "With excitation"], rows)
    yield Group([table], "folded", "Every rival's score, against the best without excitation")


# The branching ratio.


def stability_finding(analysis: Analysis) -> Finding | None:
    """Give the chance that nu is below 1, in the last period if it moves; nothing if fixed."""
    fit = analysis.fits[analysis.featured]
    if not np.ptp(fit.draws.nu):
        return None
    moves = fit.draws.nu_moves
    state = "steady now" if moves else "steady"
    if fit.prob_steady >= 0.95:
        headline = f"The process is very likely {state}."
    elif fit.prob_steady > 0.05:
        headline = f"The data does not settle whether the process is {state}."
    else:
        headline = f"The process is very likely not {state}."

    median, lower, upper = median_and_interval(fit.draws.nu, 0.9)
    chances = ", and ".join(
        f"P(ν < 1) {chance(analysis.fits[name].prob_steady)} under {quoted(name)}"
        for name in [analysis.featured, *analysis.close_seconds]
    )
    sentences = []
    if moves:
        last = format_period(fit.draws.count_spec.data.index[-1])
        sentences.append(
            f"In the last period, {last}, ν = {number(median)} (90% interval {span(lower, upper)})."
        )
    sentences.append(
        f"{chances}. Below 1, bursts die out and the counts have a long-run mean; from 1 up, they "
        "tend to keep growing."
    )
    if fit.spec.nu_name != "nu":
        size = "" if moves else f", {number(median)} ({span(lower, upper)})"
        sentences.append(f"This ν is that of all the series together{size}.")
    if caveat := fit.draws.steadiness_caveat:
        sentences.append(in_greek(caveat))
    if moves:
        sentences.append(
            "If the last counts are incomplete, as when reports come late, ν falls at the end and "
            "the process looks steady when it is not."
        )
    return Finding(headline, paragraph(sentences), caution=fit.prob_steady < 0.95)


def nu_section(analysis: Analysis) -> Parts:
    """Draw nu, or its path, and the kernel."""
    fit = analysis.fits[analysis.featured]
    nu, steady = fit.draws.nu, f"P(ν < 1) {chance(fit.prob_steady)}"
    pictures = []
    if fit.draws.nu_moves:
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
        yield side_by_side(*pictures)


def nu_by_series_section(analysis: Analysis) -> Parts:
    """Draw and list each series' own nu, if the series are pooled about a typical one."""
    draws = analysis.fits[analysis.featured].draws
    nu = draws.nu_by_series
    if nu is None:
        return
    names = draws.count_spec.data.series
    median, lower, upper = median_and_interval(nu, 0.9)
    yield Text("ν by series", "heading")
    yield Text(
        f"Under {quoted(analysis.featured)}, the events in a series that directly follow one of "
        "its own. A series with few events stays near the typical value, with a wide interval.",
        "note",
    )
    alt = f"ν of each series, from {number(median.max())} down to {number(median.min())}."
    draw = partial(draw_nu_by_series, names=names, nu=nu)
    yield side_by_side(picture(draw, nu_by_series_size(len(names)), alt))
    order = np.argsort(-median, kind="stable")
    rows = [[str(names[k]), number(median[k]), span(lower[k], upper[k])] for k in order]
    table = Table(["Series", "Median", "90% interval"], rows)
    yield Group([table], "folded", f"All {len(names)} series, the highest first")


# Who excites whom.


def branching_finding(analysis: Analysis) -> Finding | None:
    """Name the series that excites the others most, if a branching matrix links any."""
    fit = analysis.fits[analysis.featured]
    if not has_branching(fit):
        return None
    top = fit.drivers().iloc[0]
    if not top["direct_upper"]:
        return None
    followers = (
        f"One of its events is directly followed by {number(top['direct'])} in the other series "
        f"(90% interval {span(top['direct_lower'], top['direct_upper'])})"
    )
    if np.isfinite(top["impact"]):
        followers += (
            f", and by {number(top['impact'])} over all generations "
            f"({span(top['lower'], top['upper'])})"
        )
    data = fit.draws.count_spec.data
    source = data.series.get_loc(top.name)
    others = np.delete(data.means, source).sum()
    if top["direct_lower"] * data.means[source] < _LEAST_SHARE * others:
        return Finding(
            "No series clearly drives the others.", f"{quoted(top.name)} ranks first. {followers}."
        )
    branching = fit.draws.derived["branching"]
    direct = branching.sum(axis=1) - branching.diagonal(axis1=1, axis2=2)
    leads = np.mean(direct.argmax(axis=1) == source)
    verb = "drives" if leads >= 0.9 else "may drive"
    return Finding(
        f"{quoted(top.name)} {verb} the others most.",
        f"{followers}. P(it has the most direct followers) {chance(leads)}. A trend or shock that "
        "the series share can pass for a link.",
    )


def branching_section(analysis: Analysis) -> Parts:
    """Draw the branching matrix, if there is one, and rank the sources."""
    fit = analysis.fits[analysis.featured]
    if not has_branching(fit):
        return
    yield Text("Who excites whom", "heading")
    yield Text(
        "Posterior medians. No estimate is exactly zero, so a pale cell is no evidence of a link; "
        "a grey one was ruled out beforehand. A cause that the series share can pass for a link.",
        "note",
    )
    sources = fit.drivers()
    alt = "Heat map of the events in each target that follow one event in each source."
    yield side_by_side(picture(partial(plot_branching, fit), branching_size(len(sources)), alt))
    yield Text(
        "The events in all the other series that follow one event in a source. Many pale cells "
        "add up, so even a series that drives none gets a figure above zero.",
        "note",
    )
    rows = [
        [
            str(source.Index),
            number(source.impact),
            span(source.lower, source.upper),
            number(source.direct),
            span(source.direct_lower, source.direct_upper),
        ]
        for source in sources.itertuples()
    ]
    yield Table(["Source", "All generations", "90% interval", "Directly", "90% interval"], rows)
