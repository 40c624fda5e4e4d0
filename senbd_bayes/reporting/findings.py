"""What an analysis shows, in plain sentences derived from its numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from senbd_bayes.evaluation.checks import TAIL, Check
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.reporting.analysis import Analysis, estimates_nu, prior_draws
from senbd_bayes.reporting.sensitivity import SENSITIVE, boxed, unmoved
from senbd_bayes.reporting.wording import (
    STATISTIC_NAMES,
    chance,
    criterion_name,
    listing,
    number,
    parameters,
    plural,
    quoted,
)


class Finding(NamedTuple):
    """A conclusion, the sentences that support it, and whether it calls for caution."""

    headline: str
    detail: str
    caution: bool = False

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}"


def findings(analysis: Analysis) -> dict[str, Finding]:
    """Return the findings that apply, by topic, in the order of reading."""
    topics = {
        "ranking": _ranking,
        "excitation": _excitation,
        "stability": _stability,
        "drivers": _drivers,
        "sampling": _sampling,
        "checks": _checks,
        "limits": _limits,
    }
    return {topic: found for topic, find in topics.items() if (found := find(analysis))}


def _ranking(analysis: Analysis) -> Finding:
    table, best = analysis.comparison, quoted(analysis.best)
    if len(table) == 1:
        return Finding(
            f"Only one model was fitted, {best}.", "Nothing here shows that it beats another."
        )
    gap, error = abs(table["elpd_diff"].iloc[1]), table["se_diff"].iloc[1]
    if gap <= error:
        headline = f"{best} predicts best, but not clearly."
        verdict = "is within its standard error, so the data does not separate the two"
    elif gap <= 2 * error:
        headline = f"{best} predicts best, by a modest margin."
        verdict = "exceeds its standard error but not twice that, so it could be chance"
    else:
        headline, verdict = f"{best} predicts best.", "exceeds twice its standard error"
    sentences = [
        f"By {criterion_name(table)} cross-validation it leads {quoted(table.index[1])} by "
        f"{number(gap)} in log score, with a standard error of {number(error)}.",
        f"The margin {verdict}.",
    ]
    if 2 * error < gap < 4:
        sentences.append("Still, a margin under 4 makes little difference to predictions.")
    if analysis.fits[analysis.best].draws.process.kernel is None:
        sentences.append("This model has no self-excitation.")
    ranked_by = "LFO" if "elpd_lfo" in table else "LOO"
    doubtful = table.index[table["warnings"].str.contains(f"{ranked_by} is unreliable")]
    if len(doubtful):
        names = listing(map(quoted, doubtful))
        sentences.append(f"The score is only approximate for {names}; the comparison says why.")
    return Finding(headline, " ".join(sentences), bool(gap <= error))


def _excitation(analysis: Analysis) -> Finding:
    name, evidence = analysis.featured, analysis.evidence
    fit = analysis.fits[name]
    spec, nu = fit.draws.process, fit.draws.named["nu"]
    if evidence is None:
        if spec.kernel is None:
            reason = "No model here lets one event cause another. Fit SE-NBD to find out."
        elif np.ptp(nu):
            reason = f"{quoted(name)} fixes its strength through L0, which assumes that it exists."
        else:
            reason = f"{quoted(name)} fixes the branching ratio ν at {nu[0]:g}: an assumption."
        return Finding("Self-excitation was not tested.", reason)
    median, lower, upper = map(number, median_and_interval(nu, 0.9))
    gain = f"Allowing it raises the log-likelihood of {quoted(name)} by {evidence.gain:,.1f}"
    if not evidence.found:
        # A short series often misses a nu of a half, so finding none there says little.
        open_ = bool(np.quantile(nu, 0.95) > 0.5)
        return Finding(
            "The data shows no self-excitation" + (", but cannot rule it out." if open_ else "."),
            f"{gain}, which chance can explain. A branching ratio ν (events caused by each event) "
            f"of up to {upper} remains possible: its 90% interval is {lower} to {upper}, and such "
            "an interval never reaches zero, even when the truth is zero.",
            open_,
        )
    meaning = (
        f"each generation of events is in the long run ν = {median} times the last"
        if spec.record.series_dims
        else f"each event directly causes ν = {median} further events on average"
    )
    sentences = [
        f"Under {quoted(name)}, {meaning} (90% interval {lower} to {upper}).",
        f"Allowing excitation raises the log-likelihood by {evidence.gain:,.1f}, more than chance "
        "explains.",
    ]
    for rival in _rivals(analysis):
        figures = map(number, median_and_interval(analysis.fits[rival].draws.named["nu"], 0.9))
        sentences.append(
            "{}, which may predict as well, gives ν = {} ({} to {}).".format(
                quoted(rival), *figures
            )
        )
    doubts = []
    if not spec.family.parameter and not analysis.checks[name].table["passed"].loc[["omega"]].all():
        doubts.append(
            "But this model is Poisson and fails its check of overdispersion, and overdispersion "
            "can pass for excitation. Go by a negative binomial model such as SE-NBD."
        )
    if analysis.fits[analysis.best].draws.process.kernel is None:
        doubts.append(f"Yet {quoted(analysis.best)}, which has none, predicts better.")
    sentences += doubts
    if not np.ptp(
        spec.dynamics(spec.drivers(fit.draws.spread(1), slice(None))).baseline, axis=-1
    ).any():
        sentences.append("The baseline is constant, so a trend or season can pass for excitation.")
    headline = "Self-excitation is in doubt." if doubts else "The data shows self-excitation."
    return Finding(headline, " ".join(sentences), bool(doubts))


def _rivals(analysis: Analysis) -> list[str]:
    """Return the next fit that estimates nu, if it is within two standard errors of the best."""
    table = analysis.comparison
    close = table.index[-table["elpd_diff"] <= 2 * table["se_diff"]]
    return [n for n in close if n != analysis.featured and estimates_nu(analysis.fits[n])][:1]


def _stability(analysis: Analysis) -> Finding | None:
    fit = analysis.fits[analysis.featured]
    if not np.ptp(fit.draws.named["nu"]):
        return None
    steady = fit.prob_steady
    if steady >= 0.95:
        headline = "The process is very likely steady."
    elif steady > 0.05:
        headline = "The data does not settle whether the process is steady."
    else:
        headline = "The process is very likely not steady."
    chances = ", and ".join(
        f"P(ν < 1) {chance(analysis.fits[name].prob_steady)} under {quoted(name)}"
        for name in [analysis.featured, *_rivals(analysis)]
    )
    detail = (
        f"{chances}. Below 1, bursts die out and the counts have a long-run mean; from 1 up, they "
        "tend to grow without limit."
    )
    return Finding(headline, detail, steady < 0.95)


def _drivers(analysis: Analysis) -> Finding | None:
    fit, evidence = analysis.fits[analysis.featured], analysis.evidence
    if len(fit.draws.named.get("branching", [[]])[0]) < 2 or evidence is None or not evidence.found:
        return None
    table = fit.drivers()
    top, name = table.iloc[0], table.index[0]
    if not top["direct_upper"]:
        return None
    detail = "One of its events causes {} in the other series directly (90% interval {} to {})"
    detail = detail.format(*map(number, top[["direct", "direct_lower", "direct_upper"]]))
    if np.isfinite(top["impact"]):
        total = ", and {} over all generations ({} to {})"
        detail += total.format(*map(number, top[["impact", "lower", "upper"]]))
    branching = fit.draws.named["branching"]
    caused = branching.sum(axis=1) - branching.diagonal(axis1=1, axis2=2)
    leads = np.mean(fit.draws.process.record.counts.columns[caused.argmax(axis=1)] == name)
    headline = "drives the others most." if leads >= 0.9 else "may drive the others most."
    return Finding(
        f"{quoted(name)} {headline}", f"{detail}. P(it causes the most directly) {chance(leads)}."
    )


def _sampling(analysis: Analysis) -> Finding:
    each = {name: fit.diagnostics for name, fit in analysis.fits.items()}
    if bad := {name: found.problems for name, found in each.items() if found.problems}:
        detail = " ".join(f"{quoted(name)}: {' '.join(found)}" for name, found in bad.items())
        headline = f"The sampling of {listing(map(quoted, bad))} is doubtful."
        return Finding(headline, detail, True)
    r_hat = np.max([found.r_hat for found in each.values()])
    ess = min(min(found.ess_bulk, found.ess_tail) for found in each.values())
    diverged = sum(found.divergences for found in each.values())
    detail = (
        f"Every estimate rests on at least {ess:,.0f} effective draws, and "
        f"{plural(diverged, 'draw') if diverged else 'none'} diverged."
    )
    if np.isnan(r_hat):
        return Finding("A single chain cannot show that the sampler converged.", detail, True)
    return Finding(
        "The sampling can be trusted.", f"The chains agree (R-hat at most {r_hat:.3f}). {detail}"
    )


def _failures(result: Check) -> list[str]:
    failed = result.table.index[~result.table["passed"]].unique("statistic")
    return [STATISTIC_NAMES[statistic].lower() for statistic in failed]


def _checks(analysis: Analysis) -> Finding:
    from scipy.stats import binom

    best, result = quoted(analysis.best), analysis.checks[analysis.best]
    failed, total = result.table["sentence"][~result.table["passed"]].tolist(), len(result.table)
    caution = bool(failed)
    if not failed:
        headline = f"{best} passes all {total} checks."
        names = listing(name.lower() for name in STATISTIC_NAMES.values())
        sentences = [f"Series simulated from it resemble the data in {names}."]
    else:
        headline, sentences = f"{best} fails {len(failed)} of {total} checks.", failed[:3]
        if len(failed) > 3:
            sentences.append("The section on checks has the rest.")
        if "series" in result.replicates.dims:
            caution = bool(len(failed) > binom.ppf(0.95, total, 2 * TAIL))
            sentences.append(
                f"Each check can fail a true model {2 * TAIL:.0%} of the time, so among {total} "
                f"this is {'more than' if caution else 'no more than'} chance explains."
            )
    if result.exploded:
        sentences.append(result.sentences[-1])
    for name in list(analysis.fits)[1:]:
        if failures := _failures(analysis.checks[name]):
            sentences.append(f"{quoted(name)} fails on {listing(failures)}.")
    return Finding(headline, " ".join(sentences), caution or bool(result.exploded))


def _limits(analysis: Analysis) -> Finding:
    name = analysis.featured
    sentences = list(_undetermined(analysis, analysis.fits[name]))
    if not sentences:
        return Finding(
            f"The data determines every parameter of {quoted(name)}.",
            "None lies on a bound or leans on its prior.",
        )
    return Finding(f"The data leaves some things open in {quoted(name)}.", " ".join(sentences))


def _undetermined(analysis: Analysis, fit: Fit) -> Iterator[str]:
    if box := boxed(fit):
        yield (
            f"The priors are uniform on {listing(box)}. The likelihood can stay flat out to their "
            "limits, so the posterior depends on the box they were given."
        )
    prior = prior_draws(fit)
    if same := [] if prior is None else unmoved(fit, prior):
        yield f"It says little about {parameters(same)}: the posterior is much like the prior."
    if (table := analysis.sensitivity) is None:
        yield "Power-scaling a flat prior changes nothing, so it cannot test these priors."
    elif leaning := [name for name in table.index[table["prior"] >= SENSITIVE] if name not in same]:
        yield f"Stronger or weaker priors would shift {parameters(leaning)}."
    estimate = analysis.estimates[analysis.featured]
    if estimate is None:
        yield f"There is no MAP, AIC or BIC. {fit.draws.definition.no_refit}"
    elif fit.draws.process.record.series_dims and estimate.at_bound:
        yield f"The most probable value (MAP) is on a bound for {parameters(estimate.at_bound)}."
    else:
        for note in estimate.notes:
            yield f"The most probable values (MAP) lie {note[0].lower()}{note[1:]}"
    if missing := int(np.isnan(fit.draws.process.record.values).sum()):
        yield (
            f"{plural(missing, 'count')} {'is' if missing == 1 else 'are'} missing. Expected "
            "values stand in, which understates the spread of the periods that follow."
        )
