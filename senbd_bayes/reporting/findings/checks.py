"""Whether the models, left to run, look like the data."""

from senbd_bayes.evaluation.checks import TAIL, Check
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import STATISTIC_NAMES, listing, quoted


def find(analysis: Analysis) -> Finding:
    """Name what the best model fails on, and then the others."""
    from scipy.stats import binom

    best, result = quoted(analysis.best), analysis.checks[analysis.best]
    rows, statistics = result.verdicts, result.verdicts.index.unique("statistic")
    failed, total = rows["sentence"][~rows["passed"]].tolist(), len(rows)
    caution = bool(failed)
    if not failed:
        headline = f"{best} passes all {total} checks."
        names = listing(STATISTIC_NAMES[statistic].lower() for statistic in statistics)
        sentences = [f"What it would generate resembles the data in {names}."]
    else:
        headline, sentences = f"{best} fails {len(failed)} of {total} checks.", failed[:3]
        if len(failed) > 3:
            sentences.append("The section on checks has the rest.")
        # One check of each statistic is taken at its word; more bring failures by chance.
        if by_chance := binom.ppf(0.95, total - len(statistics), 2 * TAIL):
            caution = bool(len(failed) > by_chance)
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


def _failures(result: Check) -> list[str]:
    failed = result.verdicts.index[~result.verdicts["passed"]].unique("statistic")
    return [STATISTIC_NAMES[statistic].lower() for statistic in failed]
