"""The verdict on excitation, which is the report's headline."""

from collections.abc import Iterator

from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import in_greek, number, quoted
from senbd_bayes.verdict.excitation import AMBIGUOUS, FOUND, HEADLINES, NOT_FOUND


def find(analysis: Analysis) -> Finding:
    """Give the featured fit's verdict, and what the other fits add to it."""
    evidence = analysis.evidence
    headline, caution = HEADLINES[evidence.verdict], evidence.verdict == AMBIGUOUS
    sentences = [in_greek(evidence.sentence)]
    if len(analysis.fits) > 1:
        sentences.append(f"These figures are for {quoted(analysis.featured)}.")
    # A short series often misses a nu of a half, so finding none there says little.
    if evidence.verdict == NOT_FOUND and evidence.table["nu_upper"].max() > 0.5:
        headline, caution = f"{headline[:-1]}, but cannot rule it out.", True
    if evidence.verdict in (FOUND, AMBIGUOUS):
        for name in analysis.close_seconds:
            median, lower, upper = median_and_interval(analysis.fits[name].draws.nu, 0.9)
            sentences.append(
                f"{quoted(name)}, which may predict as well, gives ν = {number(median)} "
                f"({number(lower)} to {number(upper)})."
            )
        doubts = list(_doubts(analysis))
        sentences, caution = sentences + doubts, caution or bool(doubts)
    return Finding(headline, " ".join(sentences), caution)


def _doubts(analysis: Analysis) -> Iterator[str]:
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
